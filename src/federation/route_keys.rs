//! Keeps the peers' route keys across a restart, since they matter most while a peer is down.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::journal::{Journal, Record};
use crate::members::Members;
use crate::node::NodeName;
use crate::secret::Secret;

/// A record's key is the peer, a space and the domain. Its value is the 32 bytes.
const KIND: &str = "route-key";

pub struct RouteKeys {
    known: BTreeMap<(NodeName, String), Secret>,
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
        Self { known, members, journal }
    }

    pub fn learn(&mut self, peer: NodeName, domain: &str, key: &Secret) {
        if self.known.insert((peer, domain.to_owned()), key.clone()).as_ref() != Some(key) {
            self.members.learn_key(peer, domain, key.clone());
            self.journal.put(KIND, &format!("{peer} {domain}"), key.expose().to_vec());
        }
    }

    pub fn retain(&mut self, wanted: impl Fn(NodeName, &str) -> bool) {
        for ((peer, domain), _) in self.known.extract_if(.., |(peer, name), _| !wanted(*peer, name))
        {
            self.members.forget_key(peer, &domain);
            self.journal.delete(KIND, &format!("{peer} {domain}"));
        }
    }
}
