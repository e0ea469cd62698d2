//! Notices that this node's clock has been set back, and renumbers its versions in turns.

use std::time::Duration;

use super::digest::TURN;
use super::intake::MOST_SKEW;
use super::local::Pace;
use crate::location::{Location, SHARDS};
use crate::node::NodeName;
use crate::time::UnixTime;

/// No peer's version can have taken the logical clock further ahead than `MOST_SKEW`.
const MARGIN: Duration = MOST_SKEW.saturating_add(Duration::from_secs(5));

#[derive(Default)]
pub enum Rewind {
    #[default]
    Idle,
    Running {
        step: u64,
        next_shard: usize,
    },
}

impl Rewind {
    /// A peer has just agreed with `now`. Without that, the step back might be the mistake.
    pub fn confirm(&mut self, location: &Location, node: NodeName, now: UnixTime) {
        if matches!(self, Self::Idle)
            && let Some(step) = location.rewind_clock(node, now, now + MARGIN)
        {
            tracing::warn!("this node's clock was ahead; renumbering the changes made meanwhile");
            *self = Self::Running { step, next_shard: 0 };
        }
    }

    pub fn advance(&mut self, location: &Location, now: UnixTime) -> Pace {
        let mut work = 0;
        while let Self::Running { step, next_shard } = self {
            if work >= TURN / 8 {
                return Pace::Yielding;
            }
            work += location.restamp(*next_shard, *step, now, now + MARGIN);
            *next_shard += 1;
            if *next_shard == SHARDS {
                *self = Self::Idle;
            }
        }
        Pace::Idle
    }
}
