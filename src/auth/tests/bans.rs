use super::*;
use crate::auth::Ban;
use crate::auth::bans::MOST_RECORDS;

fn guess(node: &Node, phone: &Phone, times: usize) {
    (0..times).for_each(|_| assert_eq!(phone.with_password("guess").login(node).status, 401));
}

fn scan(node: &Node, source: &str) {
    (0..20).for_each(|user| guess(node, &Phone::new(&user.to_string()).at(source), 1));
}

#[test]
fn ten_wrong_answers_ban_a_login_at_its_source_for_a_while() {
    let (mut node, alice) = (Node::primary(""), Phone::new("alice"));
    guess(&node, &alice, 9);
    assert_eq!(alice.login(&node).status, 200);
    guess(&node, &alice.with_login("alice@example.test"), 1);
    node.wait(100);
    let heard = alice.login(&node);
    assert_eq!((heard.status, heard.retry_after), (403, Some(200)));
    assert_eq!(alice.at("203.0.113.9:5060").login(&node).status, 200);
    let (source, login) = ("198.51.100.7/32".parse().unwrap(), Some("alice@example.test".into()));
    assert_eq!(node.auth.bans(node.now), [Ban { source, login, seconds_left: 200 }]);
    node.wait(200);
    assert_eq!(alice.login(&node).status, 200);
    assert_eq!(node.registry.value("tandem_auth_bans"), 0.0);
    assert_eq!(node.registry.value("tandem_auth_failure_records"), 0.0);
}

#[test]
fn failures_are_forgotten() {
    let (mut node, alice) = (Node::primary(""), Phone::new("alice"));
    guess(&node, &alice, 9);
    node.wait(300);
    guess(&node, &alice, 9);
    assert_eq!(alice.login(&node).status, 200);
}

#[test]
fn a_misconfigured_phone_locks_out_neither_its_office_nor_its_users_other_phone() {
    let (node, desk) = (Node::primary(""), Phone::new("alice"));
    node.bind(&desk);
    let broken = desk.at("198.51.100.7:6000").with_password("old");
    (0..1000).for_each(|_| assert_ne!(broken.login(&node).status, 200));
    assert_eq!(Phone::new("bob").at("198.51.100.7:6002").login(&node).status, 200);
    assert_eq!(desk.calling().login(&node).status, 200);
    guess(&node, &desk, 10);
    assert_eq!(desk.login(&node).status, 403, "being registered is no licence to guess");
}

#[test]
fn a_scan_bans_its_source_but_for_the_users_who_are_registered_there() {
    let (node, alice, bob) = (Node::primary(""), Phone::new("alice"), Phone::new("bob"));
    node.bind(&alice);
    scan(&node, "198.51.100.7:6000");
    let heard = bob.login(&node);
    assert_eq!((heard.status, heard.retry_after), (503, Some(300)));
    assert_eq!(alice.at("198.51.100.7:5062").login(&node).status, 200);
    assert!(node.auth.unban("::ffff:198.51.100.7".parse().unwrap()));
    assert!(!node.auth.unban(bob.flow.remote.ip()));
    assert_eq!(bob.login(&node).status, 200);
}

#[test]
fn guesses_that_a_member_passes_on_ban_only_their_login() {
    let (node, flow) = (Node::primary(""), Flow::to_peer("b".parse().unwrap()));
    let passed_on = |user: &str| Phone { flow, ..Phone::new(user) };
    (0..30).for_each(|user| guess(&node, &passed_on(&user.to_string()), 1));
    guess(&node, &passed_on("bob"), 10);
    assert_eq!(["alice", "bob"].map(|user| passed_on(user).login(&node).status), [200, 403]);
}

#[test]
fn an_ipv6_source_is_its_64() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    (1..=10).for_each(|host| guess(&node, &alice.at(&format!("[2001:db8::{host}]:5060")), 1));
    assert_eq!(alice.at("[2001:db8::ffff:0:0:1]:5060").login(&node).status, 403);
    assert_eq!(alice.at("[2001:db8:0:1::1]:5060").login(&node).status, 200);
    assert_eq!(node.auth.bans(node.now)[0].source.to_string(), "2001:db8::/64");
}

#[test]
fn a_forged_source_address_bans_nobody() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    let forger = alice.at("203.0.113.9:5060").with_password("guess");
    for _ in 0..100 {
        assert!(alice.send(&node, &[&forger.credentials(&forger.ask(&node))]).is_stale());
    }
    assert_eq!(node.registry.value("tandem_auth_failure_records"), 0.0);
}

#[test]
fn a_retransmitted_wrong_answer_counts_once() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    let wrong = [(); 9].map(|()| alice.with_password("guess").credentials(&alice.ask(&node)));
    wrong.iter().cycle().take(99).for_each(|value| _ = alice.send(&node, &[value]));
    assert_eq!(alice.login(&node).status, 200);
}

#[test]
fn an_exempt_source_is_never_banned() {
    let (node, alice) =
        (Node::primary("[guard]\nexempt = ['198.51.100.0/24']"), Phone::new("alice"));
    guess(&node, &alice, 50);
    scan(&node, "198.51.100.7:6000");
    assert_eq!(alice.login(&node).status, 200);
}

#[test]
fn a_full_table_makes_room_and_still_bans() {
    let (mut node, alice) = (Node::primary(""), Phone::new("alice"));
    for source in 0..MOST_RECORDS / 2 {
        guess(&node, &alice.at(&format!("[2001:db8:{source:x}::1]:5060")), 1);
    }
    node.wait(1);
    guess(&node, &alice, 10);
    assert_eq!(alice.login(&node).status, 403);
    assert_eq!(node.registry.value("tandem_auth_failure_records"), MOST_RECORDS as f64);
    assert_eq!(node.registry.value("tandem_auth_failure_evictions_total"), 2.0);
}
