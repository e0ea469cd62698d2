//! The configuration: what each key means, and its default.

mod auth;
mod calls;
mod domain;
mod federation;
mod load;
mod routing;
mod server;
mod sip;
mod store;
mod transport;

use serde::Deserialize;

pub use auth::*;
pub use calls::*;
pub use domain::*;
pub use federation::*;
pub use routing::*;
pub use server::*;
pub use sip::*;
pub use store::*;
pub use transport::*;

/// Times are in seconds unless a key ends in `_ms`. Paths are relative to the file.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub node: NodeSettings,
    pub sip: SipSettings,
    pub tls: TlsSettings,
    pub dns: DnsSettings,
    pub http: HttpSettings,
    pub log: LogSettings,
    pub store: StoreSettings,
    pub registrar: RegistrarSettings,
    pub auth: AuthSettings,
    pub guard: GuardSettings,
    pub limits: Limits,
    pub emergency: EmergencySettings,
    pub routing: RoutingSettings,
    pub nat: NatSettings,
    pub media: MediaSettings,
    pub calls: CallSettings,
    pub trace: TraceSettings,
    pub federation: FederationSettings,
    #[serde(rename = "domain")]
    pub domains: Domains,
    #[serde(rename = "peer")]
    pub peers: Vec<Peer>,
    #[serde(rename = "trunk")]
    pub trunks: Vec<Trunk>,
    #[serde(rename = "route")]
    pub routes: Vec<PrefixRoute>,
}
