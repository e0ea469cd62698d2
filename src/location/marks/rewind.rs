//! Recovers from a wall clock that ran ahead and has been set right.
//!
//! Peers refuse versions from the future, and the logical clock never goes back by itself. Left
//! alone, a clock that was once a year fast would stop this node's replication for a year.

use crate::location::{Location, Version};
use crate::node::NodeName;
use crate::time::UnixTime;

impl Location {
    /// Sets the logical clock back to `now` if it is past `limit`, and returns by how much.
    pub fn rewind_clock(&self, node: NodeName, now: UnixTime, limit: UnixTime) -> Option<u64> {
        let ahead = Version { clock: self.clock.tick(now), node };
        (ahead.time() > limit).then(|| {
            self.clock.rewind(now);
            ahead.clock.saturating_sub(self.clock.tick(now))
        })
    }

    /// Moves one shard's versions that are past `limit` back by `step`, which keeps their order,
    /// and sends them to the peers. Returns how many entries it looked at.
    pub fn restamp(&self, shard: usize, step: u64, now: UnixTime, limit: UnixTime) -> usize {
        let last_expiry = now + self.replicas.roster.read().longest_registration;

        let (mut shard, mut wrong) = (self.shards[shard].lock(), Vec::new());
        for (aor, entries) in &mut shard.records {
            for binding in entries.iter_mut().map(|entry| &mut entry.binding) {
                if binding.version.time() > limit {
                    binding.version.clock = binding.version.clock.saturating_sub(step);
                    binding.expires = binding.expires.min(last_expiry);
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
