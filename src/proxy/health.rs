//! Remembers for a while which addresses and gateways have failed, so that they are tried last.

use std::time::Duration;

use dashmap::DashMap;

use super::target::Watch;
use crate::net::Destination;
use crate::secret::stable_hash;
use crate::time::Instant;

/// Past this, further failures are not remembered; they only cost their wait again.
const MOST: usize = 20_000;

/// An entry that nobody has asked about for this long after its time is forgotten.
const STALE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Health(DashMap<u64, Instant>);

pub(super) fn key_of(destination: &Destination) -> u64 {
    stable_hash(&[
        destination.transport.name().as_bytes(),
        destination.address.to_string().as_bytes(),
    ])
}

impl Health {
    pub fn note_failure(&self, watch: Watch, now: Instant) {
        if self.0.contains_key(&watch.key) || self.0.len() < MOST {
            self.0.insert(watch.key, now + watch.remember);
        }
    }

    pub fn note_answer(&self, watch: Watch) {
        self.0.remove(&watch.key);
    }

    /// Until when `key` is to be avoided. Once that has passed, one caller in each `trial` is
    /// told `None` and tries it, so that a server which is still dead delays only that one.
    pub fn avoid(&self, key: u64, now: Instant, trial: Duration) -> Option<Instant> {
        let mut until = self.0.get_mut(&key)?;
        if now < *until {
            return Some(*until);
        }
        *until = now + trial;
        None
    }

    pub fn has_failed(&self, key: u64) -> bool {
        self.0.contains_key(&key)
    }

    pub fn sweep(&self, now: Instant) {
        self.0.retain(|_, until| now < *until + STALE);
    }
}
