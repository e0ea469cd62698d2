//! A core with no sockets and no store, for commands that only try the configuration.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::auth::{Authenticator, Subscribers};
use crate::config::Settings;
use crate::engine::Engine;
use crate::location::Location;
use crate::metrics::Registry;
use crate::proxy::{Shared, Site};
use crate::routing::{Script, ScriptMeters, Source};
use crate::secret::Secret;
use crate::time::Now;
use crate::transport;

/// Loads all that the configuration names, and binds and writes nothing.
pub fn check(settings: &Settings) -> Result<()> {
    transport::check(settings)?;
    let source = Source::read(&settings.routing)?;
    let mistakes =
        Offline::new(Arc::new(settings.clone()), source.clone())?.load(&source)?.mistakes(&source);
    ensure!(mistakes.is_empty(), "{}", mistakes.join("\ntandem: "));
    Ok(())
}

pub struct Offline {
    pub engine: Arc<Engine>,
    pub subscribers: Arc<Subscribers>,
}

impl Offline {
    pub fn new(settings: Arc<Settings>, source: Source) -> Result<Self> {
        let (registry, secret) = (Registry::default(), Secret::new(rand::random()));
        let location = Arc::new(Location::new(settings.node.name, false, &registry));
        let subscribers = Arc::<Subscribers>::default();
        let authenticator = Authenticator::new(
            &secret,
            &secret,
            subscribers.clone(),
            location.clone(),
            Arc::default(),
            &registry,
        );
        let shared = Shared::new(location, Arc::new(authenticator), Arc::default(), &registry);
        let engine =
            Engine::new(shared, (settings, source), secret, own_address, &registry, Now::read())?;
        Ok(Self { engine, subscribers })
    }

    /// A copy of a script that no worker runs.
    pub fn load(&self, source: &Source) -> Result<Script> {
        let site = Site::new(self.engine.settings(), &Secret::new(rand::random()), own_address);
        let meters = ScriptMeters::new(&Registry::default());
        Script::load(source, Arc::new(site), self.engine.shared.clone(), meters, Now::read())
    }

    /// What stands for the machine's address under a wildcard listener.
    pub fn address_towards(remote: IpAddr) -> IpAddr {
        match remote {
            IpAddr::V4(_) => Ipv4Addr::new(192, 0, 2, 1).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        }
    }
}

/// The same on every machine, so that a test's outcome does not depend on where it runs.
fn own_address(remote: IpAddr) -> Option<IpAddr> {
    Some(Offline::address_towards(remote))
}
