//! Each peer's counters and problems, for Prometheus, the log and `tandem peer status`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use prometheus::{GaugeVec, Histogram, IntCounter, IntCounterVec, Opts};

use super::intake::Refusal;
use super::outbox::{Outbox, Sent};
use super::{PeerState, PeerStatus};
use crate::config::Peer;
use crate::metrics::Registry;
use crate::sip::Reply;
use crate::time::{Instant, Now};

/// A peer can cause this many lines in the log at once, and then one for each `LINE_INTERVAL`.
const LINE_BURST: u32 = 20;
const LINE_INTERVAL: Duration = Duration::from_secs(5);

/// In bytes. A problem may quote the peer.
const LONGEST_PROBLEM: usize = 2_000;

type Reading = fn(&PeerStatus) -> f64;

const GAUGES: [(&str, &str, Reading); 7] = [
    ("tandem_peer_up", "Whether the peer is reachable.", |it| (it.state != PeerState::Down).into()),
    ("tandem_peer_in_sync", "Whether both ends are up to date.", |it| it.in_sync.into()),
    ("tandem_peer_pending", "Bindings in flight to the peer.", |it| it.pending as f64),
    ("tandem_peer_backlog", "Bindings that the peer still needs.", |it| it.backlog as f64),
    ("tandem_peer_lag_seconds", "Age of the oldest change that it needs.", |it| it.lag_seconds),
    ("tandem_peer_clock_skew_seconds", "How far its clock is ahead.", |it| it.clock_skew_seconds),
    ("tandem_peer_last_reply_seconds", "Time since it was last heard from.", |it| {
        it.last_reply_seconds.unwrap_or(f64::INFINITY)
    }),
];

const COUNTERS: [(&str, &str); 6] = [
    ("tandem_peer_successes_total", "Bindings that the peer acknowledged."),
    ("tandem_peer_failures_total", "Bindings sent to the peer and never answered."),
    ("tandem_peer_errors_total", "Bindings that the peer answered with an error."),
    ("tandem_peer_repaired_total", "Bindings fetched from the peer by comparison."),
    ("tandem_peer_checks_total", "Comparisons with the peer that were finished."),
    ("tandem_peer_links_total", "Links to the peer that came up."),
];

pub struct Metrics {
    gauges: [GaugeVec; GAUGES.len()],
    counters: [IntCounterVec; COUNTERS.len()],
    refused: IntCounterVec,
    delay: Histogram,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        Self {
            gauges: GAUGES.map(|(name, help, _)| {
                registry.add(GaugeVec::new(Opts::new(name, help), &["peer"]))
            }),
            counters: COUNTERS.map(|(name, help)| registry.counters(name, help, &["peer"])),
            refused: registry.counters(
                "tandem_peer_refused_total",
                "Bindings and messages from the peer that were refused.",
                &["peer", "reason"],
            ),
            delay: registry.histogram(
                "tandem_replication_delay_seconds",
                "Time from a change here to a peer's acknowledgement.",
                &[0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0, 300.0],
            ),
        }
    }

    pub fn publish(&self, status: &PeerStatus) {
        for (gauge, (.., read)) in self.gauges.iter().zip(GAUGES) {
            gauge.with_label_values(&[status.name.as_str()]).set(read(status));
        }
    }

    pub fn remove(&self, peer: &Peer) {
        let name = peer.name.as_str();
        self.gauges.iter().for_each(|gauge| _ = gauge.remove_label_values(&[name]));
        self.counters.iter().for_each(|counter| _ = counter.remove_label_values(&[name]));
        for refusal in Refusal::ALL {
            _ = self.refused.remove_label_values(&[name, refusal.label()]);
        }
    }
}

/// A peer has at most one problem of each kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// It is there, but one end does not accept the other.
    Identity,
    Connection,
    Roles,
    Clock,
    /// We refuse what it sends.
    Refused,
    /// It refuses what we send.
    Rejected,
}

pub struct Tally {
    pub peer: Peer,
    pub heard: Option<Instant>,
    successes: IntCounter,
    pub failures: IntCounter,
    pub errors: IntCounter,
    pub repaired: IntCounter,
    pub checks: IntCounter,
    pub links: IntCounter,
    refused: [IntCounter; Refusal::ALL.len()],
    delay: Histogram,
    problems: BTreeMap<Topic, String>,
    /// The problems that wait for a line in the log.
    unlogged: BTreeSet<Topic>,
    lines_left: u32,
    next_line: Instant,
}

