//! Section 16.6 step 7: turns an attempt into an address, through DNS if need be (RFC 3263).

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::context::{Context, Failure, Mode};
use super::target::{Attempt, Hop, Watch, Way};
use super::{Request, Scene, Turn, health};
use crate::net::{Destination, Flow, Lookup, Output, Scope, Ticket, Transport};
use crate::secret::stable_hash;
use crate::sip::{Address, Host, Message, Name, Reply, Scheme, Uri, text};

/// Section 18.1.1: a larger request should not go over UDP.
const LARGEST_DATAGRAM: usize = 1300;

/// About what our Via, Record-Route and Max-Breadth add.
const OUR_HEADERS: usize = 190;

enum Next {
    Address(Destination),
    Name(Lookup),
}

impl Context {
    /// Starts the fork's next attempt. When none is left or pending, the fork has failed.
    pub(super) fn try_next(&mut self, turn: &mut Turn<'_>, fork: usize) {
        let (ticket, room) =
            (self.ticket(fork), self.branches.len() < turn.site.settings.limits.forks);
        while let Some(open) = self.open.as_deref_mut().filter(|_| room)
            && let Some(mut attempt) = open.forks[fork].attempts.pop_front()
        {
            let (scene, request) = (turn.scene(), &*open.request);
            if let Way::Datagram(flow) = attempt.way {
                let plain = !is_large(request, open.mode) && !wants_tls(&request.message, &attempt);
                attempt.way = if plain {
                    Way::Hop(Hop::on(flow))
                } else {
                    Way::Locate { next: None, reach: Scope::Public, near: Some(flow) }
                };
            }
            let located = match &attempt.way {
                Way::Hop(hop)
                    if wants_tls(&request.message, &attempt) && !hop.flow.transport.is_secure() =>
                {
                    Err(no_secure_way())
                }
                Way::Hop(hop) if scene.is_lured_to_carrier(request, open.forks[fork].kind, hop) => {
                    Err(not_allowed())
                }
                // It would only say the same again on a flow that has not answered yet.
                Way::Hop(hop)
                    if self.branches.iter().any(|branch| {
                        branch.fork == Some(fork as u16) && branch.hop.flow == hop.flow
                    }) =>
                {
                    continue;
                }
                Way::Hop(hop) => return self.send_attempt(turn, fork, &attempt, hop.clone()),
                _ => next_hop(request, &attempt),
            };
            let attempts = &mut open.forks[fork].attempts;
            let refusal = match located {
                Ok(Next::Name(lookup)) => {
                    attempts.push_front(attempt);
                    self.running(fork).into_iter().for_each(|running| running.resolving = true);
                    return turn.out.push(Output::Resolve(ticket, lookup));
                }
                Ok(Next::Address(address)) => {
                    scene.expand(request, open.mode, attempt, &[address], None, attempts).err()
                }
                Err(reply) => Some(reply),
            };
            self.note_refusal(fork, refusal);
        }
        if self.candidates(fork).next().is_none()
            && let Some(running) = self.running(fork)
        {
            let failure = running.failure.take().unwrap_or_else(|| Failure::Local(Reply::new(503)));
            self.finish_fork(turn, fork, failure);
        }
    }

    #[cold]
    fn note_refusal(&mut self, fork: usize, refusal: Option<Reply>) {
        if let Some((running, reply)) = self.running(fork).zip(refusal) {
            running.failure.get_or_insert(Failure::Local(reply));
        }
    }

