//! Peers, replication, repair, and handing out pairs. No I/O.

mod channel;
mod pairs;
