//! Frees what has expired. Lookups check the time themselves, so this may lag.

use std::sync::atomic::Ordering;

use super::table::{Entry, Shard};
use super::{Location, SHARDS};
use crate::time::UnixTime;

/// Entries looked at in one call: a few milliseconds' work if all of them have expired.
const BUDGET: usize = 4_000;

impl Location {
    /// Does a bounded piece of the sweep. Call it some ten times a second.
    pub fn sweep(&self, now: UnixTime) {
        let mut seen = 0;
        for _ in 0..SHARDS / 4 {
            let mut shard =
                self.shards[self.next_sweep.fetch_add(1, Ordering::Relaxed) % SHARDS].lock();
            if shard.next_expiry.is_some_and(|due| due <= now) {
                seen += shard.records.len();
                self.sweep_shard(&mut shard, now);
            }
            if seen >= BUDGET {
                break;
            }
        }
    }

    fn sweep_shard(&self, shard: &mut Shard, now: UnixTime) {
        let mut records = std::mem::take(&mut shard.records);
        shard.next_expiry = None;
        records.retain(|aor, entries| {
            entries.retain_mut(|entry| {
                let Some(due) = self.age(entry, now) else {
                    self.note_gone(shard, aor, entry);
                    self.drop_marks(shard, aor, entry);
                    self.census.remove(aor.domain());
                    return false;
                };
                shard.next_expiry = Some(shard.next_expiry.map_or(due, |next| next.min(due)));
                true
            });
            !entries.is_empty()
        });
        if records.len() * 4 < records.capacity() {
            records.shrink_to_fit();
        }
        shard.records = records;
    }

    /// Returns when the entry next needs a look, or `None` if its time is up.
    fn age(&self, entry: &mut Entry, now: UnixTime) -> Option<UnixTime> {
        if entry.binding.is_live(now) {
            return Some(entry.binding.expires);
        }
        self.gauge(std::mem::replace(&mut entry.retired, true)).dec();
        let due = Some(entry.binding.keep_until).filter(|&due| now < due)?;
        self.gauge(true).inc();
        Some(due)
    }
}
