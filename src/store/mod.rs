//! SQLite and Postgres through sqlx.
//!
//! A [`Store`] is the database. A [`Keeper`] keeps it and a running node's memory alike.

mod bulk;
mod connection;
mod error;
mod import;
mod open;
mod users;

pub use error::StoreError;
pub use import::Imported;
pub use open::Store;
