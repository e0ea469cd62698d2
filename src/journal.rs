//! Small records that must outlive a restart, such as a backup's pairs, on their way to the store.
//!
//! The owner of a kind of record keeps the live copy and notes each change here. Only a record's
//! last state waits, so the journal is never larger than what it describes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// A record's new value, or `None` when it is to be deleted.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    pub kind: String,
    pub key: String,
    pub value: Option<Vec<u8>>,
}

type Waiting = BTreeMap<(String, String), Option<Vec<u8>>>;

struct Owner {
    kinds: &'static [&'static str],
    put_all: Box<dyn Fn(&Journal) + Send + Sync>,
}

#[derive(Default)]
pub struct Journal {
    waiting: Mutex<Waiting>,
    owners: Mutex<Vec<Owner>>,
}

impl Journal {
    /// `put_all` puts every record of these kinds that `owner` has. Any thread may call it.
    pub fn enrol<T: Send + Sync + 'static>(
        &self,
        kinds: &'static [&'static str],
        owner: &Arc<T>,
        put_all: fn(&T, &Self),
    ) {
        let owner = Arc::downgrade(owner);
        let put_all = Box::new(move |journal: &Self| {
            _ = owner.upgrade().inspect(|owner| put_all(owner, journal))
        });
        self.owners.lock().push(Owner { kinds, put_all });
    }

    /// Queues everything, for a store that has lost some of what it was given. It may have lost
    /// deletions too, so whatever is `stored`, by kind and key, goes unless its owner still has it.
    pub fn rewrite(&self, stored: Vec<(String, String)>) {
        let owners = self.owners.lock();
        for (kind, key) in stored {
            if owners.iter().any(|owner| owner.kinds.contains(&&*kind)) {
                self.waiting.lock().entry((kind, key)).or_insert(None);
            }
        }
        owners.iter().for_each(|owner| (owner.put_all)(self));
    }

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
