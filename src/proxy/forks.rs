//! Tries the targets: in parallel within a q, in series across them, and each by its attempts.

use std::time::Duration;

use bytes::Bytes;

use super::context::{Cancel, Context, Failure, Fork, ForkState, Mode, Open, Phase, Running};
use super::inbound::Kept;
use super::target::Kind;
use super::{Request, Turn};
use crate::net::Ticket;
use crate::sip::{Method, Name, Reply, text};
use crate::time::{Instant, earliest};
use crate::transaction::{NonInviteClient, T1, TIMEOUT};

/// RFC 5393 section 5.3.3.
const MOST_BREADTH: u64 = 60;

impl Context {
    /// Takes up the request's new targets.
    pub(super) fn fork(&mut self, turn: &mut Turn<'_>) {
        let Some(open) = &mut self.open else { return };
        open.phase = Phase::Forking;
        for target in std::mem::take(&mut open.request.targets) {
            let is_new = open.forks.iter().all(|fork| fork.identity != target.identity);
            if is_new && open.forks.len() < turn.site.settings.limits.forks {
                let state = ForkState::Waiting { ring_timeout: open.request.ring_timeout };
                open.forks.reserve_exact(1);
                open.forks.push(Fork {
                    q: target.q,
                    identity: target.identity,
                    kind: target.kind,
                    attempts: target.attempts,
                    state,
                });
            }
        }
        self.advance(turn);
    }

    /// Starts whatever may start, and concludes when nothing is left.
    pub(super) fn advance(&mut self, turn: &mut Turn<'_>) {
        while let Some(index) = self.open.as_mut().and_then(|open| open.start_next(turn)) {
            self.try_next(turn, index);
        }
        let idle = |open: &Open| {
            open.forks.iter().all(|fork| !matches!(fork.state, ForkState::Running(_)))
        };
        if self.open.as_deref().is_some_and(idle) {
            self.conclude(turn);
        }
    }

    /// A branch got no usable answer: its target's next attempt, if any, takes over.
    #[cold]
    pub(super) fn fail_branch(&mut self, turn: &mut Turn<'_>, index: usize, failure: Failure) {
        let branch = &mut self.branches[index];
        // One that was given up long ago says nothing of the present.
        let Some(fork) = branch.fork.take().map(usize::from) else { return };
        if let (Some(watch), Failure::Local(reply)) = (&branch.watch, &failure) {
            match reply.status.0 {
                408 => turn.shared.health.note_silence(**watch, TIMEOUT, turn.now.instant),
                _ => turn.shared.health.note_failure(**watch, turn.now.instant),
            }
        }

        let Some(running) = self.running(fork) else { return };
        running.failure = Some(failure);
        if !running.resolving {
            self.try_next(turn, fork);
        }
        self.advance(turn);
    }

    pub(super) fn running(&mut self, fork: usize) -> Option<&mut Running> {
        match &mut self.open.as_mut()?.forks.get_mut(fork)?.state {
            ForkState::Running(running) => Some(running),
            _ => None,
        }
    }

    pub(super) fn candidates(&self, fork: usize) -> impl Iterator<Item = usize> + Clone {
        (0..self.branches.len())
            .filter(move |&index| self.branches[index].fork == Some(fork as u16))
    }

    /// The target has answered over `winner`, so its other attempts are called off.
    pub(super) fn keep_only(&mut self, turn: &mut Turn<'_>, fork: usize, winner: Option<usize>) {
        for index in 0..self.branches.len() {
            if self.branches[index].fork == Some(fork as u16) && Some(index) != winner {
                self.branches[index].fork = None;
                self.branches[index].client.stop_retransmitting();
                self.cancel_branch(turn, index, &Bytes::new());
            }
        }
        if let Some(running) = self.running(fork) {
            (running.next_attempt, running.resolving) = (None, false);
        }
    }

    /// The target has come to `failure`. The caller then advances.
    #[cold]
    pub(super) fn finish_fork(&mut self, turn: &mut Turn<'_>, fork: usize, failure: Failure) {
        self.keep_only(turn, fork, None);
        let Some(open) = &mut self.open else { return };
        open.forks[fork].state = ForkState::Done;
        open.forks[fork].attempts = Default::default();
        let declined = failure.status().class() == 6;
        open.consider(fork, failure);
        if declined && matches!(open.phase, Phase::Forking) {
            self.stop(turn, Phase::Declined, Bytes::new());
        }
    }

