//! Pushing changes, and mending what pushing cannot.

use std::num::NonZeroU32;
use std::time::Duration;

use super::mesh::{A, B, C, Mesh};
use super::site::{DOMAIN, aor, cards, name, roles};
use crate::location::{Aor, Details};
use crate::sip::QValue;

fn sent_by(mesh: &mut Mesh, at: usize) -> String {
    let tapped = mesh.tap.replace(Vec::new()).unwrap().into_iter().filter(|(from, _)| *from == at);
    tapped.map(|(_, bytes)| String::from_utf8_lossy(&bytes).into_owned()).collect()
}

#[test]
fn all_of_a_binding_travels_in_a_register() {
    let mut mesh = Mesh::joined(2);
    let (now, aor) = (mesh.now(B).unix, Aor::new(b"b\xff b:%@", DOMAIN));
    let details = Details {
        contact: b"sip:bob@192.0.2.7:5062;transport=tcp?a=b",
        params: b";+sip.ice;methods=\"INVITE, BYE\"",
        instance: b"urn:uuid:00000000-0000-1000-8000-000A95A0E128",
        call_id: b"k7@phone",
        user_agent: b"Ph\xf6ne (1.0)",
        path: b"<sip:edge.test;lr;ob>, \"a, b\" <sip:[2001:db8::1];lr>",
        flow: b"tcp 192.0.2.1:5060 198.51.100.7:4711",
    };
    let binding = mesh.sites[B].write(&aor, u64::MAX, now, |binding| {
        (binding.cseq, binding.q, binding.reg_id) = (41, Some(QValue(125)), NonZeroU32::new(2));
        (binding.expires, binding.flow_only) = (now + Duration::from_secs(600), true);
        binding.details = details.pack();
    });
    mesh.tap = Some(Vec::new());
    mesh.run(200);
    assert_eq!(mesh.process(A).location.lookup(&aor, now), [binding]);
    let request = sent_by(&mut mesh, B);
    for line in ["REGISTER sip:example.test ", "Call-ID: k7@phone", "CSeq: 41 ", "Expires: 600\r"] {
        assert!(request.contains(line), "{line} in {request}");
    }
}

#[test]
fn whatever_the_registrar_takes_a_peer_takes_unchanged() {
    let mut mesh = Mesh::joined(2);
    let oddities = [
        "Contact: sip:u@h ; a = \"b\r\n c\" ;Q=1.000;x=;y=[::1]",
        "m: \"<, \\\"\" <tel:+1-555>, <mailto:u@h>;q=0, <sips:u:pw@[::1]:1;a?b=c>",
        "Contact: <sip:u@h>;+sip.instance=urn:bare;reg-id=007;pub-gruu=\"x\"",
        "Contact: <sip:u@h>;+sip.instance=\"<>\";reg-id=x\r\nUser-Agent: a\0\r\n\tb",
        "Contact: <sip:u@h>\r\nSupported: path\r\nPath: \"a\r\n b\" <sip:p;lr>\r\nPath: <sip:q>;x",
    ];
    let mut written = 0;
    for (user, oddity) in oddities.iter().enumerate() {
        let headers = format!("i: <a>\"b\"@[c]\r\nCSeq: 0 REGISTER\r\n{oddity}");
        let now = mesh.now(A).unix;
        written += mesh.sites[A].serve(&aor(&format!("u{user}")), &headers, now).unwrap().len();
    }
    mesh.run(200);
    assert_eq!(
        (mesh.status(A, B).errors, mesh.common_table().map(|it| it.len())),
        (0, Some(written))
    );
}

#[test]
fn a_returning_peer_is_probed_then_sent_only_last_states_in_batches() {
    let mut mesh = Mesh::joined(2);
    mesh.crash(B, true);
    for round in 0..3 {
        (0..300).for_each(|user| _ = mesh.register(A, &format!("u{user}"), 600 + round));
    }
    mesh.run(5_000);
    let status = mesh.status(A, B);
    assert!(status.backlog == 300 && status.pending == 0 && status.lag_seconds >= 4.9);
    mesh.tap = Some(Vec::new());
    mesh.start(B);
    mesh.run(1_000);
    assert_eq!(mesh.status(A, B).successes, 300);
    let said = sent_by(&mut mesh, A);
    assert!(said.find("REGISTER sip:") < said.find("tandem-bindings"));
    assert_eq!(said.matches("Event: tandem-bindings").count(), 2);
    assert_eq!(mesh.common_table().unwrap().len(), 300);
}

