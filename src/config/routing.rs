//! `[routing]`, `[[trunk]]` and `[[route]]`.

use std::path::PathBuf;

use serde::Deserialize;

use super::Networks;
use crate::sip::Uri;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RoutingSettings {
    /// In place of the built-in script.
    pub script: Option<PathBuf>,
    /// Lua instructions for one call of one function.
    pub max_instructions: u32,
    /// For each worker's copy of the script.
    pub max_memory_mb: u32,
}

impl Default for RoutingSettings {
    fn default() -> Self {
        Self { script: None, max_instructions: 1_000_000, max_memory_mb: 64 }
    }
}

/// A group of gateways: a carrier, a PBX, or servers to distribute over.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trunk {
    pub name: String,
    #[serde(default)]
    pub gateways: Vec<Gateway>,
    /// Requests from these networks come from this trunk.
    #[serde(default)]
    pub trust_addresses: Networks,
    /// So do requests over TLS from the holder of a certificate for one of these names.
    #[serde(default)]
    pub trust_certificates: Vec<String>,
    /// Whether its requests may leave for other trunks and domains, as a PBX's do.
    #[serde(default)]
    pub may_call_out: bool,
    /// Time between OPTIONS to each gateway; 0 sends none.
    #[serde(default = "usual_probe_interval")]
    pub probe_interval: u32,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    pub uri: SipUri,
    /// The lowest is tried first.
    #[serde(default)]
    pub priority: u16,
    /// Its share among those of the same priority.
    #[serde(default = "usual_weight")]
    pub weight: std::num::NonZeroU16,
}

/// Sends the numbers that start with `prefix` to a trunk. The longest prefix wins.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PrefixRoute {
    pub prefix: String,
    pub trunk: String,
    /// Characters to take off the front of the number.
    #[serde(default)]
    pub strip: usize,
    /// What to put in their place.
    #[serde(default)]
    pub prepend: String,
}

/// A valid `sip:` or `sips:` URI.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct SipUri(String);

impl SipUri {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for SipUri {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match Uri::parse(text.as_bytes()) {
            Some(uri) if uri.is_sip() && uri.user.is_none() && uri.headers.is_empty() => {
                Ok(Self(text))
            }
            _ => Err(format!(
                "{text:?} is not a server's SIP URI; write it like \"sip:gw.example.org;transport=tcp\""
            )),
        }
    }
}

fn usual_probe_interval() -> u32 {
    10
}

fn usual_weight() -> std::num::NonZeroU16 {
    std::num::NonZeroU16::MIN
}
