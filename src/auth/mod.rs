//! Digest authentication, nonces, subscribers and precalculated pairs. No I/O.

mod subscribers;

pub use subscribers::{Hashes, Subscriber, Subscribers};
