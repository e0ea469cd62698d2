//! The location database: bindings, zombies, versions, expiry, and a feed of changes. No I/O.
//!
//! The store and each peer read the feed at their own pace. A feed holds keys, never copies, and
//! a key at most once, so no reader's backlog outgrows the table.

mod aor;
mod binding;
mod census;
mod expiry;
mod feed;
mod marks;
mod table;
mod unsaved;
mod version;

pub use aor::Aor;
pub use binding::{Binding, BindingKey, Details, LONGEST_SHARED};
pub use marks::Setback;
pub use table::{Change, Location, Receipt, SHARDS};
pub use unsaved::Row;
pub use version::Version;
