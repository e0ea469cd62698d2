//! The backup's end: taking in one domain's pairs, and asking for more.
//!
//! Of several primaries, one at a time feeds the backup. With a set from each, a user whom one
//! had removed would live on in the set of another that was down.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use super::coverage::{Coverage, Metrics, Row, kind_name};
use super::feed::QUIET;
use super::outbox::{Outbox, Purpose};
use super::wire::{self, Content, Delivery, Offer};
use crate::auth::Authenticator;
use crate::auth::pairs::{Cover, SetId, Sets, push_user};
use crate::config::Domain;
use crate::location::Aor;
use crate::node::NodeName;
use crate::sip::{Message, Reply};
use crate::time::{Instant, Now};

pub const WANTS_AT_ONCE: usize = 64;
/// Between passes over the users whose pools are low.
const REFILL_PAUSE: Duration = Duration::from_millis(500);
/// A feeder that has been silent for so long gives way to another primary.
const LEASE: Duration = QUIET.saturating_mul(3);
/// After a start, the primary whose set is stored gets this long to connect. It need send little.
const HEAD_START: Duration = Duration::from_millis(1500);
/// Between lines in the log, since a primary can send new sets at will.
const LINE_INTERVAL: Duration = Duration::from_secs(5);

pub struct Intake {
    pub domain: Arc<Domain>,
    auth: Arc<Authenticator>,
    feeder: Feeder,
    /// How many users the primary last said it has.
    users: Option<usize>,
    refill: Refill,
    next_line: Instant,
}

#[derive(Clone, Copy)]
enum Feeder {
    Nobody,
    Expected { primary: NodeName, until: Instant },
    Connected { primary: NodeName, until: Instant },
}

enum Refill {
    /// The pass goes on past `after`.
    Idle {
        after: Option<Aor>,
        until: Instant,
    },
    Asked {
        primary: NodeName,
        last: Aor,
    },
}

impl Refill {
    const READY: Self = Self::Idle { after: None, until: Instant(0) };
}

impl Intake {
    /// `old` is the intake from before a reload.
    pub fn new(
        now: Now,
        domain: &Arc<Domain>,
        auth: &Arc<Authenticator>,
        old: Option<Self>,
    ) -> Self {
        let stored = auth.holdings().with(&domain.name, |sets| Some(sets.newest()?.primary));
        let (domain, auth) = (domain.clone(), auth.clone());
        match (old, stored) {
            (Some(old), Some(_)) => Self { domain, ..old },
            (_, stored) => {
                let until = now.instant + HEAD_START;
                let feeder =
                    stored.map_or(Feeder::Nobody, |primary| Feeder::Expected { primary, until });
                Self {
                    domain,
                    auth,
                    feeder,
                    users: None,
                    refill: Refill::READY,
                    next_line: now.instant,
                }
            }
        }
    }

    pub fn handle_down(&mut self, peer: NodeName) {
        if matches!(self.feeder, Feeder::Connected { primary, .. } if primary == peer) {
            self.feeder = Feeder::Nobody;
        }
        if matches!(self.refill, Refill::Asked { primary, .. } if primary == peer) {
            self.refill = Refill::READY;
        }
    }

    /// `peer` is one of the domain's primaries.
    pub fn handle_notify(
        &mut self,
        now: Now,
        peer: NodeName,
        request: &Message,
        most_users: usize,
        metrics: &Metrics,
    ) -> (Reply, Vec<u8>) {
        let result = match wire::fields(request, wire::OFFER) {
            Some(fields) => Offer::parse(&fields)
                .ok_or(Reply::because(400, "Malformed Pairs-Offer"))
                .and_then(|offer| self.take_offer(now, peer, offer)),
            None => {
                self.take_delivery(now, peer, request, most_users, metrics).map(|()| Vec::new())
            }
        };
        let (reply, body) = match result {
            Ok(body) => {
                self.feeder = Feeder::Connected { primary: peer, until: now.instant + LEASE };
                let reply = Reply::new(200);
                (
                    if body.is_empty() { reply } else { reply.with("Content-Type", "text/plain") },
                    body,
                )
            }
            Err(reply) => (reply, Vec::new()),
        };
        let Cover { covered, time, .. } = self.cover(now);
        (reply.with(wire::COVERAGE, format!("covered={covered}, seconds={}", time.as_secs())), body)
    }

    fn take_offer(&mut self, now: Now, peer: NodeName, offer: Offer) -> Result<Vec<u8>, Reply> {
        if let Feeder::Expected { primary, until } | Feeder::Connected { primary, until } =
            self.feeder
            && primary != peer
            && now.instant < until
            && self.domain.primary.contains(&primary)
        {
            return Err(Reply::because(wire::STAND_BY, "Fed By Another Primary"));
        }
        let set = self.auth.holdings().open(
            &self.domain.name,
            peer,
            offer.terms,
            now.unix + offer.time_left,
        );
        let set = set.ok_or(Reply::because(503, "Still Deleting Earlier Sets"))?;
        self.users = Some(offer.users);
        Ok(wire::write_digests(&set.digests()))
    }

