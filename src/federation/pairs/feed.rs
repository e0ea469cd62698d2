//! The primary's end: keeping one backup's set for one domain equal to the subscribers.
//!
//! Nothing about a backup has to be remembered. Each connection starts with an offer, which the
//! backup answers with its digests, and the buckets that differ are sent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::comparison::Comparison;
use super::coverage::{Coverage, Metrics, Row, kind_name};
use super::outbox::{Outbox, Purpose};
use super::wire::{self, BATCH_BYTES, Content, Delivery, Offer};
use crate::auth::Changes;
use crate::auth::fields::Fields;
use crate::auth::pairs::{Issuer, read_user};
use crate::config::{Domain, PairKind};
use crate::federation::link;
use crate::location::Aor;
use crate::node::NodeName;
use crate::sip::{Message, Reply, Status};
use crate::time::{Instant, Now};

/// Short, so that a standby primary takes over within the time that a change may take.
const RETRY: Duration = Duration::from_millis(500);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(10);
/// How long the backup goes without a NOTIFY, whose response brings its coverage.
pub const QUIET: Duration = Duration::from_secs(30);
const COMPARISON_INTERVAL: Duration = Duration::from_secs(600);

pub struct Feed {
    pub domain: Arc<Domain>,
    pub backup: NodeName,
    issuer: Issuer,
    state: State,
    /// They also gather while the link is down, so that the coverage shows them.
    unsent: BTreeSet<Aor>,
    /// About so many more have changed, but were too many to list. A comparison finds them.
    lost: usize,
    /// The notices of this round, with the users of those that carry changes.
    in_flight: BTreeMap<u64, Option<Vec<Aor>>>,
    last_sent: Instant,
    report: Report,
    /// A backup can cut the wait after a refusal short, by greeting again.
    next_warning: Instant,
}

enum State {
    Down,
    Waiting { until: Instant },
    Offered,
    Comparing(Comparison),
    Whole { until: Instant },
}

/// What the backup last said of its coverage.
#[derive(Default)]
struct Report {
    covered: usize,
    until: Instant,
}

impl Feed {
    /// `old` is the feed from before a reload.
    pub fn new(domain: &Arc<Domain>, backup: NodeName, issuer: Issuer, old: Option<Self>) -> Self {
        let domain = domain.clone();
        let Some(old) = old else {
            let (unsent, in_flight, last_sent, report, next_warning) = Default::default();
            return Self {
                domain,
                backup,
                issuer,
                state: State::Down,
                unsent,
                lost: 0,
                in_flight,
                last_sent,
                report,
                next_warning,
            };
        };
        let same = old.issuer.terms == issuer.terms;
        let mut feed = Self { domain, issuer, ..old };
        if !same {
            feed.restart(State::Down);
        }
        feed
    }

    pub fn set_link(&mut self, now: Now, up: bool) {
        match (&self.state, up) {
            (State::Down, true) => self.state = State::Waiting { until: now.instant },
            (_, true) => {}
            (_, false) => self.restart(State::Down),
        }
    }

    pub fn note_change(&mut self, user: &Aor) {
        if self.unsent.len() < Changes::MOST {
            self.unsent.insert(user.clone());
        } else if !self.unsent.contains(user) {
            self.lost += 1;
        }
    }

    pub fn note_lost_changes(&mut self) {
        self.lost += Changes::MOST;
    }

    pub fn is_due_for_renewal(&self, now: Now) -> bool {
        !self.issuer.period.contains(&now.unix)
    }

    pub fn renew(&mut self, now: Now, issuer: Issuer) {
        self.issuer = issuer;
        if !matches!(self.state, State::Down) {
            self.restart(State::Waiting { until: now.instant });
        }
    }

    pub fn poll(
        &mut self,
        now: Now,
        users: usize,
        budget: &mut usize,
        outbox: &mut Outbox,
        metrics: &Metrics,
    ) {
        let set = self.issuer.terms.id;
        let line = |content| Delivery { set, users, content }.line();
        if matches!(self.state, State::Comparing(_) | State::Whole { .. }) {
            while outbox.has_room(self.backup, Purpose::Changes)
                && let Some((changed, entries)) = self.next_changes(now)
            {
                metrics.sent.inc_by(changed.len() as u64);
                let lines = [&*line(Content::Changes), &entries];
                let id = outbox.send(self.backup, &self.domain.name, Purpose::Changes, &lines);
                self.note_sent(now, id, Some(changed));
            }
        }
        while outbox.has_room(self.backup, Purpose::Comparison) {
            let (line, entries) = match &mut self.state {
                State::Waiting { until } if *until <= now.instant => {
                    (self.offer(now, users), Vec::new())
                }
                State::Whole { until } if *until <= now.instant || self.lost > 0 => {
                    (self.offer(now, users), Vec::new())
                }
                State::Comparing(comparison) => {
                    match comparison.next_span(&self.issuer, budget, &metrics.sent) {
                        Some((span, entries)) => (line(Content::Span(span)), entries),
                        // A set is whole only once every span has been accepted.
                        None if comparison.is_done()
                            && self.in_flight.values().all(Option::is_some) =>
                        {
                            self.state = State::Whole { until: now.instant + COMPARISON_INTERVAL };
                            (line(Content::Whole), Vec::new())
                        }
                        None => return,
                    }
                }
                _ => return,
            };
            let id = outbox.send(
                self.backup,
                &self.domain.name,
                Purpose::Comparison,
                &[&line, &entries],
            );
            self.note_sent(now, id, None);
        }
    }

