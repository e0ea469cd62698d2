//! One worker's UDP sockets, and the datagrams that wait for the end of its batch.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use bytes::Bytes;

use super::listen::UdpListener;
use super::sys::{Outgoing, Sender};
use crate::net::{Flow, Ticket};

/// ICMP about an earlier datagram fails the next send on the socket, once for each report. So a
/// datagram is held to have failed only when it fails this many times in a row.
const ATTEMPTS: usize = 16;

struct Waiting {
    listener: usize,
    flow: Flow,
    bytes: Bytes,
    ticket: Option<Ticket>,
}

pub struct Outbound {
    sender: Sender,
    waiting: Vec<Waiting>,
}

/// The listener that sends from `local`: the one bound to it, or else a wildcard.
pub fn listener_for(listeners: &[UdpListener], local: SocketAddr) -> Option<usize> {
    let covers = |bound: SocketAddr| {
        bound.port() == local.port()
            && bound.is_ipv4() == local.is_ipv4()
            && (bound.ip() == local.ip() || bound.ip().is_unspecified())
    };
    listeners.iter().position(|listener| covers(listener.address))
}

/// The host's queues are full. That is loss like any other, which retransmission mends.
pub fn is_congestion(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(libc::ENOBUFS)
}

fn may_be_icmp(error: &io::Error) -> bool {
    !is_congestion(error) && !matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EPERM))
}

impl Outbound {
    pub fn new() -> Self {
        Self { sender: Sender::new(), waiting: Vec::new() }
    }

    pub fn push(&mut self, listener: usize, flow: Flow, bytes: Bytes, ticket: Option<Ticket>) {
        self.waiting.push(Waiting { listener, flow, bytes, ticket });
    }

    /// Sends everything in order, and tells `failed` of each datagram that the kernel refused.
    pub fn flush(
        &mut self,
        listeners: &[UdpListener],
        mut failed: impl FnMut(Flow, Option<Ticket>, io::Error),
    ) {
        let mut rest = &self.waiting[..];
        let mut attempts = 0;
        while let Some(first) = rest.first() {
            let listener = &listeners[first.listener];
            let wildcard = listener.address.ip().is_unspecified();
            let run = rest.iter().take_while(|next| next.listener == first.listener);
            let run = run.map(|next| Outgoing {
                bytes: &next.bytes,
                remote: next.flow.remote,
                source: wildcard.then(|| next.flow.local.ip()),
            });
            attempts += 1;
            let done = match self.sender.send(&listener.socket, run) {
                Ok(sent) => sent,
                Err(error) if attempts < ATTEMPTS && may_be_icmp(&error) => continue,
                Err(error) => {
                    failed(first.flow, first.ticket, error);
                    1
                }
            };
            (rest, attempts) = (&rest[done..], 0);
        }
        self.waiting.clear();
    }
}
