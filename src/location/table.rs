//! The sharded table, and the ways to read and change it.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicUsize;

use foldhash::fast::FixedState;
use parking_lot::{Mutex, MutexGuard};
use prometheus::IntGauge;

use super::census::Census;
use super::feed::Feed;
use super::marks::{Marks, Replicas};
use super::unsaved::{Saved, Unsaved};
use super::version::Clock;
use super::{Aor, Binding, BindingKey, Version};
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::time::UnixTime;

/// Enough that no lock is held for long, even to rehash or sweep a shard of a million bindings.
pub const SHARDS: usize = 1024;

pub struct Location {
    node: NodeName,
    pub(super) clock: Clock,
    pub(super) shards: Box<[Mutex<Shard>]>,
    pub(super) unsaved: Unsaved,
    pub(super) replicas: Replicas,
    pub(super) census: Census,
    /// Who has had a live binding from a peer. `None` until someone reads it.
    pub(super) arrivals: Mutex<Option<HashSet<Aor, FixedState>>>,
    pub(super) next_sweep: AtomicUsize,
    bindings: IntGauge,
    zombies: IntGauge,
}

#[derive(Default)]
pub(super) struct Shard {
    pub index: usize,
    pub records: HashMap<Aor, Vec<Entry>, FixedState>,
    /// No entry needs the sweep before this.
    pub next_expiry: Option<UnixTime>,
    pub unsaved: Feed,
    /// For each peer's slot: what is marked and not in flight.
    pub unsent: Vec<Feed>,
}

pub(super) struct Entry {
    pub binding: Binding,
    pub saved: Saved,
    pub marks: Marks,
    /// Counted among the zombies: removed, or seen by the sweep to have expired.
    pub retired: bool,
}

/// One address of record, locked, while a change to it is worked out.
pub struct Change<'a> {
    now: UnixTime,
    version: Version,
    current: &'a [Entry],
    writes: Vec<Binding>,
}

/// What [`Location::undo`] needs to take a change back.
#[derive(Debug)]
pub struct Receipt {
    pub aor: Aor,
    version: Version,
    replaced: Vec<(BindingKey, Option<Binding>)>,
}

impl Change<'_> {
    /// The version for every binding that this change writes.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The bindings and zombies as they will be if the change goes ahead.
    pub fn all(&self) -> impl Iterator<Item = &Binding> {
        let kept = self.before().filter(|old| self.writes.iter().all(|new| new.key != old.key));
        kept.chain(&self.writes)
    }

    pub fn live(&self) -> impl Iterator<Item = &Binding> {
        self.all().filter(|binding| binding.is_live(self.now))
    }

    /// The bindings and zombies as they were.
    pub fn before(&self) -> impl Iterator<Item = &Binding> {
        self.current.iter().map(|entry| &entry.binding).filter(|old| self.now < old.keep_until)
    }

    pub fn put(&mut self, binding: Binding) {
        self.writes.retain(|earlier| earlier.key != binding.key);
        self.writes.push(Binding { version: self.version, ..binding });
    }

    /// Turns the live bindings that `unwanted` picks into zombies, and counts them.
    pub fn remove_if(&mut self, mut unwanted: impl FnMut(&Binding) -> bool) -> usize {
        let picked: Vec<Binding> =
            self.live().filter(|binding| unwanted(binding)).cloned().collect();
        let count = picked.len();
        picked.into_iter().for_each(|binding| self.put(Binding { zombie: true, ..binding }));
        count
    }
}

impl Location {
    /// `stored` says whether a store will read the feed.
    pub fn new(node: NodeName, stored: bool, registry: &Registry) -> Self {
        Self {
            node,
            clock: Clock::default(),
            shards: (0..SHARDS)
                .map(|index| Mutex::new(Shard { index, ..Shard::default() }))
                .collect(),
            unsaved: Unsaved::new(stored),
            replicas: Replicas::default(),
            census: Census::default(),
            arrivals: Mutex::default(),
            next_sweep: AtomicUsize::new(0),
            bindings: registry.gauge("tandem_bindings", "Contacts that are registered."),
            zombies: registry
                .gauge("tandem_zombies", "Removed contacts kept to outvote old copies."),
        }
    }

    /// The bindings that route.
    pub fn lookup(&self, aor: &Aor, now: UnixTime) -> Vec<Binding> {
        let shard = self.shard(aor);
        let bindings = shard.records.get(aor).into_iter().flatten().map(|entry| &entry.binding);
        bindings.filter(|binding| binding.is_live(now)).cloned().collect()
    }

    /// The address of record with this [`Aor::stable_hash`], if it has bindings.
    pub fn find(&self, hash: u64) -> Option<Aor> {
        let shard = self.shards[hash as usize % SHARDS].lock();
        shard.records.keys().find(|aor| aor.stable_hash() == hash).cloned()
    }

