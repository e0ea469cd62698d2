//! A database that fails, hangs, refuses a row or forgets.

use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::net::{UnixListener, UnixStream};

use super::*;

on_both!(
    a_bad_row_holds_up_no_other_and_is_written_once_it_can_be,
    a_failed_commit_says_so_and_is_made_up_for,
    commits_that_the_database_lost_are_written_again,
);

async fn a_bad_row_holds_up_no_other_and_is_written_once_it_can_be(database: Database) {
    let (forbid, allow) = match database.url {
        Some(_) => (
            "ALTER TABLE bindings ADD CONSTRAINT picky CHECK (aor NOT LIKE 'bad%'); \
             ALTER TABLE journal ADD CONSTRAINT picky CHECK (key <> 'bad')",
            "ALTER TABLE bindings DROP CONSTRAINT picky; ALTER TABLE journal DROP CONSTRAINT picky",
        ),
        None => (
            "CREATE TRIGGER picky BEFORE INSERT ON bindings WHEN new.aor LIKE 'bad%' \
             BEGIN SELECT raise(ROLLBACK, 'no'); END; \
             CREATE TRIGGER fussy BEFORE INSERT ON journal WHEN new.key = 'bad' \
             BEGIN SELECT raise(ABORT, 'no'); END",
            "DROP TRIGGER picky; DROP TRIGGER fussy",
        ),
    };
    database.sql(forbid).await;
    let node = database.start("a").await;
    (0..20)
        .for_each(|number| node.register(&format!("{}{number}", ["alice", "carol"][number % 2])));
    node.register("bad");
    node.journal.put("pair", "bad", vec![1]);
    node.journal.put("pair", "good", vec![2]);
    let (all, good, bad) = (aor("x"), aor("alice0"), aor("bad"));
    assert!(!node.keeper.commit().await);
    assert!(node.keeper.commit_bindings(&all).await && node.keeper.commit_bindings(&good).await);
    assert!(!node.keeper.commit_bindings(&bad).await);
    assert_eq!(database.stored("a").await.len(), 20);
    assert_eq!(database.connect().await.load_journal(name("a")).await.unwrap().len(), 1);
    assert_eq!(node.registry.value("tandem_store_rows_refused"), 2.0);

    database.sql(allow).await;
    eventually(async || node.registry.value("tandem_store_rows_refused") == 0.0).await;
    assert!(node.keeper.commit().await && node.keeper.commit_bindings(&bad).await);
    assert_eq!(database.stored("a").await, node.table());
    assert_eq!(database.connect().await.load_journal(name("a")).await.unwrap().len(), 2);
}

async fn a_failed_commit_says_so_and_is_made_up_for(database: Database) {
    let node = database.start("a").await;
    database.sql("ALTER TABLE bindings RENAME TO away").await;
    (0..100).for_each(|_| node.register("alice"));
    assert!(!node.keeper.commit().await);
    assert_eq!(node.registry.value("tandem_store_up"), 0.0);
    assert_eq!(node.registry.value("tandem_store_backlog"), 1.0);
    assert!(node.registry.value("tandem_store_lag_seconds") > 0.0);

    database.sql("ALTER TABLE away RENAME TO bindings").await;
    eventually(async || node.registry.value("tandem_store_up") == 1.0).await;
    assert_eq!(database.stored("a").await, node.table());
}

async fn commits_that_the_database_lost_are_written_again(database: Database) {
    let memory = Memory::new(name("a"), true);
    let mut writer = memory.writer(database.open().await);
    let owner = Arc::new("new");
    memory.journal.enrol(&["pair"], &owner, |key, journal| journal.put("pair", key, vec![1]));
    memory.register("alice");
    memory.journal.put("pair", "new", vec![1]);
    memory.journal.delete("pair", "old");
    writer.round().await.unwrap();
    // A standby takes over that had not yet received that transaction.
    database.sql("DELETE FROM bindings; UPDATE nodes SET batch = batch - 1").await;
    database.sql("UPDATE journal SET key = 'old'").await;

    memory.register("bob");
    writer.round().await.unwrap();
    writer.round().await.unwrap();
    assert_eq!(database.stored("a").await, memory.table());
    let records = database.connect().await.list_journal(name("a")).await.unwrap();
    assert_eq!(records, [("pair".into(), "new".into())]);
}

#[tokio::test]
async fn a_connection_that_died_while_idle_fails_no_commit() {
    let mut database = Database::postgres().await;
    let label = format!("idle{}", rand::random::<u32>());
    let mut admin = database.connect().await;
    database.url = database.url.map(|url| format!("{url}&application_name={label}"));
    let node = database.start("a").await;
    assert!(node.keeper.commit().await);
    let end =
        "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name";
    admin.run(&format!("{end} = '{label}'")).await;
    node.register("alice");
    assert!(node.keeper.commit().await);
}

