//! The feed that the store reads, and loading what it stored.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::table::{Entry, Shard};
use super::{Aor, Binding, BindingKey, Location, SHARDS};
use crate::node::NodeName;
use crate::time::UnixTime;

/// How an entry stands to the store. With [`Binding::zombie`] this gives a contact's six states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Saved {
    /// The store has never been given it.
    New,
    /// The store has been given its present state.
    Synced,
    Dirty,
}

pub(super) struct Unsaved {
    enabled: bool,
    count: AtomicUsize,
}

impl Unsaved {
    pub fn new(enabled: bool) -> Self {
        Self { enabled, count: AtomicUsize::new(0) }
    }
}

/// What the store should hold under one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub aor: Aor,
    pub key: BindingKey,
    /// `None` deletes the row.
    pub binding: Option<Binding>,
    /// The peers that still need it.
    pub marks: Vec<NodeName>,
}

impl Location {
    /// Takes whole shards off the front of `shards` until there are `enough` rows. The store writes
    /// them or gives them back. One pass over all shards gets every change made before it began.
    pub fn take_unsaved_from(&self, shards: &mut Range<usize>, enough: usize) -> Vec<Row> {
        let mut rows = Vec::with_capacity(self.unsaved_count().min(enough));
        while rows.len() < enough
            && let Some(index) = shards.next()
        {
            let mut shard = self.shards[index].lock();
            if shard.unsaved.is_empty() {
                continue;
            }
            let keys = shard.unsaved.take(usize::MAX);
            self.unsaved.count.fetch_sub(keys.len(), Ordering::Relaxed);
            for (aor, key) in keys {
                let (binding, marks) =
                    shard.entry(&aor, key).map_or_else(Default::default, |entry| {
                        entry.saved = Saved::Synced;
                        (Some(entry.binding.clone()), self.replicas.names(&entry.marks))
                    });
                rows.push(Row { aor, key, binding, marks });
            }
        }
        rows
    }

    /// For simulations, which stand in for the store.
    #[cfg(test)]
    pub fn take_unsaved(&self, enough: usize) -> Vec<Row> {
        self.take_unsaved_from(&mut (0..SHARDS), enough)
    }

    /// Queues again the key of a row that may not have been written.
    pub fn give_back_unsaved(&self, aor: &Aor, key: BindingKey) {
        self.note_unsaved(&mut self.shard(aor), aor, key);
    }

    /// Queues everything, for a store that has lost some of what it was given.
    pub fn unsave_all(&self) {
        for shard in 0..SHARDS {
            let mut keys = Vec::new();
            self.visit(shard, |aor, binding| keys.push((aor.clone(), binding.key)));
            keys.iter().for_each(|(aor, key)| self.give_back_unsaved(aor, *key));
        }
    }

    pub fn unsaved_count(&self) -> usize {
        self.unsaved.count.load(Ordering::Relaxed)
    }

    /// Takes in a stored row at start.
    pub fn load(&self, aor: &Aor, binding: Binding, marks: &[NodeName], now: UnixTime) {
        let (mut shard, key) = (self.shard(aor), binding.key);
        self.clock.observe(binding.version.clock);
        if binding.keep_until <= now {
            return self.note_unsaved(&mut shard, aor, key);
        }
        self.place(&mut shard, aor, binding);
        if let Some(entry) = shard.entry(aor, key) {
            entry.saved = Saved::Synced;
        }
        self.restore_marks(&mut shard, aor, key, marks);
    }

    pub(super) fn note_unsaved(&self, shard: &mut Shard, aor: &Aor, key: BindingKey) {
        if !self.unsaved.enabled {
            return;
        }
        let was_queued = !shard.unsaved.add(aor, key);
        if !was_queued {
            self.unsaved.count.fetch_add(1, Ordering::Relaxed);
        }
        // A new entry whose key is already queued may have an old row awaiting deletion.
        if let Some(entry) = shard.entry(aor, key)
            && (entry.saved == Saved::Synced || was_queued)
        {
            entry.saved = Saved::Dirty;
        }
    }

    /// `entry` is leaving the table.
    pub(super) fn note_gone(&self, shard: &mut Shard, aor: &Aor, entry: &Entry) {
        if self.unsaved.enabled && entry.saved == Saved::New {
            shard.unsaved.remove(aor, entry.binding.key);
            self.unsaved.count.fetch_sub(1, Ordering::Relaxed);
        } else {
            self.note_unsaved(shard, aor, entry.binding.key);
        }
    }
}
