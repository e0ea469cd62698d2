//! Section 16.7: responses on their way back.

use std::time::Duration;

use bytes::Bytes;

use super::context::{Cancel, Context, Failure, Mode, Phase};
use super::inbound::Kept;
use super::meters::Dropped;
use super::via::{self, BranchId};
use super::{Turn, Verdict, trunks, validate};
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Reply, Status, text};
use crate::time::UnixTime;
use crate::transaction::Client;

/// RFC 3326: the other phones should not show a missed call.
const ANSWERED_ELSEWHERE: &[u8] = b"Reason: SIP;cause=200;text=\"Call completed elsewhere\"\r\n";

impl Turn<'_> {
    pub fn handle_response(&mut self, response: Message, source: Flow) {
        let whole = [Name::From, Name::To, Name::CallId]
            .into_iter()
            .all(|name| response.get(name).is_some());
        let sound = whole && validate::size(&response, &source, &self.site.settings.limits).is_ok();
        let Some((top, cseq)) = response.top_via_params().zip(response.cseq()).filter(|_| sound)
        else {
            return self.shared.meters.drop_message(Dropped::Malformed);
        };
        let Some(id) = BranchId::of(&top) else {
            return self.shared.meters.drop_message(Dropped::StrayResponse);
        };
        let method = Method::parse(cseq.method);
        let mut slot = self.shared.table.lock(id.context);
        match slot.get() {
            Some(context) if (id.index as usize) < context.branches.len() => {
                if method == Method::Invite && response.status().is_some_and(|it| it.class() == 2) {
                    context.branches[id.index as usize].note_sender(&source);
                }
                context.handle_response(self, id.index as usize, method, response);
                self.settle(slot);
            }
            // A repeat for a branch that has been dropped as spent.
            Some(Context { open: None, server: Some(_), .. }) => {}
            _ => {
                drop(slot);
                self.forward_response(response, &source);
            }
        }
    }
}

impl Context {
    fn handle_response(
        &mut self,
        turn: &mut Turn<'_>,
        index: usize,
        method: Method,
        response: Message,
    ) {
        let branch = &mut self.branches[index];
        match (method, branch.cancel.as_deref_mut(), response.status()) {
            (Method::Cancel, Some(Cancel::Sent(cancel)), Some(status)) => {
                cancel.handle_response(turn.now.instant, status, branch.hop.is_reliable());
            }
            // Section 17.1.3.
            _ if method == Method::Cancel
                || (method == Method::Invite) != matches!(branch.client, Client::Invite(_)) =>
            {
                turn.shared.meters.drop_message(Dropped::StrayResponse);
            }
            _ if self.media.is_some() => self.hold_for_media(turn, index, response),
            _ => self.take_response(turn, index, response),
        }
    }

    pub(super) fn take_response(
        &mut self,
        turn: &mut Turn<'_>,
        index: usize,
        mut response: Message,
    ) {
        let (Some(status), branch) = (response.status(), &mut self.branches[index]) else { return };
        let step = branch.client.handle_response(
            turn.now.instant,
            status,
            &response,
            branch.hop.is_reliable(),
        );
        if let Some(ack) = step.send {
            turn.send(&branch.hop, ack, None);
        }
        if !step.pass {
            return;
        }
        let for_caller = via::pop(&mut response, branch.anycast);
        self.note_health(turn, index, status, &response);
        if self.branches[index].cancel.is_some() {
            self.cancel_branch(turn, index, &Bytes::new());
        }
        let fork = self.branches[index].fork.map(usize::from);
        match (status.class(), fork) {
            (1, Some(fork)) => {
                self.take_provisional(turn, (fork, index), status, for_caller.then_some(response))
            }
            (2, _) if for_caller => self.take_success(turn, index, response),
            (2.., Some(fork)) => {
                // A user agent that loses our caller's Via has still ended its branch.
                let failure = if for_caller {
                    Failure::Received(self.dress(turn, index, response))
                } else {
                    Failure::Local(Reply::new(502))
                };
                self.take_failure(turn, (fork, index), failure);
            }
            _ => {}
        }
    }

    fn note_health(&self, turn: &Turn<'_>, index: usize, status: Status, response: &Message) {
        let Some(watch) = self.branches[index].watch.as_deref().copied() else { return };
        let retry_after = response
            .get(Name::RetryAfter)
            .and_then(|value| text::number(text::TOKEN.split(value).0));
        if status.0 == 503 && (!watch.lenient || retry_after.is_some()) {
            let remember = retry_after
                .map_or(watch.remember, |seconds| watch.remember.min(Duration::from_secs(seconds)));
            turn.shared
                .health
                .note_failure(super::target::Watch { remember, ..watch }, turn.now.instant);
        } else if status.0 > 100 {
            turn.shared.health.note_answer(watch, turn.now.instant);
        }
    }

