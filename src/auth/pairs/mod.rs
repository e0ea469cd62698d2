//! Precalculated pairs: how a primary makes them, and how a backup keeps and uses them.

mod backup;
mod entry;
mod holdings;
mod mint;
mod pool;
mod set;
mod terms;

pub use entry::{Entry, push_user, read_user};
pub use holdings::{Holdings, Sets};
pub use mint::{Issuer, Mint};
pub(super) use pool::Nonce;
pub use set::Cover;
pub use terms::{SetId, Terms};
