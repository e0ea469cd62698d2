//! Whole federations of [`Pairs`] in virtual time, over links that can be cut.

mod complete;
mod handing_out;
mod safety;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Coverage, Pairs};
use crate::auth::tests::*;
use crate::auth::{Hashes, Subscriber, Subscribers};
use crate::federation::channel::{Notice, Service};
use crate::journal::Record;
use crate::node::NodeName;
use crate::sip::Message;
use crate::time::Now;

const DAY: u64 = 86_400;
const KINDS: [&str; 2] = ["pairs = 'open'", "pairs = 'complete'"];

fn name(text: &str) -> NodeName {
    text.parse().unwrap()
}

fn peer_block(peer: &str, key: u8) -> String {
    let fingerprint = format!("{key:02x}").repeat(32);
    format!(
        "[[peer]]\nname = '{peer}'\naddress = '192.0.2.1:5065'\nfingerprint = 'sha256:{fingerprint}'\n"
    )
}

struct Member {
    node: Node,
    pairs: Pairs,
    /// Its database.
    stored: BTreeMap<(String, String), Vec<u8>>,
    /// How many more records the database will write.
    writes_left: usize,
    /// Every message that it was sent.
    heard: Vec<String>,
}

enum Packet {
    Notify(Notice),
    Response(u64, Vec<u8>),
}

struct Federation {
    now: Now,
    /// The file that all share, without `[node]`.
    config: String,
    /// The database of the primaries, of which each has its own copy in memory.
    users: BTreeMap<String, Subscriber>,
    members: BTreeMap<NodeName, Member>,
    links: BTreeSet<(NodeName, NodeName)>,
    in_transit: VecDeque<(NodeName, NodeName, Packet)>,
    boots: u32,
}

impl Federation {
    /// Primary a, backups b and c, and users alice and bob. `more` continues the `[[domain]]`.
    fn new(more: &str) -> Self {
        let mut federation = Self::apart(&format!("primary = 'a'\nbackups = ['b', 'c']\n{more}"));
        federation.connect("a", "b");
        federation.connect("a", "c");
        federation.run(1);
        federation
    }

    /// No link is up yet.
    fn apart(domain: &str) -> Self {
        let peers = [("a", 1), ("b", 2), ("c", 3)].map(|(peer, key)| peer_block(peer, key));
        let (members, links, in_transit, boots) = Default::default();
        let config = format!("{}[[domain]]\nname = '{DOMAIN}'\n{domain}\n", peers.concat());
        let users = ["alice", "bob"].map(|user| (user.to_owned(), subscriber(user))).into();
        let mut federation = Self { now: START, config, users, members, links, in_transit, boots };
        ["a", "b", "c"].into_iter().for_each(|member| federation.restart(member));
        federation
    }

    fn node(&self, member: &str) -> &Node {
        &self.members[&name(member)].node
    }

    fn member(&mut self, member: &str) -> &mut Member {
        self.members.get_mut(&name(member)).unwrap()
    }

    fn file(&self, member: &str) -> String {
        format!("[node]\nname = '{member}'\n{}", self.config)
    }

    /// Loses its links, and all that its database has not written.
    fn restart(&mut self, member: &str) {
        ["a", "b", "c"].into_iter().for_each(|other| self.cut(member, other));
        let old = self.members.remove(&name(member));
        let (stored, heard) = old.map(|old| (old.stored, old.heard)).unwrap_or_default();
        self.boots += 1;
        let mut node = Node::start(&self.file(member), self.boots, Arc::<Subscribers>::default());
        node.now = self.now;
        if node.is_primary() {
            self.users
                .iter()
                .for_each(|(user, data)| node.subscribers.put(aor(user), data.clone()));
        }
        let record = |((kind, key), value)| Record { kind, key, value: Some(value) };
        let records: Vec<Record> = stored.clone().into_iter().map(record).collect();
        let pairs = Pairs::new(
            node.settings.clone(),
            node.auth.clone(),
            &records,
            &node.registry,
            self.now,
        );
        self.members
            .insert(name(member), Member { node, pairs, stored, writes_left: usize::MAX, heard });
    }

    fn reload(&mut self, member: &str) {
        let (now, settings) = (self.now, Arc::new(toml::from_str(&self.file(member)).unwrap()));
        let member = self.member(member);
        member.pairs.reload(now, &settings);
        member.node.settings = settings;
    }

    fn connect(&mut self, one: &str, other: &str) {
        for (from, to) in [(one, other), (other, one)] {
            self.links.insert((name(from), name(to)));
            let now = self.now;
            self.member(from).pairs.handle_up(now, name(to), &[DOMAIN.to_owned()]);
        }
    }

    fn cut(&mut self, one: &str, other: &str) {
        for (from, to) in [(one, other), (other, one)] {
            if self.links.remove(&(name(from), name(to))) {
                self.in_transit.retain(|packet| (packet.0, packet.1) != (name(from), name(to)));
                let now = self.now;
                self.member(from).pairs.handle_down(now, name(to));
            }
        }
    }

