//! Versions: a hybrid logical clock, then the node's name. The higher one wins everywhere.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::node::NodeName;
use crate::time::UnixTime;

const COUNTER_BITS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    /// Unix milliseconds, shifted left by 16 bits, plus a counter.
    pub clock: u64,
    pub node: NodeName,
}

impl Version {
    /// Roughly when the change was made.
    pub fn time(self) -> UnixTime {
        UnixTime(self.clock >> COUNTER_BITS)
    }

    pub(super) fn earlier_by(self, step: Duration) -> Self {
        Self { clock: self.clock.saturating_sub((step.as_millis() as u64) << COUNTER_BITS), ..self }
    }
}

/// Never goes back, and stays ahead of every version that it has seen.
///
/// It gives only even numbers. The odd one after a registration's is for the zombie of its dead
/// flow, which so never ties with another registration.
#[derive(Default)]
pub(super) struct Clock(AtomicU64);

impl Clock {
    pub fn tick(&self, now: UnixTime) -> u64 {
        self.observe(now.0 << COUNTER_BITS);
        self.0.fetch_add(2, Ordering::Relaxed) + 2
    }

    pub fn observe(&self, clock: u64) {
        self.0.fetch_max(clock.saturating_add(1) & !1, Ordering::Relaxed);
    }

    /// Only for a wall clock that was wrong and has been set back.
    pub fn rewind(&self, now: UnixTime) {
        self.0.store(now.0 << COUNTER_BITS, Ordering::Relaxed);
    }
}
