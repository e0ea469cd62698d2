//! Digest authentication, nonces, subscribers and precalculated pairs. No I/O.

mod attempt;
mod authenticator;
mod bans;
mod credentials;
mod digest;
mod directory;
pub mod fields;
pub mod pairs;
mod replay;
mod subscribers;
#[cfg(test)]
pub mod tests;
mod ticket;

pub use authenticator::{Authenticator, Outcome};
pub use bans::Ban;
pub use credentials::remove_credentials;
pub use directory::{BUCKETS, Span};
pub use subscribers::{Changes, Hashes, Subscriber, Subscribers};
