//! Brings the parts up, in an order that finds mistakes before anything slow is done.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::federation::{Calls, Links};
use super::node::{Node, Parts};
use super::records::Recording;
use super::{Reload, data_dir};
use crate::auth::{Authenticator, Subscribers};
use crate::config::{LocationMode, Settings};
use crate::engine::{Engine, Worker};
use crate::federation::pairs::Pairs;
use crate::federation::{Federation, assign_replicas};
use crate::journal::Journal;
use crate::location::Location;
use crate::members::Members;
use crate::metrics::Registry;
use crate::net::Ticket;
use crate::proxy::{Awaited, Shared};
use crate::routing::Source;
use crate::secret::Secret;
use crate::store::{Keeper, Store};
use crate::time::Now;
use crate::trace::{self, Tapped, Tracer};
use crate::transport::{self, Bound, Network};

/// The node turns new work away until it is made ready.
pub async fn start(
    settings: Arc<Settings>,
    reload: Reload,
) -> anyhow::Result<(Arc<Node>, TcpListener)> {
    let (registry, secret) = (Registry::default(), data_dir::secret(&settings.node)?);
    let stored = settings.store.location != LocationMode::Memory;
    let location = Arc::new(Location::new(settings.node.name, stored, &registry));
    let (subscribers, journal, members) =
        (Arc::<Subscribers>::default(), Arc::<Journal>::default(), Arc::<Members>::default());
    let boot = Secret::new(rand::random());
    let authenticator = Arc::new(Authenticator::new(
        &secret,
        &boot,
        subscribers.clone(),
        location.clone(),
        journal.clone(),
        &registry,
    ));
    let shared = Shared::new(location.clone(), authenticator.clone(), members.clone(), &registry);
    shared.draining.store(true, Ordering::Relaxed);
    let plan = (settings.clone(), Source::read(&settings.routing)?);
    let engine = Engine::new(
        shared,
        plan,
        secret.clone(),
        transport::source_address,
        &registry,
        Now::read(),
    )?;

    // Bound only to learn early of a port in use: while the store loads, a refusal sends phones
    // to a backup at once, where a socket that nobody reads would keep them waiting.
    drop(Network::bind(&settings, &Registry::default())?);
    drop(bind_http(&settings).await?);
    assign_replicas(&location, &settings);
    let store = Store::open(&settings).await?;
    let recording = Recording::start(&settings, &engine.shared, &store, &registry)?;
    let (keeper, records) =
        Keeper::start(store, &settings, location.clone(), subscribers, journal.clone(), &registry)
            .await?;
    let pairs = Pairs::new(settings.clone(), authenticator, &records, &registry, Now::read());
    let coverage = pairs.coverage();
    let federation = Federation::new(
        settings.clone(),
        &secret,
        location,
        members,
        journal,
        &records,
        Box::new(pairs),
        &registry,
        Now::read(),
    );
    drop(records);

    let http = bind_http(&settings).await?;
    let tracer = Tracer::new(settings.node.name, &registry);
    let export = watch::Sender::new(settings.trace.clone());
    tokio::spawn(trace::export(tracer.clone(), export.subscribe()));
    let network = start_workers(Network::bind(&settings, &registry)?, &engine, &keeper, &tracer)?;
    let (attaching, detaching) = (network.clone(), network.clone());
    let calls = Calls {
        attach: Box::new(move |flow, stream| attaching.attach(flow, stream)),
        detach: Box::new(move |flow| detaching.detach(flow)),
    };
    let links =
        Links::start(federation.with_coverage(coverage), &settings, calls, &registry).await?;
    let parts = Parts { engine, keeper, network, links, recording, tracer, export, registry };
    Ok((Arc::new(Node::new(parts, reload)), http))
}

async fn bind_http(settings: &Settings) -> anyhow::Result<TcpListener> {
    let address = settings.http.listen;
    TcpListener::bind(address).await.with_context(|| {
        format!(
            "cannot listen for HTTP on {address}; stop what uses that port, or change http.listen"
        )
    })
}

fn start_workers(
    bound: Bound,
    engine: &Arc<Engine>,
    keeper: &Keeper,
    tracer: &Arc<Tracer>,
) -> anyhow::Result<Network> {
    let started = Arc::new(OnceLock::<Network>::new());
    let (runtime, network, keeper, shared) =
        (tokio::runtime::Handle::current(), started.clone(), keeper.clone(), engine.shared.clone());
    let commit = move |ticket: Ticket| {
        let (network, keeper, awaited) = (network.clone(), keeper.clone(), shared.awaited(ticket));
        runtime.spawn(async move {
            let stored = match awaited {
                Awaited::Bindings(aor) => keeper.commit_bindings(&aor).await,
                Awaited::Everything => keeper.commit().await,
            };
            network.get().into_iter().for_each(|network| network.committed(ticket, stored));
        });
    };
    let (engine, tracer) = (engine.clone(), tracer.clone());
    // The first reads all UDP while the load is light, and a sweep would hold every request up.
    let does_chores = bound.workers() - 1;
    let make = move |index| Tapped {
        handler: Worker::new(engine.clone(), index == does_chores, Now::read())
            .expect("the script has loaded once already"),
        tracer: tracer.clone(),
    };
    let network = bound.start(make, commit)?;
    Ok(started.get_or_init(|| network).clone())
}
