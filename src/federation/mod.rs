//! Peers, replication, repair, and handing out pairs. No I/O.
//!
//! docs/protocol.md specifies what is said on the wire.

mod channel;
mod check;
mod digest;
mod greeting;
mod intake;
mod io;
mod link;
mod local;
mod member;
mod node;
mod outbox;
pub mod pairs;
mod plain;
mod pulse;
mod register;
mod rewind;
mod route_keys;
mod session;
mod status;
mod tally;
#[cfg(test)]
mod tests;

pub use channel::{Notice, Service};
pub use io::{Connection, ConnectionId, Direction, Output, Purpose};
pub use node::{Federation, assign_replicas};
pub use status::{PeerState, PeerStatus};
