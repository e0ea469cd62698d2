//! The four transaction state machines of RFC 3261 section 17, as RFC 6026 and RFC 4320 amend
//! them, and their timers. No I/O: each step returns what to send.

mod client;
mod invite_client;
mod invite_server;
mod key;
mod non_invite_client;
mod non_invite_server;
mod server;
#[cfg(test)]
mod tests;
mod timers;
mod wheel;

pub use client::{Client, ClientStep};
pub use key::Identity;
pub use non_invite_client::NonInviteClient;
pub use server::Server;
pub use timers::{T1, TIMEOUT};
pub use wheel::Wheel;
