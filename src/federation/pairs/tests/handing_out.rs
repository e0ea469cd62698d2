//! Filling a backup, keeping it up to date, and renewing.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn prefix(federation: &Federation, phone: &Phone, at: &str) -> String {
    phone.ask(federation.node(at)).nonce()[..31].to_owned()
}

#[test]
fn open_pairs_serve_every_method_algorithm_and_login() {
    for (algorithm, length) in [("MD5", 63), ("SHA-256", 95)] {
        let mut federation = Federation::new(&format!("digest = '{algorithm}'"));
        federation.cut("a", "b");
        let (b, alice) = (federation.node("b"), Phone::new("alice"));
        let old = Phone { count: None, method: "PUBLISH", ..alice.clone() };
        for phone in [alice.clone(), alice.calling(), alice.with_login("alice@example.test"), old] {
            assert_eq!(phone.ask(b).nonce().len(), length);
            assert_eq!(phone.login(b).user, Some(aor("alice")));
        }
        assert_eq!(Phone { claimed: aor("bob"), ..alice }.login(b).status, 403);
    }
}

#[test]
fn an_unknown_user_looks_like_a_wrong_password() {
    for kind in KINDS {
        let federation = Federation::new(kind);
        for phone in [Phone::new("alice").with_password("guess"), Phone::new("nobody")] {
            let (first, heard) =
                (phone.ask(federation.node("b")), phone.login(federation.node("b")));
            assert_eq!((heard.status, heard.is_stale()), (401, false));
            assert_eq!(first.nonce()[..24], heard.nonce()[..24]);
        }
    }
}

#[test]
fn a_backup_without_a_usable_pair_sends_the_phone_on() {
    for kind in KINDS {
        let mut federation = Federation::apart(&format!("primary = 'a'\nbackups = ['b']\n{kind}"));
        let sent_on = |federation: &Federation, user| {
            let heard = Phone::new(user).login(federation.node("b"));
            heard.status == 503 && heard.retry_after.is_some()
        };
        assert!(sent_on(&federation, "alice"), "it has never been filled");
        federation.set_user("hashless", Some(Subscriber::default()));
        federation.connect("a", "b");
        federation.run(2);
        assert!(sent_on(&federation, "hashless") && !sent_on(&federation, "alice"));
        assert_eq!(
            (federation.coverage("a", "b").covered, federation.coverage("b", "a").users),
            (2, 3)
        );
        federation.cut("a", "b");
        federation.skip(23 * DAY - 10);
        assert_eq!(federation.status(&Phone::new("alice"), "b"), 200);
        federation.skip(7 * DAY + 10);
        assert!(sent_on(&federation, "alice"), "its pairs have expired");
        assert_eq!(federation.node("b").auth.resolve(&aor("alice")), Some(aor("alice")));
        assert_eq!(
            [federation.coverage("a", "b").covered, federation.coverage("b", "a").covered],
            [0, 0]
        );
    }
}

#[test]
fn changes_reach_a_connected_backup_at_once_and_an_absent_one_when_it_returns() {
    for kind in KINDS {
        let mut federation = Federation::new(kind);
        ["carol", "dave"]
            .into_iter()
            .for_each(|user| federation.set_user(user, Some(subscriber(user))));
        federation.run(1);
        federation.cut("a", "c");
        let (alice, erin) = (federation.change_password("alice"), "\"érin\", 50%");
        federation.set_user("bob", None);
        federation.set_user("carol", Some(Subscriber { disabled: true, ..subscriber("carol") }));
        federation
            .set_user(erin, Some(Subscriber { aliases: vec![aor("1 00")], ..subscriber(erin) }));
        let has_changed = |federation: &Federation, backup| {
            let phones = ["alice", "bob", "carol", "dave", erin].map(Phone::new);
            assert_eq!(
                phones.map(|phone| federation.status(&phone, backup)),
                [401, 401, 401, 200, 200]
            );
            assert_eq!(federation.status(&alice, backup), 200);
            let (node, by_alias) =
                (federation.node(backup), Phone { claimed: aor("1 00"), ..Phone::new(erin) });
            assert_eq!(by_alias.login(node).user, Some(aor(erin)));
            assert_eq!(
                ["1 00", "carol"].map(|user| node.auth.resolve(&aor(user))),
                [Some(aor(erin)), None]
            );
        };
        federation.run(1);
        has_changed(&federation, "b");
        assert_eq!(federation.status(&Phone::new("alice"), "c"), 200, "cut off, it cannot know");
        federation.restart("a");
        federation.connect("a", "c");
        federation.run(1);
        has_changed(&federation, "c");
        federation.restart("c");
        has_changed(&federation, "c");
    }
}

