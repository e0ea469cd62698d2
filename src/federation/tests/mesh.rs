//! Members joined by streams that behave as TCP does: a cut delays bytes, and never reorders them.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::site::{Process, Site, Table, aor, cards, name, roles};
use crate::federation::{Connection, ConnectionId, Direction, Output, PeerStatus, Purpose};
use crate::location::Binding;
use crate::time::{Instant, Now, UnixTime};

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;

const EPOCH: u64 = 1_800_000_000_000;

enum Packet {
    Open(Purpose, Direction),
    Bytes(Vec<u8>),
    Close,
}

/// One direction of a connection.
struct Wire {
    id: ConnectionId,
    from: usize,
    to: usize,
    packets: VecDeque<(u64, Packet)>,
}

pub struct Mesh {
    pub sites: Vec<Site>,
    pub random: SmallRng,
    /// The longest that a packet takes, in milliseconds.
    pub delay: u64,
    /// From whom to whom nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Those that accept no connection.
    pub unlisted: BTreeSet<usize>,
    /// What has been sent, by whom; kept only while this is `Some`.
    pub tap: Option<Vec<(usize, Vec<u8>)>>,
    pub datagrams: Vec<Vec<u8>>,
    time: u64,
    wires: Vec<Wire>,
    connections: u64,
}

impl Mesh {
    /// One member for each configuration, all just started.
    pub fn of(seed: u64, configs: &[impl AsRef<str>]) -> Self {
        let mut mesh = Self {
            sites: configs
                .iter()
                .enumerate()
                .map(|(at, text)| Site::new(at, text.as_ref()))
                .collect(),
            random: SmallRng::seed_from_u64(seed),
            delay: 5,
            cuts: BTreeSet::new(),
            unlisted: BTreeSet::new(),
            tap: None,
            datagrams: Vec::new(),
            time: 0,
            wires: Vec::new(),
            connections: 0,
        };
        (0..configs.len()).for_each(|at| mesh.start(at));
        mesh
    }

    /// Members of one domain that have found each other.
    pub fn joined(size: usize) -> Self {
        let mut mesh = Self::of(0, &vec![cards(size) + &roles(size); size]);
        mesh.run(1_000);
        assert!(mesh.is_in_sync());
        mesh
    }

    pub fn now(&self, at: usize) -> Now {
        let unix = (EPOCH + self.time).saturating_add_signed(self.sites[at].skew);
        Now { instant: Instant(self.time), unix: UnixTime(unix) }
    }

    pub fn process(&mut self, at: usize) -> &mut Process {
        self.sites[at].process.as_mut().unwrap()
    }

    pub fn start(&mut self, at: usize) {
        let now = self.now(at);
        self.sites[at].start(now);
    }

    /// A process that is killed has its connections closed. A machine that loses power does not.
    pub fn crash(&mut self, at: usize, closes: bool) {
        self.sites[at].process = None;
        self.wires.retain(|wire| wire.to != at);
        for wire in self.wires.iter_mut().filter(|wire| wire.from == at) {
            wire.packets.truncate(self.random.random_range(0..=wire.packets.len()));
            wire.packets.extend(closes.then_some((self.time, Packet::Close)));
        }
    }

    pub fn reload(&mut self, at: usize, config: &str) {
        let (now, settings) = (self.now(at), Site::new(at, config).settings);
        self.sites[at].settings = settings.clone();
        self.process(at).federation.reload(now, settings);
        self.carry_out(at);
    }

    pub fn cut(&mut self, one: usize, other: usize) {
        self.cuts.extend([(one, other), (other, one)]);
    }

    pub fn register(&mut self, at: usize, user: &str, seconds: u64) -> Binding {
        let now = self.now(at).unix;
        self.sites[at]
            .write(&aor(user), 1, now, |it| it.expires = now + Duration::from_secs(seconds))
    }

    pub fn remove(&mut self, at: usize, user: &str) {
        let now = self.now(at).unix;
        assert_eq!(self.process(at).location.remove(&aor(user), now, |_| true), 1);
    }

    pub fn rings(&mut self, at: usize, user: &str) -> bool {
        let now = self.now(at).unix;
        !self.process(at).location.lookup(&aor(user), now).is_empty()
    }

    /// What `at` says of `peer`.
    pub fn status(&mut self, at: usize, peer: usize) -> PeerStatus {
        let now = self.now(at);
        self.process(at)
            .federation
            .status(now)
            .into_iter()
            .find(|it| it.name == name(peer))
            .unwrap()
    }

    pub fn is_in_sync(&self) -> bool {
        let status =
            |at: usize| Some(self.sites[at].process.as_ref()?.federation.status(self.now(at)));
        let settled = |peer: PeerStatus| peer.in_sync && peer.carries_calls && peer.backlog == 0;
        (0..self.sites.len()).filter_map(status).flatten().all(settled)
    }

