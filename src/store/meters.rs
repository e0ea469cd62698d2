//! The store's metrics, and the log lines for an outage.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter, IntGauge, PullingGauge};

use super::error::Result;
use crate::journal::Journal;
use crate::location::Location;
use crate::metrics::Registry;

/// How one of the two tasks, writing or reading, is doing.
pub(super) struct Health {
    work: &'static str,
    errors: IntCounter,
    state: Mutex<State>,
}

#[derive(Clone, Copy)]
struct State {
    /// When the last round that went well began.
    current_as_of: Instant,
    failing: bool,
}

impl Health {
    fn new(work: &'static str, errors: IntCounter) -> Arc<Self> {
        let state = Mutex::new(State { current_as_of: Instant::now(), failing: false });
        Arc::new(Self { work, errors, state })
    }

    /// Watches one round, and logs only where an outage begins and ends.
    pub async fn watch(&self, round: impl Future<Output = Result<()>>) -> bool {
        let began = Instant::now();
        let outcome = round.await;
        let (was, work) = (*self.state.lock(), self.work);
        let current_as_of = if outcome.is_ok() { began } else { was.current_as_of };
        *self.state.lock() = State { current_as_of, failing: outcome.is_err() };
        self.errors.inc_by(outcome.is_err().into());
        match &outcome {
            Ok(()) if was.failing => tracing::info!("the store can {work} again"),
            Err(error) if !was.failing => {
                tracing::warn!(%error, "the store cannot {work}; serving from memory and retrying");
            }
            _ => {}
        }
        outcome.is_ok()
    }

    fn age(&self) -> f64 {
        self.state.lock().current_as_of.elapsed().as_secs_f64()
    }

    fn is_failing(&self) -> bool {
        self.state.lock().failing
    }
}

#[derive(Clone)]
pub(super) struct Meters {
    pub writing: Arc<Health>,
    pub reading: Arc<Health>,
    pub in_flight: IntGauge,
    pub written: IntCounter,
    pub refused: IntGauge,
    pub damaged: IntCounter,
    pub reloads: IntCounter,
    pub commit_time: Histogram,
}

impl Meters {
    pub fn new(registry: &Registry, location: Arc<Location>, journal: Arc<Journal>) -> Self {
        let errors = registry.counters(
            "tandem_store_errors_total",
            "Failed attempts to use the store.",
            &["operation"],
        );
        let meters = Self {
            writing: Health::new("write", errors.with_label_values(&["write"])),
            reading: Health::new("read subscribers", errors.with_label_values(&["read"])),
            in_flight: registry.gauge("tandem_store_rows_in_flight", "Rows being written now."),
            written: registry
                .counter("tandem_store_rows_written_total", "Rows written or deleted."),
            refused: registry
                .gauge("tandem_store_rows_refused", "Rows that the database will not take."),
            damaged: registry.counter(
                "tandem_store_rows_damaged_total",
                "Unreadable bindings dropped at start.",
            ),
            reloads: registry.counter(
                "tandem_store_subscriber_loads_total",
                "Times that all subscribers were read.",
            ),
            commit_time: registry.histogram(
                "tandem_store_commit_seconds",
                "Time to write and commit one batch.",
                &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5],
            ),
        };
        let pull = |name: &str, help: &str, read: Box<dyn Fn() -> f64 + Send + Sync>| {
            registry.add(PullingGauge::new(name, help, read));
        };
        let in_flight = meters.in_flight.clone();
        let backlog =
            move || (location.unsaved_count() + journal.backlog()) as f64 + in_flight.get() as f64;
        pull("tandem_store_backlog", "Changes not yet committed.", Box::new(backlog.clone()));
        let writing = meters.writing.clone();
        pull(
            "tandem_store_lag_seconds",
            "No uncommitted change is older than this.",
            Box::new(move || if backlog() > 0.0 { writing.age() } else { 0.0 }),
        );
        let reading = meters.reading.clone();
        pull(
            "tandem_store_subscriber_lag_seconds",
            "Time since the subscribers in memory were known to be current.",
            Box::new(move || reading.age()),
        );
        let tasks = [meters.writing.clone(), meters.reading.clone()];
        pull(
            "tandem_store_up",
            "1 if the last write and the last read both worked.",
            Box::new(move || f64::from(!tasks.iter().any(|task| task.is_failing()))),
        );
        meters
    }
}