#[test]
fn a_peer_that_does_not_answer_has_a_bounded_number_in_flight() {
    let mut mesh = Mesh::joined(3);
    mesh.register(A, "first", 600);
    mesh.run(200);
    mesh.cuts.insert((B, A));
    (0..5_000).for_each(|user| _ = mesh.register(A, &format!("u{user}"), 600));
    mesh.run(300);
    assert_eq!((mesh.status(A, B).pending, mesh.status(A, B).backlog), (4_096, 5_000));
    assert_eq!(mesh.status(A, C).backlog, 0);
    assert!(!mesh.process(A).federation.is_handed_over());
    mesh.run(3_000);
    assert_eq!((mesh.status(A, B).pending, mesh.status(A, B).failures), (0, 4_096));
    assert!(mesh.process(A).federation.is_handed_over());
}

#[test]
fn a_removal_follows_a_register_whose_reply_was_lost() {
    let mut mesh = Mesh::joined(2);
    mesh.cuts.insert((B, A));
    mesh.register(A, "bob", 600);
    mesh.run(4_000);
    assert!(mesh.rings(B, "bob"));
    mesh.remove(A, "bob");
    mesh.cuts.clear();
    mesh.run(2_000);
    assert!(!mesh.rings(B, "bob") && !mesh.rings(A, "bob"));
}

#[test]
fn marks_are_stored_and_so_is_taking_them_off() {
    let mut mesh = Mesh::joined(3);
    mesh.crash(C, true);
    mesh.register(A, "bob", 600);
    mesh.sites[A].save();
    mesh.run(200);
    mesh.sites[A].save();
    mesh.crash(A, true);
    mesh.start(A);
    let location = &mesh.process(A).location;
    assert_eq!([B, C].map(|peer| location.backlog(name(peer))), [0, 1]);
}

#[test]
fn a_binding_that_was_shortened_and_ran_out_does_not_return() {
    let mut mesh = Mesh::joined(2);
    mesh.register(A, "bob", 600);
    mesh.run(200);
    mesh.cut(A, B);
    mesh.run(4_000);
    mesh.register(A, "bob", 5);
    mesh.run(10_000);
    mesh.sweep(A);
    mesh.cuts.clear();
    mesh.run(2_000);
    assert!(!mesh.rings(A, "bob") && !mesh.rings(B, "bob"));
}

#[test]
fn a_removal_outvotes_a_refresh_that_it_never_saw() {
    let mut mesh = Mesh::joined(2);
    mesh.register(A, "bob", 10);
    mesh.run(200);
    mesh.cut(A, B);
    mesh.run(4_000);
    mesh.register(B, "bob", 600);
    mesh.run(1_000);
    mesh.remove(A, "bob");
    mesh.run(20_000);
    mesh.sweep(A);
    mesh.cuts.clear();
    mesh.run(2_000);
    assert!(!mesh.rings(A, "bob") && !mesh.rings(B, "bob"));
}

#[test]
fn a_change_reaches_everyone_though_its_maker_died_half_way() {
    let mut mesh = Mesh::joined(3);
    mesh.cut(A, C);
    mesh.register(A, "bob", 600);
    mesh.run(200);
    mesh.crash(A, false);
    mesh.run(5_000);
    assert!(mesh.rings(C, "bob"));
}

#[test]
fn a_wiped_member_is_refilled_in_answers_of_bounded_size() {
    let mut mesh = Mesh::joined(2);
    let (now, uri) = (mesh.now(A).unix, format!("sip:{}@h", "x".repeat(2_000)));
    let (contact, path) = (uri.as_bytes(), format!("<{uri}>"));
    let details = Details { contact, call_id: b"c", path: path.as_bytes(), ..Details::default() };
    for (user, device) in (0..3).flat_map(|user| (0..90).map(move |device| (user, device))) {
        mesh.sites[A].write(&aor(&format!("u{user}")), device, now, |binding| {
            (binding.expires, binding.details) = (now + Duration::from_secs(600), details.pack());
        });
    }
    mesh.run(500);
    mesh.crash(B, true);
    mesh.start(B);
    mesh.tap = Some(Vec::new());
    mesh.run(1_000);
    assert_eq!((mesh.common_table().unwrap().len(), mesh.status(B, A).repaired), (270, 270));
    assert_eq!(sent_by(&mut mesh, A).matches("Tandem-Resume").count(), 4);
}

#[test]
fn a_crowded_bucket_is_narrowed_to_the_leaf_that_differs() {
    let mut mesh = Mesh::joined(2);
    let users =
        (0..).map(|n| format!("u{n}")).filter(|it| aor(it).stable_hash().is_multiple_of(1024));
    let now = mesh.now(A).unix;
    for (user, device) in users.take(20).flat_map(|user| (0..8).map(move |n| (aor(&user), n))) {
        mesh.sites[A].write(&user, device, now, |binding| binding.expires.0 += 600_000);
    }
    mesh.run(500);
    mesh.sites[B].save();
    mesh.sites[B].rows.pop_first();
    mesh.crash(B, true);
    mesh.start(B);
    mesh.tap = Some(Vec::new());
    mesh.run(1_000);
    assert_eq!(mesh.common_table().unwrap().len(), 160);
    let said = sent_by(&mut mesh, A);
    assert!(said.contains("tandem-leaves") && said.matches("Tandem-Binding").count() == 1);
}

