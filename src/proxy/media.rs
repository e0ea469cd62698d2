//! Passes session descriptions through the media relay on their way.
//!
//! Only the message that needs the relay's answer waits for it, and the responses behind it,
//! which must keep their order. With no answer the description goes on unchanged.

use std::collections::VecDeque;

use super::context::{Context, Phase};
use super::meters::Dropped;
use super::{Request, Turn};
use crate::config::RelayMedia;
use crate::net::{MediaCommand, MediaRequest, Output, Ticket};
use crate::sip::{Message, Method, Name};
use crate::transaction::TIMEOUT;

/// Responses that may wait behind one that is at the relay.
const MOST_HELD: usize = 32;

/// Tickets tell the request's description from a response's.
const FOR_REQUEST: usize = 0;
const FOR_RESPONSE: usize = 1;

pub(super) struct Relayed {
    /// The request held the offer, so a response holds the answer.
    offered: bool,
    /// The request sets the call up, so its failure ends the call.
    initial: bool,
    held: VecDeque<(usize, Message)>,
}

impl Context {
    /// Sends the request to its new targets, by way of the media relay if it needs one.
    pub(super) fn start(&mut self, turn: &mut Turn<'_>) {
        let ticket = self.ticket(FOR_REQUEST);
        let stateful = self.server.is_some();
        let Some(open) = self
            .open
            .as_deref_mut()
            .filter(|open| self.media.is_none() && wants_relay(turn, &open.request, stateful))
        else {
            return self.fork(turn);
        };
        let (method, message) = (open.request.method, &open.request.message);
        if method == Method::Bye {
            turn.out.push(Output::Media(None, command(MediaCommand::Delete, message, false)));
            return self.fork(turn);
        }
        let sdp = message.sdp().map(<[u8]>::to_vec);
        self.media = Some(Box::new(Relayed {
            offered: sdp.is_some(),
            initial: !open.request.in_dialog,
            held: VecDeque::new(),
        }));
        let request = match sdp {
            Some(sdp) if method == Method::Ack => command(MediaCommand::Answer(sdp), message, true),
            Some(sdp) => command(MediaCommand::Offer(sdp), message, false),
            None => return self.fork(turn),
        };
        open.phase = Phase::AwaitingMedia { until: turn.now.instant + TIMEOUT };
        turn.out.push(Output::Media(Some(ticket), request));
    }

    pub(super) fn hold_for_media(&mut self, turn: &mut Turn<'_>, branch: usize, response: Message) {
        let Some(relayed) = &mut self.media else { return };
        if relayed.held.len() >= MOST_HELD {
            return turn.shared.meters.drop_message(Dropped::Backlog);
        }
        relayed.held.push_back((branch, response));
        if relayed.held.len() == 1 {
            self.release_held(turn);
        }
    }

    /// Passes on held responses up to the next one that needs the relay.
    fn release_held(&mut self, turn: &mut Turn<'_>) {
        let ticket = self.ticket(FOR_RESPONSE);
        while let Some(relayed) = &mut self.media
            && let Some((branch, response)) = relayed.held.pop_front()
        {
            let in_use = response.status().is_some_and(|status| {
                status.is_success() || !status.is_final() && self.branches[branch].fork.is_some()
            });
            if let Some(sdp) = response.sdp().filter(|_| in_use).map(<[u8]>::to_vec) {
                let step = if relayed.offered {
                    MediaCommand::Answer(sdp)
                } else {
                    MediaCommand::Offer(sdp)
                };
                turn.out
                    .push(Output::Media(Some(ticket), command(step, &response, !relayed.offered)));
                return relayed.held.push_front((branch, response));
            }
            self.take_response(turn, branch, response);
        }
    }

    fn handle_media(&mut self, turn: &mut Turn<'_>, part: usize, sdp: Option<Vec<u8>>) {
        if part == FOR_RESPONSE {
            let Some((branch, mut response)) =
                self.media.as_mut().and_then(|relayed| relayed.held.pop_front())
            else {
                return;
            };
            sdp.iter().for_each(|sdp| response.set_sdp(sdp));
            self.take_response(turn, branch, response);
            return self.release_held(turn);
        }
        let Some(open) = self
            .open
            .as_deref_mut()
            .filter(|open| matches!(open.phase, Phase::AwaitingMedia { .. }))
        else {
            return;
        };
        match sdp {
            Some(sdp) => open.request.message.set_sdp(&sdp),
            // An answer must not name the relay when the offer did not.
            None => self.media = None,
        }
        self.fork(turn);
    }

    /// The request has ended in a failure, a timeout or a CANCEL.
    pub(super) fn release_failed_media(&self, turn: &mut Turn<'_>) {
        if let Some(open) = self
            .open
            .as_ref()
            .filter(|_| self.media.as_ref().is_some_and(|relayed| relayed.initial))
        {
            turn.out.push(Output::Media(
                None,
                command(MediaCommand::Delete, &open.request.message, false),
            ));
        }
    }
}

impl Turn<'_> {
    pub fn handle_media(&mut self, ticket: Ticket, sdp: Option<Vec<u8>>) {
        self.with_context(ticket, |context, turn, part| context.handle_media(turn, part, sdp));
    }
}

/// The member that a call enters at decides for the whole call; its token remembers the choice.
fn wants_relay(turn: &Turn<'_>, request: &Request, stateful: bool) -> bool {
    let settings = &turn.site.settings.media;
    if settings.rtpengine.is_empty() {
        return false;
    }
    if let Some(route) = request.route {
        let negotiates =
            matches!(request.method, Method::Invite | Method::Update | Method::Prack) && stateful;
        return route.call.media
            && (negotiates || matches!(request.method, Method::Ack | Method::Bye));
    }
    let to_hidden = || {
        request
            .targets
            .iter()
            .flat_map(|target| &target.attempts)
            .any(|attempt| attempt.traits.pinned)
    };
    let by_default =
        || settings.relay == RelayMedia::Always || request.own_end().traits.pinned || to_hidden();
    stateful
        && request.method == Method::Invite
        && request.source.peer().is_none()
        && request.relay_media.unwrap_or_else(by_default)
}

/// `swapped` when the offer came from the party in To.
fn command(command: MediaCommand, message: &Message, swapped: bool) -> MediaRequest {
    let (from, to) = (message.tag(Name::From).to_vec(), message.tag(Name::To).to_vec());
    let (from_tag, to_tag) = if swapped { (to, from) } else { (from, to) };
    MediaRequest { command, call_id: message.call_id().to_vec(), from_tag, to_tag }
}
