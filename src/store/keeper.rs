//! The tasks that keep a running node and its store alike. No request waits for them unless it asks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::error::Result;
use super::follower::{Evictor, Follower};
use super::meters::{Health, Meters};
use super::open::{PATIENCE, Store};
use super::refused::Refused;
use super::rounds::Rounds;
use super::writer::Writer;
use crate::auth::Subscribers;
use crate::config::{Domains, LocationMode, Settings};
use crate::journal::{Journal, Record};
use crate::location::{Aor, Location};
use crate::metrics::Registry;
use crate::time::Now;

/// Between the starts of two rounds that nobody asked for. It leaves most of a second to commit.
const INTERVAL: Duration = Duration::from_millis(250);
/// After a round that failed.
const BACKOFF: Duration = Duration::from_millis(200);
/// How long a caller waits for a round.
const WAIT: Duration = Duration::from_secs(3);
const STOP_DEADLINE: Duration = Duration::from_secs(10);
/// The change log keeps an entry for one to two of these.
const PRUNE_INTERVAL: Duration = Duration::from_secs(120);

/// Dropping the last clone ends the tasks without a flush.
#[derive(Clone)]
pub struct Keeper(Arc<Inner>);

struct Inner {
    store: Store,
    writes: Arc<Rounds>,
    reads: Arc<Rounds>,
    refused: Arc<Mutex<Refused>>,
    domains: Arc<ArcSwap<Domains>>,
    stopping: watch::Sender<bool>,
    tasks: Mutex<JoinSet<()>>,
}