#[test]
fn expiry_on_different_clocks_makes_no_difference_to_a_check() {
    let config = format!("federation.check_interval = 1\n{}{}", cards(2), roles(2));
    let mut mesh = Mesh::of(0, &[&config, &config]);
    mesh.sites[B].skew = 5_000;
    (0..20).for_each(|user| _ = mesh.register(A, &format!("u{user}"), 8 + user));
    mesh.run(900);
    mesh.tap = Some(Vec::new());
    for _ in 0..30 {
        mesh.run(1_000);
        mesh.sweep(B);
    }
    assert!(mesh.process(A).registry.value("tandem_peer_checks_total{peer=\"b\"}") > 25.0);
    let fetches =
        |(_, bytes): &(_, Vec<u8>)| String::from_utf8_lossy(bytes).contains("tandem-fetch");
    assert!(!mesh.tap.unwrap().iter().any(fetches));
}

#[test]
fn there_may_be_more_peers_than_bits_in_a_word() {
    let names: Vec<String> = (0..70).map(|n| format!("p{n}")).collect();
    let peers: String = names.iter().map(|name| format!("[[peer]]\nname = '{name}'\n")).collect();
    let config = format!("{peers}[[domain]]\nname = '{DOMAIN}'\nbackups = {names:?}");
    let mut mesh = Mesh::of(0, &[config]);
    let binding = mesh.register(A, "bob", 600);
    mesh.process(A).location.settle("p66".parse().unwrap(), &aor("bob"), &binding);
    mesh.sites[A].save();
    let marks = mesh.sites[A].rows.values().flat_map(|row| &row.marks).map(|name| name.as_str());
    assert!(marks.eq(names.iter().filter(|name| *name != "p66")));
}

#[test]
fn a_dead_flow_loses_to_the_next_registration_at_a_slower_member() {
    for (holder, slower) in [(A, B), (B, A)] {
        let mut mesh = Mesh::joined(2);
        mesh.sites[slower].skew = -5_000;
        mesh.register(holder, "bob", 600);
        mesh.run(200);
        let now = mesh.now(holder).unix;
        assert_eq!(mesh.process(holder).location.retire(&aor("bob"), now, |_| true), 1);
        mesh.register(slower, "bob", 600);
        mesh.run(200);
        assert!(mesh.rings(A, "bob") && mesh.rings(B, "bob"), "held by {holder}");
    }
}

#[test]
fn the_largest_binding_that_the_registrar_takes_a_peer_takes_too() {
    let mut mesh = Mesh::joined(2);
    let (now, x) = (mesh.now(A).unix, |length| "x".repeat(length));
    let headers = format!(
        "Call-ID: {}\r\nCSeq: 1 REGISTER\r\nContact: sip:{}@h\r\nUser-Agent: {}\r\n\
         Supported: path\r\nPath: <sip:{}@h>",
        x(512),
        x(2042),
        x(999),
        x(2040)
    );
    mesh.sites[A].serve(&aor(&"%".repeat(255)), &headers, now).unwrap();
    assert_eq!(mesh.sites[A].serve(&aor(&x(256)), &headers, now).unwrap_err().status.0, 400);
    mesh.run(200);
    assert_eq!(mesh.common_table().map(|table| table.len()), Some(1));
}

#[test]
fn members_with_different_limits_agree_on_bindings_of_at_most_a_day() {
    const DAY: u64 = 86_400;
    let config = format!("federation.check_interval = 1\n{}{}", cards(2), roles(2));
    let generous = format!("registrar.max_expires = {}\n{config}", 365 * DAY);
    let mut mesh = Mesh::of(0, &[&config, &generous]);
    let now = mesh.now(B).unix;
    let headers = "Call-ID: c\r\nCSeq: 1 REGISTER\r\nContact: <sip:u@h>\r\nExpires: 9999999";
    let granted = mesh.sites[B].serve(&aor("bob"), headers, now).unwrap();
    assert_eq!(granted[0].seconds_left(now), DAY);
    // As from before the domain had other members.
    ["early", "gone"].into_iter().for_each(|user| _ = mesh.register(B, user, 300 * DAY));
    mesh.remove(B, "gone");
    mesh.run(2_000);
    mesh.tap = Some(Vec::new());
    mesh.run(3_000);
    assert!(mesh.is_in_sync() && !sent_by(&mut mesh, A).contains("tandem-fetch"));
    assert_eq!(["bob", "early", "gone"].map(|user| mesh.rings(A, user)), [true, true, false]);
    assert_eq!(mesh.sites[A].table(now).len(), 3);
    assert!(mesh.sites[A].table(now + Duration::from_secs(DAY)).is_empty());
}