    /// Adds, changes or with `None` removes a user at every primary.
    fn set_user(&mut self, user: &str, data: Option<Subscriber>) {
        for node in
            self.members.values().map(|member| &member.node).filter(|node| node.is_primary())
        {
            match data.clone() {
                Some(data) => node.subscribers.put(aor(user), data),
                None => node.subscribers.remove(&aor(user)),
            }
        }
        self.users.remove(user);
        self.users.extend(data.map(|data| (user.to_owned(), data)));
    }

    fn add_users(&mut self, count: usize) {
        for user in (0..count).map(|user| format!("user{user}")) {
            self.set_user(&user, Some(subscriber(&user)));
        }
    }

    /// Returns the user's phone, with the new password.
    fn change_password(&mut self, user: &str) -> Phone {
        let password = format!("new at {}", self.now.unix.0);
        let hashes = Hashes::of(user, DOMAIN, &password);
        self.set_user(user, Some(Subscriber { hashes, ..Subscriber::default() }));
        Phone::new(user).with_password(&password)
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds * 10 {
            self.pass(Duration::from_millis(100));
            while self.deliver() {}
        }
    }

    /// Moves the clocks, with nothing delivered meanwhile.
    fn skip(&mut self, seconds: u64) {
        self.pass(Duration::from_secs(seconds));
    }

    fn pass(&mut self, time: Duration) {
        self.now = self.now + time;
        for member in self.members.keys().copied().collect::<Vec<_>>() {
            let node = &mut self.members.get_mut(&member).unwrap().node;
            node.now = self.now;
            node.auth.sweep(self.now);
            self.poll(member);
        }
    }

    fn poll(&mut self, from: NodeName) {
        let (member, mut out) = (self.members.get_mut(&from).unwrap(), Vec::new());
        member.pairs.poll(self.now, &mut out);
        for Record { kind, key, value } in member.node.journal.take(member.writes_left) {
            member.writes_left -= 1;
            member.stored.remove(&(kind.clone(), key.clone()));
            member.stored.extend(value.map(|value| ((kind, key), value)));
        }
        for notice in out {
            assert!(self.links.contains(&(from, notice.peer)), "a notice needs a link");
            assert!(notice.headers.len() + notice.body.len() < 1 << 20);
            self.in_transit.push_back((from, notice.peer, Packet::Notify(notice)));
        }
    }

    /// Delivers one message, if there is one.
    fn deliver(&mut self) -> bool {
        let Some((from, to, packet)) = self.in_transit.pop_front() else {
            return false;
        };
        match packet {
            Packet::Notify(notice) => {
                let headers = str::from_utf8(&notice.headers).unwrap();
                let response = self.notify(from.as_str(), to.as_str(), headers).into_bytes();
                self.in_transit.push_back((to, from, Packet::Response(notice.id, response)));
            }
            Packet::Response(id, bytes) => {
                let member = self.members.get_mut(&to).unwrap();
                member.pairs.handle_response(self.now, from, id, &Message::parse(&bytes).unwrap());
                member.heard.push(String::from_utf8(bytes).unwrap());
            }
        }
        self.poll(to);
        true
    }

    fn notify(&mut self, from: &str, to: &str, headers: &str) -> Message {
        let (now, member) = (self.now, self.member(to));
        let text = format!("NOTIFY sip:{DOMAIN} SIP/2.0\r\n{headers}Content-Length: 0\r\n\r\n");
        let request = Message::parse(text.as_bytes()).unwrap();
        member.heard.push(text);
        let (reply, body) = member.pairs.handle_notify(now, name(from), DOMAIN, &request);
        Message::parse(&reply.with_body(&request, b"tag", &body)).unwrap()
    }

    /// All that a member was sent and has stored.
    fn knowledge(&self, member: &str) -> String {
        let member = &self.members[&name(member)];
        let stored = member
            .stored
            .iter()
            .map(|((_, key), value)| format!("{key}\n{}\n", str::from_utf8(value).unwrap()));
        member.heard.iter().cloned().chain(stored).collect()
    }

    fn coverage(&self, at: &str, peer: &str) -> Coverage {
        let report = self.members[&name(at)].pairs.coverage().report(self.now, name(peer));
        let [coverage] = report.try_into().unwrap();
        coverage
    }

    fn sent(&self, primary: &str) -> f64 {
        self.node(primary).registry.value("tandem_pairs_sent_total")
    }

    fn status(&self, phone: &Phone, at: &str) -> u16 {
        phone.login(self.node(at)).status
    }
}

impl Node {
    fn is_primary(&self) -> bool {
        self.settings
            .domains
            .get(DOMAIN)
            .is_some_and(|domain| domain.is_primary(self.settings.node.name))
    }
}
