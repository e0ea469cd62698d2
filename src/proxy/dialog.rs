//! Finds the other end of a dialog from the signed routes in a request.
//!
//! A token names one end, by the flow on which we met it and a digest of its next hop. It leads
//! there and nowhere else, whatever the request says.

use std::collections::VecDeque;

use super::calls::Witness;
use super::target::{Attempt, Kind, Target, Way};
use super::token::{Purpose, Verified, hop_digest};
use super::{Request, Scene};
use crate::net::{Flow, Scope};
use crate::node::NodeName;
use crate::sip::{Address, Name, Reply, Uri};

/// The parameter in which a Contact carries the token of an end that has moved.
pub(super) const ALIAS: &str = "tandem";

/// A call passes the member that it entered at and the one that holds the callee's flow.
const MOST_MEMBERS: usize = 4;

impl Scene<'_> {
    /// `first` is the token in the request's first Route.
    pub(super) fn enter_dialog(&self, request: &mut Request, first: Verified) -> Result<(), Reply> {
        let (mut attempts, mut passed, last) = self.pass_members(request, first);
        match last {
            Some(last) => self.reach_end(request, last, passed, &mut attempts)?,
            None if attempts.is_empty() => return Err(Reply::new(480)),
            None => {}
        }
        // What every attempt would take off is gone before the policy looks.
        passed = attempts.iter().map(|attempt| attempt.pop_routes).min().unwrap_or(passed);
        (0..passed).for_each(|_| request.message.pop_first(Name::Route));
        attempts.iter_mut().for_each(|attempt| attempt.pop_routes -= passed);
        request.targets.push(Target::new(Kind::Signed, 0, attempts));
        request.route = Some(first.token);
        request.in_dialog = true;
        Ok(())
    }

    /// Walks the members' entries. Each member that is up is a way to the end, since it holds
    /// the flow; we stand in for those that are not. Returns those ways, the number of entries,
    /// and the token that names the end itself.
    fn pass_members(
        &self,
        request: &mut Request,
        first: Verified,
    ) -> (VecDeque<Attempt>, u8, Option<Verified>) {
        let mut routes = request
            .message
            .list(Name::Route)
            .map(|route| Address::parse(route).map(|route| route.uri))
            .peekable();
        let (mut attempts, mut passed, mut found) = (VecDeque::with_capacity(1), 0, first);
        let mut tried = request.source.peer();
        let mut through = |peer: NodeName, pop_routes: u8| {
            if tried.replace(peer) != Some(peer)
                && request.source.peer() != Some(peer)
                && self.shared.members.is_up(peer)
            {
                attempts.push_back(Attempt { pop_routes, ..Attempt::on(Flow::to_peer(peer)) });
            }
        };
        for _ in 0..MOST_MEMBERS {
            if let Some(peer) = found.peer {
                through(peer, passed);
            }
            let (token, standing_in) = (found.token, found.peer.is_some());
            if token.call.entered && !found.peer.is_some_and(|peer| self.shared.members.is_up(peer))
            {
                request.witness = Some(Witness {
                    from_caller: token.purpose == Purpose::ToReceiver,
                    standing_in,
                    demanded: token.call.demanded,
                });
            }
            // RFC 5658: a doubled entry holds the same token twice.
            let token = routes.next().flatten().and_then(|uri| uri.user);
            passed += 1 + u8::from(
                routes.next_if(|next| next.is_some_and(|uri| uri.user == token)).is_some(),
            );
            let Some(next_member) = found.token.end.flow.peer() else {
                return (attempts, passed, Some(found));
            };
            through(next_member, passed);
            match routes
                .peek()
                .copied()
                .flatten()
                .and_then(|uri| self.signed(&uri, &request.message))
            {
                Some(next) => found = next,
                None => break,
            }
        }
        (attempts, passed, None)
    }

    fn reach_end(
        &self,
        request: &mut Request,
        last: Verified,
        pop_routes: u8,
        attempts: &mut VecDeque<Attempt>,
    ) -> Result<(), Reply> {
        let message = &request.message;
        let onward = message.list(Name::Route).nth(pop_routes.into());
        let next = match onward {
            Some(route) => Address::parse(route).map(|route| route.uri),
            None => message.uri(),
        };
        let next = next.ok_or_else(|| Reply::because(400, "Malformed Route"))?;
        let first = attempts.len();
        let moved = next.params.find(ALIAS).filter(|_| onward.is_none()).and_then(|alias| {
            let found = self.verify(alias.value, message).filter(|found| {
                matches!(found.token.purpose, Purpose::ToSender | Purpose::ToReceiver)
            })?;
            let span = message.span(alias.raw).start - message.span(next.raw).start;
            Some((found, [&next.raw[..span], &next.raw[span + alias.raw.len()..]].concat()))
        });
        let end = moved.as_ref().map_or(last, |(found, _)| *found);
        let to_us = onward.is_none() && self.site.domain_of(&next, &request.source).is_some();
        if to_us && next.params.has("gr") {
            attempts.extend(
                self.lookup(&next, &request.source)
                    .into_iter()
                    .flatten()
                    .flat_map(|target| target.attempts),
            );
        }
        if attempts.len() == first {
            self.ways_to(end, &next, (onward.is_some(), to_us), &request.source, attempts)?;
        }
        for attempt in attempts.range_mut(first..) {
            attempt.pop_routes = pop_routes;
            attempt.uri =
                attempt.uri.take().or_else(|| moved.as_ref().map(|(_, uri)| uri.clone().into()));
        }
        request.aliased = moved.is_some();
        if attempts.is_empty() { Err(Reply::new(480)) } else { Ok(()) }
    }

    fn ways_to(
        &self,
        found: Verified,
        next: &Uri<'_>,
        (routed_on, to_us): (bool, bool),
        source: &Flow,
        attempts: &mut VecDeque<Attempt>,
    ) -> Result<(), Reply> {
        let (end, traits) = (found.token.end, found.token.end.traits);
        let flow =
            if found.peer.is_some() { self.site.adopt(end.flow, source) } else { Some(end.flow) };
        let as_signed = hop_digest(next) == end.hop;
        // A user agent may be sent anything, since it relays nothing; a proxy only what was signed.
        if !as_signed && (routed_on || !traits.adjacent && end.hop != 0) {
            return Err(Reply::because(403, "Route Does Not Lead There"));
        }
        let only_flow = traits.pinned || !as_signed || to_us;
        // A server that records an IP address seldom has a certificate for it, so no new connection would do.
        let same_server =
            end.flow.transport.is_secure() && next.host.ip() == Some(end.flow.remote.ip());
        if only_flow || same_server || traits.adjacent && end.flow.transport.is_reliable() {
            attempts.extend(flow.map(|flow| Attempt { traits, ..Attempt::on(flow) }));
        }
        if !only_flow || flow.is_none() && as_signed && !to_us {
            let reach = if traits.inside { Scope::of(end.flow.remote.ip()) } else { Scope::Public };
            attempts.push_back(Attempt {
                traits,
                ..Attempt::new(Way::Locate {
                    next: None,
                    reach,
                    near: Some(flow.unwrap_or(end.flow)),
                })
            });
        }
        Ok(())
    }
}