    /// Section 16.10.
    #[cold]
    pub(super) fn handle_cancel(&mut self, turn: &mut Turn<'_>, cancel: &Request) {
        // One that a member has handed over is answered to the caller, not to the member.
        let handed_over = cancel.source.peer().is_some() && self.upstream.flow.peer().is_none();
        let upstream = if handed_over { &self.upstream } else { &cancel.upstream };
        turn.reply_with_tag(&cancel.message, upstream, &Reply::new(200), Kept::Yes);
        if self.open.is_some() {
            let reasons = cancel.message.headers().filter(|header| header.is("Reason"));
            self.stop(
                turn,
                Phase::Cancelled,
                reasons.flat_map(|header| header.raw).copied().collect(),
            );
            self.advance(turn);
        }
    }

    /// Starts nothing more, and cancels what rings.
    fn stop(&mut self, turn: &mut Turn<'_>, phase: Phase, reason: Bytes) {
        self.cancel_all(turn, &reason);
        let Some(open) = &mut self.open else { return };
        open.phase = phase;
        for (index, fork) in open.forks.iter_mut().enumerate() {
            fork.attempts.clear();
            let ForkState::Running(running) = &mut fork.state else { continue };
            let mut branches =
                self.branches.iter().filter(|branch| branch.fork == Some(index as u16));
            (running.next_attempt, running.resolving) = (None, false);
            // A silent branch cannot be cancelled yet, and the caller should not wait 32 s for it.
            if branches.clone().next().is_none() {
                fork.state = ForkState::Done;
            } else if branches.all(|branch| branch.client.is_silent()) {
                running.ring_until = earliest(running.ring_until, Some(turn.now.instant + 2 * T1));
            }
        }
    }

    pub(super) fn cancel_all(&mut self, turn: &mut Turn<'_>, reason: &Bytes) {
        (0..self.branches.len()).for_each(|index| self.cancel_branch(turn, index, reason));
    }

    /// Sends the CANCEL now, or when a provisional response has come (section 9.1).
    pub(super) fn cancel_branch(&mut self, turn: &mut Turn<'_>, index: usize, reason: &Bytes) {
        let (now, branch) = (turn.now.instant, &mut self.branches[index]);
        let reason = match branch.cancel.as_deref() {
            Some(Cancel::Sent(_)) => return,
            _ if !branch.client.is_pending() => return,
            Some(Cancel::Wanted(first)) => first.clone(),
            None => reason.clone(),
        };
        branch.cancel = Some(Box::new(match branch.client.cancel(now, &reason) {
            Some(cancel) => {
                turn.send(&branch.hop, cancel.clone(), None);
                Cancel::Sent(NonInviteClient::new(now, cancel, branch.hop.is_reliable()))
            }
            None => Cancel::Wanted(reason),
        }));
    }

    pub(super) fn handle_fork_timeouts(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now.instant;
        let mut changed = false;
        for fork in 0..self.open.as_ref().map_or(0, |open| open.forks.len()) {
            let Some(running) = self.running(fork) else { continue };
            let expired =
                running.timer_c <= now || running.ring_until.is_some_and(|until| until <= now);
            if !expired && running.next_attempt.take_if(|due| *due <= now).is_none() {
                continue;
            }
            for branch in self
                .candidates(fork)
                .map(|index| &self.branches[index])
                .filter(|branch| branch.client.is_silent())
            {
                let waited = Duration::from_millis(turn.site.settings.sip.failover_ms.into());
                if let Some(watch) = &branch.watch {
                    turn.shared.health.note_silence(**watch, waited, now);
                }
            }
            if expired {
                self.finish_fork(turn, fork, Failure::Local(Reply::new(408)));
            } else {
                self.try_next(turn, fork);
            }
            changed = true;
        }
        if changed {
            self.advance(turn);
        }
    }

    /// Section 16.9.
    fn handle_undelivered(&mut self, turn: &mut Turn<'_>, index: usize) {
        if self.open.as_ref().is_some_and(|open| matches!(open.mode, Mode::Stateless { .. })) {
            return self.retry_stateless(turn, index);
        }
        if self.branches.get_mut(index).is_some_and(|branch| branch.client.handle_transport_error())
        {
            self.fail_branch(turn, index, Failure::Local(Reply::new(503)));
        }
    }
}