    fn take_delivery(
        &mut self,
        now: Now,
        peer: NodeName,
        request: &Message,
        most_users: usize,
        metrics: &Metrics,
    ) -> Result<(), Reply> {
        let malformed = |header| Reply::because(400, format!("Malformed {header}"));
        let delivery = wire::fields(request, wire::SET).and_then(|fields| Delivery::parse(&fields));
        let delivery = delivery.ok_or_else(|| malformed(wire::SET))?;
        let (domain, sets) = (&self.domain.name, self.sets());
        let set = sets.get(peer, delivery.set).ok_or_else(wire::no_such_set)?;
        let mut entries =
            wire::entries(request, domain, &set.terms).ok_or_else(|| malformed(wire::ENTRY))?;
        let (arrived, mut room) = (entries.len(), most_users.saturating_sub(set.count()));
        // The store would refuse such a row, and no use of a complete pair could then be committed.
        entries.retain(|entry| !entry.user.is_oversized());
        if arrived > room {
            // Those who are already held must still get their new passwords.
            entries.retain(|entry| {
                entry.is_removal()
                    || set.holds(&entry.user)
                    || room.checked_sub(1).map(|left| room = left).is_some()
            });
        }
        metrics.dropped.inc_by((arrived - entries.len()) as u64);
        metrics.received.inc_by(entries.len() as u64);
        match delivery.content {
            Content::Changes => entries.into_iter().for_each(|entry| sets.apply(entry, true)),
            Content::Span(span) => sets.replace(span, entries),
            Content::Whole if sets.next.is_some() => {
                self.auth.holdings().finish(now.unix, domain);
                if self.next_line <= now.instant {
                    self.next_line = now.instant + LINE_INTERVAL;
                    tracing::info!(domain, primary = %peer, users = set.count(), "took a new set of pairs");
                }
            }
            Content::Whole => {}
        }
        self.users = Some(delivery.users);
        Ok(())
    }

    pub fn poll(&mut self, now: Now, outbox: &mut Outbox) {
        let (Feeder::Connected { primary, .. }, Refill::Idle { after, until }) =
            (self.feeder, &self.refill)
        else {
            return;
        };
        if now.instant < *until || !outbox.has_room(primary, Purpose::Refill) {
            return;
        }
        let set = self.sets().newest().cloned();
        let wants =
            set.as_ref().map(|set| set.wants(after.as_ref(), WANTS_AT_ONCE)).unwrap_or_default();
        let (Some(set), Some((last, _))) = (set, wants.last()) else {
            self.refill = Refill::Idle { after: None, until: now.instant + REFILL_PAUSE };
            return;
        };
        let mut headers = format!("{}: set={}\r\n", wire::SET, set.terms.id).into_bytes();
        for (user, count) in &wants {
            _ = write!(headers, "{}: user=\"", wire::WANT);
            push_user(&mut headers, user);
            _ = write!(headers, "\", responses={count}\r\n");
        }
        outbox.send(primary, &self.domain.name, Purpose::Refill, &[&headers]);
        self.refill = Refill::Asked { primary, last: last.clone() };
    }

    /// Whoever is left out of the response is asked for again in the next pass.
    pub fn handle_refill(&mut self, peer: NodeName, response: &Message, metrics: &Metrics) {
        if let Refill::Asked { last, .. } = &self.refill {
            self.refill = Refill::Idle { after: Some(last.clone()), until: Instant(0) };
        }
        let id = wire::fields(response, wire::SET).and_then(|fields| fields.hex("set"));
        let sets = self.sets();
        let Some(set) = id.and_then(|id| sets.get(peer, SetId(id))) else {
            return;
        };
        for entry in wire::entries(response, &self.domain.name, &set.terms).unwrap_or_default() {
            metrics.received.inc_by(set.top_up(entry).into());
        }
    }

    pub fn row(&self, now: Now, node: NodeName) -> Row {
        let (sets, cover) = (self.sets(), self.cover(now));
        let kind = sets.current.as_ref().or(sets.newest()).map(|set| set.terms.kind());
        let coverage = Coverage {
            domain: self.domain.name.clone(),
            backup: node,
            kind: kind_name(kind.unwrap_or(self.domain.pairs)).into(),
            users: self.users.unwrap_or(cover.users),
            covered: cover.covered,
            seconds: cover.time.as_secs(),
        };
        Row { peers: self.domain.primary.clone(), as_of: now.instant, unsent: 0, coverage }
    }

    /// That of the set which would do most of the work.
    fn cover(&self, now: Now) -> Cover {
        let sets = self.sets();
        let live = sets.current.as_ref().filter(|set| now.unix < set.expires());
        live.or(sets.newest()).map(|set| set.cover(now.unix)).unwrap_or_default()
    }

    fn sets(&self) -> Sets {
        self.auth.holdings().with(&self.domain.name, Sets::clone)
    }
}
