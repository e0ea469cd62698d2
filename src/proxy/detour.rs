//! Gets a call's 2xx past a member that died while the call rang.
//!
//! A callee repeats its 2xx until the ACK comes, so a repeat means that something on the way may be
//! gone. A copy then goes to another server of the same domain, as RFC 3263 section 5 would have
//! it, and that one verifies the token in the Via and stands in. The name is taken from the
//! Record-Route, since a Via has to name one server.

use std::sync::Arc;

use bytes::Bytes;

use super::context::{Branch, Context};
use super::target::Hop;
use super::{Scene, Turn, health};
use crate::net::{Destination, Flow, Lookup, Output, Scope, Transport};
use crate::secret::stable_hash;
use crate::sip::{Address, Host, Message, Name};

/// The part of a ticket that asks for a detour's addresses; no fork has this number.
pub(super) const PART: usize = u32::MAX as usize;

/// A callee repeats its 2xx ten times (section 13.3.1.4).
const MOST_COPIES: usize = 10;

#[derive(Default)]
pub(super) struct Detour {
    copies: usize,
    waiting: Option<(Bytes, Arc<str>)>,
}

impl Branch {
    /// A 2xx that has come by a detour is no sign that the server which we chose is alive.
    pub(super) fn note_sender(&mut self, source: &Flow) {
        self.watch.take_if(|_| source.remote.ip() != self.hop.flow.remote.ip());
    }
}

impl Context {
    /// `response` is a 2xx that is about to go upstream.
    pub(super) fn consider_detour(&mut self, turn: &mut Turn<'_>, response: &Message) {
        let (repeated, scene) = (self.open.is_none(), turn.scene());
        let member = self.upstream.flow.peer();
        if !repeated && member.is_none_or(|member| turn.shared.members.is_up(member)) {
            return;
        }
        // Only a member of a federation leaves this token.
        let Some(back) = response.top_via().and_then(|via| via.params.get("back")) else { return };
        if member.is_some() {
            // A way back through a further member would lock a second context.
            if scene.verify(back, response).is_some_and(|it| it.token.end.flow.peer().is_none()) {
                let here = Flow::to_peer(turn.site.settings.node.name);
                turn.forward_response(response.clone(), &here);
            }
            return;
        }
        let Some(lookup) = scene.previous_domain(response, self.upstream.flow.transport) else {
            return;
        };
        let ticket = self.ticket(PART);
        let detour = self.detour.get_or_insert_default();
        if detour.copies < MOST_COPIES && detour.waiting.is_none() {
            let mut copy = response.clone();
            copy.ensure_content_length();
            detour.waiting = Some((copy.into_bytes().into(), lookup.host.clone()));
            turn.out.push(Output::Resolve(ticket, lookup));
        }
    }

    /// Each repeat tries the next server, in case that one is dead too.
    pub(super) fn take_detour(&mut self, turn: &mut Turn<'_>, found: &[Destination]) {
        let Some(detour) = self.detour.as_deref_mut() else { return };
        let Some((response, name)) = detour.waiting.take() else { return };
        detour.copies += 1;
        let sender = self.upstream.flow.remote.ip();
        // The callee could have written any name, so it must be one that lists the sender.
        if !found.iter().any(|to| to.address.ip() == sender) {
            return;
        }
        let allowed = |to: &&Destination| {
            let (ip, private) = (to.address.ip(), &turn.site.settings.guard.allow_private);
            ip != sender && (Scope::of(ip) <= Scope::of(sender) || private.contains(ip))
        };
        let mut others: Vec<_> = found.iter().filter(allowed).collect();
        others.sort_by_key(|to| turn.shared.health.has_failed(health::key_of(to)));
        if let Some(&&to) = others.iter().cycle().nth(detour.copies - 1)
            && let Some(flow) = turn.site.flow_to(to, Some(&self.upstream.flow))
        {
            turn.shared.meters.failovers.inc();
            turn.send(&Hop::dialling(flow, to.address, Some(name)), response, None);
        }
    }
}

impl Scene<'_> {
    /// The name in the Record-Route entry that follows ours, if SRV records decide where it leads.
    fn previous_domain(&self, response: &Message, transport: Transport) -> Option<Lookup> {
        let routes = response.list(Name::RecordRoute).filter_map(Address::parse).map(|it| it.uri);
        let mut routes = routes.map(|uri| {
            let token = uri.user.and_then(|text| self.verify(text, response));
            (token.is_some_and(|token| token.peer.is_none()), uri)
        });
        routes.find(|(ours, _)| *ours)?;
        let (_, previous) = routes.find(|(ours, _)| !ours)?;
        let (Host::Name(name), None) = (previous.host, previous.port) else { return None };
        Some(Lookup {
            host: name.to_ascii_lowercase().into(),
            port: None,
            transport: Some(transport),
            secure: transport.is_secure(),
            affinity: stable_hash(&[response.call_id()]),
        })
    }
}
