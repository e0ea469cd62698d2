//! Subscribers that change under a running node, or while it is stopped.

use super::*;
use crate::auth::Subscriber;
use crate::store::changes::MOST_CHANGES;
use crate::store::follower::Follower;

on_both!(
    plain_sql_takes_effect,
    removing_or_disabling_a_user_removes_its_bindings,
    so_does_doing_it_while_the_node_is_stopped,
    rewriting_the_table_in_one_transaction_evicts_only_those_left_out,
    a_removal_is_forgotten_once_undone_or_long_past,
    a_backup_evicts_nobody,
    a_peer_cannot_bring_back_a_removed_or_disabled_user,
    nor_refill_a_primary_with_one_after_a_restart,
    a_reader_that_the_log_has_left_behind_reads_everything,
    so_many_changes_that_all_are_read_again,
);

const LOADS: &str = "tandem_store_subscriber_loads_total";

fn insert(user: &str) -> String {
    format!("INSERT INTO subscribers (domain, username) VALUES ('{DOMAIN}', '{user}');")
}

impl Running {
    async fn after(&self, database: &Database, sql: &str) -> &Subscribers {
        database.sql(sql).await;
        self.keeper.sync_subscribers().await;
        &self.subscribers
    }

    /// Alice, Bob and Carol have accounts. Dave registers without one, as a script may allow.
    async fn with_phones(database: &Database, settings: &Settings) -> Self {
        database.sql(&["alice", "bob", "carol"].map(insert).concat()).await;
        let node = Self::start(settings).await;
        ["alice", "bob", "carol", "dave"].iter().for_each(|user| node.register(user));
        node
    }

    /// Everyone refreshes at a backup that has heard of no removal.
    async fn hear_of_refreshes(&self) {
        let now = Now::read().unix;
        for user in ["alice", "bob", "carol", "dave"] {
            let version = Version { node: name("b"), ..self.location.next_version(now) };
            let copy = Binding { version, ..binding(name("b"), 1, "call", now + HOUR) };
            assert_eq!(self.location.merge(&aor(user), copy, now, usize::MAX), Some(true));
        }
        self.keeper.sync_subscribers().await;
    }

    fn ringing(&self) -> Vec<&str> {
        ["alice", "bob", "carol", "dave"].into_iter().filter(|user| self.rings(user)).collect()
    }
}

async fn plain_sql_takes_effect(database: Database) {
    let (node, number) = (database.start("a").await, aor("+15550100"));
    database.sql(&(insert("al ice") + &insert("bob"))).await;
    eventually(async || node.subscribers.get(&aor("al ice")).is_some()).await;

    let set = format!("UPDATE subscribers SET ha1 = '{}' WHERE username = 'bob'", "Ab".repeat(16));
    let bob = node.after(&database, &set).await.get(&aor("bob")).unwrap();
    assert_eq!(bob.hashes, Hashes { md5: Some([0xab; 16]), ..Hashes::default() });

    let alias = format!("INSERT INTO aliases VALUES ('{DOMAIN}', '+15550100', 'al ice')");
    assert_eq!(node.after(&database, &alias).await.resolve(&number), Some(aor("al ice")));
    let users = node.after(&database, "UPDATE aliases SET username = 'bob'").await;
    assert_eq!(users.resolve(&number), Some(aor("bob")));
    assert_eq!(users.get(&aor("al ice")), Some(Subscriber::default()));

    let rename = "UPDATE subscribers SET username = 'robert' WHERE username = 'bob'";
    assert_eq!(node.after(&database, rename).await.resolve(&number), Some(aor("robert")));
    assert_eq!(users.get(&aor("bob")), None);
    let delete = "DELETE FROM subscribers WHERE username = 'robert'";
    assert_eq!(node.after(&database, delete).await.resolve(&number), None);
    assert_eq!(node.registry.value(LOADS), 1.0);
}

const REMOVE_ALICE_AND_DISABLE_BOB: &str = "DELETE FROM subscribers WHERE username = 'alice'; \
     UPDATE subscribers SET disabled = true WHERE username = 'bob'";

