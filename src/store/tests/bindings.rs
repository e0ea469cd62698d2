//! Bindings and journal records on their way to the store and back.

use std::num::NonZeroU32;

use super::*;
use crate::config::LocationMode;
use crate::sip::QValue;

on_both!(
    a_stop_flushes_and_a_start_brings_all_back,
    changes_are_written_unasked,
    many_callers_share_few_commits,
    a_backlog_of_several_batches_is_written_and_then_deleted,
    memory_mode_stores_only_the_journal,
    a_damaged_row_is_dropped_and_the_rest_load,
    marks_outlive_a_restart,
);

fn unusual(holder: NodeName) -> Binding {
    let details = Details {
        contact: b"sip:\xff\0@h",
        params: b";audio",
        instance: b"urn:x",
        call_id: &[b'c'; 300],
        user_agent: b"'; --",
        path: b"<sip:p;lr>",
        flow: b"udp",
    };
    Binding {
        version: Version { clock: 1 << 56, node: name("b") },
        keep_until: UnixTime(1 << 42),
        flow_only: true,
        cseq: u32::MAX,
        q: Some(QValue(0)),
        reg_id: NonZeroU32::new(2),
        details: details.pack(),
        ..binding(holder, u64::MAX, "", UnixTime(1 << 41))
    }
}

#[test]
fn the_stored_format_stays_as_released() {
    let data = b"\x01\x03\x85\x01\x07\x02\x09\xf5\x03\x04\x01b\x00\x03b,c\x01C\x01P\x01I\x01D\x01U\x01H\x01F";
    let [contact, params, instance, call_id, user_agent, path, flow] =
        ["C", "P", "I", "D", "U", "H", "F"].map(str::as_bytes);
    let expected = Binding {
        key: BindingKey(6),
        version: Version { clock: 133, node: name("b") },
        zombie: true,
        expires: UnixTime(7),
        keep_until: UnixTime(9),
        holder: name("a"),
        flow_only: true,
        cseq: 9,
        q: Some(QValue(500)),
        reg_id: NonZeroU32::new(4),
        details: Details { contact, params, instance, call_id, user_agent, path, flow }.pack(),
    };
    let marks = vec![name("b"), name("c")];
    assert_eq!(codec::encode(name("a"), &expected, &marks), data);
    assert_eq!(codec::decode(name("a"), BindingKey(6), data), Some((expected, marks)));
    for cut in 0..data.len() {
        assert_eq!(codec::decode(name("a"), BindingKey(6), &data[..cut]), None);
    }
}

async fn a_stop_flushes_and_a_start_brings_all_back(database: Database) {
    let (node, now) = (database.start("a").await, Now::read().unix);
    node.put(&Aor::new(b"o'h \xff%\0", DOMAIN), unusual(name("b")), now);
    node.register("alice");
    node.register("bob");
    node.location.remove(&aor("bob"), now, |_| true);
    node.journal.put("pair", "kept", vec![0, 255]);
    node.journal.put("pair", "used", vec![1]);
    assert!(node.keeper.commit().await);
    node.journal.delete("pair", "used");
    node.register("carol");
    node.keeper.stop().await;

    let again = database.start("a").await;
    assert_eq!((again.table().len(), again.table()), (4, node.table()));
    assert!(again.rings("alice") && again.rings("carol") && !again.rings("bob"));
    assert!(
        again.records
            == [Record { kind: "pair".into(), key: "kept".into(), value: Some(vec![0, 255]) }]
    );
    assert_eq!(again.location.unsaved_count(), 0);
}

async fn changes_are_written_unasked(database: Database) {
    let node = database.start("a").await;
    node.register("alice");
    eventually(async || {
        node.registry.value("tandem_store_backlog") == 0.0
            && database.stored("a").await == node.table()
    })
    .await;
    assert_eq!(node.registry.value("tandem_store_lag_seconds"), 0.0);
    assert_eq!(node.registry.value("tandem_store_rows_written_total"), 1.0);
}

