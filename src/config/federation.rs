//! `[federation]` and `[[peer]]`.

mod service;

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

pub use self::service::Service;
use super::{Domain, HostPort, Settings};
use crate::node::NodeName;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FederationSettings {
    pub listen: Option<SocketAddr>,
    /// The address on this node's card, where peers cannot dial `listen` itself.
    pub advertise: Option<HostPort>,
    /// Time between comparisons with each peer while all are reachable.
    pub check_interval: NonZeroU32,
    /// With this many bindings and zombies in the table, peers may add no more to a domain that
    /// has its equal share of them.
    pub max_bindings: usize,
}

impl Default for FederationSettings {
    fn default() -> Self {
        Self {
            listen: None,
            advertise: None,
            check_interval: const { NonZeroU32::new(120).unwrap() },
            max_bindings: 10_000_000,
        }
    }
}

/// A block with this node's own name is ignored, so that members can share one file.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: NodeName,
    /// A member without one is never dialled, and has to dial this node.
    pub address: Option<HostPort>,
    pub fingerprint: Option<Fingerprint>,
    #[serde(default)]
    pub kind: PeerKind,
    /// Where phones reach it, for `tandem dns`.
    #[serde(default)]
    pub sip: Vec<Service>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PeerKind {
    #[default]
    Tandem,
    /// Any RFC 3261 registrar. It is sent ordinary REGISTERs over UDP, and nothing else.
    Registrar,
}

impl Peer {
    /// `host:port`.
    pub fn dial_address(&self) -> Option<String> {
        let usual = match self.kind {
            PeerKind::Tandem => 5065,
            PeerKind::Registrar => 5060,
        };
        let HostPort { host, port } = self.address.as_ref()?;
        Some(format!("{host}:{}", port.unwrap_or(usual)))
    }
}

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Fingerprint(pub [u8; 32]);

impl TryFrom<String> for Fingerprint {
    type Error = &'static str;

    /// Also takes the capitals and colons that OpenSSL prints.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        let mut bytes = [0; 32];
        text.strip_prefix("sha256:")
            .and_then(|digits| hex::decode_to_slice(digits.replace(':', ""), &mut bytes).ok())
            .ok_or(
                "a fingerprint is \"sha256:\" and 64 hex digits; copy it from the peer's card",
            )?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}

impl Settings {
    /// The `[[peer]]` blocks but for this node's own.
    pub fn other_peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.name != self.node.name)
    }

    /// The domains that name `peer`.
    pub fn shared_with(&self, peer: NodeName) -> impl Iterator<Item = &Domain> {
        let domains = self.domains.iter().map(|domain| &**domain);
        domains.filter(move |domain| domain.others(self.node.name).any(|other| other == peer))
    }

    /// The first thing wrong with a `[[peer]]`: the key at fault, and the fault with its cure.
    pub fn peer_fault(&self) -> Option<(String, String)> {
        let others = self.peers.iter().enumerate().filter(|(_, peer)| peer.name != self.node.name);
        let mut faults = others.filter_map(|(at, peer)| {
            let (key, fault) = match peer.kind {
                PeerKind::Tandem => member_fault(peer, &self.peers[..at])?,
                PeerKind::Registrar => self.registrar_fault(peer)?,
            };
            Some((format!("peer.{at}.{key}"), fault))
        });
        faults.next()
    }

    fn registrar_fault(&self, peer: &Peer) -> Option<(&'static str, String)> {
        if peer.address.is_none() {
            return Some(("kind", "a plain registrar needs an address; add one".into()));
        }
        if peer.fingerprint.is_some() {
            return Some(("fingerprint", "a plain registrar has none; remove it".into()));
        }
        let domain = &self.domains.iter().find(|domain| domain.primary.contains(&peer.name))?.name;
        Some(("kind", format!("a plain registrar cannot be primary of {domain}; make it a backup")))
    }
}

fn member_fault(peer: &Peer, earlier: &[Peer]) -> Option<(&'static str, String)> {
    if peer.fingerprint.is_none() {
        let cure = "paste the whole block that `tandem peer card` prints there";
        return Some(("name", format!("the peer {} has no fingerprint; {cure}", peer.name)));
    }
    let twin = earlier.iter().find(|other| other.fingerprint == peer.fingerprint)?.name;
    Some(("fingerprint", format!("{twin} has it too; each node needs a data_dir of its own")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_names_its_key() {
        let pin = format!("fingerprint = 'sha256:{}'", "ab".repeat(32));
        let peer = |name: &str, rest: &str| format!("[[peer]]\nname = '{name}'\n{rest}\n");
        let plain = peer("k", "kind = 'registrar'\naddress = 'k.test'");
        let cases = [
            (peer("a", "") + &peer("b", &pin) + &plain, None),
            (peer("b", ""), Some("peer.0.name")),
            (peer("b", &pin) + &peer("c", &pin), Some("peer.1.fingerprint")),
            (plain.clone() + &pin, Some("peer.0.fingerprint")),
            (peer("k", "kind = 'registrar'"), Some("peer.0.kind")),
            (plain + "[[domain]]\nname = 'd.test'\nprimary = 'k'", Some("peer.0.kind")),
        ];
        for (text, expected) in cases {
            let fault = Settings::of(&format!("node.name = 'a'\n{text}")).peer_fault();
            assert_eq!(fault.map(|(key, _)| key).as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn a_fingerprint_is_read_as_openssl_prints_it() {
        let read = |digits: String| Fingerprint::try_from(format!("sha256:{digits}"));
        assert_eq!(read(["AB"; 32].join(":")), Ok(Fingerprint([0xab; 32])));
        assert!(read("ab".repeat(31)).is_err());
    }
}
