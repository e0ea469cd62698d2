//! One thread's loop. Each turn gives every source one bounded helping, so none starves another.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::dispatch::Dispatcher;
use super::inbox::Letter;
use super::listen::{StreamListener, UdpListener};
use super::pace::BACKLOG;
use super::reading::{CpuTime, Reading};
use super::stream::{Acceptor, Connections, LinkId};
use super::stun;
use super::sys::{self, Alarm, BATCH, Datagram, Interest, Poll, Readiness, Receiver};
use super::token::Token;
use crate::net::{Flow, Input, Transmit, Transport};
use crate::time::{Instant, Now, earliest};

/// The alarm rings only on multiples of this many milliseconds. Under load, traffic wakes the
/// worker sooner and timers run then, so they seldom cost a wake-up of their own.
const ALARM_STEP: u64 = 10;
/// How long a stop waits for connections to take what is queued.
const LAST_WRITES: Duration = Duration::from_millis(500);

pub struct Worker {
    core: Dispatcher,
    poll: Poll,
    alarm: Alarm,
    /// When the alarm is set to ring.
    armed: Option<Instant>,
    receiver: Receiver,
    reading: Reading,
    acceptor: Acceptor,
    connections: Connections,
    stop_by: Option<Instant>,
}

impl Worker {
    pub fn new(
        number: usize,
        core: Dispatcher,
        listeners: Vec<StreamListener>,
        cpu_time: CpuTime,
    ) -> io::Result<Self> {
        let (poll, alarm) = (Poll::new()?, Alarm::new()?);
        poll.add(&alarm.0, Token::Alarm.pack(), Interest::Arrivals)?;
        poll.add(&core.inbox.bell.0, Token::Inbox.pack(), Interest::Arrivals)?;
        let reading = Reading::new(number, &core, &poll, cpu_time)?;
        for (index, listener) in listeners.iter().enumerate() {
            poll.add(&listener.socket, Token::Listener(index).pack(), Interest::Arrivals)?;
        }
        Ok(Self {
            poll,
            alarm,
            armed: None,
            receiver: Receiver::new(),
            reading,
            acceptor: Acceptor::new(listeners),
            connections: Connections::new(),
            stop_by: None,
            core,
        })
    }

    pub fn run(mut self) {
        sys::wake_without_preempting();
        self.core.handle(Input::Timeout);
        loop {
            let block = self.finish_turn();
            let now = self.core.now.instant;
            if self.stop_by.is_some_and(|by| by <= now || self.connections.is_empty()) {
                return self.connections.abandon(&mut self.core);
            }
            let count = self.poll.wait(block);
            self.core.now = Now::read();
            for index in 0..count {
                let (token, readiness) = self.poll.event(index);
                match Token::unpack(token) {
                    Token::Alarm => self.armed = None,
                    Token::Inbox => self.read_letters(),
                    Token::Udp(index) => self.read_datagrams(index, readiness),
                    Token::Listener(index) => self.acceptor.wake(index),
                    Token::Link(id) => {
                        self.connections.notice(id, readiness, self.core.now.instant)
                    }
                }
            }
        }
    }

    /// Serves connections and timers, sets the alarm, and says whether there is time to sleep.
    fn finish_turn(&mut self) -> bool {
        let now = self.core.now.instant;
        let secure_too = self.connections.has_room_for_handshakes();
        for (link, permit) in self.acceptor.accept(&self.core, secure_too) {
            let watch = watcher(&self.poll, link.id);
            self.connections.adopt(link, Some(permit), watch, &mut self.core);
        }
        self.connections.serve(&mut self.core);
        let is_due = self.core.next_timeout().is_some_and(|due| due <= now);
        let panicked = is_due && !self.core.handle(Input::Timeout);
        self.core.flush();
        self.reading.review(&mut self.core, &self.poll);
        // A timer that panics may stay due, and must not make the worker spin.
        let not_before = if panicked { Instant(now.0 + ALARM_STEP) } else { now };
        let timeout = self.core.next_timeout().map(|due| due.max(not_before));
        let others = [
            self.connections.next_due(),
            self.acceptor.next_due(),
            self.reading.next_due(),
            self.stop_by,
        ];
        match others.into_iter().fold(timeout, earliest) {
            Some(due) if due <= now => return false,
            Some(due) => self.arm(due),
            None => {}
        }
        true
    }

