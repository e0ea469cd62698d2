//! The response context (section 16.7): one request's server transaction and all its branches.

use std::collections::VecDeque;

use bytes::Bytes;

use super::detour::Detour;
use super::media::Relayed;
use super::meters::Counted;
use super::record_route::Refresh;
use super::target::{Attempt, Hop, Kind, Watch};
use super::token::Traits;
use super::{Request, Turn};
use crate::location::Receipt;
use crate::net::Ticket;
use crate::sip::{Message, Name, QValue, Reply, Status};
use crate::time::{Instant, earliest};
use crate::transaction::{Client, NonInviteClient, Server, TIMEOUT};

pub(super) struct Context {
    pub key: u64,
    /// `None` for a probe of our own, and for a request that is only forwarded.
    pub server: Option<Server>,
    pub upstream: Hop,
    pub branches: Vec<Branch>,
    /// Dropped with the final response, which leaves only what retransmissions need.
    pub open: Option<Box<Open>>,
    pub media: Option<Box<Relayed>>,
    pub refresh: Option<Refresh>,
    pub detour: Option<Box<Detour>>,
    /// The request came from a trunk.
    pub trusted: bool,
    pub record_routed: bool,
    /// When a wheel will wake it. Any other timer for it is out of date.
    pub wake: Option<Instant>,
    _counted: Counted,
}

pub(super) struct Open {
    pub request: Box<Request>,
    pub mode: Mode,
    pub phase: Phase,
    pub forks: Vec<Fork>,
    /// The best failure so far (step 6), and the challenges in the others (step 7).
    pub best: Option<Failure>,
    pub challenges: Vec<(Name, Vec<u8>)>,
    pub started: Instant,
    /// Whether a new call's set-up time is still to be measured.
    pub timing: bool,
    _counted: Counted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Stateful,
    /// Held only while it waits for DNS, the media relay or a connection. `branch` is the same
    /// for each retransmission (section 16.11).
    Stateless {
        branch: u64,
    },
    Probe,
}

pub(super) enum Phase {
    /// The store must have the changes before this reply is sent, or else they are undone.
    Committing {
        reply: Option<Reply>,
        receipt: Option<Receipt>,
    },
    /// The media relay has the session description.
    AwaitingMedia {
        until: Instant,
    },
    Forking,
    /// A 6xx has come: no new branch may start.
    Declined,
    Cancelled,
}

pub(super) enum Failure {
    /// With our Via taken off.
    Received(Message),
    Local(Reply),
}

/// One target, and how far we have got with it.
pub(super) struct Fork {
    pub q: QValue,
    pub identity: u64,
    pub kind: Kind,
    pub attempts: VecDeque<Attempt>,
    pub state: ForkState,
}

pub(super) enum ForkState {
    Waiting { ring_timeout: Option<std::time::Duration> },
    Running(Running),
    Done,
}

pub(super) struct Running {
    /// Its share of Max-Breadth.
    pub breadth: u32,
    /// Timer C, which ringing restarts.
    pub timer_c: Instant,
    /// A shorter limit, which nothing restarts.
    pub ring_until: Option<Instant>,
    /// When the next attempt joins those that are silent.
    pub next_attempt: Option<Instant>,
    pub resolving: bool,
    /// What the last attempt came to.
    pub failure: Option<Failure>,
}

pub(super) struct Branch {
    pub client: Client,
    pub hop: Hop,
    pub traits: Traits,
    pub watch: Option<Box<Watch>>,
    /// The fork whose outcome it may decide; `None` once it is given up.
    pub fork: Option<u16>,
    pub cancel: Option<Box<Cancel>>,
    /// It has two Vias of ours.
    pub anycast: bool,
}

pub(super) enum Cancel {
    /// To be sent, with these header lines, once a provisional response allows it.
    Wanted(Bytes),
    Sent(NonInviteClient),
}

impl Failure {
    pub fn status(&self) -> Status {
        match self {
            Self::Received(response) => response.status().unwrap_or(Status(500)),
            Self::Local(reply) => reply.status,
        }
    }
}

