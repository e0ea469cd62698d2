//! One user's complete pairs (the thesis's sections 4.3.5 and 5.2).

use std::net::IpAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::terms::{COMPLETE_MARK, MOST_PAIRS, PoolTerms, RANDOM};
use crate::secret::Secret;
use crate::time::UnixTime;

/// A pair with less time left is not offered again: it might end before the answer comes.
const MARGIN: Duration = Duration::from_secs(32);

/// A user who roams while the primary refills could pile up pairs that are in use.
const MOST_HELD: usize = 2 * MOST_PAIRS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Nonce([u8; 24]);

impl Nonce {
    /// The same for the same key and seed, and otherwise unpredictable.
    pub(super) fn derive(key: &Secret, seed: &[u8]) -> Self {
        let random = [[0], [1]].map(|half| key.tag(&[seed, &half]).to_le_bytes());
        let mut text = [0; 24];
        let (mark, rest) = text.split_at_mut(COMPLETE_MARK.len());
        mark.copy_from_slice(COMPLETE_MARK.as_bytes());
        URL_SAFE_NO_PAD.encode_slice(random.as_flattened(), rest).expect("16 bytes fill it");
        Self(text)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let random = text.strip_prefix(COMPLETE_MARK.as_bytes())?;
        text.try_into().ok().filter(|_| RANDOM.holds(random)).map(Self)
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

/// A pair's first successful use starts its lifetime and ties it to a source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Use {
    pub source: IpAddr,
    pub until: UnixTime,
}

pub(super) struct Pair {
    pub nonce: Nonce,
    /// For each form of login that the user has a hash for: a response for each URI, end to end.
    pub responses: [Box<[u8]>; 2],
    pub used: Option<Use>,
}

pub(super) struct Pool(pub Vec<Pair>);

impl Pair {
    /// Whether an answer from `source` would be checked at `time`.
    pub fn serves(&self, source: IpAddr, time: UnixTime) -> bool {
        self.used.is_none_or(|used| used.source == source && time < used.until)
    }
}

impl Pool {
    pub fn unused(&self) -> usize {
        self.0.iter().filter(|pair| pair.used.is_none()).count()
    }

    /// The pair that `source` is using, or else the first unused one. Asking changes nothing.
    pub fn offer(&self, source: IpAddr, now: UnixTime) -> Option<Nonce> {
        let serving = |time| self.0.iter().find(|pair| pair.serves(source, time));
        serving(now + MARGIN).or_else(|| serving(now)).map(|pair| pair.nonce)
    }

    pub fn delete_ended(&mut self, now: UnixTime) {
        self.0.retain(|pair| pair.used.is_none_or(|used| now < used.until));
    }

    /// Adds new pairs up to the pool's size. If that makes too many, the oldest used ones go.
    pub fn top_up(&mut self, more: Self, terms: &PoolTerms) {
        for pair in more.0 {
            if self.unused() < terms.size && self.0.iter().all(|held| held.nonce != pair.nonce) {
                self.0.push(pair);
            }
        }
        let mut excess = self.0.len().saturating_sub(MOST_HELD);
        self.0.retain(|pair| {
            let goes = excess > 0 && pair.used.is_some();
            excess -= usize::from(goes);
            !goes
        });
    }
}
