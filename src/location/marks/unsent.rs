//! The feed that each peer reads. A binding keeps its mark while it is in flight.

use std::sync::atomic::Ordering;

use super::Replica;
use crate::location::{Aor, Binding, Location, SHARDS};
use crate::node::NodeName;

impl Replica {
    fn has_unsent(&self) -> bool {
        self.waiting.iter().any(|word| word.load(Ordering::SeqCst) != 0)
    }

    /// Goes round the shards, so that a busy one cannot starve the rest.
    fn next_waiting(&self) -> Option<usize> {
        let from = self.next_shard.load(Ordering::Relaxed) % SHARDS;
        let index = (0..=self.waiting.len()).find_map(|step| {
            let word = (from / 64 + step) % self.waiting.len();
            let wanted = if step == 0 { u64::MAX << (from % 64) } else { u64::MAX };
            let bits = self.waiting[word].load(Ordering::SeqCst) & wanted;
            (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
        })?;
        self.next_shard.store(index + 1, Ordering::Relaxed);
        Some(index)
    }
}

impl Location {
    /// The last state of up to `most` bindings that `peer` needs. Each must be settled or given
    /// back.
    pub fn take_unsent(&self, peer: NodeName, most: usize) -> Vec<(Aor, Binding)> {
        let mut taken = Vec::new();
        let Some(replica) = self.replicas.get(peer) else {
            return taken;
        };
        while taken.len() < most
            && let Some(index) = replica.next_waiting()
        {
            let mut shard = self.shards[index].lock();
            for (aor, key) in shard.unsent[replica.slot].take(most - taken.len()) {
                let binding = shard.entry(&aor, key).map(|entry| entry.binding.clone());
                taken.extend(binding.map(|binding| (aor, binding)));
            }
            if shard.unsent[replica.slot].is_empty() {
                replica.waiting[index / 64].fetch_and(!(1 << (index % 64)), Ordering::SeqCst);
            }
        }
        taken
    }

    /// `peer` no longer needs `sent`. If the binding has changed since, it needs that instead.
    pub fn settle(&self, peer: NodeName, aor: &Aor, sent: &Binding) {
        let Some(replica) = self.replicas.get(peer) else {
            return;
        };
        let mut shard = self.shard(aor);
        let Some(entry) = shard.entry(aor, sent.key).filter(|it| it.marks.has(replica.slot)) else {
            return;
        };
        if (entry.binding.version, entry.binding.keep_until) != (sent.version, sent.keep_until) {
            return self.replicas.queue(&replica, &mut shard, aor, sent.key);
        }
        entry.marks.put(replica.slot, false);
        replica.marked.fetch_sub(1, Ordering::Relaxed);
        shard.unsent[replica.slot].remove(aor, sent.key);
        self.note_unsaved(&mut shard, aor, sent.key);
    }

    /// `sent` may not have reached `peer`.
    pub fn give_back_unsent(&self, peer: NodeName, aor: &Aor, sent: &Binding) {
        if let Some(replica) = self.replicas.get(peer) {
            self.replicas.queue(&replica, &mut self.shard(aor), aor, sent.key);
        }
    }

    /// How many bindings are marked for `peer`, in flight or not.
    pub fn backlog(&self, peer: NodeName) -> usize {
        self.replicas.get(peer).map_or(0, |replica| replica.marked.load(Ordering::Relaxed))
    }

    pub fn has_unsent(&self, peer: NodeName) -> bool {
        self.replicas.get(peer).is_some_and(|replica| replica.has_unsent())
    }

    /// Has the waker called once, when something is next queued for `peer`.
    pub fn watch_unsent(&self, peer: NodeName) {
        self.replicas.get(peer).inspect(|replica| replica.watched.store(true, Ordering::SeqCst));
    }

    /// `wake` runs with a shard locked. Only the first that is given counts.
    pub fn set_waker(&self, wake: Box<dyn Fn() + Send + Sync>) {
        _ = self.replicas.waker.set(wake);
    }
}