    fn take_provisional(
        &mut self,
        turn: &mut Turn<'_>,
        (fork, index): (usize, usize),
        status: Status,
        response: Option<Message>,
    ) {
        self.keep_only(turn, fork, Some(index));
        let Some(open) = self.open.as_deref().filter(|open| open.request.method == Method::Invite)
        else {
            return;
        };
        let (timer_c, stopped) = (open.timer_c(turn, None), !matches!(open.phase, Phase::Forking));
        if let Some(running) = self.running(fork) {
            // A CANCEL that was held back has now gone out, and its 487 is worth waiting for.
            running.ring_until = running.ring_until.filter(|_| !stopped);
            running.timer_c =
                if status.0 > 100 { running.timer_c.max(timer_c) } else { running.timer_c };
        }
        if let Some(response) = response.filter(|_| status.0 > 100) {
            let response = self.dress(turn, index, response);
            self.pass_on(turn, response);
        }
    }

    fn take_success(&mut self, turn: &mut Turn<'_>, index: usize, mut response: Message) {
        if let Some(fork) = self.branches[index].fork {
            self.keep_only(turn, fork.into(), Some(index));
        }
        let branch = &self.branches[index];
        if let Some(refresh) = self.refresh {
            turn.scene().note_move_in_response(
                &mut response,
                refresh,
                branch.hop.flow,
                branch.traits,
            );
        }
        let response = self.dress(turn, index, response);
        self.consider_detour(turn, &response);
        self.pass_on(turn, response);
        self.close(turn, &Bytes::from_static(ANSWERED_ELSEWHERE));
    }

    #[cold]
    fn take_failure(
        &mut self,
        turn: &mut Turn<'_>,
        (fork, index): (usize, usize),
        failure: Failure,
    ) {
        let at_device = self
            .open
            .as_ref()
            .is_some_and(|open| open.forks[fork].kind == super::target::Kind::Binding);
        let try_another_way = match failure.status().0 {
            // RFC 3263 section 4.3, and RFC 5626 section 7.
            503 => !at_device,
            408 => at_device,
            430 => true,
            // It has the same request by another of our attempts (section 8.2.2.2).
            482 => self.candidates(fork).nth(1).is_some(),
            _ => false,
        };
        if try_another_way {
            return self.fail_branch(turn, index, failure);
        }
        self.finish_fork(turn, fork, failure);
        self.advance(turn);
    }

    /// Step 8, and the identity that only trunks may tell one another.
    fn dress(&self, turn: &Turn<'_>, index: usize, mut response: Message) -> Message {
        let branch = &self.branches[index];
        // A token that the callee has mangled past our recognition might still be good to the caller.
        if response.get(Name::RecordRoute).is_some()
            && !turn.scene().turn_route_around(&mut response, branch.hop.flow, branch.traits, None)
            && self.record_routed
        {
            response.remove_if(|header| header.name == Name::RecordRoute);
        }
        if !(self.trusted && branch.traits.trusted) {
            trunks::strip_asserted_identity(&mut response);
        }
        response
    }

    /// Steps 6 and 7: every target has failed.
    pub(super) fn conclude(&mut self, turn: &mut Turn<'_>) {
        let Some(open) = self.open.as_deref_mut() else { return };
        if open.mode != Mode::Stateful {
            return self.conclude_stateless(turn);
        }
        let best = open.best.take().unwrap_or_else(|| Failure::Local(Reply::new(480)));
        let cancelled = matches!(open.phase, Phase::Cancelled);
        let mut response = match best {
            Failure::Local(_) if cancelled => return self.reply(turn, &Reply::new(487)),
            // A 503 would tell the caller that this whole server is out of service.
            Failure::Received(_) if best.status().0 == 503 => {
                turn.own_response(&open.request.message, &Reply::new(500))
            }
            Failure::Local(reply) if reply.status.0 == 503 => turn.own_response(
                &open.request.message,
                &Reply::because(500, "Destination Unreachable"),
            ),
            Failure::Local(reply) => turn.own_response(&open.request.message, &reply),
            Failure::Received(response) => Some(response),
        };
        if let Some(response) = response
            .as_mut()
            .filter(|response| matches!(response.status(), Some(Status(401 | 407))))
        {
            open.challenges
                .drain(..)
                .for_each(|(name, value)| response.append(name.as_str(), &value));
        }
        let Some(mut response) = response else { return self.reply(turn, &Reply::new(500)) };
        if !cancelled && turn.policy.watches_failures() && open.request.source.peer().is_none() {
            match self.ask_after_failure(turn, response) {
                Some(unhandled) => response = unhandled,
                None => return,
            }
        }
        self.pass_on(turn, response);
        self.close(turn, &Bytes::new());
    }

