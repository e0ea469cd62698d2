//! Challenges and answers at a primary.

use super::*;
use crate::auth::remove_credentials;

#[test]
fn a_register_gets_401_and_anything_else_407() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    for (phone, status) in [(alice.calling(), 407), (alice, 401)] {
        let challenge = phone.ask(&node);
        let expected = format!(
            "Digest realm=\"{DOMAIN}\", nonce=\"{}\", algorithm=MD5, qop=\"auth\"",
            challenge.nonce()
        );
        assert_eq!((challenge.status, &challenge.challenge), (status, &expected));
        let heard = phone.answer(&node, &challenge);
        assert_eq!((heard.user, heard.commit_first), (Some(aor("alice")), false));
    }
    assert_eq!((node.count("challenged"), node.count("accepted")), (2.0, 2.0));
}

#[test]
fn each_algorithm_serves_both_forms_of_login_with_and_without_qop() {
    for algorithm in ["MD5", "SHA-256"] {
        let node = Node::primary(&format!("digest = '{algorithm}'"));
        for (login, count) in [("alice", Some(1)), ("alice@example.test", Some(1)), ("alice", None)]
        {
            let phone = Phone { count, ..Phone::new("alice").with_login(login) };
            assert_eq!(phone.ask(&node).field("algorithm").unwrap(), algorithm);
            assert_eq!(phone.login(&node).user, Some(aor("alice")));
        }
    }
}

#[test]
fn a_domain_that_chose_sha_256_is_not_talked_down_to_md5() {
    let (node, alice) = (Node::primary("digest = 'SHA-256'"), Phone::new("alice"));
    let mut challenge = alice.ask(&node);
    challenge.challenge = challenge.challenge.replace("SHA-256", "MD5");
    let heard = alice.answer(&node, &challenge);
    assert_eq!((heard.status, heard.is_stale()), (401, false));
}

#[test]
fn names_with_odd_characters_log_in() {
    let node = Node::primary("");
    for user in ["a@b.test", "50%", "%41", "zoë", "say \"hi\"", "+1555,0"] {
        node.subscribers.put(aor(user), subscriber(user));
        assert_eq!(Phone::new(user).login(&node).user, Some(aor(user)));
    }
    // The address is written `%2541`. A login spelt so is another user.
    assert_eq!(Phone::new("%41").with_login("%2541").login(&node).status, 401);
}

#[test]
fn unknown_and_disabled_users_look_like_a_wrong_password() {
    let node = Node::primary("");
    node.subscribers.put(aor("bob"), Subscriber { disabled: true, ..subscriber("bob") });
    node.subscribers.put(aor("hashless"), Subscriber::default());
    let wrong = Phone::new("alice").with_password("guess");
    for phone in [wrong, Phone::new("bob"), Phone::new("nobody"), Phone::new("hashless")] {
        let heard = phone.login(&node);
        assert_eq!((heard.status, heard.is_stale()), (401, false));
    }
    assert_eq!(node.count("wrong"), 4.0);
}

#[test]
fn the_hash_that_stands_in_for_an_unknown_user_opens_nothing() {
    let (node, nobody) = (Node::primary(""), Phone::new("nobody"));
    let respond = |rest: &str| hash("MD5", format!("{:032}:{rest}", 0));
    let credentials = nobody.credentials_with(&nobody.ask(&node), respond);
    assert_eq!(nobody.send(&node, &[&credentials]).status, 401);
}

#[test]
fn a_login_must_own_the_address() {
    let node = Node::primary("");
    node.subscribers
        .put(aor("alice"), Subscriber { aliases: vec![aor("100")], ..subscriber("alice") });
    let claiming = |user, address| Phone { claimed: aor(address), ..Phone::new(user) }.login(&node);
    assert_eq!(claiming("alice", "100").user, Some(aor("alice")));
    for (user, address) in [("bob", "100"), ("bob", "alice"), ("bob", "nobody")] {
        assert_eq!(claiming(user, address).status, 403);
    }
    let elsewhere = Phone { claimed: Aor::new(b"alice", "other.test"), ..Phone::new("alice") };
    assert_eq!(elsewhere.login(&node).status, 403);
}

#[test]
fn each_count_is_good_once_in_any_order() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    let challenge = alice.ask(&node);
    let answer = |count| Phone { count, ..alice.clone() }.answer(&node, &challenge);
    assert_eq!([1, 4, 3, 2, 40].map(|count| answer(Some(count)).status), [200; 5]);
    for count in [Some(40), Some(3), Some(5), Some(70_000), None] {
        assert!(answer(count).is_stale(), "{count:?}");
    }
    assert_eq!(node.count("replayed"), 5.0);
}

#[test]
fn without_qop_a_nonce_is_good_once() {
    let (node, old) = (Node::primary(""), Phone { count: None, ..Phone::new("alice") });
    let challenge = old.ask(&node);
    assert_eq!(old.answer(&node, &challenge).status, 200);
    assert!(Phone::new("alice").answer(&node, &challenge).is_stale());
    let again = old.answer(&node, &challenge);
    assert!(again.is_stale());
    assert_eq!(old.answer(&node, &again).status, 200);
}

