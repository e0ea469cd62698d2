//! The connections that one worker reads, and whose turn it is.

use std::collections::{BTreeSet, VecDeque};
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{io, iter};

use foldhash::HashMap;
use prometheus::IntGauge;
use smallvec::SmallVec;

use super::admission::Permit;
use super::connection::{Connection, Next};
use super::link::{Link, LinkId};
use crate::time::Instant;
use crate::transport::dispatch::Dispatcher;
use crate::transport::shared::Rules;
use crate::transport::sys::Readiness;

const BUFFER_BYTES: usize = 16_384;
/// So many are served, and so many timed out, before datagrams and timers get their turn.
const EACH_TURN: usize = 16;
/// A step of a TLS handshake can cost as much as a hundred messages, so these have a line of their
/// own. When every phone reconnects at once, calls in progress do not wait behind them.
const HANDSHAKES_EACH_TURN: usize = 1;
/// Past this, callers wait in the kernel's backlog, so that handshakes once begun are finished.
const MOST_HANDSHAKES_WAITING: usize = 32;

struct Entry {
    connection: Connection,
    /// Its key in `alarms`. Traffic only ever moves this earlier; it is put off when it rings.
    alarm: Option<Instant>,
    /// Since when it has been in line for a turn.
    waiting_since: Option<Instant>,
    /// Its last turn left something unread.
    is_behind: bool,
}

pub struct Connections {
    entries: HashMap<LinkId, Box<Entry>>,
    ready: VecDeque<LinkId>,
    handshakes: VecDeque<LinkId>,
    alarms: BTreeSet<(Instant, LinkId)>,
    /// All connections read into this.
    buffer: Vec<u8>,
}

impl Connections {
    pub fn new() -> Self {
        Self {
            entries: HashMap::default(),
            ready: VecDeque::new(),
            handshakes: VecDeque::new(),
            alarms: BTreeSet::new(),
            buffer: vec![0; BUFFER_BYTES],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn has_room_for_handshakes(&self) -> bool {
        self.handshakes.len() < MOST_HANDSHAKES_WAITING
    }

    pub fn next_due(&self) -> Option<Instant> {
        if self.ready.is_empty() && self.handshakes.is_empty() {
            self.alarms.first().map(|&(due, _)| due)
        } else {
            Some(Instant::default())
        }
    }

    /// `watch` adds the connection's socket, if it has one, to the worker's epoll set.
    pub fn adopt(
        &mut self,
        link: Arc<Link>,
        permit: Option<Permit>,
        watch: impl FnOnce(&TcpStream) -> io::Result<()>,
        core: &mut Dispatcher,
    ) {
        let id = link.id;
        gauge(&link, core).inc();
        let watched = link.with_socket(|socket| watch(&socket.stream));
        let connection = Connection::new(link, permit, core.now.instant, &core.shared.rules.load());
        let entry = Entry { connection, alarm: None, waiting_since: None, is_behind: false };
        self.entries.insert(id, Box::new(entry));
        match watched {
            Ok(()) => self.wake(id, core.now.instant),
            Err(error) => self.end(id, Some(&error), core),
        }
    }

    /// Acts on what epoll said of a connection.
    pub fn notice(&mut self, id: LinkId, readiness: Readiness, now: Instant) {
        if let Some(entry) = self.entries.get(&id) {
            entry.connection.link.note(readiness);
            self.wake(id, now);
        }
    }

    /// Puts the connection in line for a turn.
    pub fn wake(&mut self, id: LinkId, now: Instant) {
        if let Some(entry) = self.entries.get_mut(&id).filter(|e| e.waiting_since.is_none()) {
            entry.waiting_since = Some(now);
            let is_costly = entry.connection.is_in_tls_handshake();
            if is_costly { &mut self.handshakes } else { &mut self.ready }.push_back(id);
        }
    }

    pub fn close(&mut self, id: LinkId, core: &mut Dispatcher) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.connection.close("local", core);
            self.wake(id, core.now.instant);
        }
    }

    pub fn close_all(&mut self, core: &mut Dispatcher) {
        let now = core.now.instant;
        self.entries.values_mut().for_each(|entry| entry.connection.close_for_stop(now));
        let all: Vec<_> = self.entries.keys().copied().collect();
        all.into_iter().for_each(|id| self.wake(id, now));
    }

    /// Drops whatever is left when the worker ends.
    pub fn abandon(self, core: &mut Dispatcher) {
        for entry in self.entries.into_values() {
            let link = &entry.connection.link;
            core.shared.links.remove(link);
            link.end(false);
        }
    }

    pub fn serve(&mut self, core: &mut Dispatcher) {
        let now = core.now.instant;
        if self.next_due().is_none_or(|due| due > now) {
            return;
        }
        let rules = core.shared.rules.load_full();
        let mut turn: SmallVec<[LinkId; EACH_TURN + HANDSHAKES_EACH_TURN]> = SmallVec::new();
        turn.extend(iter::from_fn(|| self.ready.pop_front()).take(EACH_TURN));
        turn.extend(iter::from_fn(|| self.handshakes.pop_front()).take(HANDSHAKES_EACH_TURN));
        for id in turn {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            let in_line = now - entry.waiting_since.take().unwrap_or(now);
            let in_socket = entry.is_behind.then(|| entry.connection.link.lag(now));
            core.note_lag(in_line.max(in_socket.unwrap_or_default()));
            let serve = || entry.connection.serve(core, &rules, &mut self.buffer);
            let next = catch_unwind(AssertUnwindSafe(serve)).unwrap_or_else(|_| {
                tracing::error!("a fault in the server ended one connection");
                core.shared.metrics.panics.inc();
                Err(io::ErrorKind::Other.into())
            });
            entry.is_behind = matches!(next, Ok(Next::Again));
            self.settle(id, next, &rules, core);
        }
        for _ in 0..EACH_TURN {
            let Some(&(_, id)) = self.alarms.first().filter(|&&(due, _)| due <= now) else { break };
            self.alarms.pop_first();
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.alarm = None;
            let is_due = entry.connection.due(&rules).is_some_and(|due| due <= now);
            let next = if is_due { entry.connection.expire(core) } else { Next::Wait };
            self.settle(id, Ok(next), &rules, core);
        }
    }

    fn settle(&mut self, id: LinkId, next: io::Result<Next>, rules: &Rules, core: &mut Dispatcher) {
        match next {
            Ok(Next::Wait) => {}
            Ok(Next::Again) => self.wake(id, core.now.instant),
            Ok(Next::End) => return self.end(id, None, core),
            Err(error) => return self.end(id, Some(&error), core),
        }
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let due = entry.connection.due(rules);
        if let Some(due) = due.filter(|&due| entry.alarm.is_none_or(|alarm| due < alarm)) {
            if let Some(later) = entry.alarm.replace(due) {
                self.alarms.remove(&(later, id));
            }
            self.alarms.insert((due, id));
        }
    }

    fn end(&mut self, id: LinkId, error: Option<&io::Error>, core: &mut Dispatcher) {
        let Some(entry) = self.entries.remove(&id) else { return };
        if let Some(alarm) = entry.alarm {
            self.alarms.remove(&(alarm, id));
        }
        let open = gauge(&entry.connection.link, core);
        entry.connection.end(error, core);
        open.dec();
    }
}

fn gauge(link: &Link, core: &Dispatcher) -> IntGauge {
    core.shared.metrics.connections.with_label_values(&[link.flow.transport.name()])
}
