//! The records that one domain should have.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use anyhow::{Result, bail};

use crate::config::{Domain, PeerKind, Service, Settings};
use crate::net::{DNS_SERVICES, DnsService, Transport};
use crate::node::NodeName;

/// The records list the backups already, so they need not change when a member fails.
const TTL: u32 = 3600;
const WEIGHT: u16 = 10;
const STEP: usize = 10;

/// Who is tried before whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Anycast,
    Primary,
    Backup,
}

pub struct Server {
    pub member: NodeName,
    pub role: Role,
    priority: usize,
    pub service: Service,
}

pub struct Zone {
    pub domain: String,
    servers: Vec<Server>,
}

impl Zone {
    pub fn of(domain: &Domain, settings: &Settings) -> Result<Self> {
        let node = settings.node.name;
        let implied = (domain.primary.is_empty() && domain.is_primary(node)).then_some(&node);
        let primaries = domain.primary.iter().chain(implied).map(|name| (name, Role::Primary, 1));
        let backups = domain.backups.iter().zip(2..).map(|(name, at)| (name, Role::Backup, at));
        let mut servers: Vec<Server> = Vec::new();
        for (&member, role, rank) in primaries.chain(backups) {
            for service in services(member, settings)? {
                let (role, rank) = if service.anycast { (Role::Anycast, 0) } else { (role, rank) };
                // Members may share an address: an anycast one, or a distributor's.
                if servers.iter().all(|server| server.service != service) {
                    servers.push(Server { member, role, priority: rank * STEP, service });
                }
            }
        }
        servers.sort_by_key(|server| server.priority);
        Ok(Self { domain: domain.name.clone(), servers })
    }

    pub fn servers(&self, transport: Transport) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(move |server| server.service.transport == transport)
    }

    /// An SRV record cannot hold an address, so a server known only by one is given a name.
    pub fn target(&self, server: &Server) -> String {
        let label = server.member.as_str().to_ascii_lowercase().replace(['_', '.'], "-");
        match (server.service.ip(), server.role) {
            (None, _) => format!("{}.", server.service.host.trim_end_matches('.')),
            (Some(_), Role::Anycast) => format!("anycast.{}.", self.domain),
            (Some(_), _) => format!("sip-{}.{}.", label.trim_end_matches('-'), self.domain),
        }
    }
}

/// TLS first, as RFC 3263 section 4.1 recommends for what a domain publishes.
pub fn kinds() -> impl Iterator<Item = DnsService> {
    DNS_SERVICES.into_iter().rev()
}

/// A block's `sip` comes first even for this node, since a distributor may stand before it.
fn services(member: NodeName, settings: &Settings) -> Result<Vec<Service>> {
    let is_own = member == settings.node.name;
    let found = match settings.peers.iter().find(|peer| peer.name == member) {
        Some(peer) if !peer.sip.is_empty() => peer.sip.clone(),
        _ if is_own => settings.sip.services(),
        Some(peer) if peer.kind == PeerKind::Registrar => {
            let address = peer.dial_address().map(|address| format!("udp://{address}"));
            address.and_then(|text| text.try_into().ok()).into_iter().collect()
        }
        Some(_) => Vec::new(),
        // It has no access, so no phone should be sent there.
        None => return Ok(Vec::new()),
    };
    match (found.is_empty(), is_own) {
        (false, _) => Ok(found),
        (true, true) => bail!(
            "no udp, tcp or tls listener knows its address; under [sip] add advertise = \"HOST\""
        ),
        (true, false) => bail!(
            "the SIP addresses of {member} are not known; to its [[peer]] add sip = [\"udp://HOST:5060\"]"
        ),
    }
}

/// Zone-file lines, with every name in full.
impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let domain = &self.domain;
        let offered = || kinds().filter(|kind| self.servers(kind.0).next().is_some());
        for ((_, service, prefix), order) in offered().zip((STEP..).step_by(STEP)) {
            writeln!(
                f,
                "{domain}. {TTL} IN NAPTR {order} 0 \"s\" \"{service}\" \"\" {prefix}.{domain}."
            )?;
        }
        for (transport, _, prefix) in offered() {
            let record = |it: &Server| (it.priority, self.target(it), it.service.port);
            let records: BTreeSet<_> = self.servers(transport).map(record).collect();
            for (priority, target, port) in records {
                writeln!(f, "{prefix}.{domain}. {TTL} IN SRV {priority} {WEIGHT} {port} {target}")?;
            }
        }
        let address = |server: &Server| Some((self.target(server), server.service.ip()?));
        for (name, ip) in self.servers.iter().filter_map(address).collect::<BTreeSet<_>>() {
            let kind = if matches!(ip, IpAddr::V4(_)) { "A" } else { "AAAA" };
            writeln!(f, "{name} {TTL} IN {kind} {ip}")?;
        }
        Ok(())
    }
}
