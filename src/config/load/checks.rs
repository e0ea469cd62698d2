//! Ranges, and the rules that span several keys.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::SocketAddr;

use super::fault::Fault;
use crate::config::{ClientCertificates, Listener, RecordRoute, Settings};
use crate::net::Transport;

type Checked = Result<(), Fault>;

pub fn check(settings: &Settings) -> Checked {
    [ranges, expiry, listeners, tls, store, domains, peers, trunks]
        .iter()
        .try_for_each(|check| check(settings))
}

impl Settings {
    /// What is allowed but is seldom meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.domains.iter().next().is_none() {
            warnings.push("no [[domain]] is configured, so no phone can register".to_owned());
        }
        // Not an error: a reload that takes a peer's block out must end its access.
        for domain in self.domains.iter() {
            let unknown = |name: &_| self.peers.iter().all(|peer| peer.name != *name);
            warnings.extend(domain.others(self.node.name).filter(unknown).map(|name| {
                format!(
                    "the domain {} names {name}, which has no [[peer]] block; \
                     run `tandem peer card` there and add what it prints",
                    domain.name
                )
            }));
        }
        warnings.extend(self.nameless_tls());
        warnings.extend(self.unrouted_emergency_numbers());
        warnings
    }

    /// Whoever follows a Record-Route over TLS checks the certificate against its host.
    fn nameless_tls(&self) -> impl Iterator<Item = String> {
        let sip = &self.sip;
        let by_address = sip.advertise.is_none() && sip.record_route == RecordRoute::Address;
        let nameless = move |listener: &&Listener| {
            by_address && listener.transport == Transport::Tls && listener.advertise.is_none()
        };
        sip.listen.iter().filter(nameless).map(|listener| {
            format!(
                "{listener} writes its address in Record-Route, and other servers will refuse a \
                 certificate that lacks it; add ?advertise=NAME, or set sip.record_route = \"domain\""
            )
        })
    }

    fn unrouted_emergency_numbers(&self) -> impl Iterator<Item = String> {
        // Any other script may rewrite the number, or choose the trunk itself.
        let built_in = self.routing.script.is_none();
        let calls_out = built_in && self.trunks.iter().any(|trunk| !trunk.gateways.is_empty());
        let unrouted = move |number: &&String| {
            calls_out && !self.routes.iter().any(|route| number.starts_with(&route.prefix))
        };
        self.emergency.numbers.iter().filter(unrouted).map(|number| {
            format!(
                "no [[route]] matches the emergency number {number:?}; \
                 add one, or list your own country's in emergency.numbers"
            )
        })
    }
}

fn require(holds: bool, key: impl Into<String>, problem: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(Fault::new(key, problem)) }
}

/// The position of the first item that equals an earlier one.
fn repeated<T: Hash + Eq>(mut items: impl Iterator<Item = T>) -> Option<usize> {
    let mut seen = HashSet::new();
    items.position(|item| !seen.insert(item))
}

fn ranges(settings: &Settings) -> Checked {
    const DAY: usize = 86_400;
    const MANY: usize = 1_000_000_000;
    macro_rules! within {
        ($($section:ident.$key:ident: $range:expr,)*) => {$(
            let (key, range) = (concat!(stringify!($section), ".", stringify!($key)), $range);
            let problem = format!("write a number from {} to {}", range.start(), range.end());
            require(range.contains(&(settings.$section.$key as usize)), key, problem)?;
        )*};
    }
    within! {
        node.drain_timeout: 0..=DAY,
        node.drain_linger: 0..=DAY,
        node.catch_up_timeout: 0..=DAY,
        sip.ring_timeout: 1..=DAY,
        sip.serial_timeout: 1..=DAY,
        sip.failover_ms: 100..=32_000,
        sip.remember_dead: 0..=DAY,
        dns.timeout_ms: 10..=32_000,
        registrar.min_expires: 1..=3600,
        registrar.max_expires: 1..=365 * DAY,
        registrar.max_contacts: 1..=1000,
        auth.nonce_lifetime: 1..=DAY,
        auth.pair_pool: 1..=64,
        auth.pair_threshold: 1..=64,
        auth.pair_lifetime: 1..=DAY,
        auth.backup_max_users: 1..=MANY,
        guard.ban_after_failures: 1..=100,
        guard.ban_after_logins: 1..=1000,
        guard.ban_time: 1..=7 * DAY,
        nat.keepalive: 0..=DAY,
        calls.retention_days: 0..=36_500,
        calls.recent: 1..=1_000_000,
        calls.max_open: 1..=MANY,
        calls.max_duration: 1..=365 * DAY,
        calls.max_unsaved: 1..=MANY,
        routing.max_instructions: 1000..=MANY,
        routing.max_memory_mb: 1..=65_536,
        limits.message_bytes: 1300..=16 << 20,
        limits.headers: 16..=10_000,
        limits.vias: 1..=1000,
        limits.forks: 1..=1000,
        limits.transactions: 1..=MANY,
        limits.connections: 1..=MANY,
        limits.connections_per_source: 1..=MANY,
        limits.request_burst: 4..=MANY,
        limits.message_timeout: 1..=DAY,
        limits.idle_timeout: 1..=365 * DAY,
    }
    let lingers = settings.node.drain_linger <= settings.node.drain_timeout;
    require(lingers, "node.drain_linger", "it is above drain_timeout; lower it, or raise that")?;
    let workers = settings.node.workers.map_or(1, usize::from);
    require(workers <= 256, "node.workers", "write a number from 1 to 256")?;
    let named = !settings.node.data_dir.as_os_str().is_empty();
    require(named, "node.data_dir", "it is empty; name a folder, like \"data\"")
}

