//! SQLite and Postgres through sqlx.
//!
//! A [`Store`] is the database. A [`Keeper`] keeps it and a running node's memory alike.

mod bulk;
mod calls;
mod changes;
mod codec;
mod connection;
mod copy;
mod error;
mod follower;
#[cfg(feature = "internals")]
pub mod fuzz;
mod import;
mod keeper;
mod load;
mod meters;
mod open;
mod refused;
mod rounds;
#[cfg(test)]
mod tests;
mod users;
mod writer;

pub use calls::{CallWriter, Reading};
pub use error::StoreError;
pub use import::Imported;
pub use keeper::Keeper;
pub use open::Store;