    /// Shows each binding and zombie of one shard, which stays locked meanwhile.
    pub fn visit(&self, shard: usize, mut see: impl FnMut(&Aor, &Binding)) {
        for (aor, entries) in &self.shards[shard].lock().records {
            entries.iter().for_each(|entry| see(aor, &entry.binding));
        }
    }

    /// Higher than every version that this node has made or seen.
    pub fn next_version(&self, now: UnixTime) -> Version {
        Version { clock: self.clock.tick(now), node: self.node }
    }

    /// Changes one address of record on this node's authority: all of it, or on an error none.
    pub fn change<T, E>(
        &self,
        aor: &Aor,
        now: UnixTime,
        decide: impl FnOnce(&mut Change<'_>) -> Result<T, E>,
    ) -> Result<(T, Receipt), E> {
        let mut shard = self.shard(aor);
        let version = self.next_version(now);
        let current = shard.records.get(aor).map_or(&[][..], Vec::as_slice);
        let mut change = Change { now, version, current, writes: Vec::new() };
        let result = decide(&mut change)?;
        let mut replaced = Vec::new();
        for binding in change.writes {
            let key = binding.key;
            replaced.push((key, self.write(&mut shard, aor, binding)));
            self.mark(&mut shard, aor, key);
        }
        Ok((result, Receipt { aor: aor.clone(), version, replaced }))
    }

    /// Turns the live bindings that `unwanted` picks into zombies, and counts them.
    pub fn remove(
        &self,
        aor: &Aor,
        now: UnixTime,
        unwanted: impl FnMut(&Binding) -> bool,
    ) -> usize {
        let removal = self.change(aor, now, |change| Ok::<_, ()>(change.remove_if(unwanted)));
        removal.map_or(0, |(count, _)| count)
    }

    /// Like [`Location::remove`], for flows that have died. The zombie outvotes only the
    /// registration made on that flow, not a later one elsewhere that this node has yet to hear of.
    pub fn retire(&self, aor: &Aor, now: UnixTime, dead: impl Fn(&Binding) -> bool) -> usize {
        let mut shard = self.shard(aor);
        let bindings = shard.records.get(aor).into_iter().flatten().map(|entry| &entry.binding);
        let picked: Vec<Binding> =
            bindings.filter(|binding| binding.is_live(now) && dead(binding)).cloned().collect();
        for old in &picked {
            let version = Version { clock: old.version.clock + 1, node: self.node };
            self.clock.observe(version.clock);
            self.write(&mut shard, aor, Binding { zombie: true, version, ..old.clone() });
            self.mark(&mut shard, aor, old.key);
        }
        picked.len()
    }

    /// Takes back what later changes have not overwritten. Peers may have seen the change, so
    /// this is a change too.
    pub fn undo(&self, receipt: Receipt, now: UnixTime) {
        _ = self.change(&receipt.aor, now, |change| {
            for (key, old) in receipt.replaced {
                let untouched =
                    |binding: &Binding| binding.key == key && binding.version == receipt.version;
                match old {
                    Some(old) if change.all().any(untouched) => change.put(old),
                    _ => _ = change.remove_if(untouched),
                }
            }
            Ok::<_, ()>(())
        });
    }

    /// Puts `binding` in its place, queues it for the store, and returns what it replaced.
    pub(super) fn write(&self, shard: &mut Shard, aor: &Aor, binding: Binding) -> Option<Binding> {
        let key = binding.key;
        let old = self.place(shard, aor, binding);
        self.note_unsaved(shard, aor, key);
        old
    }

    /// Like [`Location::write`], but tells no feed.
    pub(super) fn place(
        &self,
        shard: &mut Shard,
        aor: &Aor,
        mut binding: Binding,
    ) -> Option<Binding> {
        let entries = shard.records.entry(aor.clone()).or_default();
        let retired = binding.zombie;
        self.gauge(retired).inc();
        binding.keep_until = binding.keep_until.max(binding.expires);
        let due = binding.expires;
        shard.next_expiry = Some(shard.next_expiry.map_or(due, |next| next.min(due)));
        let Some(entry) = entries.iter_mut().find(|entry| entry.binding.key == binding.key) else {
            self.census.add(aor.domain());
            entries.reserve_exact(1);
            entries.push(Entry { binding, saved: Saved::New, marks: Marks::default(), retired });
            return None;
        };
        self.gauge(std::mem::replace(&mut entry.retired, retired)).dec();
        binding.keep_until = binding.keep_until.max(entry.binding.keep_until);
        Some(std::mem::replace(&mut entry.binding, binding))
    }

    pub(super) fn shard(&self, aor: &Aor) -> MutexGuard<'_, Shard> {
        self.shards[aor.stable_hash() as usize % SHARDS].lock()
    }

    pub(super) fn gauge(&self, retired: bool) -> &IntGauge {
        if retired { &self.zombies } else { &self.bindings }
    }
}

impl Shard {
    pub fn entry(&mut self, aor: &Aor, key: BindingKey) -> Option<&mut Entry> {
        self.records.get_mut(aor)?.iter_mut().find(|entry| entry.binding.key == key)
    }
}
