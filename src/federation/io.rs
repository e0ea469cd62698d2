//! What the federation is told of connections, and what it asks to have done.

use crate::node::NodeName;

/// Chosen by whoever does the I/O, and never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Replication,
    /// The federation decides when this exists, but never sees its bytes.
    Calls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Dialled,
    Accepted,
}

/// A connection whose other end has proved to be `peer`.
#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub id: ConnectionId,
    pub peer: NodeName,
    pub purpose: Purpose,
    pub direction: Direction,
}

#[derive(Debug)]
pub enum Output {
    /// Attempts may overlap. Each should end within five seconds.
    Dial(NodeName, Purpose),
    Send(ConnectionId, Vec<u8>),
    /// After what was sent, if that is quick. The federation has already forgotten the id.
    Close(ConnectionId),
    /// Gives a connection for calls to the proxy's transport.
    Attach(ConnectionId, NodeName),
    /// For a plain registrar.
    Datagram(NodeName, Vec<u8>),
}
