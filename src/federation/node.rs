//! The federation as one node sees it: inputs in, outputs out.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::local::{Local, Pace};
use super::member::Member;
use super::outbox::Outbox;
use super::pairs::CoverageHandle;
use super::plain::Plain;
use super::rewind::Rewind;
use super::route_keys::RouteKeys;
use super::tally::{Metrics, Tally, Topic};
use super::{Connection, ConnectionId, Output, PeerStatus, Purpose, Service};
use crate::config::{Peer, PeerKind, Settings};
use crate::journal::{Journal, Record};
use crate::location::Location;
use crate::members::Members;
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::secret::Secret;
use crate::time::{Instant, Now};

/// Every timer is looked at on a tick, so none is finer than this.
const IDLE_TICK: Duration = Duration::from_millis(100);
const BUSY_TICK: Duration = Duration::from_millis(5);

const PUBLISH_INTERVAL: Duration = Duration::from_millis(500);

/// Long enough for a peer that we cannot dial to dial us.
const REACH_TIME: Duration = Duration::from_millis(1200);

/// Marks of former peers that are taken off in one tick.
const UNMARK_TURN: usize = 2_000;

/// Tells the table which peers need each domain. Stored marks are kept only for those.
pub fn assign_replicas(location: &Location, settings: &Settings) {
    let peers: BTreeSet<NodeName> = settings.other_peers().map(|peer| peer.name).collect();
    let domains = settings.domains.iter().map(|domain| {
        let others = domain.others(settings.node.name).filter(|name| peers.contains(name));
        (domain.name.as_str(), others.collect())
    });
    location.set_replicas(domains, Duration::from_secs(settings.registrar.max_expires.into()));
}

pub struct Federation {
    local: Local,
    members: BTreeMap<NodeName, Member>,
    registrars: BTreeMap<NodeName, Plain>,
    /// Peers that were taken out, until their marks are gone.
    former: BTreeSet<NodeName>,
    /// The members that some domain names along with this node.
    needed: BTreeSet<NodeName>,
    metrics: Metrics,
    coverage: CoverageHandle,
    started: Instant,
    next_tick: Instant,
    next_publish: Instant,
}

impl Federation {
    #[expect(clippy::too_many_arguments, reason = "each is a separate part of the server")]
    pub fn new(
        settings: Arc<Settings>,
        secret: &Secret,
        location: Arc<Location>,
        members: Arc<Members>,
        journal: Arc<Journal>,
        stored: &[Record],
        service: Box<dyn Service>,
        registry: &Registry,
        now: Now,
    ) -> Self {
        let local = Local {
            name: settings.node.name,
            boot: now.unix.0,
            settings,
            secret: secret.clone(),
            rewind: Rewind::new(&location, now),
            location,
            keys: RouteKeys::new(members.clone(), journal, stored),
            members,
            service,
            out: Vec::new(),
            lost_a_link: false,
        };
        let mut federation = Self {
            local,
            members: BTreeMap::new(),
            registrars: BTreeMap::new(),
            former: BTreeSet::new(),
            needed: BTreeSet::new(),
            metrics: Metrics::new(registry),
            coverage: CoverageHandle::default(),
            started: now.instant,
            next_tick: now.instant,
            next_publish: now.instant,
        };
        federation.enrol(now, &BTreeSet::new());
        federation
    }

    /// Adds the pairs' coverage to each peer's status.
    pub fn with_coverage(self, coverage: CoverageHandle) -> Self {
        Self { coverage, ..self }
    }

    /// `wake` is called, on any thread, when [`Federation::handle_timeout`] has a change to send.
    /// Without it the first change after a pause waits for the next tick.
    pub fn wake_with(&self, wake: Box<dyn Fn() + Send + Sync>) {
        self.local.location.set_waker(wake);
    }

    pub fn reload(&mut self, now: Now, settings: Arc<Settings>) {
        let kept = |old: &Peer| {
            let same = |new: &Peer| {
                (new.name, new.kind, new.fingerprint) == (old.name, old.kind, old.fingerprint)
            };
            settings.other_peers().any(same)
        };
        let mut gone = BTreeSet::new();
        for (name, mut member) in self.members.extract_if(.., |_, it| !kept(&it.account.tally.peer))
        {
            member.disconnect(now, &mut self.local);
            self.metrics.remove(&member.account.tally.peer);
            gone.insert(name);
        }
        for (name, mut plain) in self.registrars.extract_if(.., |_, it| !kept(&it.tally.peer)) {
            plain.disconnect();
            self.metrics.remove(&plain.tally.peer);
            gone.insert(name);
        }
        self.local.service.reload(now, &settings);
        self.local.settings = settings;
        self.enrol(now, &gone);
        for Member { session, account, .. } in self.members.values_mut() {
            session.iter_mut().for_each(|session| session.reload(now, &mut self.local, account));
        }
        self.next_publish = now.instant;
        self.handle_timeout(now);
    }

