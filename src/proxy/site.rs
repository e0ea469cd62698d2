//! This server's own names, addresses and keys, as one configuration gives them.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::config::{Domain, HostPort, Listener, Settings};
use crate::members::{DomainKey, KeyId};
use crate::net::{Destination, Flow, Scope, Transport};
use crate::secret::Secret;
use crate::sip::{Host, Scheme, Uri, text};

/// The local address from which the machine would reach a remote one.
pub type SourceAddress = fn(IpAddr) -> Option<IpAddr>;

pub struct Site {
    pub settings: Arc<Settings>,
    /// Signs what only this node verifies.
    pub(super) secret: Secret,
    /// Our key for a domain, under the id of each member's key for it.
    keys: HashMap<KeyId, DomainKey, foldhash::fast::FixedState>,
    own_keys: HashMap<String, DomainKey, foldhash::fast::FixedState>,
    /// Domains whose name, or an alias, is an IP address.
    numeric: Vec<(IpAddr, Arc<Domain>)>,
    source_address: SourceAddress,
}

impl Site {
    pub fn new(settings: Arc<Settings>, secret: &Secret, source_address: SourceAddress) -> Self {
        let node = settings.node.name;
        let (mut keys, mut own_keys, mut numeric) =
            (HashMap::default(), HashMap::default(), Vec::new());
        for domain in settings.domains.iter() {
            let key = DomainKey::new(secret, &settings, domain);
            keys.extend(
                domain
                    .others(node)
                    .chain([node])
                    .map(|member| (KeyId::new(member, &domain.name), key.clone())),
            );
            own_keys.insert(domain.name.clone(), key);
            let names = domain.aliases.iter().map(|alias| &alias.host).chain([&domain.name]);
            numeric
                .extend(names.filter_map(|name| {
                    Some((Host::parse(name.as_bytes())?.ip()?, domain.clone()))
                }));
        }
        Self {
            secret: secret.derive(&["proxy"]),
            settings,
            keys,
            own_keys,
            numeric,
            source_address,
        }
    }

    /// A tag that only this node can make.
    pub fn tag(&self, parts: &[&[u8]]) -> u64 {
        self.secret.tag(parts)
    }

    pub(super) fn key(&self, id: KeyId) -> Option<&DomainKey> {
        self.keys.get(&id)
    }

    pub(super) fn key_of(&self, domain: &str) -> Option<&DomainKey> {
        self.own_keys.get(domain)
    }

    /// The domain that `uri` is in. The server's own addresses stand for its first domain.
    pub(super) fn domain_of(&self, uri: &Uri<'_>, ingress: &Flow) -> Option<&Arc<Domain>> {
        let first =
            || self.settings.domains.iter().next().filter(|_| self.is_own_address(uri, ingress));
        self.named_domain(uri).or_else(first)
    }

    /// The domain that `uri` is in by its name or an alias.
    pub(super) fn named_domain(&self, uri: &Uri<'_>) -> Option<&Arc<Domain>> {
        match uri.host {
            Host::Name(name) => self.settings.domains.get(name),
            Host::Ip(ip) => {
                let named = self.numeric.iter().find(|(address, _)| *address == ip);
                named.filter(|_| self.has_port(uri.port)).map(|(_, domain)| domain)
            }
        }
    }

    /// Whether sending to `uri` would come back here, or to a member that stands in for us.
    pub(super) fn is_us(&self, uri: &Uri<'_>, ingress: &Flow) -> bool {
        self.is_own_address(uri, ingress)
            || self.has_port(uri.port) && self.domain_of(uri, ingress).is_some()
    }

    fn is_own_address(&self, uri: &Uri<'_>, ingress: &Flow) -> bool {
        uri.is_sip() && self.listens_at(uri.host, uri.port, uri.scheme == Scheme::Sips, ingress)
    }

    pub(super) fn listens_at(
        &self,
        host: Host<'_>,
        port: Option<u16>,
        secure: bool,
        ingress: &Flow,
    ) -> bool {
        self.settings.sip.listen.iter().any(|listener| {
            let usual = if secure || listener.transport == Transport::Tls { 5061 } else { 5060 };
            let bound = match listener.address.ip() {
                any if any.is_unspecified() => ingress.local.ip(),
                ip => ip,
            };
            let advertised = self.advertised(listener).is_some_and(|public| {
                let public_port = public.port.unwrap_or(listener.address.port());
                port.is_none_or(|port| port == public_port)
                    && Host::parse(public.host.as_bytes()) == Some(host)
            });
            advertised
                || host == Host::Ip(bound) && port.unwrap_or(usual) == listener.address.port()
        })
    }

    fn has_port(&self, port: Option<u16>) -> bool {
        port.is_none_or(|port| {
            self.settings.sip.listen.iter().any(|listener| {
                listener.address.port() == port
                    || self.advertised(listener).is_some_and(|public| public.port == Some(port))
            })
        })
    }

