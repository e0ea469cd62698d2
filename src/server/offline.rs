//! A core with no sockets and no store, for commands that only try the configuration.

use std::sync::Arc;

use crate::auth::{Authenticator, Subscribers};
use crate::config::Settings;
use crate::engine::Engine;
use crate::location::Location;
use crate::metrics::Registry;
use crate::proxy::Shared;
use crate::routing::Source;
use crate::secret::Secret;
use crate::time::Now;
use crate::transport;

/// Loads all that the configuration names, and binds and writes nothing.
pub fn check(settings: &Settings) -> anyhow::Result<()> {
    transport::check(settings)?;
    engine(Arc::new(settings.clone()), Arc::default()).map(drop)
}

fn engine(settings: Arc<Settings>, subscribers: Arc<Subscribers>) -> anyhow::Result<Arc<Engine>> {
    let (registry, secret) = (Registry::default(), Secret::new(rand::random()));
    let location = Arc::new(Location::new(settings.node.name, false, &registry));
    let authenticator = Authenticator::new(
        &secret,
        &secret,
        subscribers,
        location.clone(),
        Arc::default(),
        &registry,
    );
    let shared = Shared::new(location, Arc::new(authenticator), Arc::default(), &registry);
    let source = Source::read(&settings.routing)?;
    Engine::new(
        shared,
        (settings, source),
        secret,
        transport::source_address,
        &registry,
        Now::read(),
    )
}
