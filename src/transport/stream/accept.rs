//! Takes new connections from a worker's listeners.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockAddr, SockRef};

use super::admission::{Direction, Permit};
use super::link::{Link, LinkId, Origin};
use super::pipe::Pipe;
use super::socket::Socket;
use crate::net::{Flow, Transport};
use crate::time::Instant;
use crate::transport::dispatch::Dispatcher;
use crate::transport::listen::StreamListener;

const EACH_TURN: usize = 8;
/// How long to wait for descriptors or memory. Callers stay in the kernel's backlog meanwhile.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Acceptor {
    /// Each with when to try it next, if anyone may be waiting.
    listeners: Vec<(StreamListener, Option<Instant>)>,
}

impl Acceptor {
    pub fn new(listeners: Vec<StreamListener>) -> Self {
        Self { listeners: listeners.into_iter().map(|listener| (listener, None)).collect() }
    }

    pub fn wake(&mut self, index: usize) {
        if let Some((_, due)) = self.listeners.get_mut(index) {
            due.get_or_insert_default();
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.listeners.iter().filter_map(|(_, due)| *due).min()
    }

    /// The connections that are waiting and within the limits. The others are closed at once.
    pub fn accept(&mut self, core: &Dispatcher, secure_too: bool) -> Vec<(Arc<Link>, Permit)> {
        let now = core.now.instant;
        let mut accepted = Vec::new();
        for (listener, due) in &mut self.listeners {
            if listener.transport.is_secure() && !secure_too {
                continue;
            }
            for _ in 0..EACH_TURN {
                if due.is_none_or(|due| due > now) {
                    break;
                }
                let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
                match SockRef::from(&listener.socket).accept4(flags) {
                    Ok((socket, remote)) => {
                        accepted.extend(admit(core, listener.transport, socket, &remote));
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => *due = None,
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        report(core, &error);
                        *due = Some(now + PAUSE);
                    }
                }
            }
        }
        accepted
    }
}

fn admit(
    core: &Dispatcher,
    transport: Transport,
    socket: socket2::Socket,
    remote: &SockAddr,
) -> Option<(Arc<Link>, Permit)> {
    let (shared, remote) = (&core.shared, remote.as_socket()?);
    let permit = shared.admission.admit(Direction::In, remote.ip(), &shared.rules.load())?;
    let flow = Flow { transport, local: socket.local_addr().ok()?.as_socket()?, remote };
    let socket = Socket::new(socket.into());
    let pipe = if transport.is_secure() {
        Pipe::Tls(socket, Box::new(shared.tls.load().as_ref()?.accept().ok()?))
    } else {
        Pipe::Tcp(socket)
    };
    let (id, owner) = (LinkId::next(), core.inbox.clone());
    Some((Link::new(id, flow, Origin::Accepted, pipe, owner, &shared.metrics), permit))
}

fn report(core: &Dispatcher, error: &io::Error) {
    let errors = &core.shared.metrics.accept_errors;
    errors.inc();
    if errors.get().is_power_of_two() {
        tracing::warn!(%error, "cannot accept connections for now; raise the limit on open files");
    }
}
