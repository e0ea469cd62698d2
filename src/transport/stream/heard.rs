//! Tells apart the connections of one flow, by the transactions and dialogs that each has read.

use std::collections::HashSet;
use std::mem;

use crate::secret::quick_hash;
use crate::sip::{Message, Name};

/// At least this many are remembered, and at most twice as many.
const GENERATION: usize = 14_000;

/// A digest of a transaction that the other end began, or of its side of a dialog.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Topic(u64);

impl Topic {
    /// What a message that we send follows on from.
    pub fn of_outgoing(bytes: &[u8]) -> Option<Self> {
        let message = Message::parse(bytes)?;
        Some(match message.method() {
            Some(_) => Self::dialog(&message, Name::To),
            None => Self::transaction(&message),
        })
    }

    fn transaction(message: &Message) -> Self {
        Self(quick_hash((message.call_id(), message.top_via().map(|via| via.branch()))))
    }

    fn dialog(message: &Message, far_end: Name) -> Self {
        Self(quick_hash((message.call_id(), message.tag(far_end))))
    }
}

#[derive(Default)]
pub struct Heard {
    newer: HashSet<Topic>,
    older: HashSet<Topic>,
}

impl Heard {
    pub fn note(&mut self, bytes: &[u8]) {
        let Some(message) = Message::parse(bytes) else { return };
        if message.method().is_some() {
            self.insert(Topic::transaction(&message));
            self.insert(Topic::dialog(&message, Name::From));
        } else {
            self.insert(Topic::dialog(&message, Name::To));
        }
    }

    pub fn has(&self, topic: Topic) -> bool {
        self.newer.contains(&topic) || self.older.contains(&topic)
    }

    fn insert(&mut self, topic: Topic) {
        if self.newer.len() == GENERATION {
            self.older = mem::take(&mut self.newer);
        }
        self.newer.insert(topic);
    }
}