#[test]
fn nothing_is_sent_again_after_a_reconnect_a_reload_or_a_restart() {
    for kind in KINDS {
        let mut federation = Federation::new(kind);
        federation.add_users(100);
        federation.run(1);
        federation.restart("a");
        for disturb in
            [Federation::reload, Federation::restart, |it: &mut Federation, b: &str| it.cut("a", b)]
        {
            federation.connect("a", "b");
            federation.run(1);
            disturb(&mut federation, "b");
            federation.reload("a");
        }
        assert_eq!((federation.sent("a"), federation.coverage("a", "b").covered), (0.0, 102));
    }
}

#[test]
fn a_wiped_backup_is_filled_unasked_in_batches() {
    let mut federation = Federation::new("");
    federation.add_users(3000);
    federation.run(1);
    federation.member("b").stored.clear();
    federation.member("b").heard.clear();
    federation.restart("b");
    federation.connect("a", "b");
    federation.run(1);
    assert_eq!(federation.coverage("b", "a").covered, 3002);
    assert!((5..10).contains(&federation.member("b").heard.len()));
}

#[test]
fn a_wiped_primary_leaves_no_stale_user() {
    let mut federation = Federation::new("");
    federation.users = [("carol".to_owned(), subscriber("carol"))].into();
    federation.member("a").stored.clear();
    federation.restart("a");
    federation.connect("a", "b");
    federation.run(1);
    assert_eq!(
        ["alice", "carol"].map(|user| federation.status(&Phone::new(user), "b")),
        [401, 200]
    );
    assert!(federation.member("b").stored.keys().all(|(_, key)| !key.contains("alice")));
}

#[test]
fn more_changes_than_the_feed_holds_are_found_by_comparing() {
    let mut federation = Federation::apart("primary = 'a'\nbackups = ['b']");
    federation.connect("a", "b");
    federation.run(1);
    let alice = federation.change_password("alice");
    federation.add_users(crate::auth::Changes::MOST);
    federation.run(1);
    assert_eq!(federation.coverage("b", "a").covered, federation.users.len());
    assert_eq!(federation.status(&alice, "b"), 200);
}

#[test]
fn a_backup_moves_to_a_new_prefix_only_with_the_whole_set_and_leaves_no_gap() {
    let (mut federation, alice) = (Federation::new(""), Phone::new("alice"));
    federation.add_users(1500);
    federation.run(1);
    federation.cut("a", "c");
    let old = prefix(&federation, &alice, "b");
    federation.skip(7 * DAY);
    let (mut open_challenge, mut steps) = (alice.ask(federation.node("b")), 0);
    while federation.deliver() {
        let whole =
            federation.member("b").heard.iter().filter(|text| text.contains("whole=")).count() == 2;
        assert_eq!(prefix(&federation, &alice, "b") != old, whole);
        assert_eq!(alice.answer(federation.node("b"), &open_challenge).status, 200);
        (open_challenge, steps) = (alice.ask(federation.node("b")), steps + 1);
    }
    assert!(steps > 8 && prefix(&federation, &alice, "b") != old);
    federation.skip(64);
    federation.run(1);
    assert!(federation.coverage("a", "b").seconds > 22 * DAY);
    assert_eq!(federation.member("b").stored.len(), 1502 + 1, "the old set is deleted");
}

#[test]
fn a_change_in_the_middle_of_a_renewal_ends_the_old_password() {
    for kind in KINDS {
        let mut federation = Federation::new(kind);
        federation.cut("a", "c");
        federation.skip(7 * DAY);
        let alice = federation.change_password("alice");
        federation.set_user("bob", None);
        // The offer, its response, and the changes.
        (0..3).for_each(|_| assert!(federation.deliver()));
        federation.restart("b");
        let phones = [alice, Phone::new("alice"), Phone::new("bob")];
        assert_eq!(phones.map(|phone| federation.status(&phone, "b")), [200, 401, 401]);
    }
}

#[test]
fn a_crash_at_any_point_of_storing_a_renewal_leaves_every_user_covered() {
    for writes in 0..7 {
        let mut federation = Federation::new("");
        federation.member("b").writes_left = 0;
        federation.skip(7 * DAY);
        federation.run(1);
        federation.skip(100);
        federation.member("b").writes_left = writes;
        federation.run(1);
        federation.restart("b");
        assert_eq!(
            ["alice", "bob"].map(|user| federation.status(&Phone::new(user), "b")),
            [200; 2]
        );
        federation.connect("a", "b");
        federation.run(1);
        federation.skip(100);
        federation.run(1);
        assert_eq!(federation.member("b").stored.len(), 3, "nothing is left behind");
    }
}

#[test]
fn a_reload_changes_the_kind_and_algorithm_and_ends_a_backups_role() {
    let (mut federation, alice) = (Federation::new(""), Phone::new("alice"));
    federation.config += "pairs = 'complete'\ndigest = 'SHA-256'";
    federation.reload("a");
    federation.run(1);
    let challenge = alice.ask(federation.node("b"));
    assert_eq!(
        (challenge.field("algorithm").unwrap(), challenge.field("qop")),
        ("SHA-256".into(), None)
    );
    assert_eq!(alice.answer(federation.node("b"), &challenge).status, 200);
    federation.config.truncate(federation.config.find("[[domain]]").unwrap());
    federation.reload("b");
    federation.run(1);
    assert!(federation.member("b").stored.is_empty());
    assert_eq!(federation.node("b").auth.resolve(&aor("alice")), None);
}

