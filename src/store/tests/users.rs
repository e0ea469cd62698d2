//! The commands on subscribers.

use super::*;
use crate::auth::Subscriber;
use crate::store::StoreError::{
    AliasTaken, BadName, Exists, ForeignAlias, NoSuchAlias, NoSuchUser,
};
use crate::store::import::Imported;

on_both!(
    a_user_is_added_changed_and_removed,
    a_name_belongs_to_one_user,
    pages_cover_every_user_once,
    an_import_is_all_or_nothing,
    the_schema_refuses_what_could_never_log_in,
);

fn account(user: &str, password: &str) -> (Aor, Subscriber) {
    (aor(user), Subscriber { hashes: hashes(password), ..Subscriber::default() })
}

async fn a_user_is_added_changed_and_removed(database: Database) {
    let (store, user) = (database.open().await, aor("o'brien %41@é"));
    store.add_user(&user, &hashes("1")).await.unwrap();
    assert!(matches!(store.add_user(&user, &hashes("2")).await, Err(Exists(_))));
    assert_eq!(store.user(&user).await.unwrap().unwrap().hashes, hashes("1"));

    let only_md5 = Hashes { md5: Some([7; 16]), ..Hashes::default() };
    store.set_hashes(&user, &only_md5).await.unwrap();
    store.set_disabled(&user, true).await.unwrap();
    let expected = Subscriber { hashes: only_md5, disabled: true, aliases: vec![] };
    assert_eq!(store.users(None, None, 9).await.unwrap(), [(user.clone(), expected)]);

    store.remove_user(&user).await.unwrap();
    assert_eq!(store.user(&user).await.unwrap(), None);
    assert!(matches!(store.remove_user(&user).await, Err(NoSuchUser(_))));
    assert!(matches!(store.set_hashes(&user, &only_md5).await, Err(NoSuchUser(_))));
    for bad in [&b"\xff"[..], b"a\0", &[b'a'; 256]] {
        assert!(matches!(store.add_user(&Aor::new(bad, DOMAIN), &only_md5).await, Err(BadName(_))));
    }
}

async fn a_name_belongs_to_one_user(database: Database) {
    let (store, [alice, bob, number]) = (database.open().await, ["alice", "bob", "007"].map(aor));
    store.import(&[account("alice", "1"), account("bob", "1")], false, drop).await.unwrap();
    assert!(matches!(store.add_alias(&aor("carol"), &number).await, Err(NoSuchUser(_))));
    store.add_alias(&alice, &number).await.unwrap();
    store.add_alias(&alice, &aor("+1")).await.unwrap();
    assert_eq!(store.user(&alice).await.unwrap().unwrap().aliases, [aor("+1"), number.clone()]);

    assert!(matches!(store.add_alias(&bob, &number).await, Err(AliasTaken { .. })));
    assert!(matches!(store.add_user(&number, &hashes("1")).await, Err(AliasTaken { .. })));
    assert!(matches!(
        store.import(&[account("007", "1")], false, drop).await,
        Err(AliasTaken { .. })
    ));
    assert!(matches!(store.add_alias(&bob, &alice).await, Err(Exists(_))));
    assert!(matches!(
        store.add_alias(&bob, &Aor::new(b"1", "other.test")).await,
        Err(ForeignAlias { .. })
    ));
    assert!(matches!(store.remove_alias(&bob, &number).await, Err(NoSuchAlias(_))));

    store.remove_alias(&alice, &number).await.unwrap();
    store.add_alias(&bob, &number).await.unwrap();
    store.remove_user(&bob).await.unwrap();
    store.add_alias(&alice, &number).await.unwrap();
}

async fn pages_cover_every_user_once(database: Database) {
    let store = database.open().await;
    let mut all = Vec::new();
    for domain in ["a.test", "b.test"] {
        for user in ["B", "a b", "a!", "b", "é"] {
            let aliases =
                [1, 2].map(|number| Aor::new(format!("{user}{number}").as_bytes(), domain)).into();
            all.push((
                Aor::new(user.as_bytes(), domain),
                Subscriber { aliases, ..Subscriber::default() },
            ));
        }
    }
    store.import(&all, false, drop).await.unwrap();
    for (domain, expected) in [(None, &all[..]), (Some("b.test"), &all[5..])] {
        let mut seen = store.users(domain, None, 2).await.unwrap();
        for _ in 0..5 {
            let page = store.users(domain, seen.last().map(|(user, _)| user), 2).await.unwrap();
            seen.extend(page);
        }
        assert_eq!(seen, expected);
    }
}

async fn an_import_is_all_or_nothing(database: Database) {
    let store = database.open().await;
    store.add_user(&aor("u1"), &hashes("old")).await.unwrap();
    store.set_disabled(&aor("u1"), true).await.unwrap();
    let (before, new) = (store.users(None, None, 9).await.unwrap(), account("", "new").1);
    let mut users: Vec<_> =
        (0..4_500).map(|number| (aor(&format!("u{number}")), new.clone())).collect();

    users.push(account("z\0", "new"));
    assert!(matches!(store.import(&users, false, drop).await, Err(BadName(_))));
    users[4_500] = account("u7", "twice");
    assert!(matches!(store.import(&users, false, drop).await, Err(Exists(_))));
    users.pop();
    assert_eq!(
        store.import(&users[..3], true, drop).await.unwrap(),
        Imported { added: 2, updated: 1 }
    );
    assert_eq!(store.users(None, None, 9).await.unwrap(), before);

    let mut reports = Vec::new();
    let imported = store.import(&users, false, |done| reports.push(done)).await.unwrap();
    assert_eq!((imported, reports), (Imported { added: 4_499, updated: 1 }, vec![4_096, 4_500]));
    assert_eq!(store.user(&aor("u1")).await.unwrap(), Some(Subscriber { disabled: true, ..new }));
}

async fn the_schema_refuses_what_could_never_log_in(database: Database) {
    let not_hex = format!("'a.test', 'u', '{}'", "g".repeat(32));
    for row in ["'A.test', 'u', NULL", "'a.test', '', NULL", "'a.test', 'u', 'secret'", &not_hex] {
        let sql = format!("INSERT INTO subscribers (domain, username, ha1) VALUES ({row})");
        let error = database.connect().await.script(AssertSqlSafe(sql)).await.unwrap_err();
        assert!(error.blames_a_row() && !error.to_string().contains("secret"), "{error}");
    }
}
