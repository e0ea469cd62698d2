//! What all workers have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};

use super::dns::Locator;
use super::inbox::Inbox;
use super::metrics::Metrics;
use super::rtpengine::Relays;
use super::stream::{Admission, Links};
use super::tls::Tls;
use crate::config::{Networks, Settings};

pub struct Shared {
    /// One for each worker.
    pub inboxes: Vec<Arc<Inbox>>,
    /// How many have been read.
    pub datagrams: AtomicU64,
    /// How many batches of them had waited long.
    pub backlogs: AtomicU64,
    pub links: Links,
    pub admission: Arc<Admission>,
    pub rules: ArcSwap<Rules>,
    /// Set when there is a `tls` or `wss` listener.
    pub tls: ArcSwapOption<Tls>,
    pub locator: Arc<Locator>,
    pub relays: Arc<Relays>,
    pub metrics: Metrics,
}

/// The limits on connections.
pub struct Rules {
    pub message_bytes: usize,
    pub message_timeout: Duration,
    pub idle_timeout: Duration,
    pub connections: usize,
    pub connections_per_source: usize,
    pub exempt: Networks,
}

impl Rules {
    pub fn new(settings: &Settings) -> Self {
        let limits = &settings.limits;
        // A registered phone may be silent until its binding is about to expire.
        let idle_timeout = limits.idle_timeout.max(settings.registrar.max_expires);
        Self {
            message_bytes: limits.message_bytes,
            message_timeout: Duration::from_secs(limits.message_timeout.into()),
            idle_timeout: Duration::from_secs(idle_timeout.into()),
            connections: limits.connections,
            connections_per_source: limits.connections_per_source,
            exempt: settings.guard.exempt.clone(),
        }
    }
}
