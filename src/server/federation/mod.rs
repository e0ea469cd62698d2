//! The federation listener and the connections to peers.
