//! Small records that must outlive a restart, such as a backup's pairs, on their way to the store.
//!
//! The owner of a kind of record keeps the live copy and notes each change here. Only a record's
//! last state waits, so the journal is never larger than what it describes.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A record's new value, or `None` when it is to be deleted.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    pub kind: String,
    pub key: String,
    pub value: Option<Vec<u8>>,
}

type Waiting = BTreeMap<(String, String), Option<Vec<u8>>>;

#[derive(Default)]
pub struct Journal {
    waiting: Mutex<Waiting>,
}

impl Journal {
    pub fn put(&self, kind: &str, key: &str, value: Vec<u8>) {
        self.waiting.lock().insert((kind.into(), key.into()), Some(value));
    }

    pub fn delete(&self, kind: &str, key: &str) {
        self.waiting.lock().insert((kind.into(), key.into()), None);
    }

    /// Hands up to `most` changes to the store.
    pub fn take(&self, most: usize) -> Vec<Record> {
        let mut waiting = self.waiting.lock();
        let taken: Waiting = if waiting.len() <= most {
            std::mem::take(&mut waiting)
        } else {
            std::iter::from_fn(|| waiting.pop_first()).take(most).collect()
        };
        drop(waiting);
        taken.into_iter().map(|((kind, key), value)| Record { kind, key, value }).collect()
    }

    /// Takes back changes that could not be written, unless they have been overtaken since.
    pub fn give_back(&self, records: Vec<Record>) {
        let mut waiting = self.waiting.lock();
        for Record { kind, key, value } in records {
            waiting.entry((kind, key)).or_insert(value);
        }
    }

    pub fn backlog(&self) -> usize {
        self.waiting.lock().len()
    }
}
