//! What the proxy knows of the federation's other members: who is up, and their route keys.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::RwLock;

use crate::config::{Domain, Settings};
use crate::node::NodeName;
use crate::secret::{Secret, stable_hash};

/// Names the key with which one node signs routes for one domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub u32);

impl KeyId {
    pub fn new(node: NodeName, domain: &str) -> Self {
        Self(stable_hash(&[node.as_str().as_bytes(), domain.as_bytes()]) as u32)
    }
}

/// This node's key for one of its domains. The other members get it, to verify our routes.
#[derive(Clone, Debug)]
pub struct DomainKey {
    pub id: KeyId,
    pub secret: Secret,
    /// Whether the domain has other members.
    pub shared: bool,
}

impl DomainKey {
    /// It depends on the members' names and fingerprints, so taking one out, or only its `[[peer]]`
    /// block, or replacing its key, makes that member's copy worthless.
    pub fn new(secret: &Secret, settings: &Settings, domain: &Domain) -> Self {
        let node = settings.node.name;
        let card = |member: NodeName| {
            let peer = settings.peers.iter().find(|peer| peer.name == member)?;
            Some((member.as_str(), peer.fingerprint.map(|it| it.to_string()).unwrap_or_default()))
        };
        let cards: BTreeMap<&str, String> = domain.others(node).filter_map(card).collect();
        let members = cards.iter().flat_map(|(name, fingerprint)| [*name, fingerprint]);
        let parts: Vec<&str> = ["route", &domain.name].into_iter().chain(members).collect();
        Self {
            id: KeyId::new(node, &domain.name),
            secret: secret.derive(&parts),
            shared: domain.others(node).next().is_some(),
        }
    }
}

/// Written by the federation, read by every worker.
#[derive(Default)]
pub struct Members {
    up: RwLock<BTreeSet<NodeName>>,
    keys: RwLock<BTreeMap<KeyId, (NodeName, Secret)>>,
}

impl Members {
    /// Whether calls can be passed to `peer` now.
    pub fn is_up(&self, peer: NodeName) -> bool {
        self.up.read().contains(&peer)
    }

    pub fn set_up(&self, peer: NodeName, up: bool) {
        let mut peers = self.up.write();
        if up {
            peers.insert(peer)
        } else {
            peers.remove(&peer)
        };
    }

    pub fn learn_key(&self, peer: NodeName, domain: &str, key: Secret) {
        self.keys.write().insert(KeyId::new(peer, domain), (peer, key));
    }

    pub fn forget_key(&self, peer: NodeName, domain: &str) {
        self.keys.write().remove(&KeyId::new(peer, domain));
    }

    /// A peer's key, and whose it is.
    pub fn key(&self, id: KeyId) -> Option<(NodeName, Secret)> {
        self.keys.read().get(&id).cloned()
    }
}
