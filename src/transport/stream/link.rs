//! The half of a connection that every worker can write to.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::heard::{Heard, Topic};
use super::pipe::{Pipe, ready};
use super::queue::Queue;
use super::socket::Socket;
use super::websocket;
use crate::net::{Flow, Transmit};
use crate::time::Instant;
use crate::transport::inbox::{Inbox, Letter};
use crate::transport::metrics::Metrics;
use crate::transport::sys::Readiness;

/// How many answers are kept after a half-close, in case it turns out to have been a full one.
const MOST_DOUBTFUL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

impl LinkId {
    pub fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(PartialEq, Eq)]
pub enum Origin {
    Accepted,
    /// With the name that a TLS peer had to prove.
    Dialled(Option<Arc<str>>),
    Attached,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Connecting or in the TLS handshake. Messages wait.
    Opening,
    Open,
    /// The other end has finished sending but is owed responses. Only those are taken.
    HalfClosed,
    /// What is queued is written, and nothing more is taken.
    Closing,
    /// Our end is shut down, and waits for the other so as not to reset it.
    Shut,
}

pub enum Refusal {
    Full,
    /// The connection is ending; another may take the message.
    Ending,
}

pub struct Link {
    pub id: LinkId,
    pub flow: Flow,
    pub origin: Origin,
    pub owner: Arc<Inbox>,
    identities: OnceLock<Vec<Arc<str>>>,
    state: Mutex<State>,
}

struct State {
    /// Gone once the connection has ended.
    pipe: Option<Pipe>,
    phase: Phase,
    queue: Queue,
    /// Why a write failed, for the owner to find.
    failure: Option<ErrorKind>,
    last_sent: Instant,
    /// Requests read that have had no final response.
    owed: u32,
    /// Written after the other end finished. Only a reset would show that it no longer reads.
    doubtful: Vec<Transmit>,
    /// Kept only by a connection that was dialled beside another of its flow.
    heard: Option<Box<Heard>>,
}

impl Link {
    pub fn new(
        id: LinkId,
        flow: Flow,
        origin: Origin,
        pipe: Pipe,
        owner: Arc<Inbox>,
        metrics: &Metrics,
    ) -> Arc<Self> {
        let state = Mutex::new(State {
            pipe: Some(pipe),
            phase: Phase::Opening,
            queue: Queue::new(metrics.queued_bytes.clone()),
            failure: None,
            last_sent: Instant::default(),
            owed: 0,
            doubtful: Vec::new(),
            heard: None,
        });
        Arc::new(Self { id, flow, origin, owner, identities: OnceLock::new(), state })
    }

    pub fn identities(&self) -> &[Arc<str>] {
        self.identities.get().map_or(&[], Vec::as_slice)
    }

    /// Queues a SIP message.
    pub fn offer(&self, transmit: &Transmit, now: Instant) -> Result<(), Refusal> {
        let status = transmit.bytes.strip_prefix(b"SIP/2.0 ").and_then(<[u8]>::first).copied();
        let mut state = self.state.lock();
        let takes = match state.phase {
            Phase::Opening | Phase::Open => true,
            Phase::HalfClosed => status.is_some(),
            Phase::Closing | Phase::Shut => false,
        };
        if !takes || state.failure.is_some() {
            return Err(Refusal::Ending);
        }
        if !state.queue.has_room(transmit) {
            return Err(Refusal::Full);
        }
        if status.is_some_and(|class| class != b'1') {
            state.owed = state.owed.saturating_sub(1);
        }
        let mut transmit = transmit.clone();
        if self.flow.transport.is_websocket() {
            transmit.bytes = websocket::message(&transmit.bytes);
        }
        state.last_sent = now;
        state.queue.push(transmit);
        Ok(())
    }

    /// Queues bytes as they are, such as a pong, unless the queue is full.
    pub(super) fn push(&self, bytes: Bytes) {
        let transmit = Transmit { flow: self.flow, bytes, dial: None, ticket: None };
        let queue = &mut self.state.lock().queue;
        if queue.has_room(&transmit) {
            queue.push(transmit);
        }
    }

