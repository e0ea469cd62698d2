//! Trunks: whose requests come from one, the order of its gateways, and probing them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::context::Context;
use super::target::{Attempt, Hop, Kind, Target, Watch, Way};
use super::token::Traits;
use super::{Request, Scene, Turn};
use crate::config::{Gateway, Trunk};
use crate::net::{Flow, Scope};
use crate::secret::stable_hash;
use crate::sip::{Message, Method, Name, text};

impl Scene<'_> {
    /// Also strips an identity that nobody trusted has asserted (RFC 3325 section 5).
    pub(super) fn identify_trunk(&self, request: &mut Request, identities: &[Arc<str>]) {
        let sent = |trunk: &&Trunk| {
            let certified = |name: &String| {
                identities.iter().any(|identity| identity.eq_ignore_ascii_case(name))
            };
            trunk.trust_addresses.contains(request.source.remote.ip())
                || trunk.trust_certificates.iter().any(certified)
        };
        match self
            .site
            .settings
            .trunks
            .iter()
            .find(sent)
            .filter(|_| request.source.peer().or(request.handed_over_by).is_none())
        {
            Some(trunk) => {
                (request.trunk, request.may_call_out) =
                    (Some(trunk.name.clone()), trunk.may_call_out)
            }
            None => strip_asserted_identity(&mut request.message),
        }
    }

    /// Whether a binding or a signed route would start something new at a carrier. Members write
    /// both, and another operator's must not place calls that we pay for.
    pub(super) fn is_lured_to_carrier(&self, request: &Request, kind: Kind, hop: &Hop) -> bool {
        let settings = &self.site.settings;
        let is_there = |trunk: &Trunk| {
            !trunk.may_call_out
                && !trunk.gateways.is_empty()
                && trunk.trust_addresses.contains(hop.flow.remote.ip())
        };
        let is_new = || {
            !matches!(request.method, Method::Bye | Method::Ack)
                && (kind == Kind::Binding || request.message.tag(Name::To).is_empty())
        };
        !settings.peers.is_empty()
            && matches!(kind, Kind::Binding | Kind::Signed)
            && hop.flow.peer().is_none()
            && settings.trunks.iter().any(is_there)
            && is_new()
    }

    /// The trunk as a target. With a `number` the Request-URI becomes that number at the gateway.
    pub(super) fn trunk_target(
        &self,
        trunk: &Trunk,
        number: Option<&[u8]>,
        affinity: &[u8],
    ) -> Target {
        let trial = Duration::from_millis(self.site.settings.sip.failover_ms.into()) * 2;
        let mut gateways: Vec<_> = trunk
            .gateways
            .iter()
            .map(|gateway| {
                let watch = self.watch(trunk, gateway);
                // Probes tell when a gateway is back, so no call need find out.
                let failed = match trunk.probe_interval {
                    0 => self.shared.health.avoid(watch.key, self.now.instant, trial).is_some(),
                    _ => self.shared.health.has_failed(watch.key),
                };
                ((failed, gateway.priority), draw(gateway, affinity), gateway, watch)
            })
            .collect();
        gateways.sort_by(|one, other| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)));
        let attempts = gateways
            .into_iter()
            .map(|(_, _, gateway, watch)| gateway_attempt(gateway, number, watch));
        let identity = stable_hash(&[trunk.name.as_bytes(), number.unwrap_or_default()]);
        Target::new(Kind::Trunk, identity, attempts.collect::<Vec<_>>())
    }

    fn watch(&self, trunk: &Trunk, gateway: &Gateway) -> Watch {
        let key = stable_hash(&[trunk.name.as_bytes(), gateway.uri.as_str().as_bytes()]);
        Watch {
            key,
            remember: Duration::from_secs(self.site.settings.sip.remember_dead.into()),
            lenient: true,
        }
    }
}

pub(super) fn strip_asserted_identity(message: &mut Message) {
    if message.get(Name::PAssertedIdentity).is_some() {
        message.remove_if(|header| header.name == Name::PAssertedIdentity);
    }
}

/// Weighted rendezvous hashing: the lowest wins. Every server draws alike, and the loss of a
/// gateway moves only that gateway's share.
fn draw(gateway: &Gateway, affinity: &[u8]) -> f64 {
    let uniform = ((stable_hash(&[gateway.uri.as_str().as_bytes(), affinity]) >> 12) as f64 + 0.5)
        / (1u64 << 52) as f64;
    -uniform.ln() / f64::from(gateway.weight.get())
}

fn gateway_attempt(gateway: &Gateway, number: Option<&[u8]>, watch: Watch) -> Attempt {
    let address = gateway.uri.as_str().as_bytes();
    let uri = number.map(|number| {
        let (scheme, host) = text::split_once(address, b':').unwrap_or_default();
        let mut uri = [scheme, b":"].concat();
        text::push_escaped(&mut uri, number, &text::USER);
        uri.extend((!number.is_empty()).then_some(b'@'));
        uri.extend_from_slice(host);
        Bytes::from(uri)
    });
    let way = Way::Locate {
        next: Some(Bytes::copy_from_slice(address)),
        reach: Scope::Loopback,
        near: None,
    };
    Attempt {
        uri,
        traits: Traits { trusted: true, ..Traits::default() },
        watch: Some(watch),
        ..Attempt::new(way)
    }
}

impl Turn<'_> {
    /// Probes the gateways that are due in this second, and publishes their state.
    pub fn probe_gateways(&mut self, second: u64) {
        let scene = self.scene();
        for trunk in &scene.site.settings.trunks {
            for gateway in &trunk.gateways {
                let watch = Watch { lenient: false, ..scene.watch(trunk, gateway) };
                let gauge = self
                    .shared
                    .meters
                    .gateways
                    .with_label_values(&[&trunk.name, gateway.uri.as_str()]);
                gauge.set((!self.shared.health.has_failed(watch.key)).into());
                if second.checked_rem(trunk.probe_interval.into()) == Some(0) {
                    self.probe(gateway, watch);
                }
            }
        }
        if second.is_multiple_of(60) {
            self.shared.health.sweep(self.now.instant);
        }
    }

    /// Forgets the gauges of gateways that a reload has taken out.
    pub fn forget_gateways(&self) {
        self.shared.meters.gateways.reset();
    }

    fn probe(&mut self, gateway: &Gateway, watch: Watch) {
        let key =
            self.site.tag(&[b"probe", &watch.key.to_be_bytes(), &self.now.unix.0.to_be_bytes()]);
        let (uri, id) = (gateway.uri.as_str(), stable_hash(&[&key.to_be_bytes()]));
        let domain = self
            .site
            .settings
            .domains
            .iter()
            .next()
            .map_or("tandem.invalid", |domain| &domain.name);
        let text = format!(
            "OPTIONS {uri} SIP/2.0\r\nFrom: <sip:probe@{domain}>;tag={id:x}\r\nTo: <{uri}>\r\n\
             Call-ID: {id:x}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
        );
        let Some(message) = Message::parse(text.as_bytes()) else { return };
        let nowhere = Flow::to_peer(self.site.settings.node.name);
        let mut request = Request::new(message, Method::Options, nowhere, Hop::on(nowhere));
        request.ring_timeout =
            Some(Duration::from_millis(self.site.settings.sip.failover_ms.into()) * 2);
        request.targets.push(Target::new(Kind::Trunk, 0, [gateway_attempt(gateway, None, watch)]));
        let mut slot = self.shared.table.lock(key);
        slot.insert(Context::probe(self, key, request)).fork(self);
        self.settle(slot);
    }
}
