//! How DNS names the transports (RFC 3263 section 4.1).

use super::Transport;

/// A transport, its NAPTR service and its SRV prefix.
pub type DnsService = (Transport, &'static str, &'static str);

/// In the order that we try them when a domain has no NAPTR records.
pub const DNS_SERVICES: [DnsService; 3] = [
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
];