impl Keeper {
    /// Loads the subscribers and this node's bindings, and returns its journal records.
    /// `location` must know its peers already, or their marks are dropped.
    pub async fn start(
        store: Store,
        settings: &Settings,
        location: Arc<Location>,
        subscribers: Arc<Subscribers>,
        journal: Arc<Journal>,
        registry: &Registry,
    ) -> anyhow::Result<(Self, Vec<Record>)> {
        let node = settings.node.name;
        let meters = Meters::new(registry, location.clone(), journal.clone());
        let mut follower = Follower::new(store.clone(), subscribers, meters.reloads.clone());
        // A task of its own lets the two tables load on two cores.
        let users = tokio::spawn(async move { follower.round().await.map(|()| follower) });
        let records = load(&store, settings, &location, &meters).await;
        let failed = |error| anyhow!("cannot load {store}: {error}");
        let (mut follower, records) = (users.await?.map_err(failed)?, records.map_err(failed)?);

        let domains = Arc::new(ArcSwap::from_pointee(settings.domains.clone()));
        let mut evictor = Evictor {
            node,
            location: location.clone(),
            domains: domains.clone(),
            recent: Vec::new(),
        };
        evictor.evict(&mut follower, &location.take_arrivals());

        let writer = Writer::new(node, store.clone(), location, journal, meters.clone());
        let inner = Inner {
            store: store.clone(),
            writes: Arc::default(),
            reads: Arc::default(),
            refused: writer.refused.clone(),
            domains,
            stopping: watch::Sender::new(false),
            tasks: Mutex::default(),
        };
        let stop = || Stop(inner.stopping.subscribe());
        let mut tasks = JoinSet::new();
        tasks.spawn(write(writer, inner.writes.clone(), meters.writing, stop()));
        tasks.spawn(follow(follower, evictor, inner.reads.clone(), meters.reading, stop()));
        tasks.spawn(stop().cut_short(prune(store)));
        *inner.tasks.lock() = tasks;
        Ok((Self(Arc::new(inner)), records))
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// Takes the domains of a reloaded configuration.
    pub fn reconfigure(&self, settings: &Settings) {
        self.0.domains.store(Arc::new(settings.domains.clone()));
    }

    /// Whether everything changed before the call is committed. Callers share one transaction.
    /// Only [`Keeper::commit_bindings`] knows of a binding that the database refused earlier.
    pub async fn commit(&self) -> bool {
        let arrivals = self.0.refused.lock().arrivals;
        let written = self.0.writes.ask(WAIT).await;
        let refused = self.0.refused.lock();
        written && refused.records == 0 && refused.arrivals == arrivals
    }

    /// Like [`Keeper::commit`], but no other address's bad row can fail it.
    pub async fn commit_bindings(&self, aor: &Aor) -> bool {
        self.0.writes.ask(WAIT).await && !self.0.refused.lock().holds(aor)
    }

    /// Applies now the changes of subscribers that are committed, unless the store is failing.
    pub async fn sync_subscribers(&self) {
        self.0.reads.ask(WAIT).await;
    }

    /// Flushes, within a deadline, and ends the tasks.
    pub async fn stop(&self) {
        self.0.stopping.send_replace(true);
        let tasks = std::mem::take(&mut *self.0.tasks.lock());
        if timeout(STOP_DEADLINE, tasks.join_all()).await.is_err() {
            tracing::error!("the store did not answer in time; the last changes may be lost");
        }
    }
}

async fn load(
    store: &Store,
    settings: &Settings,
    location: &Location,
    meters: &Meters,
) -> Result<Vec<Record>> {
    let node = settings.node.name;
    let mut connection = store.connect(PATIENCE).await?;
    connection.await_own_writes(node).await?;
    if settings.store.location == LocationMode::Memory {
        connection.forget_bindings(node).await?;
    } else {
        let damaged = connection.load_bindings(node, location, Now::read().unix).await?;
        if damaged > 0 {
            meters.damaged.inc_by(damaged);
            tracing::warn!(damaged, "dropped stored bindings that could not be read");
        }
    }
    let records = connection.load_journal(node).await?;
    connection.close().await;
    Ok(records)
}

struct Stop(watch::Receiver<bool>);

impl Stop {
    /// Does `work` until it ends or the keeper stops.
    async fn cut_short(mut self, work: impl Future<Output = ()>) {
        tokio::select! {
            _ = self.0.wait_for(|stopping| *stopping) => {}
            () = work => {}
        }
    }
}

async fn write(mut writer: Writer, rounds: Arc<Rounds>, health: Arc<Health>, stop: Stop) {
    stop.cut_short(async {
        loop {
            let next = Instant::now() + INTERVAL;
            if rounds.run(health.watch(writer.round())).await {
                rounds.rest(next).await;
            } else {
                sleep(BACKOFF).await;
            }
        }
    })
    .await;
    let last = async {
        let flushed = writer.round().await;
        flushed
            .inspect_err(|error| tracing::error!(%error, "the last changes could not be stored"))
            .is_ok()
    };
    rounds.run(last).await;
    writer.close().await;
}

async fn follow(
    mut follower: Follower,
    mut evictor: Evictor,
    rounds: Arc<Rounds>,
    health: Arc<Health>,
    stop: Stop,
) {
    stop.cut_short(async {
        loop {
            let next = Instant::now() + INTERVAL;
            let round = async {
                let arrivals = evictor.location.take_arrivals();
                let good = health.watch(follower.round()).await;
                evictor.evict(&mut follower, &arrivals);
                good
            };
            if rounds.run(round).await {
                rounds.rest(next).await;
            } else {
                sleep(BACKOFF).await;
            }
        }
    })
    .await;
    follower.close().await;
}

async fn prune(store: Store) {
    let mut floor = i64::MIN;
    loop {
        let pruning = async {
            let mut connection = store.connect(PATIENCE).await?;
            let next_floor = connection.cursor().await?.floor();
            connection.prune(floor.min(next_floor), Now::read().unix).await?;
            connection.close().await;
            Result::<i64>::Ok(next_floor)
        };
        match pruning.await {
            Ok(next_floor) => floor = next_floor,
            Err(error) => tracing::debug!(%error, "the log of changed subscribers was not pruned"),
        }
        sleep(PRUNE_INTERVAL).await;
    }
}