async fn many_callers_share_few_commits(database: Database) {
    let node = &database.start("a").await;
    let register = async |number: u32| {
        node.register(&number.to_string());
        node.keeper.commit_bindings(&aor(&number.to_string())).await
    };
    assert!(futures_util::future::join_all((0..200).map(register)).await.iter().all(|&done| done));
    assert_eq!(database.stored("a").await.len(), 200);
    assert!(node.registry.value("tandem_store_commit_seconds_count") < 10.0);
}

async fn a_backlog_of_several_batches_is_written_and_then_deleted(database: Database) {
    let memory = Memory::new(name("a"), true);
    let mut writer = memory.writer(database.open().await);
    (0..9_001).for_each(|number| memory.register(&number.to_string()));
    writer.round().await.unwrap();
    assert!(database.stored("a").await == memory.table());

    (0..8).for_each(|_| memory.location.sweep(Now::read().unix + HOUR * 2));
    writer.round().await.unwrap();
    assert_eq!(database.stored("a").await, Table::new());
}

async fn memory_mode_stores_only_the_journal(database: Database) {
    let before = database.start("a").await;
    before.register("alice");
    before.keeper.stop().await;

    let mut settings = database.settings("a");
    settings.store.location = LocationMode::Memory;
    let node = Running::start(&settings).await;
    assert!(!node.rings("alice"));
    node.register("bob");
    node.journal.put("pair", "bob", vec![1]);
    assert!(node.keeper.commit().await);
    assert_eq!(database.stored("a").await, Table::new());
    assert_eq!(Running::start(&settings).await.records.len(), 1);
}

async fn a_damaged_row_is_dropped_and_the_rest_load(database: Database) {
    let before = database.start("a").await;
    ["alice", "bob", "carol"].iter().for_each(|user| before.register(user));
    before.keeper.stop().await;
    database.sql("UPDATE bindings SET data = substr(data, 1, 9) WHERE aor LIKE 'bob@%'").await;
    database.sql("UPDATE bindings SET aor = 'carol' WHERE aor LIKE 'carol@%'").await;

    let node = database.start("a").await;
    assert!(node.rings("alice"));
    assert_eq!(node.registry.value("tandem_store_rows_damaged_total"), 2.0);
    assert_eq!(database.stored("a").await, node.table());
}

async fn marks_outlive_a_restart(database: Database) {
    let start = async || {
        let memory = Memory::new(name("a"), true);
        memory.location.set_replicas([(DOMAIN, vec![name("b"), name("c")])].into_iter(), HOUR);
        Running::start_with(memory, &database.settings("a")).await
    };
    let node = start().await;
    node.register("alice");
    assert!(node.keeper.commit().await);
    for (aor, sent) in node.location.take_unsent(name("b"), 10) {
        node.location.settle(name("b"), &aor, &sent);
    }
    node.keeper.stop().await;

    let again = start().await;
    assert_eq!([name("b"), name("c")].map(|peer| again.location.backlog(peer)), [0, 1]);
}

#[tokio::test]
async fn a_renamed_node_keeps_the_bindings_in_its_file() {
    let database = Database::sqlite();
    let before = database.start("tandem").await;
    before.register("alice");
    before.keeper.stop().await;

    let node = database.start("a").await;
    assert_eq!(node.location.lookup(&aor("alice"), Now::read().unix)[0].holder, name("a"));
    assert_eq!(database.stored("tandem").await, Table::new());
}

#[tokio::test]
async fn nodes_on_one_postgres_share_users_and_leave_each_others_rows_alone() {
    let database = Database::postgres().await;
    let (a, b) = tokio::join!(database.start("a"), database.start("b"));
    a.keeper.store().add_user(&aor("alice"), &hashes("1")).await.unwrap();
    eventually(async || [&a, &b].iter().all(|node| node.subscribers.get(&aor("alice")).is_some()))
        .await;

    a.register("alice");
    b.register("alice");
    b.journal.put("pair", "alice", vec![1]);
    assert!(a.keeper.commit().await && b.keeper.commit().await);
    (0..4).for_each(|_| a.location.sweep(Now::read().unix + HOUR * 2));
    a.keeper.stop().await;

    let a = database.start("a").await;
    assert!(a.table().is_empty() && a.records.is_empty());
    assert_eq!((b.table().len(), database.stored("b").await), (1, b.table()));
}