fn expiry(settings: &Settings) -> Checked {
    let times = &settings.registrar;
    let (least, most) = (times.min_expires, times.max_expires);
    let problem = format!("it is below min_expires, {least}; raise it, or lower min_expires");
    require(least <= most, "registrar.max_expires", problem)?;
    let problem = format!("write a number from min_expires to max_expires, {least} to {most}");
    require((least..=most).contains(&times.default_expires), "registrar.default_expires", problem)
}

fn listeners(settings: &Settings) -> Checked {
    let sip = &settings.sip.listen;
    require(!sip.is_empty(), "sip.listen", "it is empty; add one like \"udp://0.0.0.0:5060\"")?;
    let mut sockets: Vec<(String, bool, SocketAddr)> = Vec::new();
    sockets.extend(sip.iter().enumerate().map(|(index, listener)| {
        (format!("sip.listen.{index}"), listener.transport == Transport::Udp, listener.address)
    }));
    sockets.push(("http.listen".into(), false, settings.http.listen));
    sockets.extend(settings.federation.listen.map(|at| ("federation.listen".into(), false, at)));
    for (index, (key, is_udp, address)) in sockets.iter().enumerate() {
        require(address.port() != 0, key, "write a port from 1 to 65535")?;
        for (_, _, earlier) in sockets[..index].iter().filter(|other| other.1 == *is_udp) {
            let problem = format!("{address} is taken by the listener on {earlier}; change a port");
            require(!overlap(*address, *earlier), key, problem)?;
        }
    }
    Ok(())
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    one == other || wildcard && one.port() == other.port() && one.is_ipv4() == other.is_ipv4()
}

fn tls(settings: &Settings) -> Checked {
    let secure = settings.sip.listen.iter().position(|listener| listener.transport.is_secure());
    if let Some(index) = secure {
        require(
            !settings.tls.certificates.is_empty(),
            format!("sip.listen.{index}"),
            "tls and wss need a certificate; under [tls] add \
             certificates = [{ certificate = \"chain.pem\", key = \"key.pem\" }]",
        )?;
    }
    let asks = settings.tls.client_certificates != ClientCertificates::Off;
    settings.trunks.iter().enumerate().try_for_each(|(index, trunk)| {
        require(
            asks || trunk.trust_certificates.is_empty() || !trunk.gateways.is_empty(),
            format!("trunk.{index}.trust_certificates"),
            "no client is asked for one; under [tls] add client_certificates = \"optional\"",
        )
    })
}

fn store(settings: &Settings) -> Checked {
    let schemes = ["postgres://", "postgresql://", "sqlite://"];
    let url = settings.store.url.as_ref();
    require(
        url.is_none_or(|url| schemes.iter().any(|scheme| url.0.starts_with(scheme))),
        "store.url",
        "write it like \"postgres://user:password@host/database\", or leave it out for SQLite",
    )
}

fn domains(settings: &Settings) -> Checked {
    let node = settings.node.name;
    for (index, domain) in settings.domains.iter().enumerate() {
        let key = |name: &str| format!("domain.{index}.{name}");
        let members = || domain.primary.iter().chain(&domain.backups);
        let problem = "a node is named twice among primary and backups; remove one";
        require(repeated(members()).is_none(), key("backups"), problem)?;
        if domain.primary.is_empty() {
            let problem = format!("this node, {node}, is a backup; add primary = \"NAME\"");
            require(!domain.backups.contains(&node), key("backups"), problem)?;
        } else {
            let problem = format!(
                "this node, {node}, is neither primary nor backup of {}; \
                 add it, or correct node.name",
                domain.name
            );
            require(members().any(|&member| member == node), key("primary"), problem)?;
        }
    }
    Ok(())
}

fn peers(settings: &Settings) -> Checked {
    if let Some(index) = repeated(settings.peers.iter().map(|peer| peer.name)) {
        return Err(Fault::new(format!("peer.{index}.name"), "two peers have it; keep one"));
    }
    settings.peer_fault().map_or(Ok(()), |(key, problem)| Err(Fault::new(key, problem)))
}

fn trunks(settings: &Settings) -> Checked {
    let names: Vec<&str> = settings.trunks.iter().map(|trunk| trunk.name.as_str()).collect();
    if let Some(index) = repeated(names.iter()) {
        return Err(Fault::new(format!("trunk.{index}.name"), "two trunks have it; rename one"));
    }
    if let Some(index) = repeated(settings.routes.iter().map(|route| &route.prefix)) {
        let problem = "two routes have it; keep one, and give its trunk several gateways";
        return Err(Fault::new(format!("route.{index}.prefix"), problem));
    }
    for (index, route) in settings.routes.iter().enumerate() {
        let (key, name) = (format!("route.{index}.trunk"), &route.trunk);
        let Some(trunk) = settings.trunks.iter().find(|trunk| trunk.name == *name) else {
            let problem =
                format!("no [[trunk]] is named {name:?}; add it, or use one of {names:?}");
            return Err(Fault::new(key, problem));
        };
        let problem = format!("the trunk {name:?} has no gateways to send to; add one");
        require(!trunk.gateways.is_empty(), key, problem)?;
    }
    Ok(())
}