/// Stands between a node and Postgres, like a network that can go silent.
struct Cable {
    settings: Settings,
    accepted: Arc<AtomicUsize>,
    /// Connections with a lower number carry nothing more, and never close.
    dead_below: Arc<AtomicUsize>,
}

impl Cable {
    fn lay(database: &Database) -> Self {
        const SOCKET: &str = ".s.PGSQL.5432";
        let url = database.url.as_deref().unwrap();
        let options: sqlx::postgres::PgConnectOptions = url.parse().unwrap();
        let far = options.get_socket().expect("TEST_POSTGRES_URL names a Unix socket").join(SOCKET);
        let listener = UnixListener::bind(database.folder.path().join(SOCKET)).unwrap();
        let mut settings = database.settings("a");
        settings.store.url =
            Some(StoreUrl(format!("{url}&host={}", database.folder.path().display())));
        let cable = Self { settings, accepted: Arc::default(), dead_below: Arc::default() };
        let (accepted, dead_below) = (cable.accepted.clone(), cable.dead_below.clone());
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (number, dead_below) =
                    (accepted.fetch_add(1, Ordering::Relaxed), dead_below.clone());
                let mut far = UnixStream::connect(&far).await.unwrap();
                tokio::spawn(async move {
                    let is_dead = || number < dead_below.load(Ordering::Relaxed);
                    let (near, far) = (near.split(), far.split());
                    tokio::join!(carry(near.0, far.1, is_dead), carry(far.0, near.1, is_dead));
                });
            }
        });
        cable
    }
}

async fn carry(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, is_dead: impl Fn() -> bool) {
    let mut buffer = [0; 4096];
    while let Ok(length) = from.read(&mut buffer).await {
        if is_dead() {
            std::future::pending::<()>().await;
        }
        if length == 0 || to.write_all(&buffer[..length]).await.is_err() {
            break;
        }
    }
    _ = to.shutdown().await;
}

#[tokio::test]
async fn a_hung_postgres_is_given_up_on_and_caught_up_with() {
    let database = Database::postgres().await;
    let cable = Cable::lay(&database);
    let node = Running::start(&cable.settings).await;
    assert!(node.keeper.commit().await);

    cable.dead_below.store(usize::MAX, Ordering::Relaxed);
    node.register("alice");
    assert!(!node.keeper.commit().await);
    node.register("bob");
    assert!(node.rings("alice") && node.rings("bob"));
    assert!(node.registry.value("tandem_store_lag_seconds") >= 2.0);
    assert!(node.registry.value("tandem_store_subscriber_lag_seconds") >= 2.0);
    database.open().await.add_user(&aor("carol"), &hashes("1")).await.unwrap();

    cable.dead_below.store(cable.accepted.load(Ordering::Relaxed), Ordering::Relaxed);
    eventually(async || {
        node.subscribers.get(&aor("carol")).is_some() && node.keeper.commit().await
    })
    .await;
    assert_eq!(database.stored("a").await, node.table());
}

#[tokio::test]
async fn a_commit_that_was_given_up_on_cannot_land_after_a_newer_one() {
    let database = Database::postgres().await;
    let memory = Memory::new(name("a"), true);
    let mut writer = memory.writer(database.open().await);
    // The first commit that adds a binding stalls after the writer has sent COMMIT.
    let lock = rand::random::<u32>();
    let mut admin = database.connect().await;
    admin
        .run(&format!(
            "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS \
             'BEGIN PERFORM pg_advisory_xact_lock({lock}); RETURN NULL; END'; \
             CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON bindings INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION stall(); SELECT pg_advisory_lock({lock})"
        ))
        .await;
    let waiting = format!("SELECT 1 FROM pg_locks WHERE objid = {lock} AND NOT granted");
    memory.register("alice");
    tokio::select! {
        outcome = writer.round() => panic!("{outcome:?}"),
        () = eventually(async || !admin.all(AssertSqlSafe(&*waiting), []).await.unwrap().is_empty()) => {}
    }

    (0..4).for_each(|_| memory.location.sweep(Now::read().unix + HOUR * 2));
    let release = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        admin
            .run(&format!("SELECT pg_advisory_unlock({lock}); SELECT pg_advisory_lock({lock})"))
            .await;
    };
    tokio::join!(writer.round(), release).0.unwrap();
    assert_eq!(database.stored("a").await, Table::new());
}
