//! `[tls]`, `[dns]` and `[media]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsSettings {
    /// Chosen by SNI; the first is the default.
    pub certificates: Vec<CertificateFiles>,
    /// Authorities to trust in place of the system's.
    pub ca: Option<PathBuf>,
    pub client_certificates: ClientCertificates,
    /// Lets a server that we dial prove its name with a wildcard, which RFC 5922 forbids.
    pub wildcards: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertificateFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientCertificates {
    #[default]
    Off,
    Optional,
    Required,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DnsSettings {
    /// In place of the system's resolvers.
    pub servers: Vec<SocketAddr>,
    pub timeout_ms: u32,
}

impl Default for DnsSettings {
    fn default() -> Self {
        Self { servers: Vec::new(), timeout_ms: 4000 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MediaSettings {
    /// The ng control address of each instance.
    pub rtpengine: Vec<SocketAddr>,
    pub relay: RelayMedia,
}

/// Which calls go through rtpengine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RelayMedia {
    /// Those with an end behind a NAT.
    #[default]
    Nat,
    Always,
}
