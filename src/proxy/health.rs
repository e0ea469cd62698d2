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

#[derive(Clone, Copy)]
enum State {
    Answered { at: Instant },
    Failed { until: Instant },
}

#[derive(Default)]
pub(super) struct Health(DashMap<u64, State>);

pub(super) fn key_of(destination: &Destination) -> u64 {
    stable_hash(&[
        destination.transport.name().as_bytes(),
        destination.address.to_string().as_bytes(),
    ])
}

impl Health {
    pub fn note_failure(&self, watch: Watch, now: Instant) {
        self.set(watch.key, State::Failed { until: now + watch.remember }, MOST);
    }

    /// A server that has answered others meanwhile is alive, and only waits for its own next hop.
    pub fn note_silence(&self, watch: Watch, waited: Duration, now: Instant) {
        let state = self.0.get(&watch.key).map(|state| *state);
        if !matches!(state, Some(State::Answered { at }) if now < at + waited) {
            self.note_failure(watch, now);
        }
    }

    /// Answers take half the table at most, which leaves room for failures.
    pub fn note_answer(&self, watch: Watch, now: Instant) {
        self.set(watch.key, State::Answered { at: now }, MOST / 2);
    }

    fn set(&self, key: u64, state: State, room: usize) {
        if let Some(mut known) = self.0.get_mut(&key) {
            *known = state;
            return;
        }
        if self.0.len() < room {
            self.0.insert(key, state);
        }
    }

    /// Until when `key` is to be avoided. Once that has passed, one caller in each `trial` is
    /// told `None` and tries it, so that a server which is still dead delays only that one.
    pub fn avoid(&self, key: u64, now: Instant, trial: Duration) -> Option<Instant> {
        let State::Failed { until } = &mut *self.0.get_mut(&key)? else { return None };
        if now < *until {
            return Some(*until);
        }
        *until = now + trial;
        None
    }

    pub fn has_failed(&self, key: u64) -> bool {
        self.0.get(&key).is_some_and(|state| matches!(*state, State::Failed { .. }))
    }

    pub fn sweep(&self, now: Instant) {
        self.0.retain(|_, state| match *state {
            State::Answered { at } => now < at + crate::transaction::TIMEOUT,
            State::Failed { until } => now < until + STALE,
        });
    }
}
