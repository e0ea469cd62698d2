//! How many bindings and zombies each domain has.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::fast::FixedState;
use parking_lot::RwLock;

/// Its lock is taken while a shard is locked.
#[derive(Default)]
pub(super) struct Census(RwLock<HashMap<String, AtomicUsize, FixedState>>);

impl Census {
    pub fn add(&self, domain: &str) {
        let known = self.0.read().get(domain).map(|count| count.fetch_add(1, Ordering::Relaxed));
        if known.is_none() {
            *self.0.write().entry(domain.to_owned()).or_default().get_mut() += 1;
        }
    }

    pub fn remove(&self, domain: &str) {
        self.0.read().get(domain).inspect(|count| _ = count.fetch_sub(1, Ordering::Relaxed));
    }

    pub fn count(&self, domain: &str) -> usize {
        self.0.read().get(domain).map_or(0, |count| count.load(Ordering::Relaxed))
    }
}
