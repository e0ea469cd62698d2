//! `[sip]`, `[registrar]`, `[nat]`, `[emergency]` and `[limits]`.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::Deserialize;

use crate::net::Transport;
use crate::sip::Uri;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SipSettings {
    pub listen: Vec<Listener>,
    /// What listeners without an `advertise` of their own write in Via and Record-Route.
    pub advertise: Option<HostPort>,
    pub record_route: RecordRoute,
    /// Timer C: how long a branch may ring.
    pub ring_timeout: u32,
    /// How long a contact may ring while one with a lower q waits.
    pub serial_timeout: u32,
    /// How long a silent address is waited for when there is another.
    pub failover_ms: u32,
    /// How long an address that failed is tried last.
    pub remember_dead: u32,
}

impl Default for SipSettings {
    fn default() -> Self {
        let listen = ["udp://127.0.0.1:5060", "tcp://127.0.0.1:5060"];
        Self {
            listen: listen.iter().filter_map(|text| text.parse().ok()).collect(),
            advertise: None,
            record_route: RecordRoute::Address,
            ring_timeout: 181,
            serial_timeout: 30,
            failover_ms: 2000,
            remember_dead: 30,
        }
    }
}

/// What a Record-Route names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RecordRoute {
    Address,
    /// The call's domain, so that phones find a backup through SRV.
    Domain,
}

/// `udp://0.0.0.0:5060`, with options such as `?advertise=203.0.113.5:5060` or `?anycast`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
    pub advertise: Option<HostPort>,
    /// Other members listen on this address too.
    pub anycast: bool,
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |what: &str| format!("{text:?} {what}; write it like \"udp://127.0.0.1:5060\"");
        let (scheme, rest) = text.split_once("://").ok_or_else(|| wrong("has no transport"))?;
        let transport = Transport::parse(scheme.as_bytes())
            .ok_or_else(|| wrong("is not udp, tcp, tls, ws or wss"))?;
        let (address, options) = rest.split_once('?').unwrap_or((rest, ""));
        let address = address
            .parse()
            .or_else(|_| format!("{address}:{}", transport.default_port()).parse())
            .ok()
            .filter(|address: &SocketAddr| address.port() != 0)
            .ok_or_else(|| {
                wrong("needs an IP address (IPv6 in brackets) and a port from 1 to 65535")
            })?;
        let mut listener = Self { transport, address, advertise: None, anycast: false };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("advertise", value)) => {
                    listener.advertise = Some(value.to_owned().try_into()?)
                }
                None if option == "anycast" => listener.anycast = true,
                _ => {
                    return Err(format!(
                        "{text:?} has the unknown option {option:?}; use advertise=HOST or anycast"
                    ));
                }
            }
        }
        Ok(listener)
    }
}

impl TryFrom<String> for Listener {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.name(), self.address)
    }
}

/// A name or an address, and perhaps a port.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort {
    /// In lower case; IPv6 in brackets.
    pub host: String,
    pub port: Option<u16>,
}

impl TryFrom<String> for HostPort {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bare_ipv6 = text.parse::<std::net::Ipv6Addr>().is_ok();
        let uri = if bare_ipv6 { format!("sip:[{text}]") } else { format!("sip:{text}") };
        Uri::parse(uri.as_bytes())
            .filter(|_| !text.contains(['@', ';', '?']))
            .map(|uri| Self { host: uri.host.to_string().to_ascii_lowercase(), port: uri.port })
            .ok_or_else(|| format!("{text:?} is not a host; write it like \"sip.example.org\" or \"203.0.113.5:5060\""))
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RegistrarSettings {
    pub min_expires: u32,
    pub max_expires: u32,
    pub default_expires: u32,
    /// For each user. A new contact past it evicts the one refreshed longest ago.
    pub max_contacts: u32,
}

impl Default for RegistrarSettings {
    fn default() -> Self {
        Self { min_expires: 60, max_expires: 3600, default_expires: 3600, max_contacts: 10 }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NatSettings {
    /// Time between keep-alives to a phone behind a NAT; 0 sends none.
    pub keepalive: u32,
    /// Unanswered keep-alives in a row that end a flow which used to answer; 0 never does.
    pub keepalive_misses: u8,
}

impl Default for NatSettings {
    fn default() -> Self {
        Self { keepalive: 25, keepalive_misses: 4 }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub message_bytes: usize,
    pub headers: usize,
    pub vias: usize,
    /// Branches of one request, retries at other addresses included.
    pub forks: usize,
    pub transactions: usize,
    /// For each source, of requests that nobody vouches for; 0 lifts the limit.
    pub requests_per_second: u32,
    pub request_burst: u32,
    pub connections: usize,
    pub connections_per_source: usize,
    /// The time to finish a message on a stream, or a handshake.
    pub message_timeout: u32,
    /// A connection that carries nothing for this long, and for `registrar.max_expires`, is closed.
    pub idle_timeout: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: 65_535,
            headers: 256,
            vias: 72,
            forks: 60,
            transactions: 1_000_000,
            requests_per_second: 100,
            request_burst: 2_000,
            connections: 100_000,
            connections_per_source: 2_000,
            message_timeout: 10,
            idle_timeout: 7200,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EmergencySettings {
    /// Calls to these are never shed, like those to `urn:service:sos`.
    pub numbers: Vec<String>,
}

impl Default for EmergencySettings {
    fn default() -> Self {
        Self { numbers: vec!["112".into(), "911".into()] }
    }
}
