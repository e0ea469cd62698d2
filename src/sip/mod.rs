//! SIP syntax (RFC 3261 sections 7, 19, 20 and 25). No I/O.
//!
//! A [`Message`] is its bytes plus an index of its lines. Values are parsed when asked for, as
//! views into those bytes, and edits are spliced in, so what is not edited leaves as it came.

mod address;
mod body;
mod compare;
mod edit;
mod fault;
mod framing;
mod message;
mod method;
mod name;
mod params;
mod parse;
mod response;
#[cfg(test)]
mod tests;
pub mod text;
mod uri;
mod via;

pub use address::{Address, QValue};
pub use fault::Fault;
pub use framing::{Frame, Framer};
pub use message::Message;
pub use method::Method;
pub use name::Name;
pub use params::Params;
pub use response::{Reply, Status};
pub use uri::{Host, Scheme, Uri};
pub use via::{MAGIC_COOKIE, Via};
