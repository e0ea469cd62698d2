//! Connections: TCP, TLS, WebSocket, and those handed over for federation peers.
//!
//! A connection has two halves. Its [`Link`] is shared, and any worker writes through it. The rest
//! belongs to the one worker that reads it.

mod accept;
mod admission;
mod connection;
mod connections;
pub(super) mod decode;
mod heard;
mod link;
mod links;
mod pipe;
mod queue;
mod socket;
mod websocket;

pub use accept::Acceptor;
pub use admission::{Admission, Permit};
pub use connections::Connections;
pub use link::{Link, LinkId};
pub use links::{Links, attach, route};
pub use socket::tune;
