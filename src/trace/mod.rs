//! Copies of the messages that pass, for `tandem trace` and for a HEP collector.

mod filter;
#[cfg(feature = "internals")]
pub mod fuzz;
mod hep;
mod mask;
mod packet;
#[cfg(test)]
mod tests;
mod tracer;

pub use filter::Filter;
pub use hep::export;
pub use packet::{Direction, Seen};
pub use tracer::{Tapped, Tracer};
