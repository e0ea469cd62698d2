//! Which UDP sockets a worker reads. Under light load the others lend theirs to the first.
//!
//! A socket has one reader at a time, who sends what it has queued before it passes the socket on.
//! So a source's datagrams are handled in the order that they came. Only one that waits for DNS or
//! the media relay, which answer the worker that asked, can be overtaken as its socket moves.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::dispatch::Dispatcher;
use super::inbox::Letter;
use super::listen::UdpListener;
use super::pace::{Pace, Work};
use super::shared::Shared;
use super::sys::{Interest, Poll};
use super::token::Token;
use crate::time::Instant;

/// One worker's UDP sockets.
#[derive(Clone)]
pub struct Loan {
    pub owner: usize,
    pub sockets: Arc<[UdpListener]>,
}

/// Reads how much CPU time the process has used.
pub type CpuTime = fn() -> Duration;

pub struct Reading {
    own: Loan,
    /// By owner, the sockets that this worker reads now.
    held: Vec<Option<Loan>>,
    /// The first of several workers decides for all.
    pace: Option<Pace>,
    cpu_time: CpuTime,
    shared: Arc<Shared>,
}

impl Reading {
    pub fn new(
        worker: usize,
        core: &Dispatcher,
        poll: &Poll,
        cpu_time: CpuTime,
    ) -> std::io::Result<Self> {
        let own = Loan { owner: worker, sockets: core.udp.clone() };
        for (token, listener) in own.tokens() {
            poll.add(&listener.socket, token, Interest::WhileReadable)?;
        }
        let mut held = vec![None; core.shared.inboxes.len()];
        held[worker] = Some(own.clone());
        let decides = worker == 0 && held.len() > 1 && !own.sockets.is_empty();
        let pace = decides.then(|| Pace::new(core.now.instant, totals(&core.shared, cpu_time)));
        Ok(Self { own, held, pace, cpu_time, shared: core.shared.clone() })
    }

    /// The socket of a [`Token::Udp`], unless it has been passed on since the event.
    pub fn socket(&self, number: usize) -> Option<&UdpListener> {
        let each = self.own.sockets.len();
        Some(&self.held[number / each].as_ref()?.sockets[number % each])
    }

    /// When to call [`Self::review`] if nothing arrives. A light load cannot grow unnoticed.
    pub fn next_due(&self) -> Option<Instant> {
        self.pace.as_ref().filter(|pace| !pace.is_light()).map(Pace::due)
    }

    /// Asks for the others' sockets, or gives them back, if the load has changed.
    pub fn review(&mut self, core: &mut Dispatcher, poll: &Poll) {
        let now = core.now.instant;
        let Some(pace) = self.pace.as_mut().filter(|pace| pace.due() <= now) else { return };
        let was_light = pace.is_light();
        pace.judge(now, totals(&core.shared, self.cpu_time));
        match (was_light, pace.is_light()) {
            (false, true) => {
                core.shared.inboxes[1..].iter().for_each(|inbox| inbox.post(Letter::Lend));
            }
            (true, false) => {
                let loans: Vec<_> = self.held[1..].iter_mut().filter_map(Option::take).collect();
                loans.into_iter().for_each(|loan| loan.give_back(core, poll));
            }
            _ => {}
        }
    }

    /// Answers [`Letter::Lend`]. The sockets stay in this worker's set, so that nothing can fail
    /// when they come back.
    pub fn lend(&mut self, core: &mut Dispatcher, poll: &Poll) {
        let Some(loan) = self.held[self.own.owner].take() else { return };
        loan.change(poll, Interest::Nothing);
        core.flush();
        core.shared.inboxes[0].post(Letter::Read(loan));
    }

    /// Answers [`Letter::Read`].
    pub fn take(&mut self, loan: Loan, core: &mut Dispatcher, poll: &Poll) {
        let watch = |(token, listener): (u64, &UdpListener)| {
            poll.add(&listener.socket, token, Interest::WhileReadable).is_ok()
        };
        if loan.owner == self.own.owner {
            loan.change(poll, Interest::WhileReadable);
        } else if !(self.pace.as_ref().is_some_and(Pace::is_light) && loan.tokens().all(watch)) {
            return loan.give_back(core, poll);
        }
        let owner = loan.owner;
        self.held[owner] = Some(loan);
    }
}

/// However a worker ends, it must not leave the others deaf.
impl Drop for Reading {
    fn drop(&mut self) {
        for loan in self.held.drain(..).flatten().filter(|loan| loan.owner != self.own.owner) {
            self.shared.inboxes[loan.owner].post(Letter::Read(loan));
        }
    }
}

impl Loan {
    fn tokens(&self) -> impl Iterator<Item = (u64, &UdpListener)> {
        let numbers = self.owner * self.sockets.len()..;
        numbers.map(|number| Token::Udp(number).pack()).zip(&*self.sockets)
    }

    fn change(&self, poll: &Poll, interest: Interest) {
        self.tokens().for_each(|(token, listener)| poll.change(&listener.socket, token, interest));
    }

    fn give_back(self, core: &mut Dispatcher, poll: &Poll) {
        self.sockets.iter().for_each(|listener| poll.remove(&listener.socket));
        core.flush();
        core.shared.inboxes[self.owner].post(Letter::Read(self));
    }
}

fn totals(shared: &Shared, cpu_time: CpuTime) -> Work {
    let [datagrams, backlogs] =
        [&shared.datagrams, &shared.backlogs].map(|count| count.load(Ordering::Relaxed));
    Work { datagrams, backlogs, cpu: cpu_time() }
}
