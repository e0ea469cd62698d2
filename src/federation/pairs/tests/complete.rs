//! Complete pairs: first use, lifetime, deletion and refill.

use super::*;

/// Pools of three, refilled below two.
fn federation() -> Federation {
    Federation::new(
        "pairs = 'complete'\n[auth]\npair_pool = 3\npair_threshold = 2\npair_lifetime = 600",
    )
}

fn roaming(host: u8) -> Phone {
    Phone::new("alice").at(&format!("203.0.113.{host}:5060"))
}

#[test]
fn a_pair_serves_the_usual_spellings_and_both_logins() {
    let (federation, alice) = (federation(), Phone::new("alice"));
    let signing = |uri: &str, login| {
        Phone { uri: uri.into(), ..alice.with_login(login) }.login(federation.node("b"))
    };
    for uri in [
        "sip:example.test",
        "sip:example.test;transport=udp",
        "sip:example.test;transport=tcp",
        "sips:example.test",
    ] {
        for login in ["alice", "alice@example.test"] {
            let heard = signing(uri, login);
            assert_eq!((heard.user, heard.commit_first), (Some(aor("alice")), true));
        }
    }
    assert_eq!(signing("sip:192.0.2.1", "alice").status, 503, "it is not a wrong password");
    assert_eq!(
        Phone { claimed: aor("alice"), ..Phone::new("bob") }.login(federation.node("b")).status,
        401
    );
}

#[test]
fn a_pair_lasts_from_its_first_success_and_is_then_deleted_for_good() {
    let (mut federation, alice) = (federation(), Phone::new("alice"));
    federation.cut("a", "b");
    let nonce = alice.ask(federation.node("b")).nonce();
    assert_eq!(federation.status(&alice.with_password("guess"), "b"), 401);
    federation.skip(DAY);
    assert_eq!(federation.status(&alice, "b"), 200);
    federation.skip(500);
    federation.restart("b");
    let challenge = alice.ask(federation.node("b"));
    assert_eq!(
        (challenge.nonce(), alice.answer(federation.node("b"), &challenge).status),
        (nonce.clone(), 200)
    );
    assert_ne!(roaming(1).ask(federation.node("b")).nonce(), nonce);
    federation.skip(100);
    assert!(alice.answer(federation.node("b"), &challenge).is_stale());
    federation.restart("b");
    federation.connect("a", "b");
    federation.run(2);
    assert!(
        federation
            .member("b")
            .stored
            .values()
            .all(|value| !str::from_utf8(value).unwrap().contains(&nonce))
    );
}

#[test]
fn two_phones_that_got_the_same_nonce_both_get_in() {
    let (federation, phones) = (federation(), [roaming(1), roaming(2)]);
    let b = federation.node("b");
    let challenges = phones.each_ref().map(|phone| phone.ask(b));
    assert_eq!(phones[0].answer(b, &challenges[0]).status, 200);
    let again = phones[1].answer(b, &challenges[1]);
    assert!(again.is_stale());
    assert_eq!(phones[1].answer(b, &again).status, 200);
}

#[test]
fn an_empty_pool_gives_503_until_the_primary_refills_it() {
    let mut federation = federation();
    federation.cut("a", "b");
    assert_eq!(
        [1, 2, 3, 4, 1].map(|host| federation.status(&roaming(host), "b")),
        [200, 200, 200, 503, 200]
    );
    federation.skip(600);
    assert_eq!(federation.coverage("b", "a").covered, 1);
    federation.restart("b");
    assert!(roaming(1).ask(federation.node("b")).retry_after.is_some());
    federation.connect("a", "b");
    federation.run(2);
    assert_eq!([4, 5, 6].map(|host| federation.status(&roaming(host), "b")), [200; 3]);
}

#[test]
fn the_backup_asks_for_more_only_below_the_threshold() {
    let mut federation = federation();
    let asked = |it: &Federation| {
        it.knowledge("a").matches("User-Responses: user=\"alice\", responses=2\r\n").count()
    };
    assert_eq!(federation.coverage("b", "a").seconds, 3 * 600);
    assert_eq!(federation.status(&roaming(1), "b"), 200);
    federation.run(2);
    assert_eq!((asked(&federation), federation.coverage("b", "a").seconds), (0, 2 * 600));
    assert_eq!(federation.status(&roaming(2), "b"), 200);
    federation.run(3);
    assert_eq!((asked(&federation), federation.coverage("b", "a").seconds), (1, 3 * 600));
}

