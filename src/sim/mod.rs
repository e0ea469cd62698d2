//! A network in virtual time, on which tests run real cores against scripted phones.
//!
//! Nothing sleeps and nothing leaves the process. Loss, duplication and delay follow a seed.

mod dialog;
mod links;
mod network;
mod node;
mod phone;
mod tests;
mod world;

pub use dialog::{Dialog, Incoming, Outgoing, text};
pub use network::Network;
pub use phone::{Draft, Phone};
pub use world::{Faults, Host};