#[test]
fn of_two_primaries_the_second_takes_over_and_the_firsts_set_revives_nobody() {
    let mut federation = Federation::apart("primary = ['a', 'c']\nbackups = ['b']");
    [("a", "b"), ("c", "b"), ("a", "c")]
        .into_iter()
        .for_each(|(one, other)| federation.connect(one, other));
    federation.run(2);
    assert_eq!(
        (federation.sent("a"), federation.sent("c"), federation.coverage("c", "b").covered),
        (2.0, 0.0, 2)
    );
    federation.restart("b");
    federation.connect("c", "b");
    federation.run(1);
    federation.connect("a", "b");
    federation.run(2);
    assert_eq!(
        (federation.sent("a"), federation.sent("c")),
        (2.0, 0.0),
        "it waits for its own primary"
    );
    federation.cut("a", "b");
    federation.set_user("bob", None);
    federation.run(1);
    let statuses = |it: &Federation| ["alice", "bob"].map(|user| it.status(&Phone::new(user), "b"));
    assert_eq!(statuses(&federation), [200, 401]);
    federation.connect("a", "b");
    federation.cut("c", "b");
    federation.run(1);
    federation.skip(100);
    federation.run(1);
    federation.restart("b");
    assert_eq!(statuses(&federation), [200, 401]);
}

#[test]
fn coverage_shows_a_gap_before_the_outage() {
    let mut federation = Federation::new("");
    for (at, peer) in [("a", "b"), ("b", "a")] {
        let Coverage { domain, backup, kind, users, covered, seconds } =
            federation.coverage(at, peer);
        assert_eq!((&*domain, backup, &*kind, users, covered), (DOMAIN, name("b"), "open", 2, 2));
        assert!((23 * DAY..=30 * DAY).contains(&seconds));
    }
    federation.cut("a", "b");
    federation.change_password("alice");
    federation.add_users(3);
    federation.run(2);
    let gauge = |name, backup| {
        let series = format!("tandem_pairs_{name}{{backup=\"{backup}\",domain=\"{DOMAIN}\"}}");
        federation.node("a").registry.value(&series)
    };
    assert_eq!(
        ["users", "covered_users", "unsent_users"].map(|name| gauge(name, "b")),
        [5.0, 1.0, 4.0]
    );
    assert_eq!(gauge("covered_users", "c"), 5.0);
}

#[test]
fn a_full_backup_takes_no_new_user_but_still_takes_changes() {
    let mut federation = Federation::new("[auth]\nbackup_max_users = 3");
    federation.add_users(5);
    let alice = federation.change_password("alice");
    federation.run(2);
    let coverage = federation.coverage("b", "a");
    assert_eq!((coverage.users, coverage.covered, federation.status(&alice, "b")), (7, 3, 200));
    assert_eq!(federation.node("b").registry.value("tandem_pairs_dropped_total"), 4.0);
}

#[test]
fn whatever_goes_wrong_the_backup_ends_up_with_the_primaries_users() {
    for seed in 0..24 {
        let mut random = StdRng::seed_from_u64(seed);
        let kind = KINDS[seed as usize % 2];
        let mut federation =
            Federation::apart(&format!("primary = ['a', 'c']\nbackups = ['b']\n{kind}"));
        let mut phones: BTreeMap<String, Phone> = BTreeMap::new();
        let mut refused = Vec::new();
        for _ in 0..120 {
            let (user, primary) =
                (format!("u{}", random.random_range(0..6)), ["a", "c"][random.random_range(0..2)]);
            match random.random_range(0..24) {
                0..3 => {
                    federation.pass(Duration::from_millis(1));
                    refused.extend(phones.insert(user.clone(), federation.change_password(&user)));
                }
                3 => {
                    federation.set_user(&user, None);
                    refused.extend(phones.remove(&user));
                }
                4 => federation.cut(primary, "b"),
                5 => federation.restart(["b", primary][random.random_range(0..2)]),
                6 => federation.member("b").writes_left = random.random_range(0..4),
                7 => federation.skip([1, 100, 4 * DAY][random.random_range(0..3)]),
                8..11 => federation.connect(primary, "b"),
                _ => (0..3).for_each(|_| _ = federation.deliver()),
            }
        }
        federation.member("b").writes_left = usize::MAX;
        federation.connect("a", "b");
        federation.run(3);
        for _ in 0..2 {
            for (at, phone) in refused.iter().enumerate() {
                assert_eq!(
                    federation.status(&phone.at(&format!("203.0.113.{at}:5060")), "b"),
                    401,
                    "seed {seed}"
                );
            }
            assert!(
                phones.values().all(|phone| federation.status(phone, "b") == 200),
                "seed {seed}"
            );
            federation.restart("b");
        }
    }
}
