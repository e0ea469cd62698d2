//! Opening a store, migrating it, and copying it.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;

on_both!(
    several_nodes_can_make_the_schema_at_once,
    a_newer_schema_is_refused,
    a_backup_restores_everything_into_either_database,
);

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

async fn complaint(settings: &Settings) -> String {
    let text = format!("{:#}", Store::open(settings).await.err().expect("it should not open"));
    assert!(!text.contains('\n'), "{text}");
    text
}

async fn several_nodes_can_make_the_schema_at_once(database: Database) {
    let stores = futures_util::future::join_all((0..6).map(|_| database.open())).await;
    stores[0].add_user(&aor("alice"), &hashes("1")).await.unwrap();
    assert!(stores[5].user(&aor("alice")).await.unwrap().is_some());
}

async fn a_newer_schema_is_refused(database: Database) {
    database.sql("UPDATE tandem_migrations SET version = 9999 WHERE version = 1").await;
    let text = complaint(&database.settings("a")).await;
    assert!(text.contains("schema version 9999") && text.contains("upgrade Tandem"), "{text}");
}

#[tokio::test]
async fn only_the_owner_can_read_the_files() {
    let database = Database::sqlite();
    let node = database.start("a").await;
    node.register("alice");
    assert!(node.keeper.commit().await);
    let files = database.folder.path().join("data").read_dir().unwrap();
    assert_eq!(files.map(|file| mode(&file.unwrap().path())).collect::<Vec<_>>(), [0o600; 3]);
}

#[tokio::test]
async fn a_store_that_cannot_be_opened_gives_a_cure_and_no_password() {
    let database = Database::sqlite();
    let (mut settings, folder) = (database.settings("a"), database.folder.path());
    std::fs::write(folder.join("data"), "a file").unwrap();
    assert!(complaint(&settings).await.contains("choose a folder"));

    std::fs::write(folder.join("junk"), "not a database ".repeat(100)).unwrap();
    for (url, cure) in [
        (format!("sqlite://{}/junk", folder.display()), "check that it is Tandem's"),
        (
            format!("postgres://u:hunter2@localhost/d?host={}", folder.display()),
            "check that Postgres",
        ),
        ("mysql://u:hunter2@localhost/d".into(), "write postgres://"),
        ("postgres://u:hunter2/x@localhost/d".into(), "%XX"),
    ] {
        settings.store.url = Some(StoreUrl(url));
        let text = complaint(&settings).await;
        assert!(text.contains(cure) && !text.contains("hunter2"), "{text}");
    }
}

async fn a_backup_restores_everything_into_either_database(database: Database) {
    let (node, store) = (database.start("a").await, database.open().await);
    store.add_user(&aor("alice"), &Hashes { sha256: None, ..hashes("1") }).await.unwrap();
    store.add_user(&aor("bob"), &hashes("2")).await.unwrap();
    store.add_alias(&aor("alice"), &aor("100")).await.unwrap();
    store.set_disabled(&aor("bob"), true).await.unwrap();
    (0..5_001).for_each(|number| node.register(&number.to_string()));
    node.journal.put("pair", "alice", vec![1]);
    eventually(async || node.keeper.commit().await).await;

    let folder = database.folder.path().join("backups");
    let file = folder.join("monday.db");
    store.backup(&file, drop).await.unwrap();
    assert_eq!((mode(&file), folder.read_dir().unwrap().count()), (0o600, 1));
    assert!(store.backup(&file, drop).await.unwrap_err().to_string().contains("exists"));

    let other =
        if database.url.is_some() { Database::sqlite() } else { Database::postgres().await };
    let (backup, target) = (Store::open_file(&file).await.unwrap(), other.open().await);
    backup.copy_to(&target, drop).await.unwrap();
    let restored = other.start("a").await;
    assert!(restored.table() == node.table());
    assert_eq!(restored.records.len(), 1);
    assert_eq!(
        target.users(None, None, 9).await.unwrap(),
        store.users(None, None, 9).await.unwrap()
    );
    let twice = backup.copy_to(&target, drop).await.unwrap_err();
    assert!(twice.to_string().contains("copy into an empty database"), "{twice}");
}
