//! Marks: which peers still need a binding.

mod merge;
mod rewind;
mod unsent;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::fast::FixedState;
use parking_lot::RwLock;
use smallvec::SmallVec;

pub use self::rewind::Setback;
use super::table::{Entry, Shard};
use super::{Aor, BindingKey, Location, SHARDS};
use crate::node::NodeName;

/// A bit for each peer's slot, however many there are.
#[derive(Default)]
pub(super) struct Marks(SmallVec<[u64; 1]>);

impl Marks {
    /// Returns whether that changed anything.
    fn put(&mut self, slot: usize, marked: bool) -> bool {
        self.0.resize(self.0.len().max(slot / 64 + 1), 0);
        let changed = self.has(slot) != marked;
        self.0[slot / 64] ^= u64::from(changed) << (slot % 64);
        changed
    }

    fn has(&self, slot: usize) -> bool {
        self.0.get(slot / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    fn slots(&self) -> impl Iterator<Item = usize> {
        let width = self.0.last().map_or(0, |top| self.0.len() * 64 - top.leading_zeros() as usize);
        (0..width).filter(|&slot| self.has(slot))
    }
}

/// Who gets copies of each domain.
#[derive(Default)]
pub(super) struct Replicas {
    /// Taken while a shard is locked, and so never held while waiting for one.
    roster: RwLock<Roster>,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[derive(Default)]
struct Roster {
    /// A peer's slot is its place here, which it keeps even when it is taken out.
    peers: Vec<Arc<Replica>>,
    domains: HashMap<String, Vec<usize>, FixedState>,
    longest_registration: Duration,
}

struct Replica {
    name: NodeName,
    slot: usize,
    marked: AtomicUsize,
    /// A bit for each shard whose feed may hold something, so that a poll locks no others.
    waiting: [AtomicU64; SHARDS / 64],
    next_shard: AtomicUsize,
    watched: AtomicBool,
}

impl Roster {
    fn slot(&mut self, name: NodeName) -> usize {
        self.peers.iter().position(|peer| peer.name == name).unwrap_or_else(|| {
            let slot = self.peers.len();
            self.peers.push(Arc::new(Replica {
                name,
                slot,
                marked: AtomicUsize::new(0),
                waiting: Default::default(),
                next_shard: AtomicUsize::new(0),
                watched: AtomicBool::new(false),
            }));
            slot
        })
    }

    fn of(&self, aor: &Aor) -> impl Iterator<Item = &Replica> {
        let slots = if self.domains.is_empty() { None } else { self.domains.get(aor.domain()) };
        slots.into_iter().flatten().map(|&slot| &*self.peers[slot])
    }
}

impl Replicas {
    pub fn names(&self, marks: &Marks) -> Vec<NodeName> {
        let roster = self.roster.read();
        marks.slots().map(|slot| roster.peers[slot].name).collect()
    }

    fn get(&self, name: NodeName) -> Option<Arc<Replica>> {
        self.roster.read().peers.iter().find(|peer| peer.name == name).cloned()
    }

    fn queue(&self, replica: &Replica, shard: &mut Shard, aor: &Aor, key: BindingKey) {
        let Some(entry) = shard.entry(aor, key) else {
            return;
        };
        if entry.marks.put(replica.slot, true) {
            replica.marked.fetch_add(1, Ordering::Relaxed);
        }
        shard.unsent.resize_with(shard.unsent.len().max(replica.slot + 1), Default::default);
        shard.unsent[replica.slot].add(aor, key);
        replica.waiting[shard.index / 64].fetch_or(1 << (shard.index % 64), Ordering::SeqCst);
        if replica.watched.load(Ordering::SeqCst) && replica.watched.swap(false, Ordering::SeqCst) {
            self.waker.get().inspect(|wake| wake());
        }
    }
}

impl Location {
    /// Says which peers get copies of each domain from now on.
    pub fn set_replicas<'a>(
        &self,
        domains: impl Iterator<Item = (&'a str, Vec<NodeName>)>,
        longest_registration: Duration,
    ) {
        let mut roster = self.replicas.roster.write();
        roster.longest_registration = longest_registration;
        roster.domains.clear();
        for (domain, peers) in domains.filter(|(_, peers)| !peers.is_empty()) {
            let slots = peers.into_iter().map(|peer| roster.slot(peer)).collect();
            roster.domains.insert(domain.to_owned(), slots);
        }
    }

    /// Marks a binding that this node changed for every other member of its domain.
    pub(super) fn mark(&self, shard: &mut Shard, aor: &Aor, key: BindingKey) {
        let roster = self.replicas.roster.read();
        if roster.of(aor).next().is_none() {
            return;
        }
        // A member that is cut off may have accepted a refresh which this node has not seen.
        if let Some(Entry { binding, .. }) = shard.entry(aor, key)
            && binding.zombie
        {
            let unseen_expiry = binding.version.time() + roster.longest_registration;
            binding.keep_until = binding.keep_until.max(unseen_expiry);
        }
        roster.of(aor).for_each(|replica| self.replicas.queue(replica, shard, aor, key));
    }

    pub(super) fn restore_marks(
        &self,
        shard: &mut Shard,
        aor: &Aor,
        key: BindingKey,
        peers: &[NodeName],
    ) {
        let roster = self.replicas.roster.read();
        for replica in roster.of(aor).filter(|replica| peers.contains(&replica.name)) {
            self.replicas.queue(replica, shard, aor, key);
        }
    }

    /// `entry` is leaving the table.
    pub(super) fn drop_marks(&self, shard: &mut Shard, aor: &Aor, entry: &Entry) {
        for slot in entry.marks.slots() {
            shard.unsent[slot].remove(aor, entry.binding.key);
            self.replicas.roster.read().peers[slot].marked.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
