//! Validation, who may send what where, and what a forwarded request looks like.

use crate::sim::{Network, text};
use crate::sip::Name;

#[test]
fn a_stranger_calls_a_user_and_either_may_hang_up() {
    for caller_hangs_up in [true, false] {
        let net = Network::with_server();
        let (alice, bob) = (net.stranger(), net.register("bob"));
        let call = alice.invite("bob");
        call.expect(100);
        let (caller, callee) = call.connect(&bob);
        let bye = if caller_hangs_up {
            caller.exchange("BYE", &bob)
        } else {
            callee.exchange("BYE", &alice)
        };
        assert_eq!(bye.get(Name::Route), None);
        net.expect_nothing_left();
    }
}

#[test]
fn a_user_is_challenged_and_the_credentials_go_no_further() {
    let net = Network::with_server();
    let (alice, bob) = (net.phone("alice"), net.register("bob"));
    alice.calling("bob").authenticated();
    assert_eq!(bob.expect("INVITE").get(Name::ProxyAuthorization), None);
    bob.expect_nothing();
}

#[test]
fn a_challenge_keeps_no_state() {
    let net = Network::with_server();
    let call = net.phone("alice").invite("bob");
    call.acknowledge_failure(&call.expect(407));
    assert_eq!(net.metric("tandem_transactions"), 0.0);
    assert_eq!(net.metric("tandem_messages_dropped_total{reason=\"stray_ack\"}"), 0.0);
}

#[test]
fn the_copy_differs_only_where_section_16_6_says() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let body: Vec<u8> = (0..=255).collect();
    let sent = alice
        .calling("bob")
        .set("X-Odd", "a ,  b;c\r\n\t\"folded\"")
        .set("s", "caf\u{e9}")
        .body("application/mikey", &body)
        .send();
    let got = bob.expect("INVITE");
    assert_eq!(text(got.uri_text()), bob.contact());
    assert_eq!((got.text("Max-Forwards"), got.text("Max-Breadth")), ("69".into(), "60".into()));
    let original = crate::sip::Message::parse(&sent.draft.bytes()).unwrap();
    let untouched = |message: &crate::sip::Message| -> Vec<Vec<u8>> {
        let edited = |name| {
            matches!(name, Name::Via | Name::MaxForwards | Name::MaxBreadth | Name::RecordRoute)
        };
        message
            .headers()
            .filter(|header| !edited(header.name))
            .map(|header| header.raw.to_vec())
            .collect()
    };
    assert_eq!((untouched(&got), got.body()), (untouched(&original), &body[..]));
    let port = alice.address.port();
    assert_eq!(
        got.texts(Name::Via)[1],
        format!("{}={port};received={}", sent.draft.get("Via"), alice.address.ip())
    );
}

#[test]
fn every_method_passes() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    for method in ["MESSAGE", "SUBSCRIBE", "NOTIFY", "REFER", "OPTIONS", "PUBLISH", "NEW-METHOD"] {
        let sent = alice.request(method, &bob.aor()).send();
        bob.expect(method).reply(200);
        sent.expect(200);
    }
    let (caller, callee) = alice.invite("bob").connect(&bob);
    for method in ["PRACK", "UPDATE", "INFO", "REFER", "NOTIFY", "MESSAGE"] {
        caller.exchange(method, &bob);
        callee.exchange(method, &alice);
    }
}

#[test]
fn options_to_the_server_is_answered_under_any_of_its_names() {
    let net =
        Network::configured("[[domain]]\nname = 'example.test'\naliases = ['sip.example.test']");
    for uri in [
        "sip:example.test",
        "sip:EXAMPLE.test.",
        "sip:sip.example.test:5060",
        "sip:192.0.2.1",
        "sip:192.0.2.1:5060;transport=udp",
    ] {
        net.stranger().request("OPTIONS", uri).set("Max-Forwards", 0).send().expect(200);
    }
    net.stranger().request("OPTIONS", "sip:192.0.2.1:5099").send().expect(403);
}

