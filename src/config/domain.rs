//! `[[domain]]`.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};

use super::HostPort;
use crate::node::NodeName;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Domain {
    /// In lower case. It is also the digest realm.
    #[serde(deserialize_with = "domain_name")]
    pub name: String,
    /// Other names for the same users.
    #[serde(default)]
    pub aliases: Vec<HostPort>,
    /// One name, or several that share a Postgres. Empty means this node.
    #[serde(default, deserialize_with = "one_or_more")]
    pub primary: Vec<NodeName>,
    #[serde(default)]
    pub backups: Vec<NodeName>,
    #[serde(default)]
    pub digest: Algorithm,
    #[serde(default)]
    pub pairs: PairKind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
pub enum Algorithm {
    #[default]
    #[serde(rename = "MD5", alias = "md5")]
    Md5,
    #[serde(rename = "SHA-256", alias = "sha-256")]
    Sha256,
}

/// How backups authenticate the domain's users.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PairKind {
    #[default]
    Open,
    Complete,
}

impl Domain {
    /// `node` is the name in this configuration's `[node]`, or a peer's if `primary` is set.
    pub fn is_primary(&self, node: NodeName) -> bool {
        self.primary.contains(&node) || self.primary.is_empty() && !self.backups.contains(&node)
    }

    /// The members other than this node.
    pub fn others(&self, node: NodeName) -> impl Iterator<Item = NodeName> {
        self.primary.iter().chain(&self.backups).copied().filter(move |&member| member != node)
    }
}

/// The domains in the order of the file, found by name or alias.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Domain>")]
pub struct Domains {
    all: Vec<Arc<Domain>>,
    by_name: HashMap<String, Arc<Domain>, foldhash::fast::FixedState>,
}

impl Domains {
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Domain>> {
        self.all.iter()
    }

    pub fn get(&self, host: &str) -> Option<&Arc<Domain>> {
        let host = host.strip_suffix('.').unwrap_or(host);
        self.by_name.get(host).or_else(|| {
            let has_capitals = host.bytes().any(|byte| byte.is_ascii_uppercase());
            has_capitals.then(|| self.by_name.get(&host.to_ascii_lowercase()))?
        })
    }
}

impl TryFrom<Vec<Domain>> for Domains {
    type Error = String;

    fn try_from(domains: Vec<Domain>) -> Result<Self, String> {
        let mut found = Self::default();
        for domain in domains.into_iter().map(Arc::new) {
            for name in domain.aliases.iter().map(|alias| &alias.host).chain([&domain.name]) {
                if found.by_name.insert(name.clone(), domain.clone()).is_some() {
                    return Err(format!(
                        "{name:?} is named twice among the domains and their aliases; remove one"
                    ));
                }
            }
            found.all.push(domain);
        }
        Ok(found)
    }
}

fn domain_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    match HostPort::deserialize(deserializer)? {
        HostPort { host, port: None } => Ok(host.trim_end_matches('.').to_owned()),
        HostPort { host, .. } => {
            Err(de::Error::custom(format!("a domain has no port; write {host:?}")))
        }
    }
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<NodeName>, D::Error> {
    struct Names;
    impl<'de> Visitor<'de> for Names {
        type Value = Vec<NodeName>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a node's name or a list of names")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            Ok(vec![text.parse().map_err(E::custom)?])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Self::Value, A::Error> {
            Deserialize::deserialize(de::value::SeqAccessDeserializer::new(names))
        }
    }
    deserializer.deserialize_any(Names)
}
