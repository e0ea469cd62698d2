//! Handing out precalculated pairs. `docs/protocol-pairs.md` describes the messages.

mod comparison;
mod coverage;
mod feed;
mod intake;
mod outbox;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use coverage::{Coverage, CoverageHandle};

use self::coverage::Metrics;
use self::feed::Feed;
use self::intake::Intake;
use self::outbox::{Outbox, Purpose};
use super::channel::{Notice, Service};
use crate::auth::pairs::Holdings;
use crate::auth::{Authenticator, Changes};
use crate::config::{Domain, Settings};
use crate::journal::Record;
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::sip::{Message, Reply};
use crate::time::{Instant, Now};

/// How often timers are looked at while nothing happens.
const TICK: Duration = Duration::from_millis(100);
const GAUGE_INTERVAL: Duration = Duration::from_secs(1);
/// How many users one poll compares, which takes a few milliseconds.
const COMPARED_AT_ONCE: usize = 32_768;

/// Both roles: it feeds the backups of this node's domains, and is fed for those it backs up.
pub struct Pairs {
    settings: Arc<Settings>,
    auth: Arc<Authenticator>,
    /// The peers that are up, and the domains agreed with each.
    links: BTreeMap<NodeName, BTreeSet<String>>,
    /// By domain, then by backup.
    feeds: BTreeMap<String, BTreeMap<NodeName, Feed>>,
    intakes: BTreeMap<String, Intake>,
    outbox: Outbox,
    coverage: CoverageHandle,
    metrics: Metrics,
    next_poll: Instant,
    next_gauges: Instant,
}

impl Pairs {
    /// The subscribers must be loaded by now: backups are told to remove any that are missing.
    pub fn new(
        settings: Arc<Settings>,
        auth: Arc<Authenticator>,
        records: &[Record],
        registry: &Registry,
        now: Now,
    ) -> Self {
        auth.holdings().restore(records);
        Holdings::enrol(&auth);
        // This starts the feed. Every link begins with a comparison, which covers the past.
        auth.mint().subscribers().take_changes();
        let mut pairs = Self {
            settings: settings.clone(),
            auth,
            links: BTreeMap::new(),
            feeds: BTreeMap::new(),
            intakes: BTreeMap::new(),
            outbox: Outbox::default(),
            coverage: CoverageHandle::default(),
            metrics: Metrics::new(registry),
            next_poll: now.instant,
            next_gauges: now.instant,
        };
        pairs.reload(now, &settings);
        pairs
    }

    pub fn coverage(&self) -> CoverageHandle {
        self.coverage.clone()
    }

    fn is_agreed(&self, peer: NodeName, domain: &str) -> bool {
        self.links.get(&peer).is_some_and(|domains| domains.contains(domain))
    }

    fn feeds(&mut self) -> impl Iterator<Item = &mut Feed> {
        self.feeds.values_mut().flat_map(BTreeMap::values_mut)
    }

    fn backups<'a>(&'a self, domain: &'a Domain) -> impl Iterator<Item = NodeName> + 'a {
        let is_peer = |name: &NodeName| self.settings.peers.iter().any(|peer| peer.name == *name);
        let backups = domain.backups.iter().copied().filter(is_peer);
        backups.filter(|&name| name != self.settings.node.name && !domain.primary.contains(&name))
    }

    /// Whether there were any.
    fn spread_changes(&mut self) -> bool {
        match self.auth.mint().subscribers().take_changes() {
            Changes::These(users) if users.is_empty() => return false,
            Changes::These(users) => {
                for user in &users {
                    let feeds = self.feeds.get_mut(user.domain()).into_iter().flatten();
                    feeds.for_each(|(_, feed)| feed.note_change(user));
                }
            }
            Changes::TooMany => self.feeds().for_each(Feed::note_lost_changes),
        }
        true
    }

    fn publish(&mut self, now: Now) {
        let subscribers = self.auth.mint().subscribers();
        let feeds = self.feeds.values().flat_map(BTreeMap::values);
        let given = feeds.map(|feed| feed.row(now, subscribers.enabled(&feed.domain.name)));
        let held = self.intakes.values().map(|intake| intake.row(now, self.settings.node.name));
        let rows: Vec<_> = given.chain(held).collect();
        self.metrics.show(&rows);
        self.coverage.publish(rows);
        self.next_gauges = now.instant + GAUGE_INTERVAL;
    }

    /// After an input there may be work to do, and news for `peer status`.
    fn wake(&mut self, now: Now) {
        self.next_poll = now.instant;
        self.next_gauges = self.next_gauges.min(now.instant + TICK);
    }
}

