//! The hash that keeps a call on one of several servers (rendezvous hashing).

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

/// A server's lot for a call: the highest wins. It is the same on every node and in every version,
/// and a server that leaves moves no call but its own.
pub fn lot(call: &[u8], server: &str) -> u64 {
    let mut hasher = SipHasher13::new();
    hasher.write(call);
    hasher.write(server.as_bytes());
    hasher.finish()
}
