//! What a test holds: servers to start and kill, phones to make, and time to pass.

use std::cell::{RefCell, RefMut};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Phone;
use super::node::{self, Node};
use super::world::World;
use crate::auth::{Hashes, Subscriber};
use crate::config::Settings;
use crate::location::{Aor, Binding};
use crate::net::{Destination, Transport};
use crate::proxy::Shared;

pub const DOMAIN: &str = "example.test";
pub const PASSWORD: &str = "correct horse";

#[derive(Clone)]
pub struct Network(Rc<RefCell<World>>);

impl Network {
    pub fn seeded(seed: u64) -> Self {
        Self(Rc::new(RefCell::new(World::new(seed))))
    }

    /// One server for [`DOMAIN`] with the built-in script.
    pub fn with_server() -> Self {
        Self::configured("")
    }

    /// `extra` is TOML that is laid over the usual configuration.
    pub fn configured(extra: &str) -> Self {
        let net = Self::seeded(0);
        net.add_node(extra, None);
        net
    }

    pub fn scripted(extra: &str, script: &str) -> Self {
        let net = Self::seeded(0);
        net.add_node(extra, Some(script));
        net
    }

    /// `size` members that have found each other: `a` is the primary. `extra` gets a node's index.
    pub fn federation(size: usize, extra: impl Fn(usize) -> String) -> Self {
        let net = Self::seeded(0);
        (0..size).for_each(|index| {
            _ = net.add_node(&format!("{}\n{}", extra(index), Self::roles(size)), None)
        });
        net.wait(2.0);
        net
    }

    pub fn roles(size: usize) -> String {
        let names: Vec<String> = (0..size).map(|index| name(index).into()).collect();
        let card =
            |(at, name)| format!("[[peer]]\nname = '{name}'\nfingerprint = 'sha256:{at:064x}'\n");
        let cards: String = names.iter().enumerate().map(card).collect();
        format!("{cards}[[domain]]\nname = '{DOMAIN}'\nprimary = 'a'\nbackups = {:?}", &names[1..])
    }

    pub fn kill(&self, index: usize) {
        self.wait(0.0);
        self.world().kill(index);
    }

    /// Starts a node again with nothing but its keys.
    pub fn restart(&self, index: usize) {
        let mut world = self.world();
        let (settings, now) = (world.nodes[index].engine.settings(), world.now);
        world.nodes[index] = Node::new((*settings).clone(), None, now);
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    /// Where node `index` listens for UDP and TCP; TLS is one port up, and WebSocket on 80.
    pub fn address(index: usize) -> SocketAddr {
        ([192, 0, 2, index as u8 + 1], 5060).into()
    }

    /// Nodes are named `a`, `b` and so on.
    pub fn add_node(&self, extra: &str, script: Option<&str>) -> usize {
        let mut world = self.world();
        let (index, now) = (world.nodes.len(), world.now);
        world.nodes.push(Node::new(settings(index, extra), script, now));
        index
    }

    pub fn reload(&self, index: usize, extra: &str, script: Option<&str>) -> anyhow::Result<()> {
        let (world, settings) = (self.world(), settings(index, extra));
        let (engine, source) = (&world.nodes[index].engine, node::source(&settings, script));
        engine.prepare(Arc::new(settings), source, world.now).map(|plan| engine.switch_to(plan))
    }

    pub fn shared(&self, index: usize) -> Arc<Shared> {
        self.world().nodes[index].engine.shared.clone()
    }

    /// Gives the domain's primaries the user, with [`PASSWORD`].
    pub fn add_user(&self, user: &str, domain: &str, aliases: &[&str]) {
        let aliases = aliases.iter().map(|alias| Aor::new(alias.as_bytes(), domain)).collect();
        let subscriber =
            Subscriber { hashes: Hashes::of(user, domain, PASSWORD), disabled: false, aliases };
        for node in &self.world().nodes {
            let settings = node.engine.settings();
            if settings
                .domains
                .get(domain)
                .is_some_and(|domain| domain.is_primary(settings.node.name))
            {
                node.subscribers.put(Aor::new(user.as_bytes(), domain), subscriber.clone());
            }
        }
    }

    /// A phone of a user of [`DOMAIN`], not yet registered.
    pub fn phone(&self, user: &str) -> Phone {
        let known =
            self.world().nodes[0].subscribers.get(&Aor::new(user.as_bytes(), DOMAIN)).is_some();
        if !known {
            self.add_user(user, DOMAIN, &[]);
            // The backups get the user's pairs.
            if self.world().nodes.len() > 1 {
                self.wait(0.5);
            }
        }
        Phone::new(self, user, DOMAIN)
    }

    pub fn register(&self, user: &str) -> Phone {
        self.phone(user).online()
    }

    /// A phone or a server of some other domain.
    pub fn stranger(&self) -> Phone {
        Phone::new(self, "caller", "elsewhere.test")
    }

    /// Makes `name` resolve to these, best first.
    pub fn publish(&self, name: &str, servers: &[&Phone]) {
        let found = servers
            .iter()
            .map(|server| Destination { transport: server.transport, address: server.address });
        self.world().dns.insert(name.into(), found.collect());
    }

    pub fn wait(&self, seconds: f64) {
        self.world().run_for(Duration::from_secs_f64(seconds));
    }

    /// A series of the first node.
    pub fn metric(&self, series: &str) -> f64 {
        self.wait(0.0);
        self.world().nodes[0].registry.value(series)
    }

    pub fn bindings(&self, index: usize, user: &str) -> Vec<Binding> {
        self.wait(0.0);
        let now = self.world().now.unix;
        self.shared(index).location.lookup(&Aor::new(user.as_bytes(), DOMAIN), now)
    }

    /// Lets every timer run out, and checks that no transaction is left anywhere.
    #[track_caller]
    pub fn expect_nothing_left(&self) {
        self.wait(70.0);
        for node in self.world().nodes.iter().filter(|node| node.alive) {
            assert_eq!(node.registry.value("tandem_transactions"), 0.0, "transactions are left");
        }
    }
}

fn name(index: usize) -> char {
    char::from(b'a' + index as u8)
}

fn settings(index: usize, extra: &str) -> Settings {
    let (name, ip) = (name(index), Network::address(index).ip());
    let listen = Transport::PUBLIC[..4]
        .iter()
        .map(|transport| format!("{}://{ip}", transport.name()))
        .collect::<Vec<_>>();
    let usual = format!(
        "node.name = '{name}'\nsip.listen = {listen:?}\nregistrar.min_expires = 10\n[[domain]]\nname = '{DOMAIN}'"
    );
    let mut table: toml::Table = usual.parse().unwrap();
    for (section, value) in extra.parse::<toml::Table>().unwrap() {
        match (table.get_mut(&section), value) {
            (Some(toml::Value::Table(usual)), toml::Value::Table(keys)) => usual.extend(keys),
            (_, value) => _ = table.insert(section, value),
        }
    }
    Settings::of(&table.to_string())
}
