//! `[federation]` and `[[peer]]`.

use std::net::SocketAddr;

use serde::Deserialize;

use crate::node::NodeName;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FederationSettings {
    pub listen: Option<SocketAddr>,
}

/// A block with this node's own name is ignored, so that members can share one file.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: NodeName,
    pub address: String,
    pub fingerprint: Option<String>,
}