async fn removing_or_disabling_a_user_removes_its_bindings(database: Database) {
    let node = Running::with_phones(&database, &database.settings("a")).await;
    node.after(&database, REMOVE_ALICE_AND_DISABLE_BOB).await;
    assert_eq!(node.ringing(), ["carol", "dave"]);

    node.after(&database, &(insert("alice") + "UPDATE subscribers SET disabled = false")).await;
    node.register("alice");
    node.keeper.sync_subscribers().await;
    node.keeper.stop().await;
    assert_eq!(database.start("a").await.ringing(), ["alice", "carol", "dave"]);
}

async fn so_does_doing_it_while_the_node_is_stopped(database: Database) {
    Running::with_phones(&database, &database.settings("a")).await.keeper.stop().await;
    database.sql(REMOVE_ALICE_AND_DISABLE_BOB).await;
    database.connect().await.prune(i64::MAX, Now::read().unix).await.unwrap();
    assert_eq!(database.start("a").await.ringing(), ["carol", "dave"]);
}

async fn rewriting_the_table_in_one_transaction_evicts_only_those_left_out(database: Database) {
    let node = Running::with_phones(&database, &database.settings("a")).await;
    let rewrite =
        format!("BEGIN; DELETE FROM subscribers; {} {} COMMIT", insert("alice"), insert("bob"));
    node.after(&database, &rewrite).await;
    assert_eq!(node.ringing(), ["alice", "bob", "dave"]);
}

async fn a_removal_is_forgotten_once_undone_or_long_past(database: Database) {
    let mut connection = database.connect().await;
    connection.run(&(insert("alice") + &insert("bob") + "DELETE FROM subscribers")).await;
    for (user, hours, expected) in [("alice", 1, vec!["bob"]), ("carol", 31 * 24, vec![])] {
        connection.run(&insert(user)).await;
        connection.prune(i64::MAX, Now::read().unix + HOUR * hours).await.unwrap();
        let rows = connection.all("SELECT username FROM subscriber_removals", []).await.unwrap();
        assert_eq!(rows.iter().map(|row| row.get(0).unwrap()).collect::<Vec<&str>>(), expected);
    }
}

async fn a_peer_cannot_bring_back_a_removed_or_disabled_user(database: Database) {
    let node = Running::with_phones(&database, &database.settings("a")).await;
    node.after(&database, REMOVE_ALICE_AND_DISABLE_BOB).await;
    node.keeper.sync_subscribers().await;
    node.hear_of_refreshes().await;
    assert_eq!(node.ringing(), ["carol", "dave"]);

    database.sql(&(insert("alice") + "UPDATE subscribers SET disabled = false")).await;
    node.hear_of_refreshes().await;
    assert_eq!(node.ringing().len(), 4);
}

async fn nor_refill_a_primary_with_one_after_a_restart(database: Database) {
    let mut settings = database.settings("a");
    settings.store.location = crate::config::LocationMode::Memory;
    Running::with_phones(&database, &settings).await.keeper.stop().await;
    database.sql(REMOVE_ALICE_AND_DISABLE_BOB).await;
    let node = Running::start(&settings).await;
    node.keeper.sync_subscribers().await;
    node.hear_of_refreshes().await;
    assert_eq!(node.ringing(), ["carol", "dave"]);
}

async fn a_backup_evicts_nobody(database: Database) {
    let node = Running::with_phones(&database, &database.settings("a")).await;
    let roles = format!("[[domain]]\nname = '{DOMAIN}'\nprimary = 'b'\nbackups = ['a']");
    node.keeper.reconfigure(&toml::from_str(&roles).unwrap());
    node.after(&database, REMOVE_ALICE_AND_DISABLE_BOB).await;
    assert_eq!(node.ringing().len(), 4);
    node.hear_of_refreshes().await;
    assert_eq!(node.ringing().len(), 4);
}

