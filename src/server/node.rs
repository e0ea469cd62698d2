//! The running server: becoming ready, reloading and draining.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::federation::Links;
use super::records::Recording;
use super::{Reload, notify};
use crate::admin::{self, Readiness};
use crate::auth::Authenticator;
use crate::calls::Recorder;
use crate::config::{Settings, TraceSettings};
use crate::engine::Engine;
use crate::federation::PeerStatus;
use crate::location::Location;
use crate::metrics::Registry;
use crate::routing::Source;
use crate::store::{Keeper, Store};
use crate::time::Now;
use crate::trace::Tracer;
use crate::transaction::T1;
use crate::transport::Network;

pub struct Parts {
    pub engine: Arc<Engine>,
    pub keeper: Keeper,
    pub network: Network,
    pub links: Links,
    pub recording: Recording,
    pub tracer: Arc<Tracer>,
    /// Tells the HEP export its settings.
    pub export: watch::Sender<TraceSettings>,
    pub registry: Registry,
}

pub struct Node {
    parts: Parts,
    /// Locked for a whole reload, so that two cannot interleave.
    reload: Mutex<Reload>,
    readiness: Mutex<Readiness>,
    drain: Notify,
    ready: IntGauge,
    reloads: IntCounterVec,
}

impl Node {
    pub fn new(parts: Parts, reload: Reload) -> Self {
        let registry = &parts.registry;
        let build = registry.gauges(
            "tandem_build_info",
            "The version that is running, and the node's name.",
            &["version", "node"],
        );
        build
            .with_label_values(&[
                env!("CARGO_PKG_VERSION"),
                parts.engine.settings().node.name.as_str(),
            ])
            .set(1);
        let reloads = registry.counters_by(
            "tandem_reloads_total",
            "Reloads of the configuration.",
            "result",
            &["done", "refused"],
        );
        Self {
            ready: registry.gauge("tandem_ready", "Whether the server takes new work."),
            reloads,
            parts,
            reload: Mutex::new(reload),
            readiness: Mutex::new(Readiness::Starting),
            drain: Notify::new(),
        }
    }

    fn set_readiness(&self, readiness: Readiness) {
        let ready = readiness == Readiness::Ready;
        self.parts.engine.shared.draining.store(!ready, Ordering::Relaxed);
        self.ready.set(ready.into());
        *self.readiness.lock() = readiness;
    }

    /// Catches up with the peers first, for a bounded time.
    pub async fn become_ready(&self) {
        let settings = self.parts.engine.settings();
        let patience = Duration::from_secs(settings.node.catch_up_timeout.into());
        if timeout(patience, self.parts.links.caught_up()).await.is_err() {
            tracing::warn!(
                "still behind a peer after node.catch_up_timeout; serving what this node has"
            );
        }
        self.set_readiness(Readiness::Ready);
        let listeners: Vec<String> = settings.sip.listen.iter().map(ToString::to_string).collect();
        tracing::info!(node = %settings.node.name, sip = listeners.join(" "), http = %settings.http.listen, "ready");
        notify::systemd("READY=1");
    }

    pub async fn asked_to_drain(&self) {
        self.drain.notified().await;
    }

    /// Turns new work away, and waits for what is under way, within `node.drain_timeout`.
    pub async fn finish_open_work(&self) {
        self.set_readiness(Readiness::Draining);
        notify::systemd("STOPPING=1");
        tracing::info!("draining");
        let (settings, meters) = (self.parts.engine.settings(), &self.parts.engine.shared.meters);
        let transactions = async {
            sleep(Duration::from_secs(settings.node.drain_linger.into())).await;
            let idle = async || {
                while meters.open.get() > 0 {
                    sleep(Duration::from_millis(2)).await;
                }
            };
            idle().await;
            // The ACK of a call that has just been answered belongs to no transaction.
            if meters.transactions.get() > 0 {
                sleep(T1).await;
                idle().await;
            }
        };
        // The peers get a share of the time even if a call rings through all of its own.
        let deadline = Duration::from_secs(settings.node.drain_timeout.into());
        let started = tokio::time::Instant::now();
        if timeout(deadline.mul_f32(0.9), transactions).await.is_err() {
            tracing::warn!(
                open = meters.open.get(),
                "stopping with requests unanswered after node.drain_timeout"
            );
        }
        if tokio::time::timeout_at(started + deadline, self.parts.links.hand_over()).await.is_err()
        {
            tracing::warn!(
                "stopping before a peer had every change; it gets them at the next start"
            );
        }
    }