    /// Lets the policy answer otherwise or try elsewhere. Gives the response back if it does neither.
    fn ask_after_failure(&mut self, turn: &mut Turn<'_>, response: Message) -> Option<Message> {
        let mut open = self.open.take()?;
        open.request.ring_timeout = None;
        let response = {
            let (request, response) = turn.policy.on_failure(turn.now, open.request, response);
            open.request = request;
            response
        };
        let may_fork = matches!(open.phase, Phase::Forking)
            && open.forks.len() < turn.site.settings.limits.forks;
        let outcome = match open.request.verdict.take() {
            Some(Verdict::Reply(reply)) => Some(Err(reply)),
            Some(Verdict::Relay | Verdict::Forward) if may_fork => {
                let allowed = turn.scene().check_targets(&mut open.request).is_ok();
                let is_new = |identity| open.forks.iter().all(|fork| fork.identity != identity);
                (allowed && open.request.targets.iter().any(|target| is_new(target.identity)))
                    .then_some(Ok(()))
            }
            _ => None,
        };
        open.challenges.clear();
        self.open = Some(open);
        match outcome {
            Some(Ok(())) => self.start(turn),
            Some(Err(reply)) => self.reply(turn, &reply),
            None => return Some(response),
        }
        None
    }

    /// Step 9.
    fn pass_on(&mut self, turn: &mut Turn<'_>, mut response: Message) {
        if turn.policy.watches_responses()
            && let Some(mut open) = self.open.take_if(|open| open.request.source.peer().is_none())
        {
            (open.request, response) = turn.policy.on_response(turn.now, open.request, response);
            self.open = Some(open);
        }
        let Some(status) = response.status() else { return };
        if self.upstream.is_reliable() {
            response.ensure_content_length();
        }
        // One that is kept for half a minute should not keep its spare room too.
        let kept = status.is_final()
            && !matches!(self.server, Some(crate::transaction::Server::Invite(_)));
        let bytes = if kept {
            Bytes::copy_from_slice(response.bytes())
        } else {
            response.into_bytes().into()
        };
        self.send_upstream(turn, status, bytes);
    }

    /// Ends the request with a final response of our own.
    pub(super) fn reply(&mut self, turn: &mut Turn<'_>, reply: &Reply) {
        self.send_own(turn, reply);
        self.close(turn, &Bytes::new());
    }

    pub(super) fn send_trying_if_owed(&mut self, turn: &mut Turn<'_>) {
        if self.server.as_ref().is_some_and(|server| server.owes_trying(turn.now.instant)) {
            self.send_own(turn, &Reply::new(100));
        }
    }

    pub(super) fn send_own(&mut self, turn: &mut Turn<'_>, reply: &Reply) {
        let Some(request) = self.open.as_ref().map(|open| &open.request.message) else { return };
        let tag = if reply.status.0 > 100 {
            turn.own_tag(request, Kept::Yes)
        } else {
            Default::default()
        };
        let bytes = reply.to(request, &tag);
        self.send_upstream(turn, reply.status, bytes.into());
    }

    fn send_upstream(&mut self, turn: &mut Turn<'_>, status: Status, bytes: Bytes) {
        let now = turn.now.instant;
        if let Some(open) = &mut self.open {
            if (180..300).contains(&status.0) && std::mem::take(&mut open.timing) {
                turn.shared.meters.setup.observe((now - open.started).as_secs_f64());
            }
            if status.is_final() {
                // Each worker reads the clock once a batch, so `now` may lie before `started`.
                let taken = now.0.saturating_sub(open.started.0);
                let started = UnixTime(turn.now.unix.0.saturating_sub(taken));
                turn.report_decided(
                    &open.request,
                    &bytes,
                    started,
                    matches!(open.phase, Phase::Cancelled),
                );
            }
            if status.class() > 2 {
                self.release_failed_media(turn);
            }
        }
        if self
            .server
            .as_mut()
            .is_some_and(|server| server.respond(now, status, &bytes, self.upstream.is_reliable()))
        {
            turn.shared.meters.response(status);
            turn.send(&self.upstream, bytes, None);
        }
    }

    /// Step 10: the final response has gone, so whatever still rings is cancelled.
    pub(super) fn close(&mut self, turn: &mut Turn<'_>, reason: &Bytes) {
        if self.open.take().is_some() {
            self.branches.iter_mut().for_each(|branch| branch.fork = None);
            self.cancel_all(turn, reason);
        }
    }
}

impl Turn<'_> {
    fn own_response(&self, request: &Message, reply: &Reply) -> Option<Message> {
        Message::parse(&reply.to(request, &self.own_tag(request, Kept::Yes)))
    }
}
