//! The keys that one reader has yet to see, within one shard.

use std::collections::HashSet;

use foldhash::fast::FixedState;

use super::{Aor, BindingKey};

#[derive(Default)]
pub(super) struct Feed(HashSet<(Aor, BindingKey), FixedState>);

impl Feed {
    /// Whether the key is new to the feed.
    pub fn add(&mut self, aor: &Aor, key: BindingKey) -> bool {
        self.0.insert((aor.clone(), key))
    }

    pub fn remove(&mut self, aor: &Aor, key: BindingKey) {
        if !self.0.is_empty() {
            self.0.remove(&(aor.clone(), key));
        }
    }

    pub fn take(&mut self, most: usize) -> Vec<(Aor, BindingKey)> {
        if self.0.len() <= most {
            // Giving up the set also frees what a long outage made it grow to.
            return std::mem::take(&mut self.0).into_iter().collect();
        }
        self.0.extract_if(|_| true).take(most).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
