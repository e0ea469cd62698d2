//! Each test runs against real SQLite and real Postgres.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sqlx::AssertSqlSafe;
use tempfile::TempDir;

use super::connection::Connection;
use super::meters::Meters;
use super::open::PATIENCE;
use super::writer::Writer;
use super::{Keeper, Store, codec};
use crate::auth::{Hashes, Subscribers};
use crate::config::{Settings, StoreUrl};
use crate::journal::{Journal, Record};
use crate::location::{Aor, Binding, BindingKey, Details, Location, SHARDS, Version};
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::time::{Now, UnixTime};

/// Makes two tests of each `async fn(Database)`.
macro_rules! on_both {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn sqlite() {
                super::$test(super::Database::sqlite()).await;
            }

            #[tokio::test]
            async fn postgres() {
                super::$test(super::Database::postgres().await).await;
            }
        }
    )+};
}

mod bindings;
mod calls;
mod following;
mod model;
mod opening;
mod outages;
mod users;

const DOMAIN: &str = "example.test";
const HOUR: Duration = Duration::from_secs(3600);

/// An empty database: a new folder, or a new schema in the test cluster.
struct Database {
    folder: TempDir,
    url: Option<String>,
}

type Table = BTreeMap<(Aor, BindingKey), Binding>;

impl Database {
    fn sqlite() -> Self {
        Self { folder: TempDir::new().unwrap(), url: None }
    }

    async fn postgres() -> Self {
        let cluster = std::env::var("TEST_POSTGRES_URL").expect(
            "these tests need Postgres: use tests/run, or \
             export TEST_POSTGRES_URL=$(tests/postgres start $(mktemp -d))",
        );
        let schema = format!("test_{:x}", rand::random::<u64>());
        let mut connection =
            <sqlx::PgConnection as sqlx::Connection>::connect(&cluster).await.unwrap();
        let create = AssertSqlSafe(format!("CREATE SCHEMA {schema}"));
        sqlx::query(create).execute(&mut connection).await.unwrap();
        let joint = if cluster.contains('?') { '&' } else { '?' };
        Self {
            url: Some(format!("{cluster}{joint}options[search_path]={schema}")),
            ..Self::sqlite()
        }
    }

    fn settings(&self, node: &str) -> Settings {
        let mut settings: Settings =
            toml::from_str(&format!("[[domain]]\nname = '{DOMAIN}'")).unwrap();
        settings.node.name = name(node);
        settings.node.data_dir = self.folder.path().join("data");
        settings.store.url = self.url.clone().map(StoreUrl);
        settings
    }

    async fn open(&self) -> Store {
        Store::open(&self.settings("a")).await.unwrap()
    }

    async fn connect(&self) -> Connection {
        self.open().await.connect(PATIENCE).await.unwrap()
    }

    /// Plain SQL, as a provisioning system or an administrator would send it.
    async fn sql(&self, sql: &str) {
        let mut connection = self.connect().await;
        connection.run(sql).await;
        connection.close().await;
    }

    async fn stored(&self, node: &str) -> Table {
        self.connect().await.stored(node).await
    }

    async fn start(&self, node: &str) -> Running {
        Running::start(&self.settings(node)).await
    }
}

impl Connection {
    async fn run(&mut self, sql: &str) {
        self.script(AssertSqlSafe(sql)).await.unwrap();
    }

    async fn stored(&mut self, node: &str) -> Table {
        let rows = self.all("SELECT aor, key, data FROM bindings WHERE node = $1", [node.into()]);
        let read = |row: &super::connection::Answer| {
            let key = BindingKey(row.get::<i64>(1).unwrap().cast_unsigned());
            let (binding, _) = codec::decode(name(node), key, row.get(2).unwrap()).unwrap();
            ((Aor::parse(row.get(0).unwrap()).unwrap(), key), binding)
        };
        rows.await.unwrap().iter().map(read).collect()
    }
}

/// A node's memory.
struct Memory {
    node: NodeName,
    registry: Registry,
    location: Arc<Location>,
    subscribers: Arc<Subscribers>,
    journal: Arc<Journal>,
}

impl Memory {
    fn new(node: NodeName, stored: bool) -> Self {
        let registry = Registry::default();
        let location = Arc::new(Location::new(node, stored, &registry));
        Self { node, registry, location, subscribers: Arc::default(), journal: Arc::default() }
    }

    fn writer(&self, store: Store) -> Writer {
        let meters = Meters::new(&self.registry, self.location.clone(), self.journal.clone());
        Writer::new(self.node, store, self.location.clone(), self.journal.clone(), meters)
    }

    fn put(&self, user: &Aor, binding: Binding, now: UnixTime) {
        let put = self.location.change(user, now, |change| {
            change.put(binding);
            Ok::<_, ()>(())
        });
        put.unwrap();
    }

    fn register(&self, user: &str) {
        let now = Now::read().unix;
        self.put(&aor(user), binding(self.node, 1, "call", now + HOUR), now);
    }

    fn rings(&self, user: &str) -> bool {
        !self.location.lookup(&aor(user), Now::read().unix).is_empty()
    }

    fn table(&self) -> Table {
        let mut table = Table::new();
        for shard in 0..SHARDS {
            self.location.visit(shard, |aor, binding| {
                table.insert((aor.clone(), binding.key), binding.clone());
            });
        }
        table
    }
}

/// A node with its keeper. Dropping it is a crash.
struct Running {
    memory: Memory,
    keeper: Keeper,
    records: Vec<Record>,
}

impl Running {
    async fn start(settings: &Settings) -> Self {
        let stored = settings.store.location != crate::config::LocationMode::Memory;
        Self::start_with(Memory::new(settings.node.name, stored), settings).await
    }

    async fn start_with(memory: Memory, settings: &Settings) -> Self {
        let store = Store::open(settings).await.unwrap();
        let Memory { location, subscribers, journal, registry, .. } = &memory;
        let started = Keeper::start(
            store,
            settings,
            location.clone(),
            subscribers.clone(),
            journal.clone(),
            registry,
        );
        let (keeper, records) = started.await.unwrap();
        Self { memory, keeper, records }
    }
}

impl std::ops::Deref for Running {
    type Target = Memory;

    fn deref(&self) -> &Memory {
        &self.memory
    }
}

fn name(node: &str) -> NodeName {
    node.parse().unwrap()
}

fn aor(user: &str) -> Aor {
    Aor::new(user.as_bytes(), DOMAIN)
}

fn hashes(password: &str) -> Hashes {
    Hashes::of("someone", DOMAIN, password)
}

fn binding(holder: NodeName, key: u64, call_id: &str, expires: UnixTime) -> Binding {
    let details = Details {
        contact: b"sip:phone@192.0.2.1",
        call_id: call_id.as_bytes(),
        ..Details::default()
    };
    Binding {
        key: BindingKey(key),
        version: Version { clock: 0, node: holder },
        zombie: false,
        expires,
        keep_until: expires,
        holder,
        flow_only: false,
        cseq: 1,
        q: None,
        reg_id: None,
        details: details.pack(),
    }
}

/// Waits for something that the keeper's tasks do by themselves.
async fn eventually(mut happened: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !happened().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(40), wait).await.expect("it never happened");
}