    pub async fn stop(&self) {
        self.parts.links.stop();
        let network = self.parts.network.clone();
        _ = tokio::task::spawn_blocking(move || network.stop()).await;
        tokio::join!(self.parts.keeper.stop(), self.parts.recording.stop());
        tracing::info!("stopped");
    }

    /// All of it or none.
    fn try_reload(&self) -> anyhow::Result<Vec<String>> {
        let Parts { engine, keeper, network, links, export, .. } = &self.parts;
        let reload = self.reload.lock();
        let mut settings = (reload.load)()?;
        let fixed = keep_fixed_keys(&mut settings, &engine.settings());
        let settings = Arc::new(settings);
        let plan =
            engine.prepare(settings.clone(), Source::read(&settings.routing)?, Now::read())?;
        network.reload(&settings)?;
        engine.switch_to(plan);
        keeper.reconfigure(&settings);
        export.send_replace(settings.trace.clone());
        (reload.on_accepted)(&settings);
        links.reload(settings);
        let warn = |key| format!("{key} has changed, and takes effect at the next start");
        Ok(fixed.into_iter().map(warn).inspect(|warning| tracing::warn!("{warning}")).collect())
    }
}

/// Puts back the keys that only a start reads, and names those that differed.
fn keep_fixed_keys(new: &mut Settings, old: &Settings) -> Vec<&'static str> {
    let mut changed = Vec::new();
    macro_rules! keep {
        ($($($key:ident).+),*) => {$(
            if new.$($key).+ != old.$($key).+ {
                new.$($key).+.clone_from(&old.$($key).+);
                changed.push(stringify!($($key).+));
            }
        )*};
    }
    keep!(
        node.name,
        node.data_dir,
        node.workers,
        sip.listen,
        http.listen,
        store.url,
        store.location,
        calls,
        log.format
    );
    changed
}

impl admin::Node for Node {
    fn settings(&self) -> Arc<Settings> {
        self.parts.engine.settings()
    }

    fn registry(&self) -> &Registry {
        &self.parts.registry
    }

    fn location(&self) -> &Location {
        &self.parts.engine.shared.location
    }

    fn authenticator(&self) -> &Authenticator {
        &self.parts.engine.shared.authenticator
    }

    fn store(&self) -> &Store {
        self.parts.keeper.store()
    }

    fn calls(&self) -> &Recorder {
        &self.parts.recording.recorder
    }

    fn tracer(&self) -> &Arc<Tracer> {
        &self.parts.tracer
    }

    fn sync_subscribers(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.parts.keeper.sync_subscribers())
    }

    fn readiness(&self) -> Readiness {
        *self.readiness.lock()
    }

    fn peers(&self) -> Vec<PeerStatus> {
        self.parts.links.status()
    }

    fn reload(&self) -> anyhow::Result<Vec<String>> {
        let outcome = self.try_reload();
        self.reloads.with_label_values(&[if outcome.is_ok() { "done" } else { "refused" }]).inc();
        match &outcome {
            Ok(_) => tracing::info!("reloaded"),
            Err(error) => tracing::error!(
                error = format!("{error:#}"),
                "nothing was reloaded; the old configuration and script go on"
            ),
        }
        outcome
    }

    fn drain(&self) {
        self.drain.notify_one();
    }
}
