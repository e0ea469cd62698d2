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

/// A hash that is the same on every node of one release, where a collision harms nobody else.
pub fn quick_hash(value: impl std::hash::Hash) -> u64 {
    std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), value)
}

/// SipHash-2-4 over each part and then its length, as four bytes, low first.
fn hash_parts(mut hasher: SipHasher24, parts: &[&[u8]]) -> u64 {
    use std::hash::Hasher;
    // One long write costs far less than many short ones.
    let (mut joined, mut length) = ([0; 160], 0);
    for part in parts {
        let size = (part.len() as u32).to_le_bytes();
        if let Some(room) = joined.get_mut(length..length + part.len() + 4) {
            let (bytes, end) = room.split_at_mut(part.len());
            bytes.copy_from_slice(part);
            end.copy_from_slice(&size);
            length += part.len() + 4;
        } else {
            [&joined[..std::mem::take(&mut length)], part, &size]
                .into_iter()
                .for_each(|bytes| hasher.write(bytes));
        }
    }
    hasher.write(&joined[..length]);
    hasher.finish()
}
