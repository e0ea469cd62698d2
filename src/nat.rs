//! Tells when the address that a phone gives for itself cannot be used to reach it.

use std::net::IpAddr;

use crate::net::{Flow, Scope, Transport};
use crate::sip::{Host, Uri, Via};

/// Whether the direct sender of a request can be reached at `contact` only over `source`.
pub fn hides(via: &Via<'_>, source: &Flow, contact: &Uri<'_>) -> bool {
    if source.transport.is_websocket() || is_unreachable(contact, source) {
        return true;
    }
    // A phone behind a NAT may still name some other, public, place to ring.
    let elsewhere = contact.host != via.host
        && contact
            .host
            .ip()
            .is_none_or(|ip| ip != source.remote.ip() && Scope::of(ip) == Scope::Public);
    is_translated(via, source) && !elsewhere
}

/// Whether a request came from somewhere other than its Via says.
pub fn is_translated(via: &Via<'_>, source: &Flow) -> bool {
    // Connections, and UDP clients that do not ask for rport, may send from any port.
    let symmetric = source.transport == Transport::Udp && via.params.has("rport");
    via.host.ip().is_some_and(|ip| ip != source.remote.ip())
        || symmetric && via.port.unwrap_or(5060) != source.remote.port()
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
