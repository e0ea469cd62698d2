//! The bindings on their way to one peer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::location::{Aor, Binding, Location};
use crate::node::NodeName;
use crate::time::Instant;

pub struct Sent {
    pub aor: Aor,
    pub binding: Binding,
    /// It was not yet waiting at this time.
    since: Instant,
}

pub struct Outbox {
    peer: NodeName,
    location: Arc<Location>,
    /// When nothing was last waiting to be taken.
    emptied: Instant,
    /// How many are in flight, by [`Sent::since`].
    flying: BTreeMap<Instant, usize>,
}

impl Outbox {
    pub fn new(peer: NodeName, location: Arc<Location>, now: Instant) -> Self {
        Self { peer, location, emptied: now, flying: BTreeMap::new() }
    }

    pub fn take(&mut self, now: Instant, most: usize) -> Vec<Sent> {
        let (since, taken) = (self.emptied, self.location.take_unsent(self.peer, most));
        if taken.len() < most {
            self.emptied = now;
        }
        if !taken.is_empty() {
            *self.flying.entry(since).or_default() += taken.len();
        }
        taken.into_iter().map(|(aor, binding)| Sent { aor, binding, since }).collect()
    }

    /// Takes the mark off: the peer has the binding, or will not have it.
    pub fn settle(&mut self, sent: &Sent) {
        self.land(sent);
        self.location.settle(self.peer, &sent.aor, &sent.binding);
    }

    pub fn give_back(&mut self, sent: &Sent) {
        self.land(sent);
        self.emptied = self.emptied.min(sent.since);
        self.location.give_back_unsent(self.peer, &sent.aor, &sent.binding);
    }

    fn land(&mut self, sent: &Sent) {
        match self.flying.get_mut(&sent.since) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.flying.remove(&sent.since),
        }
    }

    /// Whether something waits. If not, the next change wakes the federation.
    pub fn watch(&mut self, now: Instant) -> bool {
        let waits = self.note(now);
        if !waits {
            self.location.watch_unsent(self.peer);
        }
        waits || self.location.has_unsent(self.peer)
    }

    /// Whether something waits. Called often, this keeps [`Outbox::lag`] true.
    pub fn note(&mut self, now: Instant) -> bool {
        let waits = self.location.has_unsent(self.peer);
        if !waits {
            self.emptied = now;
        }
        waits
    }

    pub fn pending(&self) -> usize {
        self.flying.values().sum()
    }

    pub fn backlog(&self) -> usize {
        self.location.backlog(self.peer)
    }

    /// At most how long the oldest unacknowledged change has waited.
    pub fn lag(&self, now: Instant) -> Duration {
        let oldest = self.flying.keys().next().map_or(self.emptied, |&at| at.min(self.emptied));
        if self.backlog() == 0 { Duration::ZERO } else { now - oldest }
    }
}
