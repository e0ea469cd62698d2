//! Notices that this node's clock has been set back, and renumbers its versions in turns.

use std::time::Duration;

use super::digest::TURN;
use super::intake::MOST_SKEW;
use super::local::Pace;
use crate::location::{Location, SHARDS, Setback, Version};
use crate::time::{Now, UnixTime};

/// No peer's version can have taken the logical clock further ahead than `MOST_SKEW`.
const MARGIN: Duration = MOST_SKEW.saturating_add(Duration::from_secs(5));

pub struct Rewind {
    /// The last look at which the wall clock had not fallen behind the versions.
    steady: (Now, Version),
    state: State,
}

enum State {
    Steady,
    /// Until a peer agrees with the new time, the step back might be the mistake.
    Fallen,
    Running {
        setback: Setback,
        next_shard: usize,
    },
}

impl Rewind {
    /// If stored versions are ahead, nothing tells by how much. The last is taken to be from now.
    pub fn new(location: &Location, now: Now) -> Self {
        let version = location.next_version(now.unix);
        Self { steady: (Now { unix: version.time(), ..now }, version), state: State::Steady }
    }

    /// Call it on every tick, since a quiet node has no other record of what its clock read.
    /// Returns whether the clock has just fallen.
    pub fn watch(&mut self, location: &Location, now: Now) -> bool {
        if self.is_running() {
            return false;
        }
        let version = location.next_version(now.unix);
        if version.time() <= now.unix + MARGIN {
            (self.steady, self.state) = ((now, version), State::Steady);
            return false;
        }
        matches!(std::mem::replace(&mut self.state, State::Fallen), State::Steady)
    }

    /// A peer has just agreed with `now`.
    pub fn confirm(&mut self, location: &Location, now: Now) {
        self.watch(location, now);
        if matches!(self.state, State::Fallen) {
            tracing::warn!("this node's clock was ahead; renumbering the changes made meanwhile");
            let (then, last_fast) = self.steady;
            let would_read = then.unix + (now.instant - then.instant);
            let step = would_read.max(location.next_version(now.unix).time()) - now.unix;
            location.rewind_clock(now.unix);
            self.steady = (now, location.next_version(now.unix));
            self.state = State::Running { setback: Setback { step, last_fast }, next_shard: 0 };
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }

    pub fn advance(&mut self, location: &Location, now: UnixTime) -> Pace {
        let mut work = 0;
        while let State::Running { setback, next_shard } = &mut self.state {
            if work >= TURN / 8 {
                return Pace::Yielding;
            }
            work += location.restamp(*next_shard, *setback, now, now + MARGIN);
            *next_shard += 1;
            if *next_shard == SHARDS {
                self.state = State::Steady;
            }
        }
        Pace::Idle
    }
}
