//! Recovers from a wall clock that ran ahead and has been set right.
//!
//! Peers refuse versions from the future, and the logical clock never goes back by itself. Left
//! alone, a clock that was once a year fast would stop this node's replication for a year.

use std::time::Duration;

use crate::location::{Location, Version};
use crate::time::UnixTime;

/// How the wall clock was set back.
#[derive(Clone, Copy)]
pub struct Setback {
    pub step: Duration,
    /// The changes up to this one took their expiry from the fast clock. Later ones may have only
    /// their version from it.
    pub last_fast: Version,
}

impl Location {
    pub fn rewind_clock(&self, now: UnixTime) {
        self.clock.rewind(now);
    }

    /// Moves one shard's changes that are dated past `limit` back to when they were made, and
    /// sends them to the peers. Returns how many entries it looked at.
    pub fn restamp(&self, shard: usize, setback: Setback, now: UnixTime, limit: UnixTime) -> usize {
        let Setback { step, last_fast } = setback;
        let last_expiry = now + self.replicas.roster.read().longest_registration;

        let (mut shard, mut wrong) = (self.shards[shard].lock(), Vec::new());
        for (aor, entries) in &mut shard.records {
            for binding in entries.iter_mut().map(|entry| &mut entry.binding) {
                let version = binding.version;
                if version.time() > limit {
                    if version <= last_fast && binding.expires > version.time() {
                        binding.expires.0 =
                            binding.expires.0.saturating_sub(step.as_millis() as u64);
                    }
                    binding.version = version.earlier_by(step);
                    binding.expires = binding.expires.min(last_expiry);
                    // It is not stepped, since it may stand for a copy that was dated rightly.
                    binding.keep_until = binding.keep_until.min(last_expiry);
                    wrong.push((aor.clone(), binding.clone()));
                }
                self.clock.observe(binding.version.clock);
            }
        }
        for (aor, binding) in wrong {
            let key = binding.key;
            self.write(&mut shard, &aor, binding);
            self.mark(&mut shard, &aor, key);
        }
        shard.records.len()
    }
}
