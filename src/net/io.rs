//! What the protocol core is told, and what it asks to have done.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Flow, Transport};
use crate::time::{Instant, Now};

/// The protocol core as one worker thread sees it.
pub trait Handler {
    /// Handles one input to completion. Outputs are carried out in the order they are pushed.
    fn handle(&mut self, now: Now, input: Input<'_>, out: &mut Vec<Output>);

    /// When [`Input::Timeout`] is next due. Cheap, and never changed by another thread.
    fn next_timeout(&self) -> Option<Instant>;

    /// How long the messages that follow have waited to be read; zero when there is no backlog.
    fn note_lag(&mut self, _now: Now, _lag: Duration) {}
}

/// Names the work that an answer belongs to. Opaque outside the core; any worker may be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    pub context: u64,
    pub part: u32,
}

#[derive(Debug)]
pub enum Input<'a> {
    /// A datagram, a WebSocket message, or one message cut from a stream. When a stream cannot
    /// be framed this is whatever head was read, so that it can be refused before the close.
    Message {
        flow: Flow,
        bytes: &'a [u8],
        /// The SIP domains in the sender's verified certificate (RFC 5922), in lower case.
        identities: &'a [Arc<str>],
    },
    Timeout,
    /// A [`Transmit`] with a ticket was not sent: no connection, refused, or a full queue.
    Undelivered(Ticket),
    /// ICMP said that a datagram did not arrive, and quoted its first bytes.
    Bounced {
        quoted: &'a [u8],
    },
    /// A connection ended, other than by the server stopping or a newer one taking its flow.
    Closed(Flow),
    /// Where to try, best first; empty if the name has no address or DNS did not answer.
    Resolved(Ticket, Vec<Destination>),
    /// The answer to [`Output::Commit`].
    Committed {
        ticket: Ticket,
        stored: bool,
    },
    /// The media relay's version of a session description; `None` if no relay gave one.
    Media(Ticket, Option<Vec<u8>>),
}

#[derive(Debug)]
pub enum Output {
    Transmit(Transmit),
    Resolve(Ticket, Lookup),
    /// Asks to be told when every change made so far is in the store.
    Commit(Ticket),
    /// Without a ticket nobody waits for the answer.
    Media(Option<Ticket>, MediaRequest),
}

#[derive(Clone, Debug)]
pub struct Transmit {
    pub flow: Flow,
    pub bytes: Bytes,
    /// For TCP and TLS: where to connect if the flow has no connection.
    pub dial: Option<Dial>,
    /// Set when the core wants to hear of a failure.
    pub ticket: Option<Ticket>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dial {
    /// A connection to it that is already open is reused.
    pub address: SocketAddr,
    /// Whom a TLS peer must prove to be; without a name, it must prove its address. A connection
    /// that was verified for anything else is not used.
    pub name: Option<Arc<str>>,
    /// The flow's own connection comes first, whatever it was verified for, as a response needs.
    pub is_fallback: bool,
}

/// A question for RFC 3263.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    /// In lower case, and never an IP address.
    pub host: Arc<str>,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
    /// Only TLS will do.
    pub secure: bool,
    /// Decides the draw among SRV records of one priority, so that every request of a call,
    /// and each retransmission, goes to the same server.
    pub affinity: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Destination {
    pub transport: Transport,
    pub address: SocketAddr,
}

/// A command for rtpengine. The tags are those of the request that the description travels in
/// or answers, except that the offering side's tag is always `from_tag`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaRequest {
    pub command: MediaCommand,
    pub call_id: Vec<u8>,
    pub from_tag: Vec<u8>,
    /// Empty before the dialog has one.
    pub to_tag: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MediaCommand {
    Offer(Vec<u8>),
    Answer(Vec<u8>),
    Delete,
}

/// An established connection, such as one to a peer, that the transport can take over.
pub trait Stream: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin {}

impl<S: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin> Stream for S {}
