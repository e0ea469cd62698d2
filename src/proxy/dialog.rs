//! Finds the other end of a dialog from the signed routes in a request.
//!
//! A token names one end, by the flow on which we met it and a digest of its next hop. It leads
//! there and nowhere else, whatever the request says.

use std::collections::VecDeque;

use super::calls::Witness;
use super::target::{Attempt, Kind, Target};
use super::token::{End, Purpose, Verified, hop_digest};
use super::{Request, Scene};
use crate::location::Binding;
use crate::net::{Flow, Scope};
use crate::node::NodeName;
use crate::sip::{Address, Message, Method, Name, Reply, Uri, text};

/// The parameter in which a Contact carries the token of an end that has moved.
pub(super) const ALIAS: &str = "tandem";

/// A call passes the member that it entered at and the one that holds the callee's flow.
const MOST_MEMBERS: usize = 4;

impl Scene<'_> {
    /// `first` is the token in the request's first Route.
    pub(super) fn enter_dialog(&self, request: &mut Request, first: Verified) -> Result<(), Reply> {
        // A signed route is not challenged, so it must not let a guest turn into one of our users.
        let guest = first.token.call.guests[usize::from(first.token.purpose == Purpose::ToSender)];
        if guest
            && request.from_domain.is_some()
            && request.trunk.is_none()
            && request.method != Method::Bye
        {
            return Err(Reply::because(403, "Not This Dialog's Sender"));
        }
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
        let mut routes = request.message.list(Name::Route).map(Address::user_of).peekable();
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
            let text = routes.next();
            passed += 1 + u8::from(routes.next_if(|&next| Some(next) == text).is_some());
            let Some(next_member) = found.token.end.flow.peer() else {
                return (attempts, passed, Some(found));
            };
            through(next_member, passed);
            match routes
                .peek()
                .copied()
                .flatten()
                .and_then(|token| self.signed(token, &request.message))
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
        let moved =
            self.alias_in(&next, message).filter(|_| onward.is_none()).map(|(found, _)| found);
        let end = moved.unwrap_or(last);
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
        let End { flow, traits, .. } = end.token.end;
        if onward.is_none() && traits.pinned && flow.transport.is_reliable() {
            attempts.extend(self.newer_flows(request, &next, &flow));
        }
        attempts.range_mut(first..).for_each(|attempt| attempt.pop_routes = pop_routes);
        request.aliased = moved.is_some();
        if attempts.is_empty() { Err(Reply::new(480)) } else { Ok(()) }
    }

    /// A Contact's token, and the whole of its parameter.
    fn alias_in<'a>(&self, uri: &Uri<'a>, message: &Message) -> Option<(Verified, &'a [u8])> {
        let aliases = uri
            .params
            .find(ALIAS)
            .map(|_| uri.params.iter())?
            .filter(|param| param.name.eq_ignore_ascii_case(ALIAS.as_bytes()));
        // Ours is the last: whatever comes before it, the phone wrote itself.
        let alias = aliases.last()?;
        let found = self
            .signed(alias.value, message)
            .filter(|found| found.token.purpose != Purpose::Path)?;
        Some((found, alias.raw))
    }

    /// An end must never see the token that leads to it.
    pub(super) fn strip_alias(&self, copy: &mut Message) {
        let mentioned = text::find(copy.uri_text(), [b';']).is_some();
        if let Some((_, alias)) =
            mentioned.then(|| copy.uri()).flatten().and_then(|uri| self.alias_in(&uri, copy))
        {
            copy.replace(copy.span(alias), b"");
        }
    }

    /// A phone whose connection has dropped may have registered the same Contact on another.
    #[cold]
    fn newer_flows(&self, request: &Request, contact: &Uri<'_>, old: &Flow) -> Vec<Attempt> {
        let user =
            request.message.address(Name::To).and_then(|to| self.aor_of(&to.uri, &request.source));
        let same = |binding: &Binding| {
            let details = binding.details();
            details.flow().as_ref() != Some(old)
                && Uri::parse(details.contact).is_some_and(|bound| bound.matches(contact))
        };
        let targets =
            user.map(|user| self.lookup_user(user, &request.source, same)).unwrap_or_default();
        targets
            .into_iter()
            .flat_map(|target| target.attempts)
            .filter(|attempt| attempt.push_routes.is_empty())
            .collect()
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
                ..Attempt::new(self.way_to(next, reach, Some(flow.unwrap_or(end.flow)), source))
            });
        }
        Ok(())
    }
}
