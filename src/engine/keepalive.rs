//! Keeps NAT mappings open with OPTIONS, and removes the bindings of flows that stop answering.
//!
//! A round walks the location's shards at an even pace, which spreads the keep-alives over the
//! interval. Only the node that holds a flow sends them.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;

use crate::location::{Aor, Binding, SHARDS, Version};
use crate::metrics::Registry;
use crate::net::{Flow, Output, Transmit};
use crate::proxy::Turn;
use crate::sip::{Message, Name, text};
use crate::time::Instant;

const BRANCH: &str = "z9hG4bK-keep.";

/// A router remembers a connection far longer than a UDP mapping, and phones have batteries.
const STREAM_ROUNDS: u64 = 4;

/// After a stall the round is resumed, not caught up with in one burst.
const MOST_SHARDS_AT_ONCE: u64 = 128;

/// Until then a keep-alive is not unanswered but on its way. A large server always has many.
const ANSWER_TIME: Duration = Duration::from_secs(2);

pub(super) struct Keepalive {
    pace: Mutex<Option<Pace>>,
    /// By shard, then by a secret tag of the binding and its flow.
    pulses: Box<[Mutex<HashMap<u64, Pulse>>]>,
    silence: Mutex<Silence>,
    sent: IntCounter,
}

/// What has been sent to flows that used to answer, since the last answer from any of them.
#[derive(Default)]
struct Silence {
    pings: u64,
    /// When they became more than two dead flows would explain.
    widespread_since: Option<Instant>,
}

impl Silence {
    fn note_ping(&mut self, now: Instant, misses: u8) {
        self.pings += 1;
        if self.pings > 2 * u64::from(misses) {
            self.widespread_since.get_or_insert(now);
        }
    }

    /// When several flows fall silent and none answers, it is our own network that is down.
    fn is_cut_off(&self, now: Instant, interval: Duration) -> bool {
        self.widespread_since.is_some_and(|since| now - since >= ANSWER_TIME.min(interval / 2))
    }
}

struct Pace {
    last: Instant,
    /// Shards owed, times the interval in milliseconds.
    credit: u64,
    visited: u64,
}

#[derive(Clone, Copy)]
struct Pulse {
    /// A refresh shows the flow to be alive too.
    version: Version,
    missed: u8,
    /// Some phones ignore OPTIONS, and are none the worse for it.
    has_answered: bool,
}

impl Keepalive {
    pub fn new(registry: &Registry) -> Self {
        Self {
            pace: Mutex::new(None),
            silence: Mutex::default(),
            pulses: (0..SHARDS).map(|_| Mutex::default()).collect(),
            sent: registry
                .counter("tandem_keepalives_total", "Keep-alives sent to phones behind a NAT."),
        }
    }

    pub fn run(&self, turn: &mut Turn<'_>) {
        let (now, interval) =
            (turn.now.instant, u64::from(turn.site.settings.nat.keepalive) * 1000);
        let mut pace = self.pace.lock();
        let pace = pace.get_or_insert(Pace { last: now, credit: 0, visited: 0 });
        let elapsed = now.0 - std::mem::replace(&mut pace.last, now).0;
        if interval == 0 {
            return;
        }
        pace.credit = (pace.credit + elapsed * SHARDS as u64).min(MOST_SHARDS_AT_ONCE * interval);
        let cut_off = self.silence.lock().is_cut_off(now, Duration::from_millis(interval));
        while pace.credit >= interval {
            pace.credit -= interval;
            self.visit(turn, pace.visited as usize % SHARDS, pace.visited / SHARDS as u64, cut_off);
            pace.visited += 1;
        }
    }

    fn visit(&self, turn: &mut Turn<'_>, shard: usize, round: u64, cut_off: bool) {
        let (settings, now, location) = (&turn.site.settings, turn.now.unix, &turn.shared.location);
        let mut held = Vec::new();
        location.visit(shard, |aor, binding| {
            if binding.flow_only && binding.holder == settings.node.name && binding.is_live(now) {
                held.extend(
                    binding.details().flow().map(|flow| (aor.clone(), binding.clone(), flow)),
                );
            }
        });
        let mut pulses = self.pulses[shard].lock();
        let known = std::mem::take(&mut *pulses);
        for (aor, binding, flow) in held {
            let id = turn.site.tag(&[
                b"keepalive",
                aor.as_str().as_bytes(),
                &binding.key.0.to_be_bytes(),
                binding.details().flow,
            ]);
            let old = known.get(&id);
            let missed = old
                .filter(|old| old.version == binding.version && !cut_off)
                .map_or(0, |old| old.missed);
            let mut pulse = Pulse {
                version: binding.version,
                missed,
                has_answered: old.is_some_and(|old| old.has_answered),
            };
            if !flow.transport.is_reliable() || round.is_multiple_of(STREAM_ROUNDS) {
                if pulse.has_answered && (1..=missed).contains(&settings.nat.keepalive_misses) {
                    let dead = |other: &Binding| {
                        other.key == binding.key && other.version == binding.version
                    };
                    turn.shared.meters.dead_flows.inc_by(location.retire(&aor, now, dead) as u64);
                    continue;
                }
                pulse.missed = missed.saturating_add(1);
                if pulse.has_answered {
                    self.silence.lock().note_ping(turn.now.instant, settings.nat.keepalive_misses);
                }
                self.ping(turn, (&aor, &binding, flow), &format!("{shard:x}.{id:x}.{round:x}"));
            }
            pulses.insert(id, pulse);
        }
    }

    fn ping(&self, turn: &mut Turn<'_>, (aor, binding, flow): (&Aor, &Binding, Flow), id: &str) {
        let contact = binding.details().contact;
        let uri = crate::sip::Uri::parse(contact)
            .map_or(contact, |uri| &contact[..contact.len() - uri.headers.len()]);
        let mut bytes = [b"OPTIONS ", uri, b" SIP/2.0\r\nVia: "].concat();
        turn.site.write_via(&flow, &mut bytes);
        let (domain, time) = (aor.domain(), turn.now.unix.0);
        bytes.extend(format!("{BRANCH}{id}\r\nMax-Forwards: 70\r\nFrom: <sip:keepalive@{domain}>;tag={time:x}\r\nTo: <").bytes());
        bytes.extend(aor.to_uri());
        bytes.extend(
            format!(">\r\nCall-ID: {id}.{time:x}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n")
                .bytes(),
        );
        self.sent.inc();
        turn.out.push(Output::Transmit(Transmit {
            flow,
            bytes: bytes.into(),
            dial: None,
            ticket: None,
        }));
    }

    /// Whether `response` answers a keep-alive. Any status shows that the flow works.
    pub fn take_answer(&self, response: &Message) -> bool {
        if !response.get(Name::CSeq).is_some_and(|cseq| cseq.ends_with(b"OPTIONS")) {
            return false;
        }
        let Some(id) =
            response.top_via().and_then(|via| via.branch().strip_prefix(BRANCH.as_bytes()))
        else {
            return false;
        };
        let mut numbers = id.split(|&byte| byte == b'.').map_while(text::hex_number);
        if let Some((shard, id)) =
            numbers.next().and_then(|shard| self.pulses.get(shard as usize)).zip(numbers.next())
            && let Some(pulse) = shard.lock().get_mut(&id)
        {
            (pulse.missed, pulse.has_answered) = (0, true);
            *self.silence.lock() = Silence::default();
        }
        true
    }
}
