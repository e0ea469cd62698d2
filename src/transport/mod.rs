//! UDP, TCP, TLS, WebSocket, and locating servers in DNS.
//!
//! Each worker is a thread with its own sockets, epoll set and [`crate::net::Handler`]. It reads a
//! batch, hands it to the handler and writes the result before it waits again. DNS and rtpengine
//! run on one more thread and post their answers to the worker that asked.

mod dispatch;
mod dns;
#[cfg(feature = "internals")]
pub mod fuzz;
mod inbox;
mod listen;
mod metrics;
mod network;
mod pace;
mod reading;
mod rendezvous;
mod rtpengine;
mod shared;
mod source;
mod stream;
mod stun;
#[allow(unsafe_code)]
mod sys;
#[cfg(test)]
mod tests;
mod tls;
mod token;
mod udp;
mod worker;

pub use dns::resolver;
pub use network::{Bound, Network, check};
pub use source::source_address;
pub use tls::provider;
