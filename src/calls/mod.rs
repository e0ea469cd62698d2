//! Call records.
//!
//! A worker only queues what it saw with the [`Recorder`]. The ledger joins those events into
//! calls later, and a [`Scribe`] takes the finished ones to an [`Archive`] at its own pace.

mod call;
mod export;
mod files;
mod ledger;
mod meters;
mod moment;
mod query;
mod record;
mod recorder;
mod scribe;
mod spool;
#[cfg(test)]
mod tests;

pub use export::Csv;
pub use files::Files;
pub use moment::Moment;
pub use query::{Party, Place, Query};
pub use record::{Connectivity, Outcome, Record, RecordId, Side};
pub use recorder::Recorder;
pub use scribe::{Archive, Scribe};
