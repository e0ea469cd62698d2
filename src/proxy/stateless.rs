//! Section 16.11: forwarding without a transaction.
//!
//! The way back is a signed token in our Via, so nobody can bounce a response off us.

use bytes::Bytes;

use super::context::{Context, Failure, ForkState, Mode};
use super::inbound::Keys;
use super::meters::Dropped;
use super::table::Slot;
use super::target::Hop;
use super::token::{Purpose, Traits};
use super::{Request, Turn, trunks, via};
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Reply};
use crate::transaction::T1;

impl Turn<'_> {
    /// To the best target alone, unless `to_all`: an ACK or a CANCEL cannot know which one rang.
    pub(super) fn forward(
        &mut self,
        mut slot: Slot<'_>,
        keys: Keys,
        mut request: Box<Request>,
        to_all: bool,
    ) {
        if !to_all && request.targets.len() > 1 {
            request.targets.sort_by_key(|target| (std::cmp::Reverse(target.q), target.identity));
            request.targets.truncate(1);
        }
        request.targets.iter_mut().for_each(|target| target.q = crate::sip::QValue::MAX);
        let mut context =
            Context::new(self, keys.context, request, Mode::Stateless { branch: keys.public });
        context.start(self);
        if context.open.is_some() {
            slot.insert(context);
            self.settle(slot);
        }
    }

    /// A response that no transaction here is waiting for.
    #[cold]
    pub(super) fn forward_response(&mut self, mut response: Message, source: &Flow) {
        let scene = self.scene();
        let top = response.top_via();
        let doubled = top.is_some_and(|via| via.params.has("tx"))
            && response.cseq().is_some_and(|cseq| cseq.method != b"CANCEL");
        let found = top.and_then(|via| scene.verify(via.params.get("back")?, &response));
        // RFC 6026 section 7.3: once our own transaction is gone, its responses are strays.
        let Some(found) = found.filter(|found| {
            found.token.purpose == Purpose::Return
                || found.token.purpose == Purpose::Standby && found.peer.is_some()
        }) else {
            return self.shared.meters.drop_message(Dropped::StrayResponse);
        };
        let mut upstream = Some(found.token.end.flow);
        if let Some(owner) = found.peer {
            // At our own address it is a detour, and the owner may have died too lately for us to know.
            if self.shared.members.is_up(owner) && self.site.is_anycast(source) {
                return self.send(
                    &Hop::on(Flow::to_peer(owner)),
                    response.into_bytes().into(),
                    None,
                );
            }
            upstream = upstream.and_then(|flow| {
                if flow.peer().is_some() { Some(flow) } else { self.site.adopt(flow, source) }
            });
        }
        let (Some(upstream), Some(status), true) =
            (upstream, response.status(), via::pop(&mut response, doubled))
        else {
            return self.shared.meters.drop_message(Dropped::StrayResponse);
        };
        // The member that died had the request from us.
        if upstream.peer() == Some(self.site.settings.node.name) {
            scene.turn_route_around(&mut response, *source, Traits::default(), found.peer);
            return self.handle_response(response, Flow::to_peer(self.site.settings.node.name));
        }
        if response.get(Name::RecordRoute).is_some() {
            scene.turn_route_around(&mut response, *source, Traits::default(), found.peer);
        }
        trunks::strip_asserted_identity(&mut response);
        if upstream.transport.is_reliable() {
            response.ensure_content_length();
        }
        let hop = response.top_via().map_or(Hop::on(upstream), |via| {
            match upstream.transport.is_reliable() {
                true => via::upstream(&via, &upstream),
                false => Hop::on(upstream),
            }
        });
        self.shared.meters.response(status);
        self.send(&hop, response.into_bytes().into(), None);
    }
}

impl Context {
    /// A datagram is done once sent. Over a connection, a next attempt waits for a refusal.
    pub(super) fn send_stateless(
        &mut self,
        turn: &mut Turn<'_>,
        fork: usize,
        hop: &Hop,
        bytes: Bytes,
    ) {
        let ticket = self.ticket(fork);
        let Some(target) = self.open.as_mut().map(|open| &mut open.forks[fork]) else { return };
        let wait = hop.is_reliable() && !target.attempts.is_empty();
        turn.send(hop, bytes, wait.then_some(ticket));
        match &mut target.state {
            ForkState::Running(running) if wait => {
                running.ring_until = Some(turn.now.instant + 2 * T1)
            }
            state => *state = ForkState::Done,
        }
    }

    pub(super) fn retry_stateless(&mut self, turn: &mut Turn<'_>, fork: usize) {
        if self.running(fork).is_some_and(|running| !running.resolving) {
            self.try_next(turn, fork);
            self.advance(turn);
        }
    }

    /// Tells the sender if the request could not be sent at all.
    pub(super) fn conclude_stateless(&mut self, turn: &mut Turn<'_>) {
        let Some(open) = self
            .open
            .take()
            .filter(|open| open.mode != Mode::Probe && open.request.method != Method::Ack)
        else {
            return;
        };
        if let Some(Failure::Local(reply)) = open.best.filter(|failure| failure.status().0 != 408) {
            let reply = if reply.status.0 == 503 {
                Reply::because(500, "Destination Unreachable")
            } else {
                reply
            };
            turn.reply_statelessly(&open.request.message, &self.upstream, &reply);
        }
    }
}
