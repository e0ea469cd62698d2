//! Marks: which peers still need a binding.

use std::collections::HashMap;

use parking_lot::RwLock;
use smallvec::SmallVec;

use super::table::{Entry, Shard};
use super::{Aor, BindingKey, Location};
use crate::node::NodeName;

/// A bit for each peer's slot, however many there are.
#[derive(Default)]
pub(super) struct Marks(SmallVec<[u64; 1]>);

impl Marks {
    pub fn set(&mut self, slot: usize) {
        self.0.resize(self.0.len().max(slot / 64 + 1), 0);
        self.0[slot / 64] |= 1 << (slot % 64);
    }

    pub fn slots(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len() * 64).filter(|slot| self.0[slot / 64] >> (slot % 64) & 1 == 1)
    }
}

/// Who gets copies of each domain.
#[derive(Default)]
pub(super) struct Replicas(RwLock<Roster>);

#[derive(Default)]
struct Roster {
    /// A peer's slot is its place here.
    peers: Vec<NodeName>,
    domains: HashMap<String, Vec<usize>>,
}

impl Replicas {
    pub fn names(&self, marks: &Marks) -> Vec<NodeName> {
        let roster = self.0.read();
        marks.slots().map(|slot| roster.peers[slot]).collect()
    }
}

impl Location {
    /// Marks a binding that this node changed for every other member of its domain.
    pub(super) fn mark(&self, shard: &mut Shard, aor: &Aor, key: BindingKey) {
        let roster = self.replicas.0.read();
        for &slot in roster.domains.get(aor.domain()).into_iter().flatten() {
            shard.mark(slot, aor, key);
        }
    }

    pub(super) fn restore_marks(
        &self,
        shard: &mut Shard,
        aor: &Aor,
        key: BindingKey,
        peers: &[NodeName],
    ) {
        let roster = self.replicas.0.read();
        for &slot in roster.domains.get(aor.domain()).into_iter().flatten() {
            if peers.contains(&roster.peers[slot]) {
                shard.mark(slot, aor, key);
            }
        }
    }

    /// `entry` is leaving the table.
    pub(super) fn drop_marks(&self, shard: &mut Shard, aor: &Aor, entry: &Entry) {
        entry.marks.slots().for_each(|slot| shard.unsent[slot].remove(aor, entry.binding.key));
    }
}

impl Shard {
    fn mark(&mut self, slot: usize, aor: &Aor, key: BindingKey) {
        if let Some(entry) = self.entry(aor, key) {
            entry.marks.set(slot);
            self.unsent.resize_with(self.unsent.len().max(slot + 1), Default::default);
            self.unsent[slot].add(aor, key);
        }
    }
}
