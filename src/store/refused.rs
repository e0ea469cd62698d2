//! Rows that a working database would not take. They are set aside, so that they hold up no
//! others, and offered again a few at a time. There is at most one for each key in memory.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use crate::location::{Aor, BindingKey};

/// Offered again at once, at least.
const FEW: usize = 8;

type Key = (Aor, BindingKey);

#[derive(Default)]
pub(super) struct Refused {
    bindings: BTreeSet<Key>,
    last_offered: Option<Key>,
    /// Doubles while all that is offered is taken.
    appetite: usize,
    /// Journal records. They go back to the journal, which alone knows if they are overtaken.
    pub records: usize,
    /// How many times a binding has been added.
    pub arrivals: u64,
}

impl Refused {
    /// Whether it is new here.
    pub fn add(&mut self, aor: &Aor, key: BindingKey) -> bool {
        self.appetite = 0;
        let new = self.bindings.insert((aor.clone(), key));
        self.arrivals += u64::from(new);
        new
    }

    pub fn remove(&mut self, aor: &Aor, key: BindingKey) {
        if !self.bindings.is_empty() {
            self.bindings.remove(&(aor.clone(), key));
        }
    }

    pub fn holds(&self, aor: &Aor) -> bool {
        let (first, last) = ((aor.clone(), BindingKey(0)), (aor.clone(), BindingKey(u64::MAX)));
        self.bindings.range(first..=last).next().is_some()
    }

    pub fn count(&self) -> usize {
        self.bindings.len() + self.records
    }

    /// The next keys to try again, in turn.
    pub fn offer(&mut self) -> Vec<Key> {
        self.appetite = (self.appetite * 2).min(self.bindings.len()).max(FEW);
        let from = self.last_offered.take().map_or(Unbounded, Excluded);
        let in_turn = self.bindings.range((from, Unbounded)).chain(&self.bindings);
        let keys: Vec<Key> =
            in_turn.take(self.appetite.min(self.bindings.len())).cloned().collect();
        self.last_offered = keys.last().cloned();
        keys
    }
}