    fn handle_resolved(&mut self, turn: &mut Turn<'_>, fork: usize, found: &[Destination]) {
        if fork == super::detour::PART {
            return self.take_detour(turn, found);
        }
        if !self.running(fork).is_some_and(|running| std::mem::take(&mut running.resolving)) {
            return;
        }
        let Some(open) = self.open.as_deref_mut() else { return };
        let attempts = &mut open.forks[fork].attempts;
        let Some(attempt) = attempts.pop_front() else { return };
        let name = match next_hop(&open.request, &attempt) {
            Ok(Next::Name(lookup)) => Some(lookup.host),
            _ => None,
        };
        if let Some(watch) = attempt.watch.filter(|_| found.is_empty()) {
            turn.shared.health.note_failure(watch, turn.now.instant);
        }
        let refusal =
            turn.scene().expand(&open.request, open.mode, attempt, found, name, attempts).err();
        self.note_refusal(fork, refusal);
        self.try_next(turn, fork);
        self.advance(turn);
    }
}

impl Turn<'_> {
    pub fn handle_resolved(&mut self, ticket: Ticket, found: &[Destination]) {
        self.with_context(ticket, |context, turn, fork| context.handle_resolved(turn, fork, found));
    }
}

fn is_large(request: &Request, mode: Mode) -> bool {
    mode == Mode::Stateful && request.message.bytes().len() + OUR_HEADERS > LARGEST_DATAGRAM
}

impl Scene<'_> {
    /// The way to the next hop `uri`, which may be at the far end of `near`.
    pub(super) fn way_to(
        &self,
        uri: &Uri<'_>,
        reach: Scope,
        near: Option<Flow>,
        source: &Flow,
    ) -> Way {
        let by_udp =
            uri.params.get("transport").is_none_or(|name| name.eq_ignore_ascii_case(b"udp"));
        let is_there = |near: &Flow| {
            near.transport == Transport::Udp && uri.target() == Host::Ip(near.remote.ip())
        };
        match near.filter(|near| {
            by_udp && uri.scheme == Scheme::Sip && is_there(near) && self.site.has_flow(near)
        }) {
            Some(near) if !self.site.listens_at(uri.host, uri.port, false, source) => {
                Way::Datagram(Flow {
                    remote: (near.remote.ip(), uri.port.unwrap_or(5060)).into(),
                    ..near
                })
            }
            _ => Way::Locate { next: None, reach, near },
        }
    }

    /// Puts an attempt for each usable destination at the front of `attempts`.
    fn expand(
        &self,
        request: &Request,
        mode: Mode,
        attempt: Attempt,
        found: &[Destination],
        name: Option<Arc<str>>,
        attempts: &mut std::collections::VecDeque<Attempt>,
    ) -> Result<(), Reply> {
        let Way::Locate { reach, near, .. } = attempt.way else { return Ok(()) };
        let settings = &self.site.settings;
        // A dialog's end is known to be at its flow's address, wherever that lies.
        let is_near =
            |to: &Destination| near.is_some_and(|near| near.remote.ip() == to.address.ip());
        let allowed = |to: &&Destination| {
            let scope = self.site.scope_of(to.address);
            // A carrier that trusts our address must not be reached by a stranger's Contact.
            let is_trunk = || {
                settings.trunks.iter().any(|trunk| trunk.trust_addresses.contains(to.address.ip()))
            };
            let strangers =
                request.in_dialog && !attempt.traits.inside && near.is_some() && !is_near(to);
            scope != Scope::Unusable
                && !(strangers && is_trunk())
                && (scope <= reach
                    || is_near(to)
                    || settings.guard.allow_private.contains(to.address.ip()))
        };
        let large = is_large(request, mode);
        let mut usable = SmallVec::<[Destination; 4]>::new();
        for to in found.iter().filter(allowed) {
            let by_tcp = Destination { transport: Transport::Tcp, ..*to };
            usable.extend(
                (large && to.transport == Transport::Udp && !found.contains(&by_tcp))
                    .then_some(by_tcp),
            );
            usable.push(*to);
        }
        let choice = usable.len() > 1;
        if choice {
            let trial = Duration::from_millis(settings.sip.failover_ms.into()) * 2;
            let avoid = |to: &Destination| {
                self.shared.health.avoid(health::key_of(to), self.now.instant, trial)
            };
            usable.sort_by_cached_key(|to| (avoid(to), !is_near(to)));
        }
        let before = attempts.len();
        for to in usable.iter().rev() {
            // A firewall in front of it expects us at the address that it has spoken to.
            let own = near.filter(|near| {
                near.transport == to.transport && is_near(to) && self.site.has_flow(near)
            });
            let own = own.map(|near| Flow { remote: to.address, ..near });
            let Some(flow) = own.or_else(|| self.site.flow_to(*to, Some(&request.source))) else {
                continue;
            };
            let remember = Duration::from_secs(settings.sip.remember_dead.into());
            let watch = choice.then(|| Watch { key: health::key_of(to), remember, lenient: false });
            // The gateway is to blame only when the last of its addresses has failed.
            let watch = if attempts.len() == before || mode == Mode::Probe {
                attempt.watch.or(watch)
            } else {
                watch
            };
            attempts.push_front(Attempt {
                way: Way::Hop(Hop::dialling(flow, to.address, name.clone())),
                watch,
                ..attempt.clone()
            });
        }
        if attempts.len() > before {
            return Ok(());
        }
        match near.filter(|near| self.site.has_flow(near)) {
            Some(flow) => attempts.push_front(Attempt { way: Way::Hop(Hop::on(flow)), ..attempt }),
            None if usable.is_empty() && !found.is_empty() => {
                return Err(not_allowed());
            }
            None => return Err(Reply::because(503, "Destination Unreachable")),
        }
        Ok(())
    }
}

