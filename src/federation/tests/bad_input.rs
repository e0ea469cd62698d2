//! What a member that is broken or ill-meant may send.

use rand::RngExt;

use super::mesh::{A, B, Mesh};
use super::site::{aor, cards, name, roles};
use crate::federation::{Connection, ConnectionId, Direction, Output, PeerState, Purpose};
use crate::time::UnixTime;

const GOOD: &str = "REGISTER sip:example.test SIP/2.0\r\n\
    To: <sip:bob@example.test>\r\nCall-ID: c\r\nCSeq: 1 REGISTER\r\n\
    Contact: <sip:bob@192.0.2.7>;q=0.5;+sip.instance=\"<urn:x>\";reg-id=1\r\n\
    Path: <sip:edge.test;lr>\r\nUser-Agent: phone\r\n\
    Tandem-Binding: 1;clock=1a3185c50000000;node=b;holder=b;expires=1800000600000;keep=1800000600000\r\n\
    Tandem-Flow: udp 192.0.2.1:5060 192.0.2.7:5060\r\nTandem-Version: 1\r\nContent-Length: 0\r\n\r\n";

/// Gives `a` bytes on the connection `id`, and returns what it answers.
fn tell_on(mesh: &mut Mesh, id: ConnectionId, bytes: &[u8]) -> String {
    let (now, federation) = (mesh.now(A), &mut mesh.process(A).federation);
    federation.handle_bytes(now, id, bytes);
    let said = federation.take_outputs().into_iter().map(|output| match output {
        Output::Send(_, bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        other => format!("{other:?}"),
    });
    said.collect()
}

fn tell(mesh: &mut Mesh, text: &str) -> String {
    tell_on(mesh, mesh.link(B, A), text.as_bytes())
}

fn notify(event: &str, body: &str) -> String {
    let head = "NOTIFY sip:a@tandem.invalid SIP/2.0\r\nTandem-Version: 1";
    format!("{head}\r\nEvent: {event}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

#[test]
fn each_bad_binding_is_refused_counted_and_changes_nothing() {
    let huge = format!("User-Agent: {}", "x".repeat(200_000));
    let [agent, call_id, contact, hop] = [129, 513, 2049, 2049].map(|length| "x".repeat(length));
    let (call_id, hop) = (format!("Call-ID: {call_id}"), format!("{hop}@edge.test"));
    let long_name = format!("{}@example.test", "x".repeat(256));
    let cases = [
        ("bob@example.test", &*long_name, "413", "too_much"),
        ("bob@example.test", "bob@private.test", "403", "domain"),
        ("bob@example.test", "example.test", "400", "malformed"),
        ("Call-ID: c", "Call-ID:", "400", "malformed"),
        ("CSeq: 1", "CSeq: 4294967296", "400", "malformed"),
        ("<sip:bob@192.0.2.7>", "<sip:bob@192.0.2.7 SIP/2.0>", "400", "malformed"),
        ("<sip:bob@192.0.2.7>", "*", "400", "malformed"),
        ("q=0.5", "q=2", "400", "malformed"),
        ("q=0.5", "expires=9", "400", "malformed"),
        ("q=0.5", "x, <sip:second.test>", "400", "malformed"),
        ("\"<urn:x>\"", "urn", "400", "malformed"),
        ("urn:x", "urn:x>y", "400", "malformed"),
        ("reg-id=1", "reg-id=0", "400", "malformed"),
        (";lr>", ";lr", "400", "malformed"),
        ("phone", "phone\rRoute: <sip:evil.test>", "400", "malformed"),
        ("phone", "phone\r\n folded", "400", "malformed"),
        ("udp 192.0.2.1:5060 192.0.2.7:5060", "peer b", "400", "malformed"),
        ("holder=b", "holder=b!", "400", "malformed"),
        ("keep=18000006", "keep=18000005", "400", "malformed"),
        ("clock=1a", "clock=2a", "400", "future"),
        ("keep=18", "keep=28", "413", "too_much"),
        ("keep=18000006", "keep=18000870", "413", "too_much"),
        ("phone", &agent, "413", "too_much"),
        ("Call-ID: c", &call_id, "413", "too_much"),
        ("q=0.5", &contact, "413", "too_much"),
        ("edge.test", &hop, "413", "too_much"),
        ("User-Agent: phone", &huge, "413", "too_much"),
        ("Tandem-Version: 1", "Tandem-Version: 2", "501", "unsupported"),
        ("REGISTER sip", "INVITE sip", "501", "unsupported"),
    ];
    let private = format!("{}{}[[domain]]\nname = 'private.test'", cards(2), roles(2));
    let mut mesh = Mesh::of(0, &[private, cards(2) + &roles(2)]);
    mesh.run(1_000);
    for (good, bad, status, reason) in cases {
        let series = format!("tandem_peer_refused_total{{peer=\"b\",reason=\"{reason}\"}}");
        let before = mesh.process(A).registry.value(&series);
        let answer = tell(&mut mesh, &GOOD.replace(good, bad));
        assert!(answer.starts_with(&format!("SIP/2.0 {status} ")), "{bad:.60}: {answer}");
        assert_eq!(mesh.process(A).registry.value(&series), before + 1.0, "{bad:.60}");
    }
    assert!(mesh.sites[A].table(UnixTime(0)).is_empty());
    assert!(tell(&mut mesh, GOOD).starts_with("SIP/2.0 200 ") && mesh.rings(A, "bob"));
}

#[test]
fn a_bad_binding_does_not_take_its_batch_with_it() {
    let mut mesh = Mesh::joined(2);
    let body = GOOD.replace("bob@example", "eve@other") + GOOD + "junk";
    let answer = tell(&mut mesh, &notify("tandem-bindings", &body));
    assert!(answer.starts_with("SIP/2.0 403 ") && answer.contains("Tandem-Refused: 2\r\n"));
    assert!(mesh.rings(A, "bob"));
}

#[test]
fn a_peer_can_fill_neither_the_table_nor_the_list_of_names() {
    let config = format!("federation.max_bindings = 300\n{}{}", cards(2), roles(2));
    let mut mesh = Mesh::of(0, &[&config, &config]);
    mesh.run(1_000);
    let user = |n| GOOD.replace("bob@example", &format!("u{n}@example"));
    let names: String = (0..400).map(|n| user(n).replace("=b;e", &format!("=x{n};e"))).collect();
    tell(&mut mesh, &notify("tandem-bindings", &names));
    assert!(mesh.process(A).location.size() < 260);
    let answer =
        tell(&mut mesh, &notify("tandem-bindings", &(0..400).map(user).collect::<String>()));
    assert!(answer.starts_with("SIP/2.0 413 "));
    assert_eq!(mesh.process(A).location.size(), 300);
}

#[test]
fn a_full_table_leaves_another_domain_its_share() {
    let other = roles(2).replace("example", "other");
    let config = format!("federation.max_bindings = 300\n{}{}{other}", cards(2), roles(2));
    let mut mesh = Mesh::of(0, &[&config, &config]);
    mesh.run(1_000);
    let fill = |mesh: &mut Mesh, domain: &str, ends: &str| {
        let user = |n| GOOD.replace("bob@example", &format!("u{n}@{domain}"));
        let body = (0..400).map(user).collect::<String>().replace("1800000600000", ends);
        tell(mesh, &notify("tandem-bindings", &body));
        mesh.process(A).location.size()
    };
    assert_eq!(fill(&mut mesh, "example", "1800009000000"), 300);
    assert_eq!(fill(&mut mesh, "other", "1800000600000"), 450);
    mesh.sites[A].skew = 700_000;
    mesh.sweep(A);
    assert_eq!(fill(&mut mesh, "other", "1800009000000"), 450, "what expires makes room");
}

#[test]
fn a_former_peers_zombies_lock_nobody_out_for_longer_than_a_registration() {
    let mut mesh = Mesh::joined(2);
    let zombie = |key| {
        let kept = GOOD.replace("keep=1800000600000", "keep=1800080000000;zombie");
        kept.replace("Binding: 1;", &format!("Binding: {key};"))
    };
    tell(&mut mesh, &notify("tandem-bindings", &(0..600).map(zombie).collect::<String>()));
    assert_eq!(mesh.process(A).location.size(), 600);
    mesh.reload(A, &roles(2));
    mesh.sites[A].skew = 3_600_000;
    let (headers, now) = ("Call-ID: d\r\nCSeq: 1 REGISTER\r\nContact: <sip:u@h>", mesh.now(A).unix);
    assert!(mesh.sites[A].serve(&aor("bob"), headers, now).is_ok() && mesh.rings(A, "bob"));
}

#[test]
fn a_notice_for_another_domain_never_reaches_the_service() {
    let mut mesh = Mesh::joined(2);
    let answer = tell(&mut mesh, &notify("x", "").replace("a@tandem.invalid", "other.test"));
    assert!(answer.starts_with("SIP/2.0 403 "));
    assert!(!mesh.sites[A].diary.entries.lock().concat().contains("notify"));
}

#[test]
fn what_the_service_refuses_is_counted_unless_it_only_says_to_wait() {
    let mut mesh = Mesh::joined(2);
    for status in [200, 400, 403, 481, 486, 489, 503] {
        let text = notify(&format!("pairs\r\nAnswer-With: {status}"), "");
        tell(&mut mesh, &text.replace("a@tandem.invalid", "example.test"));
    }
    for reason in ["malformed", "domain", "unsupported"] {
        let series = format!("tandem_peer_refused_total{{peer=\"b\",reason=\"{reason}\"}}");
        assert_eq!(mesh.process(A).registry.value(&series), 1.0, "{reason}");
    }
    assert_eq!(mesh.status(A, B).refused, 3);
}

#[test]
fn what_cannot_be_framed_or_matched_ends_the_link() {
    let oversize = GOOD.replace("Content-Length: 0", "Content-Length: 99999999");
    for text in [&oversize, "\x16\x03\x01\r\n\r\n", "SIP/2.0 200 OK\r\nContent-Length: 0\r\n\r\n"] {
        let mut mesh = Mesh::joined(2);
        assert!(tell(&mut mesh, text).contains("Close"));
        assert_eq!(mesh.status(A, B).state, PeerState::Down);
    }
}

#[test]
fn a_wrong_greeting_is_refused_in_words_and_leaves_the_link_alone() {
    let greeting = "OPTIONS sip:a@tandem.invalid SIP/2.0\r\nTandem-Hello: b;to=a;boot=1;versions=1\r\n\
        Content-Type: application/vnd.tandem.roles\r\nContent-Length: 0\r\n\r\n";
    let cases = [
        (greeting.replace("versions=1", "versions=2+3"), "b speaks protocol version 2+3"),
        (greeting.replace("b;to", "c;to"), "it is from c to a"),
        (GOOD.into(), "malformed"),
    ];
    let mut mesh = Mesh::joined(2);
    for ((text, words), id) in cases.into_iter().zip((100..).map(ConnectionId)) {
        let (purpose, direction, now) = (Purpose::Replication, Direction::Accepted, mesh.now(A));
        mesh.process(A)
            .federation
            .handle_connected(now, Connection { id, peer: name(B), purpose, direction });
        let answer = tell_on(&mut mesh, id, text.as_bytes());
        assert!(answer.starts_with("SIP/2.0 403 ") && answer.contains(words), "{answer}");
        assert!(mesh.status(A, B).problems.concat().contains(words) && mesh.is_in_sync());
    }
    assert!(!mesh.rings(A, "bob"));
}

#[test]
fn garbled_traffic_never_panics_and_the_link_recovers() {
    let mut mesh = Mesh::of(0, &vec![cards(2) + &roles(2); 2]);
    (0..5).for_each(|user| _ = mesh.register(B, &format!("u{user}"), 600));
    mesh.tap = Some(Vec::new());
    mesh.run(1_000);
    let samples: Vec<_> = mesh.tap.take().unwrap().into_iter().map(|(_, bytes)| bytes).collect();
    for mut bytes in samples.into_iter().cycle().take(300) {
        for _ in 0..3 {
            let at = mesh.random.random_range(0..bytes.len());
            bytes[at] = mesh.random.random();
        }
        let (now, id) = (mesh.now(A), mesh.link(B, A));
        mesh.process(A).federation.handle_bytes(now, id, &bytes);
        mesh.run(1_100);
    }
    mesh.run(40_000);
    assert_ne!(mesh.status(A, B).state, PeerState::Down);
}
