//! Keys, and the derivation of one key for each purpose from the node's secret.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use siphasher::sip::SipHasher24;

/// 256 secret bits. Printing it shows nothing.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// An independent secret for the purpose that `parts` spell out.
    pub fn derive(&self, parts: &[&str]) -> Self {
        let mut mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes any key length");
        for part in parts {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part.as_bytes());
        }
        Self(mac.finalize().into_bytes().into())
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// A 64-bit MAC, for tags that are made for each message and can only be guessed online.
    pub fn tag(&self, parts: &[&[u8]]) -> u64 {
        let key = self.0.first_chunk().expect("32 bytes hold 16");
        hash_parts(SipHasher24::new_with_key(key), parts)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A hash that is the same on every node and in every release.
pub fn stable_hash(parts: &[&[u8]]) -> u64 {
    hash_parts(SipHasher24::new(), parts)
}

/// SipHash-2-4 over each part and then its length, as four bytes, low first.
fn hash_parts(mut hasher: SipHasher24, parts: &[&[u8]]) -> u64 {
    use std::hash::Hasher;
    for part in parts {
        hasher.write(part);
        hasher.write(&(part.len() as u32).to_le_bytes());
    }
    hasher.finish()
}