    /// Brings the peers, the marks and the route keys into line with the settings.
    fn enrol(&mut self, now: Now, gone: &BTreeSet<NodeName>) {
        let Local { settings, location, keys, .. } = &mut self.local;
        assign_replicas(location, settings);
        self.former.extend(gone);
        let mut shared = BTreeSet::new();
        for peer in settings.other_peers() {
            let (name, now) = (peer.name, now.instant);
            let parts =
                || (Tally::new(peer, &self.metrics), Outbox::new(name, location.clone(), now));
            let tally = match peer.kind {
                PeerKind::Tandem => {
                    shared.extend(settings.shared_with(name).map(|domain| (name, &*domain.name)));
                    &mut self
                        .members
                        .entry(name)
                        .or_insert_with(|| Member::new(parts(), now))
                        .account
                        .tally
                }
                PeerKind::Registrar => {
                    &mut self
                        .registrars
                        .entry(name)
                        .or_insert_with(|| Plain::new(parts(), now))
                        .tally
                }
            };
            tally.peer = peer.clone();
            self.former.remove(&name);
        }
        keys.retain(|peer, domain| !gone.contains(&peer) && shared.contains(&(peer, domain)));
        self.needed = shared.into_iter().map(|(peer, _)| peer).collect();
    }

    pub fn handle_connected(&mut self, now: Now, connection: Connection) {
        match self.members.get_mut(&connection.peer) {
            Some(member) => member.handle_connected(now, connection, &mut self.local),
            None => self.local.out.push(Output::Close(connection.id)),
        }
    }

    pub fn handle_dial_failed(&mut self, now: Now, peer: NodeName, purpose: Purpose, why: &str) {
        if let Some(member) = self.members.get_mut(&peer) {
            member.handle_dial_failed(now, purpose, why);
        } else if let Some(plain) = self.registrars.get_mut(&peer) {
            plain.tally.report(Topic::Connection, why.to_owned());
        }
    }

    /// Something that claims to be `peer` dialled this node and was turned away. Anyone can
    /// cause this, so the caller logs it, sparingly.
    pub fn handle_impostor(&mut self, peer: NodeName, problem: String) {
        if let Some(member) = self.members.get_mut(&peer).filter(|it| it.session.is_none()) {
            member.account.tally.note(Topic::Identity, problem);
        }
    }

    pub fn handle_bytes(&mut self, now: Now, id: ConnectionId, bytes: &[u8]) {
        if let Some(member) = self.members.values_mut().find(|member| member.owns(id)) {
            let pace = member.handle_bytes(now, id, bytes, &mut self.local);
            self.finish(now, pace);
        }
    }

    pub fn handle_closed(&mut self, now: Now, id: ConnectionId, why: &str) {
        if let Some(member) = self.members.values_mut().find(|member| member.owns(id)) {
            member.handle_closed(now, id, why, &mut self.local);
            self.finish(now, Pace::Busy);
        }
    }

    /// Datagrams can now be sent to a plain registrar, from `address`.
    pub fn handle_bound(&mut self, peer: NodeName, address: SocketAddr) {
        if let Some(plain) = self.registrars.get_mut(&peer) {
            plain.sent_by = Some(address);
        }
    }

    pub fn handle_datagram(&mut self, now: Now, peer: NodeName, bytes: &[u8]) {
        if let Some(plain) = self.registrars.get_mut(&peer)
            && plain.handle_datagram(now, bytes).is_some()
        {
            let pace = plain.advance(now, &mut self.local);
            self.finish(now, pace);
        }
    }

    /// May be called early.
    pub fn handle_timeout(&mut self, now: Now) {
        let mut pace = self.unmark().max(self.mind_clock(now));
        for member in self.members.values_mut() {
            member.account.tally.advance(now.instant);
            pace = pace.max(member.advance(now, true, &mut self.local));
        }
        for plain in self.registrars.values_mut() {
            plain.tally.advance(now.instant);
            pace = pace.max(plain.advance(now, &mut self.local));
        }
        self.look_for_detours(now.instant);
        if self.next_publish <= now.instant {
            self.next_publish = now.instant + PUBLISH_INTERVAL;
            self.figures(now.instant).for_each(|status| self.metrics.publish(&status));
        }
        self.next_tick = now.instant + IDLE_TICK;
        self.finish(now, pace);
    }

