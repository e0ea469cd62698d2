//! The clock, the packets in flight, and what DNS, the store and the media relay answer.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::links::LinkEvent;
use super::node::Node;
use crate::federation::ConnectionId;
use crate::net::{
    Destination, Flow, Handler, Input, MediaCommand, MediaRequest, Output, Transmit, Transport,
};
use crate::sip::Message;
use crate::time::{Instant, Now, UnixTime};

/// What happens to datagrams.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    pub longest_delay: Duration,
}

/// What a machine does with what is sent to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Up,
    Silent,
    Refusing,
}

/// A phone's socket.
pub struct Endpoint {
    pub host: Host,
    /// A NAT admits only this address.
    pub admits: Option<SocketAddr>,
    pub certificate: Vec<Arc<str>>,
    /// Each message, and where it came from.
    pub inbox: Vec<(Message, SocketAddr)>,
}

pub(super) enum Event {
    Link { node: usize, event: LinkEvent },
    Packet { transport: Transport, from: SocketAddr, to: SocketAddr, bytes: Vec<u8> },
    FromPeer { node: usize, flow: Flow, bytes: Vec<u8> },
    Bounced { node: usize, quoted: Vec<u8> },
    Tell { node: usize, input: Input<'static> },
}

pub struct World {
    pub now: Now,
    pub nodes: Vec<Node>,
    pub endpoints: HashMap<(Transport, SocketAddr), Endpoint>,
    /// A name that is missing has no address.
    pub dns: HashMap<String, Vec<Destination>>,
    /// How long DNS, the store and the media relay take.
    pub service_delay: Duration,
    pub store_works: bool,
    pub relay_works: bool,
    pub relay_log: Vec<MediaRequest>,
    /// Which node a packet for a shared address reaches, by its sender; `None` is for the rest.
    pub anycast: HashMap<Option<SocketAddr>, usize>,
    pub faults: Faults,
    pub random: SmallRng,
    pub serial: u64,
    /// The two nodes of each connection between members.
    pub(super) links: BTreeMap<ConnectionId, [usize; 2]>,
    events: BTreeMap<(Instant, u64), Event>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Now { instant: Instant(0), unix: UnixTime(1_800_000_000_000) },
            nodes: Vec::new(),
            endpoints: HashMap::new(),
            dns: HashMap::new(),
            service_delay: Duration::ZERO,
            store_works: true,
            relay_works: true,
            relay_log: Vec::new(),
            anycast: HashMap::new(),
            faults: Faults::default(),
            random: SmallRng::seed_from_u64(seed),
            serial: 0,
            links: BTreeMap::new(),
            events: BTreeMap::new(),
        }
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn soon(&mut self, event: Event) {
        self.schedule(Duration::ZERO, event);
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        let order = (self.now.instant + delay, self.next_serial());
        self.events.insert(order, event);
    }

    pub fn send(&mut self, transport: Transport, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        let faults = if transport == Transport::Udp { self.faults } else { Faults::default() };
        for _ in 0..=u8::from(self.random.random_bool(faults.duplication)) {
            let delay = self.random.random_range(Duration::ZERO..=faults.longest_delay);
            if !self.random.random_bool(faults.loss) {
                self.schedule(delay, Event::Packet { transport, from, to, bytes: bytes.to_vec() });
            }
        }
    }