impl Tally {
    pub fn new(peer: &Peer, metrics: &Metrics) -> Self {
        let name = peer.name.as_str();
        let [successes, failures, errors, repaired, checks, links] =
            metrics.counters.each_ref().map(|counter| counter.with_label_values(&[name]));
        Self {
            peer: peer.clone(),
            heard: None,
            successes,
            failures,
            errors,
            repaired,
            checks,
            links,
            refused: Refusal::ALL
                .map(|why| metrics.refused.with_label_values(&[name, why.label()])),
            delay: metrics.delay.clone(),
            problems: BTreeMap::new(),
            unlogged: BTreeSet::new(),
            lines_left: LINE_BURST,
            next_line: Instant(0),
        }
    }

    pub fn succeed(&self, sent: &Sent, now: Now) {
        self.successes.inc();
        self.delay.observe((now.unix - sent.binding.version.time()).as_secs_f64());
    }

    pub fn refuse(&mut self, refusal: Refusal) {
        self.refuse_with(refusal, &refusal.reply());
    }

    /// For a refusal that has words of its own.
    pub fn refuse_with(&mut self, refusal: Refusal, reply: &Reply) {
        self.refused[refusal as usize].inc();
        if !self.has(Topic::Refused) {
            self.report(Topic::Refused, format!("refused what it sent: {}", reply.reason));
        }
    }

    /// Logs a problem when it is new. One whose words change by themselves is logged only once.
    pub fn report(&mut self, topic: Topic, problem: String) {
        let may_vary = matches!(topic, Topic::Clock | Topic::Rejected);
        let known = self.problems.remove(&topic);
        self.note(topic, problem);
        if known.is_none_or(|known| known != self.problems[&topic] && !may_vary) {
            self.unlogged.insert(topic);
            self.log();
        }
    }

    pub fn note(&mut self, topic: Topic, mut problem: String) {
        if problem.len() > LONGEST_PROBLEM {
            problem.truncate(problem.floor_char_boundary(LONGEST_PROBLEM));
            problem.push('…');
        }
        self.problems.insert(topic, problem);
    }

    pub fn clear(&mut self, topic: Topic) {
        self.problems.remove(&topic);
        self.unlogged.remove(&topic);
    }

    /// Takes a line from the peer's allowance, if there is one.
    pub fn may_log(&mut self) -> bool {
        self.lines_left.checked_sub(1).map(|left| self.lines_left = left).is_some()
    }

    /// Fills the allowance, and logs the problems that had to wait and still stand.
    pub fn advance(&mut self, now: Instant) {
        if self.next_line <= now {
            self.next_line = now + LINE_INTERVAL;
            self.lines_left = (self.lines_left + 1).min(LINE_BURST);
            self.log();
        }
    }

    fn log(&mut self) {
        while let Some(&topic) = self.unlogged.first()
            && self.may_log()
        {
            self.unlogged.remove(&topic);
            tracing::warn!(peer = %self.peer.name, "{}", self.problems[&topic]);
        }
    }

    pub fn has(&self, topic: Topic) -> bool {
        self.problems.contains_key(&topic)
    }

    /// All that is the same for every kind of peer.
    pub fn status(&self, now: Instant, state: PeerState, outbox: &Outbox) -> PeerStatus {
        let lag = outbox.lag(now);
        let refusals = self.has(Topic::Refused) || self.has(Topic::Rejected);
        PeerStatus {
            name: self.peer.name,
            kind: self.peer.kind,
            address: self.peer.dial_address(),
            state,
            in_sync: state == PeerState::Up && lag.as_secs() == 0 && !refusals,
            carries_calls: false,
            domains: Vec::new(),
            last_reply_seconds: self.heard.map(|heard| (now - heard).as_secs_f64()),
            successes: self.successes.get(),
            pending: outbox.pending() as u64,
            failures: self.failures.get(),
            errors: self.errors.get(),
            backlog: outbox.backlog() as u64,
            lag_seconds: lag.as_secs_f64(),
            refused: self.refused.iter().map(IntCounter::get).sum(),
            repaired: self.repaired.get(),
            clock_skew_seconds: 0.0,
            coverage: Vec::new(),
            problems: self.problems.values().cloned().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_problems_is_cut_short_and_the_last_is_logged_later() {
        let peer = toml::from_str("name = 'b'").unwrap();
        let mut tally = Tally::new(&peer, &Metrics::new(&Registry::default()));
        let mut logged = 0;
        for round in 0..1_000 {
            tally.advance(Instant(round));
            tally.report(Topic::Roles, format!("{}{}", round % 2, "é".repeat(5_000)));
            logged += u32::from(tally.unlogged.is_empty());
        }
        assert_eq!(logged, LINE_BURST);
        assert!(tally.problems[&Topic::Roles].len() < LONGEST_PROBLEM + 4);
        tally.advance(Instant(0) + LINE_INTERVAL);
        assert!(tally.unlogged.is_empty() && !tally.may_log());
    }
}
