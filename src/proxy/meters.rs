//! The proxy's metrics.

use prometheus::{Histogram, IntCounter, IntGauge, IntGaugeVec};

use crate::metrics::Registry;
use crate::sip::{Method, Status};

/// Why a message got no answer and went nowhere.
#[derive(Clone, Copy, Debug)]
pub enum Dropped {
    NotSip,
    Malformed,
    StrayResponse,
    StrayAck,
    Backlog,
    Flood,
}

/// Why a request was refused before any routing.
#[derive(Clone, Copy, Debug)]
pub(super) enum Refused {
    Invalid,
    Draining,
    Full,
    Overload,
    Rate,
}

pub struct Meters {
    requests: Vec<IntCounter>,
    responses: [IntCounter; 6],
    dropped: [IntCounter; 6],
    refused: [IntCounter; 5],
    pub(super) retransmissions: IntCounter,
    pub(super) failovers: IntCounter,
    pub(super) setup: Histogram,
    pub(super) gateways: IntGaugeVec,
    pub transactions: IntGauge,
    /// Requests that still await their final response.
    pub open: IntGauge,
    pub dead_flows: IntCounter,
}

impl Meters {
    pub(super) fn new(registry: &Registry) -> Self {
        let requests =
            registry.counters("tandem_requests_total", "Requests received.", &["method"]);
        let responses = registry.counters(
            "tandem_responses_total",
            "Responses sent, made here or passed on.",
            &["class"],
        );
        let dropped = registry.counters(
            "tandem_messages_dropped_total",
            "Messages dropped unanswered.",
            &["reason"],
        );
        let refused = registry.counters(
            "tandem_requests_refused_total",
            "Requests refused before routing.",
            &["reason"],
        );
        Self {
            requests: Method::ALL
                .iter()
                .map(|method| requests.with_label_values(&[method.name()]))
                .collect(),
            responses: ["1xx", "2xx", "3xx", "4xx", "5xx", "6xx"]
                .map(|class| responses.with_label_values(&[class])),
            dropped: ["not_sip", "malformed", "stray_response", "stray_ack", "backlog", "flood"]
                .map(|reason| dropped.with_label_values(&[reason])),
            refused: ["invalid", "draining", "full", "overload", "rate"]
                .map(|reason| refused.with_label_values(&[reason])),
            retransmissions: registry
                .counter("tandem_retransmissions_total", "Messages sent again on a timer."),
            failovers: registry.counter(
                "tandem_failovers_total",
                "Moves to a target's next address, flow or gateway.",
            ),
            setup: registry.histogram(
                "tandem_call_setup_seconds",
                "Time from a new INVITE to its first ringing or answer.",
                &[0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0],
            ),
            gateways: registry.gauges(
                "tandem_gateway_up",
                "Whether a gateway answers.",
                &["trunk", "gateway"],
            ),
            transactions: registry
                .gauge("tandem_transactions", "Transactions held, finished ones included."),
            open: registry
                .gauge("tandem_transactions_open", "Requests that await a final response."),
            dead_flows: registry
                .counter("tandem_dead_flows_total", "Bindings removed because their flow died."),
        }
    }

    #[cold]
    pub fn drop_message(&self, reason: Dropped) {
        self.dropped[reason as usize].inc();
    }

    #[cold]
    pub(super) fn refuse(&self, reason: Refused) {
        self.refused[reason as usize].inc();
    }

    pub(super) fn request(&self, method: Method) {
        self.requests[method as usize].inc();
    }

    pub(super) fn response(&self, status: Status) {
        self.responses[usize::from(status.class()) - 1].inc();
    }
}

/// Counts in a gauge for as long as it lives, even through a panic.
pub(super) struct Counted(IntGauge);

impl Counted {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