    fn mind_clock(&mut self, now: Now) -> Pace {
        let Local { rewind, location, .. } = &mut self.local;
        let sessions = self.members.values_mut().filter_map(|member| member.session.as_mut());
        if rewind.watch(location, now) {
            // Changes made from now until a peer agrees will all be dated now.
            sessions.for_each(|session| session.pulse.hasten());
        } else if rewind.is_running() {
            // A peer's change that lost to a fast version may win against the renumbered one.
            sessions.for_each(|session| session.repair.hasten(now.instant, location.size()));
        }
        rewind.advance(location, now.unix)
    }

    /// What a member that we cannot hear has changed reaches us only by comparing with the rest.
    fn look_for_detours(&mut self, now: Instant) {
        let unheard = |name| self.members[name].session.as_ref().is_none_or(|it| !it.whole);
        if std::mem::take(&mut self.local.lost_a_link) || self.needed.iter().any(unheard) {
            let size = self.local.location.size();
            let sessions = self.members.values_mut().filter_map(|member| member.session.as_mut());
            sessions.for_each(|session| session.repair.hasten(now, size));
        }
    }

    fn unmark(&mut self) -> Pace {
        let location = &self.local.location;
        self.former.retain(|&peer| {
            let taken = location.take_unsent(peer, UNMARK_TURN);
            taken.iter().for_each(|(aor, binding)| location.settle(peer, aor, binding));
            !taken.is_empty()
        });
        if self.former.is_empty() { Pace::Idle } else { Pace::Busy }
    }

    /// Gives the service its turn, and sets the next tick.
    fn finish(&mut self, now: Now, mut pace: Pace) {
        let mut notices = Vec::new();
        self.local.service.poll(now, &mut notices);
        for notice in notices {
            let session = self.members.get_mut(&notice.peer).and_then(|it| it.session.as_mut());
            if let Some(session) = session.filter(|it| it.agreed.contains(&notice.domain)) {
                session.notify(&notice);
                session.link.flush(now.instant, &mut self.local.out);
                pace = pace.max(Pace::Busy);
            }
        }
        let wait = match pace {
            Pace::Idle => IDLE_TICK,
            Pace::Busy => BUSY_TICK,
            Pace::Yielding => Duration::ZERO,
        };
        self.next_tick = self.next_tick.min(now.instant + wait);
    }

    /// Ends every link.
    pub fn stop(&mut self, now: Now) {
        self.members.values_mut().for_each(|member| member.disconnect(now, &mut self.local));
    }

    pub fn next_timeout(&self) -> Instant {
        self.next_tick
    }

    /// What to do, in order. Take them after each input.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.local.out)
    }

    fn figures(&self, now: Instant) -> impl Iterator<Item = PeerStatus> {
        let members = self.members.values().map(move |member| member.status(now));
        members.chain(self.registrars.values().map(move |plain| plain.status(now)))
    }

    pub fn status(&self, now: Now) -> Vec<PeerStatus> {
        let domains = |name| match self.members.get(&name) {
            Some(member) => member.session.as_ref().map(|it| it.domains()).unwrap_or_default(),
            None => self.local.settings.shared_with(name).map(|it| it.name.clone()).collect(),
        };
        let whole = |it: PeerStatus| PeerStatus {
            domains: domains(it.name),
            coverage: self.coverage.report(now, it.name),
            ..it
        };
        self.figures(now.instant).map(whole).collect()
    }

    /// Whether every member that can be reached has been compared with since the start.
    pub fn is_caught_up(&self, now: Now) -> bool {
        let waited = now.instant - self.started >= REACH_TIME;
        self.needed.iter().map(|name| &self.members[name]).all(|member| match &member.session {
            _ if member.account.compared => true,
            Some(session) => session.is_too_skewed(),
            None => waited && !member.is_greeting(),
        })
    }

    /// Whether every peer that can be reached has all of this node's changes.
    pub fn is_handed_over(&self) -> bool {
        let members = self.members.values().filter(|member| member.session.is_some());
        let registrars = self.registrars.values().filter(|plain| plain.is_up());
        let outboxes = members.map(|it| &it.account.outbox).chain(registrars.map(|it| &it.outbox));
        outboxes.map(Outbox::backlog).sum::<usize>() == 0
    }
}
