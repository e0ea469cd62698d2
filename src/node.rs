//! The name of a server in a federation.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use parking_lot::RwLock;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Names also arrive from peers, in versions, and an interned one is never freed.
const MOST_NAMES: usize = 16_384;

static NAMES: RwLock<BTreeMap<&'static str, NodeName>> = RwLock::new(BTreeMap::new());

/// A node's name. Every binding holds two, so it is interned and one word wide.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(&'static &'static str);

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum BadNodeName {
    #[error("a node's name is 1 to 63 letters, digits, '-', '_' or '.'")]
    Syntax,
    #[error("too many different node names")]
    TooMany,
}

impl NodeName {
    pub fn as_str(self) -> &'static str {
        self.0
    }
}

impl FromStr for NodeName {
    type Err = BadNodeName;

    fn from_str(text: &str) -> Result<Self, BadNodeName> {
        if let Some(name) = NAMES.read().get(text) {
            return Ok(*name);
        }
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=63).contains(&text.len()) || !text.bytes().all(allowed) {
            return Err(BadNodeName::Syntax);
        }
        let mut names = NAMES.write();
        if names.len() >= MOST_NAMES {
            return Err(BadNodeName::TooMany);
        }
        let text: &'static str = String::leak(text.to_owned());
        Ok(*names.entry(text).or_insert_with(|| Self(Box::leak(Box::new(text)))))
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0)
    }
}

impl fmt::Debug for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0)
    }
}

impl Serialize for NodeName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0)
    }
}

impl<'de> Deserialize<'de> for NodeName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