#[test]
fn a_bad_request_gets_an_answer_that_names_the_fault() {
    let net = Network::with_server();
    let alice = net.stranger();
    let cases = [
        (alice.calling("bob").without("From"), 400, "Missing From"),
        (alice.calling("bob").set("To", "<sip:bob@"), 400, "Malformed To"),
        (alice.calling("bob").set("t", "<sip:eve@example.test>"), 400, "More Than One To"),
        (alice.calling("bob").set("CSeq", "1 BYE"), 400, "CSeq Method Does Not Match Request"),
        (alice.calling("bob").set("CSeq", "4294967296 INVITE"), 400, "Malformed CSeq"),
        (alice.calling("bob").set("Max-Forwards", "many"), 400, "Malformed Max-Forwards"),
        (alice.calling("bob").set("Via", "nonsense"), 400, "Malformed Via"),
        (alice.calling("bob").set("Route", "<sip:"), 400, "Malformed Route"),
        (alice.calling("bob").set("l", "9"), 400, "More Than One Content-Length"),
        (alice.calling("bob").set("Max-Forwards", 0), 483, "Too Many Hops"),
        (alice.request("INVITE", "mailto:bob@example.test"), 416, "Unsupported URI Scheme"),
        (alice.calling("bob").set("X", "y\r\nX: y".repeat(300)), 513, "Too Many Headers"),
    ];
    for (request, status, reason) in cases {
        let response = request.send().expect(status);
        assert_eq!(text(response.reason()), reason);
    }
    let refusal = alice.calling("bob").set("Proxy-Require", "one, two").send().expect(420);
    assert_eq!(refusal.text("Unsupported"), "one, two");
    assert_eq!(net.metric("tandem_transactions"), 0.0);
}

#[test]
fn what_cannot_be_answered_is_counted_and_dropped() {
    let net = Network::with_server();
    let alice = net.stranger();
    alice.send(b"\x16\x03\x01 not SIP");
    alice.calling("bob").without("Via").send();
    alice.send(b"SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bKx\r\nVia: SIP/2.0/UDP 198.51.100.1:6000\r\nf: <sip:a@b>\r\nt: <sip:a@b>\r\ni: 1\r\nCSeq: 1 INVITE\r\n\r\n");
    alice.expect_nothing();
    for reason in ["not_sip", "malformed", "stray_response"] {
        assert_eq!(
            net.metric(&format!("tandem_messages_dropped_total{{reason=\"{reason}\"}}")),
            1.0,
            "{reason}"
        );
    }
}

#[test]
fn a_stranger_gets_nothing_relayed() {
    let net = Network::scripted("", "function route(req) req:lookup() return req:relay() end");
    let (eve, victim) = (net.stranger(), net.stranger());
    net.add_user("bob", "example.test", &[]);
    let (there, route) = (victim.contact(), format!("<sip:{};lr>", victim.address));
    let attempts = [
        eve.request("INVITE", &there),
        eve.request("INVITE", &there)
            .set("To", format!("<{there}>;tag=1"))
            .set("Route", "<sip:192.0.2.1;lr>"),
        eve.calling("bob").set("Route", &route),
        eve.calling("bob").set("Route", format!("<sip:192.0.2.1;lr>, {route}")),
        eve.request("INVITE", &format!("sip:bob@example.test;maddr={}", victim.address.ip())),
        eve.request("INVITE", "sip:192.0.2.1;lr").set("Route", format!("<{there}>")),
    ];
    for attempt in attempts {
        attempt.send().expect(403);
    }
    eve.request("ACK", &there).send();
    eve.request("CANCEL", &there).send().expect(481);
    victim.expect_nothing();
}