    fn advertised<'a>(&'a self, listener: &'a Listener) -> Option<&'a HostPort> {
        let same_family = |public: &&HostPort| match Host::parse(public.host.as_bytes()) {
            Some(Host::Ip(ip)) => ip.is_ipv4() == listener.address.is_ipv4(),
            _ => true,
        };
        let shared = || {
            self.settings.sip.advertise.as_ref().filter(|_| !listener.anycast).filter(same_family)
        };
        listener.advertise.as_ref().or_else(shared)
    }

    /// The listener that `flow` belongs to, if it is one of ours.
    fn listener(&self, flow: &Flow) -> Option<&Listener> {
        let candidates = || {
            self.listeners(flow.transport, flow.local)
                .filter(|ours| ours.address.port() == flow.local.port())
        };
        candidates()
            .find(|ours| ours.address.ip() == flow.local.ip())
            .or_else(|| candidates().find(|ours| ours.address.ip().is_unspecified()))
    }

    fn listeners(&self, transport: Transport, like: SocketAddr) -> impl Iterator<Item = &Listener> {
        let all = self.settings.sip.listen.iter();
        all.filter(move |ours| {
            ours.transport == transport && ours.address.is_ipv4() == like.is_ipv4()
        })
    }

    /// How far inside `address` lies. What we send to this machine passes its firewall, so any port
    /// of it that we do not listen on counts as loopback.
    pub(super) fn scope_of(&self, address: SocketAddr) -> Scope {
        let (ip, scope) = (address.ip(), Scope::of(address.ip()));
        let elsewhere = scope >= Scope::Loopback
            || self.has_port(Some(address.port()))
            || (self.source_address)(ip) != Some(ip);
        if elsewhere { scope } else { Scope::Loopback }
    }

    pub(super) fn has_flow(&self, flow: &Flow) -> bool {
        self.listener(flow).is_some()
    }

    pub(super) fn is_anycast(&self, flow: &Flow) -> bool {
        self.listener(flow).is_some_and(|listener| listener.anycast)
    }

    /// The flow on which to reach `to`: from the listener that `ingress` came to, if that suits.
    pub(super) fn flow_to(&self, to: Destination, ingress: Option<&Flow>) -> Option<Flow> {
        let mut listeners = self.listeners(to.transport, to.address);
        let mut listener = listeners.next()?;
        let routed = || (self.source_address)(to.address.ip());
        if listeners.next().is_some() {
            let routed = routed();
            let fitness = |ours: &&Listener| {
                let ip = ours.address.ip();
                let can_reach = !ip.is_loopback() || to.address.ip().is_loopback();
                let came_here = ingress.is_some_and(|flow| flow.local == ours.address);
                let on_route = ip.is_unspecified() || Some(ip) == routed;
                std::cmp::Reverse((
                    can_reach,
                    ours.anycast && came_here,
                    on_route,
                    came_here,
                    !ours.anycast,
                ))
            };
            listener = self.listeners(to.transport, to.address).min_by_key(fitness)?;
        }
        let ip = match listener.address.ip() {
            any if any.is_unspecified() => routed()?,
            ip => ip,
        };
        Some(Flow {
            transport: to.transport,
            local: (ip, listener.address.port()).into(),
            remote: to.address,
        })
    }

    /// The nearest that this node has to a flow that another one made: only UDP can be taken over.
    #[cold]
    pub(super) fn adopt(&self, flow: Flow, ingress: &Flow) -> Option<Flow> {
        if self.is_anycast(&flow) {
            return Some(flow);
        }
        let to = Destination { transport: flow.transport, address: flow.remote };
        self.flow_to(to, Some(ingress)).filter(|_| flow.transport == Transport::Udp)
    }

    /// The flow from this node's own address, for one from an anycast address.
    #[cold]
    pub(super) fn unicast(&self, flow: &Flow) -> Option<Flow> {
        let own = self.listeners(flow.transport, flow.local).find(|ours| !ours.anycast)?;
        let ip = Some(own.address.ip()).filter(|ip| !ip.is_unspecified());
        let ip = ip.or_else(|| (self.source_address)(flow.remote.ip()))?;
        Some(Flow { local: (ip, own.address.port()).into(), ..*flow })
    }

    /// Appends the host and port by which the far end of `flow` knows us.
    pub fn write_address(&self, flow: &Flow, out: &mut Vec<u8>) {
        if flow.peer().is_some() {
            return out.extend(
                [self.settings.node.name.as_str().trim_start_matches(['-', '.']), ".peer.invalid"]
                    .concat()
                    .bytes(),
            );
        }
        let public = self.listener(flow).and_then(|listener| self.advertised(listener));
        match public {
            Some(public) => out.extend_from_slice(public.host.as_bytes()),
            None => Host::Ip(flow.local.ip()).write(out),
        }
        out.push(b':');
        text::push_number(out, public.and_then(|public| public.port).unwrap_or(flow.local.port()));
    }
}