    /// A time that the fastest clock is about to reach.
    pub fn horizon(&self) -> UnixTime {
        (0..self.sites.len()).map(|at| self.now(at).unix).max().unwrap() + Duration::from_secs(2)
    }

    /// The table, if every member has the same.
    pub fn common_table(&self) -> Option<Table> {
        let table = self.sites[A].table(self.horizon());
        self.sites[1..].iter().all(|site| site.table(self.horizon()) == table).then_some(table)
    }

    pub fn sweep(&mut self, at: usize) {
        let now = self.now(at).unix;
        self.sites[at].process.iter().for_each(|it| (0..4).for_each(|_| it.location.sweep(now)));
    }

    /// The replication link, which is the older of a pair's two connections.
    pub fn link(&self, from: usize, to: usize) -> ConnectionId {
        self.wires.iter().find(|wire| (wire.from, wire.to) == (from, to)).unwrap().id
    }

    pub fn open_connections(&self) -> usize {
        self.wires.len() / 2
    }

    pub fn run(&mut self, milliseconds: u64) {
        let end = self.time + milliseconds;
        loop {
            let flowing = self.wires.iter().enumerate().filter_map(|(index, wire)| {
                let due = wire.packets.front()?.0;
                (!self.cuts.contains(&(wire.from, wire.to))).then_some((due, index))
            });
            let timers = self.sites.iter().enumerate().filter_map(|(at, site)| {
                Some((site.process.as_ref()?.federation.next_timeout().0, at))
            });
            let (packet, timer) = (flowing.min(), timers.min());
            let due = |event: Option<(u64, usize)>| event.map_or(u64::MAX, |(due, _)| due);
            self.time = self.time.max(due(packet).min(due(timer)).min(end));
            match (packet, timer) {
                (Some((due, wire)), _) if due <= self.time => self.deliver(wire),
                (_, Some((due, at))) if due <= self.time => {
                    let now = self.now(at);
                    self.process(at).federation.handle_timeout(now);
                    self.carry_out(at);
                }
                _ => return,
            }
        }
    }

    fn deliver(&mut self, index: usize) {
        let Wire { id, from, to, .. } = self.wires[index];
        let ((_, packet), now) = (self.wires[index].packets.pop_front().unwrap(), self.now(to));
        let federation = &mut self.process(to).federation;
        match packet {
            Packet::Open(purpose, direction) => {
                federation
                    .handle_connected(now, Connection { id, peer: name(from), purpose, direction });
            }
            Packet::Bytes(bytes) => federation.handle_bytes(now, id, &bytes),
            Packet::Close => {
                federation.handle_closed(now, id, "closed");
                self.wires.retain(|wire| wire.id != id);
            }
        }
        self.carry_out(to);
    }

    fn carry_out(&mut self, at: usize) {
        for output in self.process(at).federation.take_outputs() {
            match output {
                Output::Dial(peer, purpose) => {
                    self.dial(at, usize::from(peer.as_str().as_bytes()[0] - b'a'), purpose);
                }
                Output::Send(id, mut bytes) => {
                    self.tap.iter_mut().for_each(|tap| tap.push((at, bytes.clone())));
                    if self.random.random_ratio(1, 8) {
                        let rest = bytes.split_off(self.random.random_range(0..bytes.len()));
                        self.post(at, id, Packet::Bytes(std::mem::replace(&mut bytes, rest)));
                    }
                    self.post(at, id, Packet::Bytes(bytes));
                }
                Output::Close(id) => self.post(at, id, Packet::Close),
                Output::Attach(..) => {}
                Output::Datagram(_, bytes) => self.datagrams.push(bytes),
            }
        }
    }

    fn dial(&mut self, from: usize, to: usize, purpose: Purpose) {
        let runs = self.sites.get(to).is_some_and(|site| site.process.is_some());
        let cut = self.cuts.contains(&(from, to)) || self.cuts.contains(&(to, from));
        if cut || !runs || self.unlisted.contains(&to) {
            let now = self.now(from);
            return self.process(from).federation.handle_dial_failed(
                now,
                name(to),
                purpose,
                "no way",
            );
        }
        self.connections += 1;
        let id = ConnectionId(self.connections);
        for (from, to, direction) in
            [(from, to, Direction::Accepted), (to, from, Direction::Dialled)]
        {
            self.wires.push(Wire { id, from, to, packets: VecDeque::new() });
            self.post(from, id, Packet::Open(purpose, direction));
        }
    }

    fn post(&mut self, from: usize, id: ConnectionId, packet: Packet) {
        let due = self.time + self.random.random_range(1..=self.delay);
        if let Some(wire) = self.wires.iter_mut().find(|wire| (wire.id, wire.from) == (id, from)) {
            wire.packets.push_back((due, packet));
        }
    }
}
