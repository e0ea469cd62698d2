use super::*;
use crate::auth::Changes;

fn with_aliases(user: &str, aliases: &[&str]) -> Subscriber {
    Subscriber { aliases: aliases.iter().copied().map(aor).collect(), ..subscriber(user) }
}

#[test]
fn an_alias_follows_its_owner() {
    let all = Subscribers::default();
    all.put(aor("alice"), with_aliases("alice", &["101", "100"]));
    assert_eq!(all.get(&aor("alice")), Some(with_aliases("alice", &["101", "100"])));
    all.put(aor("bob"), with_aliases("bob", &["100"]));
    all.put(aor("alice"), with_aliases("alice", &["102"]));
    let resolved = ["100", "101", "102"].map(|alias| all.resolve(&aor(alias)));
    assert_eq!(resolved, [Some(aor("bob")), None, Some(aor("alice"))]);

    all.put(aor("alice"), Subscriber { disabled: true, ..with_aliases("alice", &["102"]) });
    all.remove(&aor("bob"));
    assert!(["100", "102", "alice", "bob"].iter().all(|name| all.resolve(&aor(name)).is_none()));
    assert_eq!((all.addresses(), all.enabled(DOMAIN)), (vec![aor("alice")], 0));
}

#[test]
fn the_feed_names_those_who_changed_until_they_are_too_many() {
    let all = Subscribers::default();
    all.put(aor("alice"), subscriber("alice"));
    assert_eq!(all.take_changes(), Changes::default());
    all.put(aor("alice"), subscriber("alice"));
    all.remove(&aor("nobody"));
    all.put(aor("bob"), subscriber("bob"));
    assert_eq!(all.take_changes(), Changes::These([aor("bob")].into()));
    (0..=Changes::MOST).for_each(|user| all.put(aor(&user.to_string()), Subscriber::default()));
    assert_eq!(all.take_changes(), Changes::TooMany);
    assert_eq!(all.take_changes(), Changes::default());
}
