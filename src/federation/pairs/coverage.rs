//! How well each backup could stand in, for `peer status` and the metrics.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGaugeVec};
use serde::{Deserialize, Serialize};

use crate::config::PairKind;
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::time::{Instant, Now};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    pub domain: String,
    /// The peer, or this node if the peer is the primary.
    pub backup: NodeName,
    /// `open` or `complete`.
    pub kind: String,
    /// The domain's enabled users.
    pub users: usize,
    /// Those whom the backup could authenticate now.
    pub covered: usize,
    /// For how long it could, with no word from the primary.
    pub seconds: u64,
}

pub(super) struct Row {
    /// The peers in whose status it is shown.
    pub peers: Vec<NodeName>,
    pub as_of: Instant,
    pub unsent: usize,
    pub coverage: Coverage,
}

/// Reads the coverage from any thread. It is at most a second old.
#[derive(Clone, Default)]
pub struct CoverageHandle(Arc<Mutex<Vec<Row>>>);

impl CoverageHandle {
    /// The domains that `peer` backs up for this node, and those that this node does for it.
    pub fn report(&self, now: Now, peer: NodeName) -> Vec<Coverage> {
        let aged = |row: &Row| {
            let seconds = row.coverage.seconds.saturating_sub((now.instant - row.as_of).as_secs());
            Coverage { seconds, ..row.coverage.clone() }
        };
        self.0.lock().iter().filter(|row| row.peers.contains(&peer)).map(aged).collect()
    }

    pub(super) fn publish(&self, rows: Vec<Row>) {
        *self.0.lock() = rows;
    }
}

pub(super) fn kind_name(kind: PairKind) -> &'static str {
    match kind {
        PairKind::Open => "open",
        PairKind::Complete => "complete",
    }
}

pub(super) struct Metrics {
    pub sent: IntCounter,
    pub received: IntCounter,
    pub dropped: IntCounter,
    gauges: [IntGaugeVec; 4],
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let gauges = [
            ("tandem_pairs_users", "Enabled users of a domain that has a backup."),
            ("tandem_pairs_covered_users", "Users whom the backup could authenticate now."),
            ("tandem_pairs_cover_seconds", "How long the backup could stand in."),
            ("tandem_pairs_unsent_users", "Changed users that the backup has not been sent."),
        ];
        Self {
            sent: registry.counter("tandem_pairs_sent_total", "Users' entries sent to backups."),
            received: registry
                .counter("tandem_pairs_received_total", "Users' entries taken from primaries."),
            dropped: registry.counter(
                "tandem_pairs_dropped_total",
                "Users not taken because of auth.backup_max_users or too long a name.",
            ),
            gauges: gauges.map(|(name, help)| registry.gauges(name, help, &["domain", "backup"])),
        }
    }

    pub fn show(&self, rows: &[Row]) {
        for Row { coverage, unsent, .. } in rows {
            let labels = [coverage.domain.as_str(), coverage.backup.as_str()];
            let seconds = i64::try_from(coverage.seconds).unwrap_or(i64::MAX);
            let values = [coverage.users as i64, coverage.covered as i64, seconds, *unsent as i64];
            for (gauge, value) in self.gauges.iter().zip(values) {
                gauge.with_label_values(&labels).set(value);
            }
        }
    }

    pub fn forget_domains(&self) {
        self.gauges.iter().for_each(IntGaugeVec::reset);
    }
}
