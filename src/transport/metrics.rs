//! What the sockets count. DNS and rtpengine declare their own.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use crate::metrics::Registry;

pub struct Metrics {
    pub connections: IntGaugeVec,
    pub refused: IntCounterVec,
    pub closed: IntCounterVec,
    pub unsent: IntCounterVec,
    pub queued_bytes: IntGauge,
    pub overflows: IntCounter,
    pub bounces: IntCounter,
    pub pings: IntCounter,
    pub accept_errors: IntCounter,
    pub panics: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let connections =
            registry.gauges("tandem_connections", "Open connections.", &["transport"]);
        for transport in ["tcp", "tls", "ws", "wss", "peer"] {
            connections.with_label_values(&[transport]);
        }
        Self {
            connections,
            refused: registry.counters_by(
                "tandem_connections_refused_total",
                "Connections that a limit did not allow.",
                "limit",
                &["connections", "connections_per_source", "open_files"],
            ),
            closed: registry.counters_by(
                "tandem_connections_closed_total",
                "Connections that ended or never came up.",
                "reason",
                &[
                    "remote",
                    "local",
                    "error",
                    "idle",
                    "slow",
                    "malformed",
                    "handshake",
                    "unreachable",
                ],
            ),
            unsent: registry.counters_by(
                "tandem_messages_unsent_total",
                "Messages that could not be sent.",
                "reason",
                &["no_connection", "unreachable", "queue_full", "congestion"],
            ),
            queued_bytes: registry.gauge(
                "tandem_connection_queued_bytes",
                "Memory taken by what waits to be written.",
            ),
            overflows: registry.counter(
                "tandem_udp_overflows_total",
                "Datagrams that the kernel dropped because a receive buffer was full.",
            ),
            bounces: registry
                .counter("tandem_udp_bounces_total", "Datagrams that ICMP reported undeliverable."),
            pings: registry
                .counter("tandem_pings_answered_total", "CRLF, STUN and WebSocket pings answered."),
            accept_errors: registry.counter(
                "tandem_accept_errors_total",
                "Times that a listener paused for want of file descriptors or memory.",
            ),
            panics: registry
                .counter("tandem_worker_panics_total", "Faults that a worker caught and outlived."),
        }
    }
}
