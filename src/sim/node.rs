//! One server: a real core with two workers, and stand-ins for its I/O.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::auth::{Authenticator, Subscribers};
use crate::config::Settings;
use crate::engine::{Engine, Worker};
use crate::federation::pairs::Pairs;
use crate::federation::{Federation, assign_replicas};
use crate::location::Location;
use crate::members::Members;
use crate::metrics::Registry;
use crate::net::{Flow, Transport};
use crate::proxy::Shared;
use crate::routing::Source;
use crate::secret::Secret;
use crate::time::Now;

pub struct Node {
    pub engine: Arc<Engine>,
    pub workers: [Worker; 2],
    pub federation: Federation,
    pub subscribers: Arc<Subscribers>,
    pub registry: Registry,

    pub connections: HashSet<Flow>,
    pub alive: bool,
}

impl Node {
    pub fn new(settings: Settings, script: Option<&str>, now: Now) -> Self {
        let (name, registry) = (settings.node.name, Registry::default());
        let secret = Secret::new([7; 32]).derive(&[name.as_str()]);
        let location = Arc::new(Location::new(name, false, &registry));
        let subscribers = Arc::new(Subscribers::default());
        let boot = secret.derive(&["boot", &now.unix.0.to_string()]);
        let authenticator = Authenticator::new(
            &secret,
            &boot,
            subscribers.clone(),
            location.clone(),
            Arc::default(),
            &registry,
        );
        let (settings, authenticator, members) =
            (Arc::new(settings), Arc::new(authenticator), Arc::<Members>::default());
        assign_replicas(&location, &settings);
        let pairs =
            Box::new(Pairs::new(settings.clone(), authenticator.clone(), &[], &registry, now));
        let federation = Federation::new(
            settings.clone(),
            &secret,
            location.clone(),
            members.clone(),
            Arc::default(),
            &[],
            pairs,
            &registry,
            now,
        );
        let shared = Shared::new(location, authenticator, members, &registry);
        let source = source(&settings, script);
        let engine =
            Engine::new(shared, (settings, source), secret, source_address, &registry, now)
                .unwrap();
        let workers = [true, false].map(|first| Worker::new(engine.clone(), first, now).unwrap());
        Self {
            engine,
            workers,
            federation,
            subscribers,
            registry,
            connections: HashSet::new(),
            alive: true,
        }
    }

    pub fn listens(&self, transport: Transport, address: SocketAddr) -> bool {
        self.engine.settings().sip.listen.iter().any(|listener| {
            let wildcard = listener.address.ip().is_unspecified()
                && source_address(address.ip()) == Some(address.ip());
            listener.transport == transport
                && listener.address.port() == address.port()
                && (wildcard || listener.address == address)
        })
    }
}

pub fn source(settings: &Settings, script: Option<&str>) -> Source {
    script.map_or_else(
        || Source::read(&settings.routing).unwrap(),
        |text| Source { name: "test.lua".into(), text: text.into() },
    )
}

/// The machine under a wildcard listener has one address in each family.
fn source_address(remote: IpAddr) -> Option<IpAddr> {
    if remote.is_ipv4() { "192.0.2.1" } else { "2001:db8::1" }.parse().ok()
}