impl Turn<'_> {
    pub fn handle_undelivered(&mut self, ticket: Ticket) {
        self.with_context(ticket, Context::handle_undelivered);
    }

    /// Section 18.4. The quote must hold our branch, which only the path to the target has seen.
    pub fn handle_bounced(&mut self, quoted: &[u8]) {
        let mut words = quoted.split(|byte| b"=;\r".contains(byte));
        if !quoted.starts_with(b"SIP/")
            && !quoted.starts_with(b"CANCEL ")
            && let Some(id) = words.find_map(super::via::BranchId::parse)
        {
            self.handle_undelivered(Ticket { context: id.context, part: id.index });
        }
    }
}

impl Open {
    /// Marks the next fork that may start as running, and returns it.
    fn start_next(&mut self, turn: &Turn<'_>) -> Option<usize> {
        if !matches!(self.phase, Phase::Forking) {
            return None;
        }
        let waiting =
            || self.forks.iter().filter(|fork| matches!(fork.state, ForkState::Waiting { .. }));
        let running = || {
            self.forks.iter().filter_map(|fork| match &fork.state {
                ForkState::Running(running) => Some((fork.q, running.breadth)),
                _ => None,
            })
        };
        let q = waiting().map(|fork| fork.q).max()?;
        let total = self
            .request
            .message
            .get(Name::MaxBreadth)
            .and_then(text::number)
            .unwrap_or(MOST_BREADTH)
            .min(MOST_BREADTH);
        let free = (total as u32).saturating_sub(running().map(|(_, breadth)| breadth).sum());
        if free == 0 || running().any(|(running, _)| running > q) {
            return None;
        }
        let peers = waiting().filter(|fork| fork.q == q).count() as u32;
        let others_wait = waiting().any(|fork| fork.q < q) || peers > free;
        let (index, limit) =
            self.forks.iter().enumerate().find_map(|(index, fork)| match fork.state {
                ForkState::Waiting { ring_timeout } if fork.q == q => Some((index, ring_timeout)),
                _ => None,
            })?;
        let now = turn.now.instant;
        let serial =
            others_wait.then(|| Duration::from_secs(turn.site.settings.sip.serial_timeout.into()));
        self.forks[index].state = ForkState::Running(Running {
            breadth: (free / peers).max(1),
            timer_c: self.timer_c(turn, limit),
            ring_until: limit.or(serial).map(|limit| now + limit),
            next_attempt: None,
            resolving: false,
            failure: None,
        });
        Some(index)
    }

    /// Section 16.6 step 11. A script's longer limit outlasts it.
    pub(super) fn timer_c(&self, turn: &Turn<'_>, limit: Option<Duration>) -> Instant {
        let usual = match self.request.method {
            Method::Invite => Duration::from_secs(turn.site.settings.sip.ring_timeout.into()),
            _ => TIMEOUT,
        };
        turn.now.instant + usual.max(limit.unwrap_or_default())
    }

    /// Section 16.7 steps 4, 6 and 7.
    fn consider(&mut self, fork: usize, failure: Failure) {
        let at_peer = self.request.source.peer().is_some();
        let failure = match (self.forks[fork].kind, &failure) {
            // RFC 5626 section 5.3: the proxy before us may know another flow.
            (Kind::Binding, Failure::Local(reply)) if reply.status.0 == 503 => {
                Failure::Local(Reply::new(if at_peer { 430 } else { 480 }))
            }
            (Kind::Signed, Failure::Local(reply))
                if reply.status.0 == 503 && !self.request.in_dialog =>
            {
                Failure::Local(Reply::new(430))
            }
            (Kind::Binding, _) if failure.status().0 == 430 && !at_peer => {
                Failure::Local(Reply::new(480))
            }
            _ => failure,
        };
        let loser = match &self.best {
            Some(best) if rank(best) <= rank(&failure) => Some(failure),
            _ => self.best.replace(failure),
        };
        if let Some(Failure::Received(response)) =
            loser.filter(|loser| matches!(loser.status().0, 401 | 407))
        {
            let challenges = response.headers().filter(|header| {
                matches!(header.name, Name::WwwAuthenticate | Name::ProxyAuthenticate)
            });
            self.challenges
                .extend(challenges.map(|header| (header.name, header.value.to_vec())).take(8));
        }
    }
}

/// Lower is better: 6xx, then by class, then what tells the caller most.
fn rank(failure: &Failure) -> (u16, u8) {
    let status = failure.status();
    let within = match status.0 {
        401 | 407 => 0,
        415 | 420 | 484 => 1,
        486 => 2,
        408 | 487 | 503 => 5,
        _ if matches!(failure, Failure::Local(_)) => 4,
        _ => 3,
    };
    (status.class() % 6, within)
}