impl Service for Pairs {
    fn reload(&mut self, now: Now, settings: &Arc<Settings>) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        // Whoever is still on the link under an old key must not get the new key's prefix.
        for peer in &old.peers {
            let kept = settings.peers.iter().find(|kept| kept.name == peer.name);
            if kept.is_none_or(|kept| kept.fingerprint != peer.fingerprint) {
                self.handle_down(now, peer.name);
            }
        }
        self.auth.holdings().configure(settings);
        let (mut feeds, mut intakes) =
            (std::mem::take(&mut self.feeds), std::mem::take(&mut self.intakes));
        for domain in settings.domains.iter() {
            let name = &domain.name;
            if !domain.is_primary(settings.node.name) {
                let intake = Intake::new(now, domain, &self.auth, intakes.remove(name));
                self.intakes.insert(name.clone(), intake);
                continue;
            }
            let mut old = feeds.remove(name).unwrap_or_default();
            let feed = |backup| {
                let issuer = self.auth.mint().issuer(now.unix, settings, domain, backup);
                let mut feed = Feed::new(domain, backup, issuer, old.remove(&backup));
                feed.set_link(now, self.is_agreed(backup, name));
                (backup, feed)
            };
            let feeds = self.backups(domain).map(feed).collect();
            self.feeds.insert(name.clone(), feeds);
        }
        self.metrics.forget_domains();
        self.publish(now);
        self.wake(now);
    }

    fn handle_up(&mut self, now: Now, peer: NodeName, domains: &[String]) {
        let domains: BTreeSet<String> = domains.iter().cloned().collect();
        for feed in self.feeds().filter(|feed| feed.backup == peer) {
            feed.set_link(now, domains.contains(&feed.domain.name));
        }
        self.links.insert(peer, domains);
        self.wake(now);
    }

    fn handle_down(&mut self, now: Now, peer: NodeName) {
        self.links.remove(&peer);
        self.outbox.forget(peer);
        self.feeds().filter(|feed| feed.backup == peer).for_each(|feed| feed.set_link(now, false));
        self.intakes.values_mut().for_each(|intake| intake.handle_down(peer));
        self.wake(now);
    }

    fn handle_notify(
        &mut self,
        now: Now,
        peer: NodeName,
        domain: &str,
        request: &Message,
    ) -> (Reply, Vec<u8>) {
        self.wake(now);
        let refusal = |status, reason| (Reply::because(status, reason), Vec::new());
        if !request.named("Event").any(|event| event == wire::EVENT.as_bytes()) {
            return refusal(489, "Bad Event");
        }
        if !self.is_agreed(peer, domain) {
            return refusal(403, "Not A Member For This Domain");
        }
        if request.named(wire::WANT).next().is_some() {
            return match self.feeds.get(domain).and_then(|feeds| feeds.get(&peer)) {
                Some(feed) => (feed.refill(request, &self.metrics), Vec::new()),
                None => refusal(403, "Not A Backup For This Domain"),
            };
        }
        match self.intakes.get_mut(domain).filter(|intake| intake.domain.primary.contains(&peer)) {
            Some(intake) => {
                let most_users = self.settings.auth.backup_max_users as usize;
                intake.handle_notify(now, peer, request, most_users, &self.metrics)
            }
            None => refusal(403, "Not A Primary For This Domain"),
        }
    }

    fn handle_response(&mut self, now: Now, peer: NodeName, id: u64, response: &Message) {
        self.wake(now);
        match self.outbox.settle(peer, id) {
            Some((domain, Purpose::Refill)) => {
                if let Some(intake) = self.intakes.get_mut(&domain) {
                    intake.handle_refill(peer, response, &self.metrics);
                }
            }
            Some((domain, _)) => {
                if let Some(feed) =
                    self.feeds.get_mut(&domain).and_then(|feeds| feeds.get_mut(&peer))
                {
                    feed.handle_response(now, id, response);
                }
            }
            None => {}
        }
    }

    fn poll(&mut self, now: Now, out: &mut Vec<Notice>) {
        if !self.spread_changes() && now.instant < self.next_poll {
            return;
        }
        self.next_poll = now.instant + TICK;
        let (mint, mut budget) = (self.auth.mint(), COMPARED_AT_ONCE);
        for feed in self.feeds.values_mut().flat_map(BTreeMap::values_mut) {
            if feed.is_due_for_renewal(now) {
                feed.renew(now, mint.issuer(now.unix, &self.settings, &feed.domain, feed.backup));
            }
            let users = mint.subscribers().enabled(&feed.domain.name);
            feed.poll(now, users, &mut budget, &mut self.outbox, &self.metrics);
        }
        self.intakes.values_mut().for_each(|intake| intake.poll(now, &mut self.outbox));
        out.extend(self.outbox.take());
        if self.next_gauges <= now.instant {
            self.publish(now);
        }
    }
}