#[test]
fn a_wrong_answer_does_not_use_up_the_nonce() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    let challenge = alice.ask(&node);
    assert_eq!(alice.with_password("guess").answer(&node, &challenge).status, 401);
    assert_eq!(alice.answer(&node, &challenge).status, 200);
}

#[test]
fn a_nonce_that_is_old_or_foreign_is_stale_whatever_the_password() {
    let (mut node, alice) = (Node::primary(""), Phone::new("alice"));
    let restarted =
        Node::start(&format!("[[domain]]\nname = '{DOMAIN}'"), 1, node.subscribers.clone());
    let old = alice.ask(&node);
    node.wait(300);
    assert_eq!(alice.answer(&node, &old).status, 200);
    node.wait(1);
    let other_make =
        Heard { challenge: "Digest nonce=\"5f2a\", algorithm=MD5".into(), ..old.clone() };
    let elsewhere = alice.at("203.0.113.9:5060").ask(&node);
    for challenge in [old, other_make, elsewhere, alice.ask(&restarted)] {
        assert!(alice.with_password("guess").answer(&node, &challenge).is_stale());
        let again = alice.answer(&node, &challenge);
        assert!(again.is_stale());
        assert_eq!(alice.answer(&node, &again).status, 200);
    }
}

#[test]
fn a_phone_may_answer_from_another_port() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    assert_eq!(alice.at("198.51.100.7:40000").answer(&node, &alice.ask(&node)).status, 200);
}

#[test]
fn the_signed_uri_need_not_be_the_request_uri_but_the_method_counts() {
    let (node, alice) = (Node::primary(""), Phone::new("alice").calling());
    let signing = |phone: Phone| alice.send(&node, &[&phone.credentials(&alice.ask(&node))]).status;
    assert_eq!(signing(Phone { uri: "sip:192.0.2.1:5060".into(), ..alice.clone() }), 200);
    assert_eq!(signing(Phone { method: "MESSAGE", ..alice.clone() }), 407);
}

#[test]
fn credentials_are_read_in_the_spellings_of_real_phones() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    for (from, to) in [
        (", ", ","),
        (", ", " ,\r\n\t"),
        ("Digest username=", "digest USERNAME = "),
        ("qop=auth", "qop=\"auth\""),
        ("algorithm=MD5", "algorithm=\"md5\""),
        (", algorithm=MD5", ", opaque=\"\", x-unknown=\"a, b\""),
        ("\"sip:example.test\"", "sip:example.test"),
    ] {
        let value = alice.credentials(&alice.ask(&node)).replace(from, to);
        assert_eq!(alice.send(&node, &[&value]).status, 200, "{value}");
    }
}

#[test]
fn incomplete_credentials_get_400() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    for (from, to) in [
        ("uri=", "url="),
        ("response=", "x="),
        ("cnonce=", "x="),
        ("nc=0", "nc=z"),
        ("qop=auth", "qop=auth-int"),
        ("\"0a4f\"", "\"0a4f"),
    ] {
        let value = alice.credentials(&alice.ask(&node)).replace(from, to);
        assert_eq!(alice.send(&node, &[&value]).status, 400, "{value}");
    }
}

#[test]
fn credentials_that_answer_nothing_of_ours_get_a_first_challenge() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    for value in [
        "Basic YWxpY2U6c2VjcmV0",
        "Digest realm=\"other.test\", nonce=\"1\"",
        "Digest username=\"alice\", realm=\"example.test\", nonce=\"\", response=\"\"",
    ] {
        let heard = alice.send(&node, &[value]);
        assert_eq!((heard.status, heard.is_stale()), (401, false), "{value}");
    }
}

#[test]
fn of_several_credentials_only_the_newest_are_tried() {
    let (node, alice) = (Node::primary(""), Phone::new("alice"));
    let [first, second] = [(); 2].map(|()| alice.credentials(&alice.ask(&node)));
    let guess = alice.with_password("guess").credentials(&alice.ask(&node));
    assert_eq!(alice.send(&node, &[&first]).status, 200);
    assert_eq!(alice.send(&node, &[&guess, &second]).status, 401);
    assert_eq!(alice.send(&node, &[&first, "Digest realm=\"other\"", &second, &first]).status, 200);
}

#[test]
fn only_our_own_credentials_are_removed() {
    let (node, alice) = (Node::primary(""), Phone::new("alice").calling());
    let theirs = "Digest realm=\"carrier.test\", username=\"example.test\"";
    let mut request = alice.request(&[&alice.credentials(&alice.ask(&node)), theirs]);
    remove_credentials(&mut request, DOMAIN);
    assert_eq!(request.bytes(), alice.request(&[theirs]).bytes());
}