/// RFC 3263 section 4, as far as it goes without DNS.
fn next_hop(request: &Request, attempt: &Attempt) -> Result<Next, Reply> {
    let message = &request.message;
    let pushed = text::list(&attempt.push_routes).next().filter(|route| !route.is_empty());
    let uri = match (
        &attempt.way,
        pushed.or_else(|| message.list(Name::Route).nth(attempt.pop_routes.into())),
    ) {
        (Way::Locate { next: Some(next), .. }, _) => Uri::parse(next),
        (_, Some(route)) => Address::parse(route).map(|route| route.uri),
        (_, None) => Uri::parse(attempt.uri.as_deref().unwrap_or(message.uri_text())),
    };
    let uri = uri.ok_or_else(|| Reply::because(400, "Malformed Route"))?;
    if !uri.is_sip() {
        return Err(Reply::because(404, "No Route For This Address"));
    }
    let secure = uri.scheme == Scheme::Sips || wants_tls(message, attempt);
    let named = uri.params.get("transport").map(|name| {
        Transport::parse(name).ok_or_else(|| Reply::because(503, "Transport Not Supported"))
    });
    let transport = match named.transpose()? {
        Some(Transport::Tcp) if secure => Some(Transport::Tls),
        Some(Transport::Ws) if secure => Some(Transport::Wss),
        Some(Transport::Udp) if secure => return Err(no_secure_way()),
        named => named,
    };
    Ok(match uri.target() {
        Host::Ip(ip) => {
            let transport =
                transport.unwrap_or(if secure { Transport::Tls } else { Transport::Udp });
            Next::Address(Destination {
                transport,
                address: (ip, uri.port.unwrap_or(transport.default_port())).into(),
            })
        }
        Host::Name(name) => Next::Name(Lookup {
            host: name.to_ascii_lowercase().into(),
            port: uri.port,
            transport,
            secure,
            affinity: stable_hash(&[message.call_id()]),
        }),
    })
}

/// A `sips:` request goes over TLS on every hop (RFC 5630 section 5.3).
fn wants_tls(request: &Message, attempt: &Attempt) -> bool {
    [request.uri_text(), attempt.uri.as_deref().unwrap_or_default()]
        .into_iter()
        .any(Scheme::is_sips)
}

#[cold]
fn no_secure_way() -> Reply {
    Reply::because(480, "No Secure Way To This Address")
}

#[cold]
fn not_allowed() -> Reply {
    Reply::because(403, "Destination Not Allowed")
}