async fn a_reader_that_the_log_has_left_behind_reads_everything(database: Database) {
    let memory = Memory::new(name("a"), true);
    let loads = memory.registry.counter(LOADS, "Loads.");
    let mut follower =
        Follower::new(database.open().await, memory.subscribers.clone(), loads.clone());
    let mut pruner = database.connect().await;
    database.sql(&insert("alice")).await;
    follower.round().await.unwrap();

    database.sql(&(insert("bob") + "DELETE FROM subscribers WHERE username = 'alice'")).await;
    pruner.prune(i64::MAX, Now::read().unix).await.unwrap();
    assert!(pruner.all("SELECT 1 FROM subscriber_changes", []).await.unwrap().is_empty());
    follower.round().await.unwrap();
    assert_eq!((memory.subscribers.addresses(), loads.get()), (vec![aor("bob")], 2));

    database.sql(&insert("carol")).await;
    follower.round().await.unwrap();
    assert_eq!((memory.subscribers.addresses().len(), loads.get()), (2, 2));
}

async fn so_many_changes_that_all_are_read_again(database: Database) {
    let node = Running::with_phones(&database, &database.settings("a")).await;
    database
        .sql(&format!(
            "BEGIN; WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {MOST_CHANGES}) \
             INSERT INTO subscribers (domain, username) SELECT '{DOMAIN}', 'u' || i FROM n; \
             {REMOVE_ALICE_AND_DISABLE_BOB}; COMMIT"
        ))
        .await;
    eventually(async || node.ringing() == ["carol", "dave"]).await;
    assert_eq!(node.subscribers.addresses().len(), MOST_CHANGES + 2);
    assert_eq!(node.registry.value(LOADS), 2.0);
}

#[tokio::test]
async fn a_transaction_that_commits_after_a_later_one_is_not_missed() {
    let database = Database::postgres().await;
    let (node, mut slow) = (database.start("a").await, database.connect().await);
    slow.run(&format!("BEGIN; {}", insert("alice"))).await;
    assert_eq!(node.after(&database, &insert("bob")).await.addresses(), [aor("bob")]);
    let floor = database.connect().await.cursor().await.unwrap().floor();

    slow.run("COMMIT").await;
    database.connect().await.prune(floor, Now::read().unix).await.unwrap();
    node.keeper.sync_subscribers().await;
    assert_eq!(node.subscribers.addresses().len(), 2);
    assert_eq!(node.registry.value(LOADS), 1.0);
}

#[tokio::test]
async fn a_truncated_table_ends_logins_but_evicts_nobody() {
    let database = Database::postgres().await;
    let node = Running::with_phones(&database, &database.settings("a")).await;
    assert_eq!(node.after(&database, "TRUNCATE subscribers CASCADE").await.addresses(), []);
    node.keeper.stop().await;
    assert_eq!(database.start("a").await.ringing().len(), 4);
}

#[tokio::test]
async fn a_provisioning_role_needs_rights_on_two_tables_only() {
    let database = Database::postgres().await;
    let node = database.start("a").await;
    let schema: String = database
        .connect()
        .await
        .one("SELECT current_schema()::text", [])
        .await
        .unwrap()
        .get(0)
        .unwrap();
    let sql = format!(
        "CREATE ROLE {schema}; GRANT USAGE ON SCHEMA {schema} TO {schema}; \
         GRANT ALL ON subscribers, aliases TO {schema}; SET ROLE {schema}; SET search_path = public; \
         INSERT INTO {schema}.subscribers (domain, username) VALUES ('{DOMAIN}', 'alice')"
    );
    assert_eq!(node.after(&database, &sql).await.addresses(), [aor("alice")]);
}

#[tokio::test]
async fn an_sqlite_client_without_foreign_keys_leaves_no_alias_behind() {
    let database = Database::sqlite();
    let node = database.start("a").await;
    let alias = |user| format!("REPLACE INTO aliases VALUES ('{DOMAIN}', '100', '{user}');");
    node.after(&database, &(insert("alice") + &insert("bob") + &alias("alice"))).await;
    assert_eq!(node.after(&database, &alias("bob")).await.get(&aor("alice")).unwrap().aliases, []);
    let again = format!("PRAGMA foreign_keys = off; DELETE FROM subscribers; {}", insert("bob"));
    assert_eq!(node.after(&database, &again).await.resolve(&aor("100")), None);
}