    /// Runs every event and timer up to `duration` from now.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now.instant + duration;
        while self.step(end) {}
        self.now = self.now + (end - self.now.instant);
    }

    fn step(&mut self, end: Instant) -> bool {
        let timers =
            self.nodes.iter().enumerate().filter(|(_, node)| node.alive).flat_map(|(at, node)| {
                let workers = node.workers.iter().enumerate();
                let workers = workers.filter_map(move |(worker, handler)| {
                    Some((handler.next_timeout()?, at, Some(worker)))
                });
                workers.chain([(node.federation.next_timeout(), at, None)])
            });
        let timer = timers.min().filter(|timer| timer.0 <= end);
        let first = |due: Instant| {
            due <= end && timer.is_none_or(|timer| due < timer.0 || due <= self.now.instant)
        };
        if let Some(entry) = self.events.first_entry().filter(|entry| first(entry.key().0)) {
            let ((due, _), event) = entry.remove_entry();
            self.now = self.now + (due - self.now.instant);
            self.happen(event);
        } else if let Some((due, node, worker)) = timer {
            self.now = self.now + (due - self.now.instant);
            match worker {
                Some(worker) => self.tell(node, worker, Input::Timeout),
                None => self.tell_federation(node, LinkEvent::Timeout),
            }
        } else {
            return false;
        }
        true
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Link { node, event } => self.tell_federation(node, event),
            Event::Tell { node, input } => self.tell(node, 1, input),
            Event::Bounced { node, quoted } => {
                self.tell(node, 0, Input::Bounced { quoted: &quoted })
            }
            Event::FromPeer { node, flow, bytes } => {
                self.tell(node, 1, Input::Message { flow, bytes: &bytes, identities: &[] })
            }
            Event::Packet { transport, from, to, bytes } => {
                self.deliver(Flow { transport, local: to, remote: from }, &bytes)
            }
        }
    }

    fn deliver(&mut self, flow: Flow, bytes: &[u8]) {
        if let Some(node) = self.node_at(&flow) {
            let identities = self
                .endpoints
                .get(&(flow.transport, flow.remote))
                .map(|sender| sender.certificate.clone());
            self.nodes[node].connections.extend(flow.transport.is_reliable().then_some(flow));
            let worker = usize::from(flow.remote.port() % 2);
            self.tell(
                node,
                worker,
                Input::Message { flow, bytes, identities: &identities.unwrap_or_default() },
            );
        } else if let Some(endpoint) = self.endpoints.get_mut(&(flow.transport, flow.local))
            && endpoint.host == Host::Up
            && endpoint.admits.is_none_or(|admitted| admitted == flow.remote)
        {
            let message = Message::parse(bytes).expect("the server sends only SIP");
            endpoint.inbox.push((message, flow.remote));
        }
    }

    fn node_at(&self, flow: &Flow) -> Option<usize> {
        let listens = |&node: &usize| self.nodes[node].listens(flow.transport, flow.local);
        let routed = self.anycast.get(&Some(flow.remote)).or(self.anycast.get(&None)).copied();
        routed.filter(listens).or_else(|| (0..self.nodes.len()).find(listens))
    }

    pub fn tell(&mut self, node: usize, worker: usize, input: Input<'_>) {
        let mut out = Vec::new();
        if self.nodes[node].alive {
            self.nodes[node].workers[worker].handle(self.now, input, &mut out);
        }
        out.into_iter().for_each(|output| self.carry_out(node, output));
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        let input = match output {
            Output::Transmit(transmit) => return self.transmit(node, transmit),
            Output::Commit(ticket) => Input::Committed { ticket, stored: self.store_works },
            Output::Resolve(ticket, lookup) => {
                let mut found = self.dns.get(&*lookup.host).cloned().unwrap_or_default();
                found.retain(|to| {
                    lookup.transport.is_none_or(|only| only == to.transport)
                        && (to.transport.is_secure() || !lookup.secure)
                });
                Input::Resolved(ticket, found)
            }
            Output::Media(ticket, request) => {
                self.relay_log.push(request.clone());
                let (Some(ticket), MediaCommand::Offer(sdp) | MediaCommand::Answer(sdp)) =
                    (ticket, request.command)
                else {
                    return;
                };
                Input::Media(
                    ticket,
                    self.relay_works.then(|| [&sdp[..], b"a=relayed\r\n"].concat()),
                )
            }
        };
        self.schedule(self.service_delay, Event::Tell { node, input });
    }

    fn transmit(&mut self, node: usize, Transmit { flow, bytes, dial, ticket }: Transmit) {
        if let Some(peer) = flow.peer() {
            let (to, flow) =
                (self.index_of(peer), Flow::to_peer(self.nodes[node].engine.settings().node.name));
            return self.schedule(
                Duration::ZERO,
                Event::FromPeer { node: to.expect("a known peer"), flow, bytes: bytes.to_vec() },
            );
        }
        let connected =
            !flow.transport.is_reliable() || self.nodes[node].connections.contains(&flow);
        let to = if connected { Some(flow.remote) } else { dial.map(|dial| dial.address) };
        let to_node = to.is_some_and(|to| {
            self.node_at(&Flow { local: to, remote: flow.local, ..flow }).is_some()
        });
        let endpoint = to.and_then(|to| self.endpoints.get(&(flow.transport, to)));
        let refused =
            endpoint.map_or(!to_node && !connected, |endpoint| endpoint.host == Host::Refusing);
        match to.filter(|_| !refused) {
            Some(to) => self.send(flow.transport, flow.local, to, &bytes),
            None if flow.transport == Transport::Udp => {
                self.schedule(
                    Duration::ZERO,
                    Event::Bounced { node, quoted: bytes[..bytes.len().min(520)].to_vec() },
                );
            }
            None => ticket.into_iter().for_each(|ticket| {
                self.schedule(
                    Duration::ZERO,
                    Event::Tell { node, input: Input::Undelivered(ticket) },
                )
            }),
        }
    }
}
