//! The vocabulary that the protocol core and the I/O around it share.

mod flow;
mod io;
mod scope;
mod service;

pub use flow::{Flow, Transport, push_ipv4};
pub use io::{
    Destination, Dial, Handler, Input, Lookup, MediaCommand, MediaRequest, Output, Stream, Ticket,
    Transmit,
};
pub use scope::Scope;
pub use service::{DNS_SERVICES, DnsService};
