//! Tells when the address that a phone gives for itself cannot be used to reach it.

use std::net::IpAddr;

use crate::net::{Flow, Scope, Transport};
use crate::secret::quick_hash;
use crate::sip::{Host, Uri, Via};

/// What a request's top Via shows of its direct sender.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sender {
    /// The request came from somewhere other than its Via says.
    translated: bool,
    /// Where the Via says; `None` for a name.
    claimed: Option<IpAddr>,
    name: u64,
}

impl Sender {
    pub fn of(via: &Via<'_>, source: &Flow) -> Self {
        // Connections, and UDP clients that do not ask for rport, may send from any port.
        let symmetric = source.transport == Transport::Udp && via.rport.is_some();
        let translated = via.host.ip().is_some_and(|ip| ip != source.remote.ip())
            || symmetric && via.port.unwrap_or(5060) != source.remote.port();
        Self {
            translated,
            claimed: via.host.ip(),
            name: if translated { name_hash(via.host) } else { 0 },
        }
    }

    /// Whether it can be reached at `contact` only over `source`.
    pub fn is_hidden(&self, source: &Flow, contact: &Uri<'_>) -> bool {
        // A phone behind a NAT may still name some other, public, place to ring.
        let elsewhere = || match contact.host {
            Host::Ip(ip) => Some(ip) != self.claimed && ip != source.remote.ip() && !is_inside(ip),
            name => name_hash(name) != self.name,
        };
        source.transport.is_websocket()
            || is_unreachable(contact, source)
            || self.translated && !elsewhere()
    }
}

fn name_hash(host: Host<'_>) -> u64 {
    match host {
        Host::Name(name) => quick_hash(name.to_ascii_lowercase()),
        Host::Ip(_) => 0,
    }
}

/// Whether `contact` is an address that means nothing on this side of `flow`.
pub fn is_unreachable(contact: &Uri<'_>, flow: &Flow) -> bool {
    match contact.host {
        Host::Ip(ip) => is_inside(ip) && Scope::of(ip) != Scope::of(flow.remote.ip()),
        Host::Name(name) => {
            name.rsplit('.').next().is_some_and(|top| top.eq_ignore_ascii_case("invalid"))
        }
    }
}

/// Whether a Via shows a NAT so plainly that responses go to the source port even without rport.
pub fn needs_rport(via: &Via<'_>, source: &Flow) -> bool {
    via.host.ip().is_some_and(|ip| is_inside(ip) && ip != source.remote.ip())
}

fn is_inside(address: IpAddr) -> bool {
    Scope::of(address) != Scope::Public
}
