//! The arithmetic of a response (RFC 7616 section 3.4.1), whole or in two halves.

use md5::digest::common::hazmat::{SerializableState, SerializedState};
use md5::{Digest, Md5};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::credentials::Credentials;
use crate::config::Algorithm;

const BLOCK: usize = 64;

/// The two ways to write a login. Each has its own H(A1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    AtDomain,
}

impl Form {
    pub const BOTH: [Self; 2] = [Self::Plain, Self::AtDomain];
}

/// A hash's result, or its chaining words. It has no `Debug` and no `==` on purpose.
#[derive(Clone, Copy)]
pub(super) enum Hash {
    Md5([u8; 16]),
    Sha256([u8; 32]),
}

pub(super) fn algorithm_name(algorithm: Algorithm) -> &'static str {
    match algorithm {
        Algorithm::Md5 => "MD5",
        Algorithm::Sha256 => "SHA-256",
    }
}

/// In bytes.
pub(super) fn hash_length(algorithm: Algorithm) -> usize {
    Hash::zero(algorithm).bytes().len()
}

/// What fills the last block after H(A1) and its colon. SHA-256's H(A1) fills a block alone, and
/// the state there would be as good as H(A1), so its prefix runs to the end of the second.
pub(super) fn prefix_length(algorithm: Algorithm) -> usize {
    BLOCK * opened_blocks(algorithm) - 2 * hash_length(algorithm) - 1
}

fn opened_blocks(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::Md5 => 1,
        Algorithm::Sha256 => 2,
    }
}

impl Hash {
    pub fn zero(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Md5 => Self::Md5([0; 16]),
            Algorithm::Sha256 => Self::Sha256([0; 32]),
        }
    }

    pub fn from_hex(algorithm: Algorithm, digits: &[u8]) -> Option<Self> {
        let mut hash = Self::zero(algorithm);
        hex::decode_to_slice(digits, hash.bytes_mut()).ok().map(|()| hash)
    }

    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Md5(_) => Algorithm::Md5,
            Self::Sha256(_) => Algorithm::Sha256,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Md5(bytes) => bytes,
            Self::Sha256(bytes) => bytes,
        }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Md5(bytes) => bytes,
            Self::Sha256(bytes) => bytes,
        }
    }

    /// Takes the same time wherever the two differ.
    pub fn equals(&self, other: &[u8]) -> bool {
        let pairs = self.bytes().iter().zip(other);
        let difference = pairs.fold(0, |sum, (one, other)| sum | (one ^ other));
        self.bytes().len() == other.len() && bool::from(difference.ct_eq(&0))
    }
}

/// A response that is being calculated.
pub(super) enum Response {
    Md5(Md5),
    Sha256(Sha256),
}

impl Response {
    /// Hashes `H(A1) ":"`. The nonce comes next.
    pub fn start(ha1: &Hash) -> Self {
        let mut response = Self::empty(ha1.algorithm());
        response.update_hex(ha1);
        response.update(b":");
        response
    }

    /// The chaining words after `H(A1) ":" prefix`, each with its low byte first.
    ///
    /// Nothing else of the hasher is copied: its buffer may hold H(A1).
    pub fn open(ha1: &Hash, prefix: &[u8]) -> Hash {
        assert_eq!(prefix.len(), prefix_length(ha1.algorithm()), "a prefix ends with its block");
        let mut response = Self::start(ha1);
        response.update(prefix);
        let mut words = Hash::zero(ha1.algorithm());
        let length = words.bytes().len();
        match response {
            Self::Md5(hasher) => words.bytes_mut().copy_from_slice(&hasher.serialize()[..length]),
            Self::Sha256(hasher) => {
                words.bytes_mut().copy_from_slice(&hasher.serialize()[..length])
            }
        }
        words
    }

    /// Goes on from [`Response::open`]. The rest of the nonce comes next.
    pub fn resume(words: &Hash) -> Self {
        match words {
            Hash::Md5(_) => Self::Md5(restore(words)),
            Hash::Sha256(_) => Self::Sha256(restore(words)),
        }
    }

    /// Hashes what is left of the nonce, and all that follows it.
    pub fn finish(mut self, nonce: &[u8], method: &[u8], answer: &Credentials<'_>) -> Hash {
        self.update(nonce);
        if !answer.qop.is_empty() {
            for part in [&answer.nc, &answer.cnonce, &answer.qop] {
                self.update(b":");
                self.update(part);
            }
        }
        let ha2 = Self::ha2(self.algorithm(), method, &answer.uri);
        self.end(&ha2)
    }

    /// The response without qop, as in RFC 2069.
    pub fn complete(ha1: &Hash, nonce: &[u8], ha2: &Hash) -> Hash {
        let mut response = Self::start(ha1);
        response.update(nonce);
        response.end(ha2)
    }

    pub fn ha2(algorithm: Algorithm, method: &[u8], uri: &[u8]) -> Hash {
        let mut hasher = Self::empty(algorithm);
        [method, b":", uri].into_iter().for_each(|part| hasher.update(part));
        hasher.finalize()
    }

    fn end(mut self, ha2: &Hash) -> Hash {
        self.update(b":");
        self.update_hex(ha2);
        self.finalize()
    }

    fn empty(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Md5 => Self::Md5(Md5::new()),
            Algorithm::Sha256 => Self::Sha256(Sha256::new()),
        }
    }

    fn algorithm(&self) -> Algorithm {
        match self {
            Self::Md5(_) => Algorithm::Md5,
            Self::Sha256(_) => Algorithm::Sha256,
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(hasher) => hasher.update(bytes),
            Self::Sha256(hasher) => hasher.update(bytes),
        }
    }

    fn update_hex(&mut self, hash: &Hash) {
        self.update(to_hex(hash.bytes(), &mut [0; 64]));
    }

    fn finalize(self) -> Hash {
        match self {
            Self::Md5(hasher) => Hash::Md5(hasher.finalize().into()),
            Self::Sha256(hasher) => Hash::Sha256(hasher.finalize().into()),
        }
    }
}

/// `bytes` are a hash's, so at most 32.
pub(super) fn to_hex<'a>(bytes: &[u8], space: &'a mut [u8; 64]) -> &'a [u8] {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    for (pair, byte) in space.as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [digit(byte >> 4), digit(byte & 15)];
    }
    &space[..2 * bytes.len()]
}

/// Both hashers serialise as their words, their count of blocks, and a buffer, here empty.
fn restore<H: SerializableState>(words: &Hash) -> H {
    let blocks = opened_blocks(words.algorithm()) as u64;
    let mut state = SerializedState::<H>::default();
    let (head, rest) = state.split_at_mut(words.bytes().len());
    head.copy_from_slice(words.bytes());
    rest[..8].copy_from_slice(&blocks.to_le_bytes());
    H::deserialize(&state).expect("any words and an empty buffer are a state")
}