    pub fn handle_response(&mut self, now: Now, id: u64, response: &Message) {
        if !self.in_flight.contains_key(&id) {
            return;
        }
        if let Some(fields) = wire::fields(response, wire::COVERAGE) {
            let covered = fields.number("covered").unwrap_or(0) as usize;
            let until = now.instant + Duration::from_secs(fields.number("seconds").unwrap_or(0));
            self.report = Report { covered, until };
        }
        let wait = |time| State::Waiting { until: now.instant + time };
        match (response.status().unwrap_or(Status(0)).0, &self.state) {
            (200, State::Offered) => match wire::read_digests(response.body()) {
                Some(theirs) => {
                    self.in_flight.remove(&id);
                    self.state = State::Comparing(Comparison::new(theirs));
                }
                None => self.restart(wait(RETRY_AFTER_REFUSAL)),
            },
            (200, _) => _ = self.in_flight.remove(&id),
            (wire::STAND_BY, _) => {
                self.restart(wait(RETRY));
                self.unsent.clear();
            }
            (wire::NO_SUCH_SET | 503, _) => self.restart(wait(RETRY)),
            _ => {
                if self.next_warning <= now.instant {
                    self.next_warning = now.instant + RETRY_AFTER_REFUSAL;
                    let (backup, domain, answer) =
                        (self.backup, &self.domain.name, link::describe(response));
                    tracing::warn!(%backup, domain, answer, "a backup refused its pairs");
                }
                self.restart(wait(RETRY_AFTER_REFUSAL));
            }
        }
    }

    /// Answers `User-Responses`. The backup says who and how many, and never for which nonce.
    pub fn refill(&self, request: &Message, metrics: &Metrics) -> Reply {
        let terms = &self.issuer.terms;
        let set = wire::fields(request, wire::SET).and_then(|fields| fields.hex("set"));
        if set != Some(terms.id.0) || terms.kind() != PairKind::Complete {
            return wire::no_such_set();
        }
        let mut reply = Reply::new(200).with(wire::SET, format!("set={}", terms.id));
        let (mut value, mut bytes) = (Vec::new(), 0);
        for want in request.named(wire::WANT).take(super::intake::WANTS_AT_ONCE) {
            let Some((user, count)) = Fields::parse(want).and_then(|fields| {
                Some((
                    read_user(fields.text("user")?, &self.domain.name)?,
                    fields.number("responses")?,
                ))
            }) else {
                return Reply::because(400, "Malformed User-Responses");
            };
            let entry = self.issuer.entry(&user, count as usize);
            if !entry.is_removal() {
                value.clear();
                entry.write(terms, &mut value);
                reply.add(wire::ENTRY, &value);
                metrics.sent.inc();
                bytes += value.len();
            }
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        reply
    }

    pub fn row(&self, now: Now, users: usize) -> Row {
        let unsent = self.unsent.len() + self.lost;
        let seconds = (self.report.until - now.instant).as_secs();
        let covered = self.report.covered.min(users.saturating_sub(unsent));
        let coverage = Coverage {
            domain: self.domain.name.clone(),
            backup: self.backup,
            kind: kind_name(self.domain.pairs).into(),
            users,
            covered: if seconds == 0 { 0 } else { covered },
            seconds,
        };
        Row { peers: vec![self.backup], as_of: now.instant, unsent, coverage }
    }

    /// Begins a round. Its comparison also finds the changes that were too many to list.
    fn offer(&mut self, now: Now, users: usize) -> Vec<u8> {
        self.restart(State::Offered);
        self.lost = 0;
        let time_left = self.issuer.expires - now.unix;
        Offer { terms: self.issuer.terms.clone(), time_left, users }.line()
    }

    /// Ends the round: responses that are still to come will be ignored.
    fn restart(&mut self, state: State) {
        let unanswered = std::mem::take(&mut self.in_flight).into_values().flatten().flatten();
        unanswered.for_each(|user| self.note_change(&user));
        self.state = state;
    }

    /// A batch of changes. An empty one if it is time to hear from the backup.
    fn next_changes(&mut self, now: Now) -> Option<(Vec<Aor>, Vec<u8>)> {
        let (mut changed, mut entries) = (Vec::new(), Vec::new());
        while entries.len() < BATCH_BYTES
            && let Some(user) = self.unsent.pop_first()
        {
            wire::push_entry(&mut entries, &self.issuer, &user);
            changed.push(user);
        }
        (!changed.is_empty() || now.instant - self.last_sent >= QUIET).then_some((changed, entries))
    }

    fn note_sent(&mut self, now: Now, id: u64, changed: Option<Vec<Aor>>) {
        self.in_flight.insert(id, changed);
        self.last_sent = now.instant;
    }
}
