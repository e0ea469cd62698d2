//! Gives inputs to a worker's handler and carries out what it asks for.

use std::collections::VecDeque;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{Inbox, Letter};
use super::listen::UdpListener;
use super::shared::Shared;
use super::stream::{self, Link};
use super::udp::{self, Outbound};
use crate::net::{Handler, Input, Output, Ticket, Transmit, Transport};
use crate::time::{Instant, Now};

pub type Commit = Arc<dyn Fn(Ticket) + Send + Sync>;

pub struct Dispatcher {
    pub shared: Arc<Shared>,
    pub inbox: Arc<Inbox>,
    /// The worker's own sockets. It sends from them, whoever reads them.
    pub udp: Arc<[UdpListener]>,
    /// Read once for each batch.
    pub now: Now,
    handler: Box<dyn Handler>,
    /// What the handler was last told.
    lag: Duration,
    commit: Commit,
    outputs: Vec<Output>,
    datagrams: Outbound,
    /// Connections that this batch has queued something on.
    written: Vec<Arc<Link>>,
    /// Failures that the handler has yet to hear of.
    undelivered: VecDeque<Ticket>,
}

impl Dispatcher {
    pub fn new(
        shared: Arc<Shared>,
        inbox: Arc<Inbox>,
        udp: Vec<UdpListener>,
        handler: Box<dyn Handler>,
        commit: Commit,
    ) -> Self {
        Self {
            shared,
            inbox,
            udp: udp.into(),
            now: Now::read(),
            handler,
            lag: Duration::ZERO,
            commit,
            outputs: Vec::new(),
            datagrams: Outbound::new(),
            written: Vec::new(),
            undelivered: VecDeque::new(),
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.handler.next_timeout()
    }

    /// Tells the handler how long the messages that follow have waited.
    pub fn note_lag(&mut self, lag: Duration) {
        if !(mem::replace(&mut self.lag, lag).is_zero() && lag.is_zero()) {
            self.handler.note_lag(self.now, lag);
        }
    }

    /// Says whether the handler ran to completion. What it asked for before a panic is still done.
    pub fn handle(&mut self, input: Input<'_>) -> bool {
        let flow = if let Input::Message { flow, .. } = input { Some(flow) } else { None };
        let run = || self.handler.handle(self.now, input, &mut self.outputs);
        let completed = catch_unwind(AssertUnwindSafe(run)).map_err(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let cause = text.or(panic.downcast_ref::<&str>().copied());
            let flow = flow.map(tracing::field::display);
            tracing::error!(flow, ?cause, "a fault in the server lost one message or timer");
            self.shared.metrics.panics.inc();
        });
        let mut outputs = mem::take(&mut self.outputs);
        for output in outputs.drain(..) {
            self.carry_out(output);
        }
        self.outputs = outputs;
        completed.is_ok()
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Transmit(transmit) => self.transmit(transmit),
            Output::Resolve(ticket, lookup) => {
                let inbox = self.inbox.clone();
                self.shared.locator.locate(lookup, move |found| {
                    inbox.post(Letter::Input(Input::Resolved(ticket, found)));
                });
            }
            Output::Commit(ticket) => {
                // Another worker may get the answer, and must not overtake what was sent before.
                self.flush_datagrams();
                (self.commit)(ticket);
            }
            Output::Media(ticket, request) => {
                let inbox = self.inbox.clone();
                self.shared.relays.submit(request, move |description| {
                    if let Some(ticket) = ticket {
                        inbox.post(Letter::Input(Input::Media(ticket, description)));
                    }
                });
            }
        }
    }

    /// Queues a message until the next [`Self::flush`].
    pub fn transmit(&mut self, transmit: Transmit) {
        let Transmit { flow, ticket, .. } = transmit;
        if flow.transport == Transport::Udp {
            return match udp::listener_for(&self.udp, flow.local) {
                Some(listener) => self.datagrams.push(listener, flow, transmit.bytes, ticket),
                None => self.unsent(ticket, "unreachable"),
            };
        }
        match stream::route(&self.shared, &self.inbox, &transmit, self.now.instant) {
            Ok(link) => self.flush_later(link),
            Err(reason) => self.unsent(ticket, reason),
        }
    }

    pub fn flush_later(&mut self, link: Arc<Link>) {
        if self.written.last().is_none_or(|last| last.id != link.id) {
            self.written.push(link);
        }
    }

    #[cold]
    pub fn unsent(&mut self, ticket: Option<Ticket>, reason: &'static str) {
        self.shared.metrics.unsent.with_label_values(&[reason]).inc();
        self.undelivered.extend(ticket);
    }

    /// Writes what is queued, and what the handler makes of any failure to.
    ///
    /// Datagrams go first. A connection's queue keeps its order whoever adds to it, but another
    /// worker's datagram could overtake one that waited here while a stream carried its cause.
    pub fn flush(&mut self) {
        loop {
            self.flush_datagrams();
            for link in self.written.drain(..) {
                link.flush();
            }
            let Some(ticket) = self.undelivered.pop_front() else { return };
            self.handle(Input::Undelivered(ticket));
        }
    }

    fn flush_datagrams(&mut self) {
        self.datagrams.flush(&self.udp, |flow, ticket, error| {
            tracing::debug!(%flow, %error, "cannot send a datagram");
            let congested = udp::is_congestion(&error);
            let reason = if congested { "congestion" } else { "unreachable" };
            self.shared.metrics.unsent.with_label_values(&[reason]).inc();
            self.undelivered.extend(ticket.filter(|_| !congested));
        });
    }
}