    /// Writes what the socket will take now. The owner writes the rest when there is room, and
    /// is told if there is anything else for it to do.
    pub fn flush(&self) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Open | Phase::HalfClosed)
            && (state.write().is_err() || state.phase == Phase::HalfClosed)
        {
            self.owner.post(Letter::Serve(self.id));
        }
    }

    pub(super) fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.state.lock().phase = phase;
    }

    pub(super) fn last_sent(&self) -> Instant {
        self.state.lock().last_sent
    }

    /// Notes a message that was read, before the handler can answer it.
    pub(super) fn received(&self, message: &[u8]) {
        let mut state = self.state.lock();
        if !message.starts_with(b"SIP/2.0 ") && !message.starts_with(b"ACK ") {
            state.owed = state.owed.saturating_add(1);
        }
        if let Some(heard) = &mut state.heard {
            heard.note(message);
        }
    }

    pub(super) fn remember_topics(&self) {
        self.state.lock().heard = Some(Box::default());
    }

    /// `None` if it does not remember what it reads.
    pub(super) fn has_heard(&self, topic: Topic) -> Option<bool> {
        self.state.lock().heard.as_ref().map(|heard| heard.has(topic))
    }

    pub(super) fn owes_responses(&self) -> bool {
        self.origin != Origin::Attached && self.state.lock().owed > 0
    }

    pub(super) fn has_doubtful(&self) -> bool {
        !self.state.lock().doubtful.is_empty()
    }

    pub(super) fn with_socket(
        &self,
        action: impl FnOnce(&mut Socket) -> io::Result<()>,
    ) -> io::Result<()> {
        self.state.lock().pipe()?.socket().map_or(Ok(()), action)
    }

    pub(super) fn note(&self, readiness: Readiness) {
        if let Some(socket) = self.state.lock().pipe.as_mut().and_then(Pipe::socket) {
            socket.note(readiness);
        }
    }

    pub(super) fn lag(&self, now: Instant) -> Duration {
        let mut state = self.state.lock();
        state.pipe.as_mut().and_then(Pipe::socket).map_or(Duration::ZERO, |socket| socket.lag(now))
    }

    /// Goes on with opening, and says whether the connection is now up.
    pub(super) fn open(&self) -> io::Result<bool> {
        if matches!(self.origin, Origin::Dialled(_))
            && ready(self.with_socket(|socket| socket.connected()))?.is_none()
        {
            return Ok(false);
        }
        let mut state = self.state.lock();
        let Some(identities) = ready(state.pipe()?.handshake())? else { return Ok(false) };
        self.identities.get_or_init(|| identities);
        state.phase = Phase::Open;
        Ok(true)
    }

    /// `None` if nothing has arrived, and 0 at the end.
    pub(super) fn read(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        ready(self.state.lock().pipe()?.read(buffer))
    }

    /// Says whether everything queued has left.
    pub(super) fn write(&self) -> io::Result<bool> {
        self.state.lock().write()
    }

    pub(super) fn shut_down(&self) -> io::Result<bool> {
        Ok(ready(self.state.lock().pipe()?.shut_down())?.is_some())
    }

    /// Closes the socket, and gives back the messages that did not arrive.
    pub(super) fn end(&self, was_reset: bool) -> Vec<Transmit> {
        let mut state = self.state.lock();
        (state.pipe, state.phase) = (None, Phase::Shut);
        let mut lost = std::mem::take(&mut state.doubtful);
        if !was_reset {
            lost.clear();
        }
        lost.extend(state.queue.take());
        lost
    }
}

impl State {
    fn pipe(&mut self) -> io::Result<&mut Pipe> {
        self.pipe.as_mut().ok_or_else(|| ErrorKind::NotConnected.into())
    }

    fn write(&mut self) -> io::Result<bool> {
        let (Some(pipe), None) = (&mut self.pipe, self.failure) else {
            return Err(self.failure.unwrap_or(ErrorKind::NotConnected).into());
        };
        let sent = |transmit| {
            if self.phase == Phase::HalfClosed && self.doubtful.len() < MOST_DOUBTFUL {
                self.doubtful.push(transmit);
            }
        };
        let result = ready(self.queue.write(pipe, sent));
        self.failure = result.as_ref().err().map(io::Error::kind);
        Ok(result?.is_some())
    }
}