#[test]
fn a_user_may_call_out_by_loose_and_strict_routes() {
    let net = Network::with_server();
    let (alice, next) = (net.phone("alice"), net.stranger());
    let far = "sip:carol@far.test";
    alice
        .request("INVITE", far)
        .set("Route", format!("<sip:example.test;lr>, <sip:{};lr>", next.address))
        .authenticated();
    let loose = next.expect("INVITE");
    assert_eq!(
        (text(loose.uri_text()), loose.texts(Name::Route)),
        (far.into(), vec![format!("<sip:{};lr>", next.address)])
    );
    alice
        .request("INVITE", far)
        .set("Route", format!("<sip:{}>, <sip:last.test;lr>", next.address))
        .authenticated();
    let strict = next.expect("INVITE");
    assert_eq!(text(strict.uri_text()), format!("sip:{}", next.address));
    assert_eq!(strict.texts(Name::Route), ["<sip:last.test;lr>".to_owned(), format!("<{far}>")]);
}

#[test]
fn a_maddr_that_names_us_is_taken_off() {
    let net = Network::with_server();
    let bob = net.register("bob");
    net.stranger()
        .request("INVITE", "sip:bob@example.test:5060;maddr=192.0.2.1;transport=udp")
        .send();
    bob.expect("INVITE");
}

#[test]
fn responses_go_to_the_via_port_unless_rport_or_a_nat_says_otherwise() {
    let net = Network::with_server();
    let (sender, listener) =
        (net.stranger().at("198.51.100.9:40000"), net.stranger().at("198.51.100.9:5070"));
    let ask = |via: &str| {
        sender
            .request("OPTIONS", "sip:example.test")
            .set("Via", format!("SIP/2.0/UDP {via};branch=z9hG4bK1"))
            .send()
    };
    ask("phone.test:5070;maddr=203.0.113.1;received=203.0.113.1");
    let (response, _) = listener.take(|_| true).unwrap();
    assert!(response.text("Via").contains(";received=198.51.100.9;"), "{}", response.text("Via"));
    ask("198.51.100.9:5070;rport").expect(200);
    ask("10.0.0.2:5070").expect(200);
    listener.expect_nothing();
}

#[test]
fn a_loop_is_refused_and_a_spiral_is_not() {
    let net = Network::with_server();
    let (alice, bounce, carol) = (net.stranger(), net.register("bob"), net.register("carol"));
    for (uri, looped) in [("sip:bob@example.test", true), ("sip:carol@example.test", false)] {
        alice.invite("bob");
        let mut again = bounce.expect("INVITE").message;
        again.set_uri(uri.as_bytes());
        again.prepend_first(
            Name::Via,
            format!("SIP/2.0/UDP {};branch=z9hG4bK{looped}", bounce.address).as_bytes(),
        );
        bounce.send(again.bytes());
        assert_eq!(
            bounce.take(|message| message.status().is_some_and(|status| status.0 == 482)).is_some(),
            looped
        );
        assert_eq!(carol.count("INVITE"), usize::from(!looped));
    }
}

#[test]
fn contacts_that_point_at_users_are_followed_but_not_in_a_circle() {
    let net = Network::with_server();
    let (alice, carol) = (net.stranger(), net.register("carol"));
    let forward = |user: &str, to: &str| {
        net.phone(user).registration().set("Contact", format!("<{to}>")).authenticated().expect(200)
    };
    forward("bob", "sip:carol@example.test");
    alice.invite("bob").connect(&carol);
    forward("x", "sip:y@192.0.2.1");
    forward("y", "sip:x@example.test");
    alice.invite("x").expect(482);
}

#[test]
fn a_full_table_turns_new_calls_away_but_ends_old_ones() {
    let net = Network::configured("limits.transactions = 20");
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let (caller, _) = alice.invite("bob").connect(&bob);
    let refused: Vec<_> = (0..20).filter_map(|_| alice.invite("bob").next(false)).collect();
    assert_eq!(refused.len(), 4);
    assert!(
        refused
            .iter()
            .all(|reply| reply.status().unwrap().0 == 503 && !reply.text("Retry-After").is_empty())
    );
    caller.exchange("BYE", &bob);
}
