//! Section 16.6: makes and sends the copy of a request for one attempt.

use std::time::Duration;

use bytes::Bytes;

use super::context::{Branch, Context, ForkState, Mode};
use super::record_route::Refresh;
use super::target::{Attempt, Hop, request_uri};
use super::token::{Purpose, Token};
use super::via::BranchId;
use super::{Request, Scene, Turn, anycast, trunks};
use crate::auth;
use crate::net::Flow;
use crate::sip::{Message, Method, Name, text};
use crate::transaction::Client;

/// Room for the headers that we add.
const ROOM: usize = 320;

impl Context {
    pub(super) fn send_attempt(
        &mut self,
        turn: &mut Turn<'_>,
        fork: usize,
        attempt: &Attempt,
        hop: Hop,
    ) {
        let (index, scene) = (self.branches.len(), turn.scene());
        let (ticket, media) = (self.ticket(index), self.media.is_some());
        let Some(open) = self.open.as_deref_mut() else { return };
        let (request, target) = (&*open.request, &mut open.forks[fork]);
        let ForkState::Running(running) = &mut target.state else { return };
        let mut copy = scene.copy_for(request, attempt, &hop.flow, media);
        copy.set_number(Name::MaxBreadth, running.breadth);
        let id = match open.mode {
            Mode::Stateless { branch } => {
                BranchId { context: branch, loop_hash: request.loop_hash, index: 0 }
            }
            _ => BranchId { context: self.key, loop_hash: request.loop_hash, index: index as u32 },
        };
        let anycast = scene.add_via(request, &mut copy, &hop.flow, id, open.mode);
        let bytes = Bytes::from(copy.into_bytes());
        if let Mode::Stateless { .. } = open.mode {
            return self.send_stateless(turn, fork, &hop, bytes);
        }
        if running.failure.is_some()
            || self.branches.iter().any(|branch| branch.fork == Some(fork as u16))
        {
            turn.shared.meters.failovers.inc();
        }
        let patience = Duration::from_millis(turn.site.settings.sip.failover_ms.into());
        running.next_attempt = (!target.attempts.is_empty()).then(|| turn.now.instant + patience);
        let onward = request.message.list(Name::Route).nth(attempt.pop_routes.into()).is_some();
        if let Some(route) = request.route.filter(|_| request.method.refreshes_target() && !onward)
        {
            self.refresh =
                Some(Refresh { key: route.key, hop: (!request.aliased).then_some(route.end.hop) });
        }
        turn.send(&hop, bytes.clone(), Some(ticket));
        let client = Client::new(turn.now.instant, request.method, bytes, hop.is_reliable());
        let (traits, watch) = (attempt.traits, attempt.watch.map(Box::new));
        self.branches.reserve_exact(1);
        self.branches.push(Branch {
            client,
            hop,
            traits,
            watch,
            fork: Some(fork as u16),
            cancel: None,
            anycast,
        });
    }
}

impl Scene<'_> {
    /// Steps 1 to 6, and 9.
    fn copy_for(
        &self,
        request: &Request,
        attempt: &Attempt,
        egress: &Flow,
        media: bool,
    ) -> Message {
        let mut copy = request.message.copy_with_room(ROOM);
        if let Some(uri) = &attempt.uri {
            copy.set_uri(uri);
        }
        let hops = copy.get(Name::MaxForwards).and_then(text::number);
        copy.set_number(Name::MaxForwards, hops.map_or(70, |hops| hops.saturating_sub(1)));
        if request.in_dialog {
            if egress.peer().is_none() {
                self.strip_alias(&mut copy);
            }
            self.note_move_in_request(request, &mut copy);
        }
        if request.is_record_routed() {
            self.record_route(request, &mut copy, egress, media);
        } else if request.method == Method::Register && needs_path(request) {
            self.add_path(request, &mut copy, egress);
        }
        self.vouch(request, &mut copy, attempt.traits.trusted);
        (0..attempt.pop_routes).for_each(|_| copy.pop_first(Name::Route));
        if !attempt.push_routes.is_empty() {
            copy.prepend(Name::Route, &attempt.push_routes);
        }
        route_strictly_if_asked(&mut copy);
        if egress.transport.is_reliable() {
            copy.ensure_content_length();
        }
        copy
    }

    /// Our realm's credentials go no further, and only trunks are told who is calling (RFC 3325).
    fn vouch(&self, request: &Request, copy: &mut Message, trusted: bool) {
        if copy.get(Name::ProxyAuthorization).is_some()
            && let Some(domain) = &request.from_domain
        {
            auth::remove_credentials(copy, &domain.name);
        }
        if request.from_domain.is_some() && copy.get(Name::PPreferredIdentity).is_some() {
            copy.remove_if(|header| header.name == Name::PPreferredIdentity);
        }
        if !trusted {
            return trunks::strip_asserted_identity(copy);
        }
        if request.user.is_some() {
            // Authentication has shown that the user owns the From, be it a number of theirs.
            if let Some((_, from)) =
                self.claimed(request).ok().filter(|_| copy.get(Name::PAssertedIdentity).is_none())
            {
                copy.append(
                    Name::PAssertedIdentity.as_str(),
                    &[b"<", &from.to_uri()[..], b">"].concat(),
                );
            }
        }
    }

    /// Step 8. Returns whether it added two.
    fn add_via(
        &self,
        request: &Request,
        copy: &mut Message,
        egress: &Flow,
        id: BranchId,
        mode: Mode,
    ) -> bool {
        let mut via = Vec::with_capacity(96);
        let unicast = self.site.is_anycast(egress).then(|| self.site.unicast(egress)).flatten();
        let doubled = unicast.is_some() && !matches!(request.method, Method::Cancel | Method::Ack);
        if let Some(own) = unicast.filter(|_| doubled) {
            self.site.write_via(&own, &mut via);
            id.write(&mut via);
            copy.prepend_first(Name::Via, &via);
            via.clear();
        }
        self.site.write_via(egress, &mut via);
        if unicast.is_some() {
            anycast::write_branch(request, copy, egress, &mut via);
        }
        id.write(&mut via);
        let purpose = match mode {
            _ if request.method == Method::Ack => None,
            Mode::Stateless { .. } => Some(Purpose::Return),
            Mode::Stateful => {
                self.site.key(request.key).filter(|key| key.shared).map(|_| Purpose::Standby)
            }
            Mode::Probe => None,
        };
        if request.user.is_some() && request.method != Method::Register {
            self.write_proof(request, &mut via);
        }
        if let Some(purpose) = purpose {
            via.extend_from_slice(b";back=");
            Token::to(request.upstream.flow, purpose, request.key).sign(self.site, copy, &mut via);
        }
        copy.prepend_first(Name::Via, &via);
        doubled
    }
}

/// A phone that only we can reach needs us on its path, if it knows what that is.
fn needs_path(request: &Request) -> bool {
    let message = &request.message;
    let outbound =
        || message.address(Name::Contact).is_some_and(|contact| contact.params.has("reg-id"));
    request.add_path
        || request.is_first_hop()
            && message.lists(Name::Supported, "path")
            && (request.own_end().traits.pinned || outbound())
}

/// Step 6.
fn route_strictly_if_asked(copy: &mut Message) {
    let Some(next) = copy.address(Name::Route).filter(|next| !next.uri.params.has("lr")) else {
        return;
    };
    let (router, target) = (request_uri(&next.uri), [b"<", copy.uri_text(), b">"].concat());
    copy.append(Name::Route.as_str(), &target);
    copy.pop_first(Name::Route);
    copy.set_uri(&router);
}
