//! The metrics of call records.

use prometheus::{IntCounter, IntGauge};

use super::Outcome;
use crate::metrics::Registry;

#[derive(Clone)]
pub(super) struct Meters {
    results: Vec<IntCounter>,
    pub open: IntGauge,
    pub unsaved: IntGauge,
    pub saved: IntCounter,
    pub errors: IntCounter,
    pub events_dropped: IntCounter,
    pub records_dropped: IntCounter,
    pub timed_out: IntCounter,
    pub crowded_out: IntCounter,
}

impl Meters {
    pub fn new(registry: &Registry) -> Self {
        let results = registry.counters("tandem_calls_total", "Calls, by result.", &["result"]);
        let dropped = registry.counters(
            "tandem_call_records_dropped_total",
            "Events and records of calls that were lost to a full queue.",
            &["queue"],
        );
        let abandoned = registry.counters(
            "tandem_calls_abandoned_total",
            "Answered calls that were closed without a BYE, by the limit that closed them.",
            &["limit"],
        );
        Self {
            results: Outcome::ALL
                .iter()
                .map(|one| results.with_label_values(&[one.word()]))
                .collect(),
            open: registry.gauge("tandem_calls_open", "Answered calls whose BYE is waited for."),
            unsaved: registry
                .gauge("tandem_call_records_unsaved", "Records waiting for the store or the file."),
            saved: registry.counter("tandem_call_records_saved_total", "Records that were saved."),
            errors: registry.counter(
                "tandem_call_record_errors_total",
                "Failed attempts to save, spool or prune call records.",
            ),
            events_dropped: dropped.with_label_values(&["events"]),
            records_dropped: dropped.with_label_values(&["unsaved"]),
            timed_out: abandoned.with_label_values(&["max_duration"]),
            crowded_out: abandoned.with_label_values(&["max_open"]),
        }
    }

    pub fn count(&self, result: Outcome) {
        self.results[result as usize].inc();
    }
}