    fn arm(&mut self, due: Instant) {
        let due = Instant(due.0.checked_next_multiple_of(ALARM_STEP).unwrap_or(due.0));
        if self.armed.is_none_or(|armed| due < armed) {
            self.alarm.ring_after(due - self.core.now.instant);
            self.armed = Some(due);
        }
    }

    fn read_letters(&mut self) {
        for letter in self.core.inbox.take() {
            match letter {
                Letter::Input(input) => drop(self.core.handle(input)),
                Letter::Adopt(link, permit) => {
                    let watch = watcher(&self.poll, link.id);
                    self.connections.adopt(link, permit, watch, &mut self.core);
                }
                Letter::Serve(id) => self.connections.wake(id, self.core.now.instant),
                Letter::Close(id) => self.connections.close(id, &mut self.core),
                Letter::Lend => self.reading.lend(&mut self.core, &self.poll),
                Letter::Read(loan) => self.reading.take(loan, &mut self.core, &self.poll),
                Letter::Stop => {
                    self.stop_by = Some(self.core.now.instant + LAST_WRITES);
                    self.acceptor = Acceptor::new(Vec::new());
                    self.connections.close_all(&mut self.core);
                }
            }
        }
        self.core.flush();
    }

    fn read_datagrams(&mut self, number: usize, readiness: Readiness) {
        let Some(listener) = self.reading.socket(number) else { return };
        if readiness.is_error() {
            for quoted in self.receiver.bounces(&listener.socket) {
                self.core.shared.metrics.bounces.inc();
                self.core.handle(Input::Bounced { quoted });
            }
        }
        // An error here only repeats one from the error queue. It took no datagram with it, and
        // epoll reports the socket again while one is waiting.
        let count = self.receiver.receive(&listener.socket).unwrap_or(0);
        self.core.shared.datagrams.fetch_add(count as u64, Ordering::Relaxed);
        let lag = if count == BATCH { self.measure_backlog(listener) } else { Duration::ZERO };
        if lag > BACKLOG {
            self.core.shared.backlogs.fetch_add(1, Ordering::Relaxed);
        }
        self.core.note_lag(lag);
        let bound = listener.address;
        for Datagram { bytes, remote, local } in self.receiver.datagrams() {
            let local = local.map_or(bound, |local| (local, bound.port()).into());
            let flow = Flow { transport: Transport::Udp, local, remote };
            if stun::is_stun(bytes) {
                let Some(answer) = stun::answer(bytes, remote) else { continue };
                self.core.shared.metrics.pings.inc();
                let bytes = answer.into();
                self.core.transmit(Transmit { flow, bytes, dial: None, ticket: None });
            } else if !bytes.iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace()) {
                self.core.handle(Input::Message { flow, bytes, identities: &[] });
            }
        }
        self.core.flush();
    }

    /// Counts what the socket has lost, and says how long the batch just read has waited.
    fn measure_backlog(&self, listener: &UdpListener) -> Duration {
        let socket = &listener.socket;
        if let Ok(total) = sys::dropped_datagrams(socket) {
            let before = listener.overflows.swap(total, Ordering::Relaxed);
            self.core.shared.metrics.overflows.inc_by(total.wrapping_sub(before).into());
        }
        let now = Duration::from_millis(self.core.now.unix.0);
        sys::last_arrival(socket).map_or(Duration::ZERO, |arrival| now.saturating_sub(arrival))
    }
}

fn watcher(poll: &Poll, id: LinkId) -> impl FnOnce(&std::net::TcpStream) -> io::Result<()> {
    move |socket| poll.add(socket, Token::Link(id).pack(), Interest::Changes)
}
