//! The table of contexts, sharded so that workers seldom meet.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use parking_lot::{Mutex, MutexGuard};

use super::Turn;
use super::context::Context;
use crate::net::Ticket;

const SHARDS: usize = 256;

/// Keys are keyed hashes, so nobody can aim them at one bucket.
type Shard = HashMap<u64, Box<Context>, FixedState>;

pub(super) struct Table(Box<[Mutex<Shard>]>);

impl Default for Table {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Mutex::default()).collect())
    }
}

/// One key's place, locked. A worker holds at most one at a time.
pub(super) struct Slot<'a> {
    shard: MutexGuard<'a, Shard>,
    key: u64,
}

impl Table {
    pub fn lock(&self, key: u64) -> Slot<'_> {
        Slot { shard: self.0[(key >> 8) as usize % SHARDS].lock(), key }
    }
}

impl Slot<'_> {
    pub fn get(&mut self) -> Option<&mut Context> {
        self.shard.get_mut(&self.key).map(Box::as_mut)
    }

    pub fn insert(&mut self, context: Context) -> &mut Context {
        self.shard.entry(self.key).insert_entry(Box::new(context)).into_mut()
    }

    fn remove(&mut self) {
        self.shard.remove(&self.key);
        if self.shard.capacity() > 64.max(self.shard.len() * 8) {
            self.shard.shrink_to_fit();
        }
    }
}

/// A context that panics while it is worked on is in no state to go on, and might never wake.
impl Drop for Slot<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.remove();
        }
    }
}

impl Turn<'_> {
    /// Ends work on a context: frees it if it is finished, or else makes sure that it is woken.
    ///
    /// The timer goes on this worker's wheel, so no worker ever has to wake another.
    pub(super) fn settle(&mut self, mut slot: Slot<'_>) {
        let Some(context) = slot.get() else { return };
        context.drop_spent_branches();
        match context.deadline(self.now.instant) {
            None => slot.remove(),
            // Once it is closed, an earlier timer should find at a glance that it has nothing to do.
            Some(due)
                if context
                    .wake
                    .is_none_or(|wake| due < wake || due > wake && context.open.is_none()) =>
            {
                context.wake = Some(due);
                self.wheel.insert(due, context.key);
            }
            Some(_) => {}
        }
    }

    pub(super) fn with_context(
        &mut self,
        ticket: Ticket,
        work: impl FnOnce(&mut Context, &mut Self, usize),
    ) {
        let mut slot = self.shared.table.lock(ticket.context);
        if let Some(context) = slot.get() {
            work(context, self, ticket.part as usize);
            self.settle(slot);
        }
    }

    /// Runs the timers that are due on this worker's wheel.
    pub fn handle_timeout(&mut self) {
        let now = self.now.instant;
        while let Some(keys) = self.wheel.take_due(now) {
            for key in keys {
                let mut slot = self.shared.table.lock(key);
                if let Some(context) =
                    slot.get().filter(|context| context.wake.is_some_and(|wake| wake <= now))
                {
                    context.wake = None;
                    context.handle_timeout(self);
                    self.settle(slot);
                }
            }
        }
    }
}