impl Context {
    pub fn new(turn: &Turn<'_>, key: u64, request: Box<Request>, mode: Mode) -> Self {
        let now = turn.now.instant;
        let meters = &turn.shared.meters;
        Self {
            key,
            server: (mode == Mode::Stateful).then(|| Server::new(now, request.method)),
            upstream: request.upstream.clone(),
            branches: Vec::new(),
            media: None,
            refresh: None,
            detour: None,
            trusted: request.trunk.is_some(),
            record_routed: request.is_record_routed(),
            wake: None,
            open: Some(Box::new(Open {
                timing: request.method == crate::sip::Method::Invite && !request.in_dialog,
                request,
                mode,
                phase: Phase::Forking,
                forks: Vec::new(),
                best: None,
                challenges: Vec::new(),
                started: now,
                _counted: Counted::new(&meters.open),
            })),
            _counted: Counted::new(&meters.transactions),
        }
    }

    pub fn probe(turn: &Turn<'_>, key: u64, request: Box<Request>) -> Self {
        Self::new(turn, key, request, Mode::Probe)
    }

    pub fn ticket(&self, part: usize) -> Ticket {
        Ticket { context: self.key, part: part as u32 }
    }

    /// Timer K only absorbs responses, and the context does that for as long as Timer J keeps it.
    pub fn drop_spent_branches(&mut self) {
        let (None, Some(server @ Server::NonInvite(_))) = (&self.open, &self.server) else {
            return;
        };
        let is_spent = |branch: &Branch| {
            !branch.client.is_pending() && branch.client.deadline() <= server.deadline()
        };
        if self.media.is_none() && self.branches.iter().all(is_spent) {
            self.branches = Vec::new();
        }
    }

    /// When it next needs attention; `None` if it is finished.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let mut due = self.server.as_ref().and_then(Server::deadline);
        for branch in &self.branches {
            due = earliest(due, branch.client.deadline());
            if let Some(Cancel::Sent(cancel)) = branch.cancel.as_deref() {
                due = earliest(due, cancel.deadline());
            }
        }
        let Some(open) = &self.open else {
            return due;
        };
        for fork in &open.forks {
            if let ForkState::Running(running) = &fork.state {
                due = earliest(
                    earliest(due, Some(running.timer_c)),
                    earliest(running.ring_until, running.next_attempt),
                );
            }
        }
        earliest(due, Some(open.patience().unwrap_or(now + TIMEOUT)))
    }

    pub fn handle_timeout(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now.instant;
        if let Some(response) = self.server.as_mut().and_then(|server| server.handle_timeout(now)) {
            turn.shared.meters.retransmissions.inc();
            turn.send(&self.upstream, response, None);
        }
        for index in 0..self.branches.len() {
            self.handle_branch_timeout(turn, index);
        }
        self.handle_fork_timeouts(turn);
        if self.open.as_ref().and_then(|open| open.patience()).is_some_and(|until| until <= now) {
            self.handle_committed(turn, false);
            self.reply(turn, &Reply::new(500));
        }
        self.send_trying_if_owed(turn);
    }

    fn handle_branch_timeout(&mut self, turn: &mut Turn<'_>, index: usize) {
        let (now, ticket, branch) =
            (turn.now.instant, self.ticket(index), &mut self.branches[index]);
        let step = branch.client.handle_timeout(now);
        let cancel = match branch.cancel.as_deref_mut() {
            Some(Cancel::Sent(cancel)) => cancel.handle_timeout(now).send,
            _ => None,
        };
        for bytes in [step.send, cancel].into_iter().flatten() {
            turn.shared.meters.retransmissions.inc();
            turn.send(&branch.hop, bytes, Some(ticket));
        }
        if step.timed_out {
            self.fail_branch(turn, index, Failure::Local(Reply::new(408)));
        }
    }
}

impl Open {
    /// When to stop waiting for the store or the media relay, which answer long before.
    fn patience(&self) -> Option<Instant> {
        match self.phase {
            Phase::Committing { .. } => Some(self.started + TIMEOUT),
            Phase::AwaitingMedia { until } => Some(until),
            _ => None,
        }
    }
}
