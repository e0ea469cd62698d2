//! Takes in a peer's copy of a binding.
//!
//! The higher version wins and `keep_until` is the maximum of the two. Both are commutative,
//! associative and idempotent, so copies may arrive in any order and any number of times.

use crate::location::table::{Entry, Shard};
use crate::location::{Aor, Binding, Location};
use crate::time::UnixTime;

/// Twice the highest `registrar.max_contacts`, since members that are cut off each fill their quota.
const MOST_LIVE: usize = 2_000;

/// Past this an address of record still takes live contacts, but no new zombies.
const MOST_ENTRIES: usize = 10_000;

impl Location {
    /// Returns whether the table changed, or `None` if there is no room for a new key.
    pub fn merge(&self, aor: &Aor, copy: Binding, now: UnixTime, capacity: usize) -> Option<bool> {
        let (mut shard, key) = (self.shard(aor), copy.key);
        self.clock.observe(copy.version.clock);
        let Some(Entry { binding: ours, .. }) = shard.entry(aor, key) else {
            if copy.keep_until <= now {
                return Some(false);
            }
            let entries = shard.records.get(aor).map_or(&[][..], Vec::as_slice);
            let crowded = if copy.is_live(now) {
                entries.iter().filter(|entry| entry.binding.is_live(now)).count() >= MOST_LIVE
            } else {
                entries.len() >= MOST_ENTRIES
            };
            if crowded || self.is_full_for(aor.domain(), capacity) {
                return None;
            }
            self.admit(&mut shard, aor, copy, now);
            return Some(true);
        };
        // Whether the loser outlives the winner, which the winner's other holders cannot know.
        let extended = if copy.version > ours.version {
            let extended = ours.keep_until > copy.keep_until.max(now);
            self.admit(&mut shard, aor, copy, now);
            extended
        } else if copy.keep_until > ours.keep_until.max(now) {
            let extended = copy.version < ours.version;
            ours.keep_until = copy.keep_until;
            self.note_unsaved(&mut shard, aor, key);
            extended
        } else {
            return Some(false);
        };
        if extended {
            let roster = self.replicas.roster.read();
            roster.of(aor).for_each(|replica| self.replicas.queue(replica, &mut shard, aor, key));
        }
        Some(true)
    }

    fn admit(&self, shard: &mut Shard, aor: &Aor, copy: Binding, now: UnixTime) {
        if copy.is_live(now)
            && let Some(arrivals) = &mut *self.arrivals.lock()
        {
            arrivals.insert(aor.clone());
        }
        self.write(shard, aor, copy);
    }

    /// Who has had a live binding from a peer since the last call. The feed has one reader, and
    /// starts with its first call.
    pub fn take_arrivals(&self) -> Vec<Aor> {
        let arrivals = self.arrivals.lock().replace(Default::default());
        arrivals.map(Vec::from_iter).unwrap_or_default()
    }

    /// A domain may have its equal share of `capacity` even when the others have taken it all.
    fn is_full_for(&self, domain: &str, capacity: usize) -> bool {
        let share = || capacity / self.replicas.roster.read().domains.len().max(1);
        self.size() >= capacity && self.census.count(domain) >= share()
    }

    /// Bindings and zombies.
    pub fn size(&self) -> usize {
        usize::try_from(self.gauge(false).get() + self.gauge(true).get()).unwrap_or(0)
    }
}