#[test]
fn a_refill_that_a_new_password_overtook_is_dropped() {
    let mut federation = federation();
    assert_eq!([1, 2].map(|host| federation.status(&roaming(host), "b")), [200; 2]);
    federation.skip(1);
    assert!(federation.deliver());
    let late = federation.in_transit.pop_front().unwrap();
    let alice = federation.change_password("alice");
    federation.run(1);
    assert_eq!(federation.status(&alice, "b"), 200);
    federation.in_transit.push_back(late);
    federation.deliver();
    let statuses =
        [3, 4, 5].map(|host| federation.status(&roaming(host).with_password(&alice.password), "b"));
    assert_eq!((statuses, federation.status(&roaming(6), "b")), ([200, 200, 503], 503));
}

#[test]
fn other_requests_are_admitted_only_from_the_flow_of_a_live_binding() {
    let (mut federation, alice) = (federation(), Phone::new("alice").calling());
    let b = federation.node("b");
    assert_eq!(alice.login(b).status, 503);
    b.bind(&alice);
    let challenge = alice.ask(b);
    assert_eq!((challenge.status, alice.answer(b, &challenge).status), (407, 200));
    assert!(alice.answer(b, &challenge).is_stale(), "a replay");
    assert!(alice.answer(b, &roaming(1).calling().ask(b)).is_stale(), "a forged source");
    assert_eq!(alice.at("198.51.100.7:5062").login(b).status, 503);
    assert_eq!(Phone::new("bob").calling().login(b).status, 503);
    assert_eq!(Phone { claimed: aor("bob"), ..alice.clone() }.login(b).status, 403);
    let mut proxied = alice.request(&[&alice.credentials(&alice.ask(b))]);
    proxied.append("Via", b"SIP/2.0/UDP behind");
    assert_eq!(alice.send_request(b, &proxied).status, 503);
    let register = Phone::new("alice").with_password("guess");
    assert!(register.answer(b, &alice.ask(b)).is_stale(), "a REGISTER always needs a pair");
    federation.skip(3600);
    assert_eq!(federation.status(&alice, "b"), 503);
}

#[test]
fn guessing_is_banned_and_cannot_hide_by_leaving_out_the_opaque() {
    let (federation, alice) = (federation(), Phone::new("alice"));
    let b = federation.node("b");
    let without = alice.credentials(&alice.ask(b)).replace("opaque", "other");
    assert!(alice.send(b, &[&without]).is_stale());
    (0..10).for_each(|guess| _ = alice.with_password(&guess.to_string()).login(b));
    assert_eq!(alice.login(b).status, 403);
}

#[test]
fn a_bucket_larger_than_a_message_arrives_whole() {
    let mut federation = Federation::apart(
        "primary = 'a'\nbackups = ['b']\npairs = 'complete'\n[auth]\npair_pool = 64",
    );
    let names = (0..).map(|user| format!("user{user}"));
    let last_bucket = |user: &String| aor(user).stable_hash() >> 54 == 1023;
    names
        .filter(last_bucket)
        .take(16)
        .for_each(|user| federation.set_user(&user, Some(subscriber(&user))));
    federation.restart("a");
    federation.connect("a", "b");
    federation.run(1);
    assert_eq!((federation.coverage("b", "a").covered, federation.sent("a")), (18, 18.0));
    assert!(federation.knowledge("b").matches("first=").count() >= 3);
}

#[test]
fn a_store_that_lost_commits_gets_back_neither_a_used_pair_nor_a_removed_user() {
    let mut federation = federation();
    let earlier = federation.member("b").stored.clone();
    assert_eq!(federation.status(&roaming(1), "b"), 200);
    federation.set_user("bob", None);
    federation.run(1);
    for left in [earlier, BTreeMap::new()] {
        let b = federation.member("b");
        let right = std::mem::replace(&mut b.stored, left);
        assert!(b.stored != right);
        b.node.journal.rewrite(b.stored.keys().cloned().collect());
        federation.run(1);
        assert!(federation.member("b").stored == right);
    }
}
