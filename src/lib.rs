//! Tandem, a stateful SIP proxy and registrar whose servers back each other up.
//!
//! The product is the `tandem` binary. Each module uses only those declared before it.

mod time;

mod node;

mod secret;

mod text_file;

mod key_file;

mod metrics;

mod journal;

mod net;

mod sip;

mod config;

mod nat;

mod members;

mod transaction;

mod location;

mod auth;

mod registrar;

mod proxy;

mod calls;

mod trace;

mod routing;

mod engine;

mod federation;

#[cfg(test)]
mod sim;

mod store;

mod transport;

mod admin;

mod server;

mod cli;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use cli::run;
