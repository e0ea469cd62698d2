//! Keeps the peers' route keys across a restart, since they matter most while a peer is down.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::journal::{Journal, Record};
use crate::members::Members;
use crate::node::NodeName;
use crate::secret::Secret;

/// A record's key is the peer, a space and the domain. Its value is the 32 bytes.
const KIND: &str = "route-key";

type Known = Mutex<BTreeMap<(NodeName, String), Secret>>;

pub struct RouteKeys {
    /// Locked throughout a change, so that the journal gets changes in their order.
    known: Arc<Known>,
    members: Arc<Members>,
    journal: Arc<Journal>,
}

impl RouteKeys {
    pub fn new(members: Arc<Members>, journal: Arc<Journal>, stored: &[Record]) -> Self {
        let read = |record: &Record| {
            let (peer, domain) = record.key.split_once(' ')?;
            let key = Secret::new(record.value.as_deref()?.try_into().ok()?);
            Some(((peer.parse().ok()?, domain.to_owned()), key))
        };
        let known: BTreeMap<_, _> =
            stored.iter().filter(|record| record.kind == KIND).filter_map(read).collect();
        for ((peer, domain), key) in &known {
            members.learn_key(*peer, domain, key.clone());
        }
        let known = Arc::new(Mutex::new(known));
        journal.enrol(&[KIND], &known, |known, journal| {
            known.lock().iter().for_each(|((peer, domain), key)| put(journal, *peer, domain, key));
        });
        Self { known, members, journal }
    }

    pub fn learn(&mut self, peer: NodeName, domain: &str, key: &Secret) {
        let mut known = self.known.lock();
        if known.insert((peer, domain.to_owned()), key.clone()).as_ref() != Some(key) {
            self.members.learn_key(peer, domain, key.clone());
            put(&self.journal, peer, domain, key);
        }
    }

    pub fn retain(&mut self, wanted: impl Fn(NodeName, &str) -> bool) {
        let mut known = self.known.lock();
        for ((peer, domain), _) in known.extract_if(.., |(peer, name), _| !wanted(*peer, name)) {
            self.members.forget_key(peer, &domain);
            self.journal.delete(KIND, &format!("{peer} {domain}"));
        }
    }
}

fn put(journal: &Journal, peer: NodeName, domain: &str, key: &Secret) {
    journal.put(KIND, &format!("{peer} {domain}"), key.expose().to_vec());
}
