//! RFC 3261 section 10.3.

use crate::sim::{Network, Phone, text};
use crate::sip::Name;

fn listed(phone: &Phone) -> Vec<String> {
    phone.registration().without("Contact").authenticated().expect(200).texts(Name::Contact)
}

fn register(phone: &Phone, contacts: &str, status: u16) -> crate::sip::Message {
    phone.registration().set("Contact", contacts).authenticated().expect(status)
}

#[test]
fn several_contacts_are_listed_with_what_is_left_of_their_time() {
    let net = Network::with_server();
    let bob = net.phone("bob");
    let answer = register(
        &bob,
        "<sip:a@h.test>;expires=20;q=0.50;video, sip:b@h.test, \"C\" <sip:c@h.test>;expires=99999999999",
        200,
    );
    assert_eq!(answer.text("Date"), "Fri, 15 Jan 2027 08:00:00 GMT");
    net.wait(5.0);
    assert_eq!(
        listed(&bob),
        [
            "<sip:a@h.test>;expires=15;q=0.5;video",
            "<sip:b@h.test>;expires=595",
            "<sip:c@h.test>;expires=3595"
        ]
    );
    net.wait(16.0);
    assert_eq!((listed(&bob).len(), net.metric("tandem_bindings")), (2, 2.0));
}

#[test]
fn an_equivalent_uri_refreshes_and_a_different_one_adds() {
    let net = Network::with_server();
    let bob = net.phone("bob");
    for (contact, count) in [
        ("sip:bob@h.test;transport=TCP", 1),
        ("sip:%62ob@H.test;Transport=tcp;new=1", 1),
        ("sip:bob@h.test", 2),
        ("sip:Bob@h.test", 3),
    ] {
        assert_eq!(
            register(&bob, &format!("<{contact}>"), 200).texts(Name::Contact).len(),
            count,
            "{contact}"
        );
    }
}

#[test]
fn a_refused_request_changes_nothing_at_all() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let (before, leave) =
        (listed(&bob), format!("<{}>;expires=0, <sip:new@h.test>", bob.contact()));
    assert_eq!(
        register(&bob, &format!("{leave}, <sip:x@h.test>;expires=9"), 423).text("Min-Expires"),
        "10"
    );
    for broken in ["<sip:>", "<sip:x@h.test>;q=2", "*", "<sip:x@h.test>;+sip.instance=\"<a b>\""] {
        register(&bob, &format!("{leave}, {broken}"), 400);
    }
    let draft = bob
        .registration()
        .set("Contact", format!("<sip:new@h.test>, <{}>", bob.contact()))
        .answering_challenge();
    draft.set("CSeq", "1 REGISTER").send().expect(500);
    assert_eq!(
        bob.registration()
            .set("Require", "gruu, x")
            .authenticated()
            .expect(420)
            .text("Unsupported"),
        "x"
    );
    assert_eq!(listed(&bob), before);
}

#[test]
fn cseq_orders_only_within_one_call_id() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let leave = |call_id: &str, contact: &str| {
        let draft =
            bob.registration().set("Contact", contact).set("Expires", 0).set("Call-ID", call_id);
        draft.answering_challenge().set("CSeq", "2 REGISTER").send()
    };
    let (same, own) = (bob.registration().get("Call-ID"), format!("<{}>", bob.contact()));
    leave(&same, &own).expect(500);
    leave(&same, "*").expect(500);
    assert_eq!(leave("rebooted", &own).expect(200).get(Name::Contact), None);
}

#[test]
fn the_wildcard_removes_all_and_leaves_zombies_that_never_ring() {
    let net = Network::with_server();
    let (desk, mobile) = (net.register("bob"), net.register("bob"));
    register(&desk, "*", 400);
    desk.registration().set("Contact", "*").set("Expires", 0).authenticated().expect(200);
    net.stranger().invite("bob").expect(480);
    assert_eq!((listed(&mobile).len(), net.metric("tandem_zombies")), (0, 2.0));
    net.wait(601.0);
    assert_eq!(net.metric("tandem_zombies"), 0.0);
}

#[test]
fn a_contact_past_the_limit_evicts_the_stalest() {
    let net = Network::configured("registrar.max_contacts = 2");
    let bob = net.phone("bob");
    for host in ["a", "b", "a", "c"] {
        register(&bob, &format!("<sip:{host}.test>"), 200);
    }
    assert_eq!(listed(&bob), ["<sip:a.test>;expires=600", "<sip:c.test>;expires=600"]);
    register(&bob, "<sip:x.test>, <sip:y.test>, <sip:z.test>", 403);
}

#[test]
fn a_device_keeps_one_binding_wherever_it_goes() {
    let net = Network::with_server();
    let bob = net.phone("bob");
    register(&bob, "<sip:bob@192.0.2.50>", 200);
    for (host, urn, count) in [(50, "A", 1), (51, "a", 1), (51, "b", 2)] {
        let answer = register(
            &bob,
            &format!("<sip:bob@192.0.2.{host}>;+sip.instance=\"<urn:uuid:{urn}>\""),
            200,
        );
        assert_eq!(answer.texts(Name::Contact).len(), count);
    }
}

#[test]
fn domains_are_apart_and_aliases_are_not() {
    let net = Network::configured(
        "[[domain]]\nname = 'example.test'\naliases = ['sip.example.test']\n[[domain]]\nname = 'other.test'",
    );
    net.add_user("bob", "example.test", &["+15550100"]);
    net.add_user("bob", "other.test", &[]);
    let (mut ours, mut theirs, alice) = (net.phone("bob"), net.phone("bob"), net.stranger());
    (ours.domain, theirs.domain) = ("SIP.example.test".into(), "other.test".into());
    let (ours, theirs) = (ours.online(), theirs.online());
    for uri in [
        "sip:bob@example.test",
        "sip:%62ob@sip.example.test;x=y",
        "sip:bob@192.0.2.1",
        "sip:+1-555-0100@example.test;user=phone",
        "tel:+1.555.0100",
    ] {
        alice.request("MESSAGE", uri).send();
        assert_eq!(text(ours.expect("MESSAGE").reply(200).uri_text()), ours.contact(), "{uri}");
    }
    theirs.expect_nothing();
    ours.registration().set("To", "<sip:bob@other.test>").send().expect(404);
    alice.registration().send().expect(403);
}

#[test]
fn nobody_registers_or_calls_as_another() {
    let net = Network::with_server();
    let (eve, bob) = (net.phone("eve"), net.register("bob"));
    eve.registration().set("To", "<sip:bob@example.test>").authenticated().expect(403);
    eve.calling("bob").set("From", "<sip:bob@example.test:9>;tag=1").authenticated().expect(403);
    assert_eq!(listed(&bob).len(), 1);
}

#[test]
fn a_retransmission_gets_the_same_bytes_and_a_replay_gets_nothing() {
    let net = Network::with_server();
    let sent = net.phone("bob").registration().authenticated();
    let first = sent.expect(200);
    net.wait(20.0);
    sent.retransmit();
    assert_eq!(sent.expect(200).bytes(), first.bytes());
    sent.draft.clone().renewed().send().expect(401);
}

#[test]
fn write_through_answers_after_the_commit_and_undoes_a_failed_one() {
    let net = Network::configured("store.location = 'write-through'");
    let (desk, mobile) = (net.register("bob"), net.phone("bob"));
    let before = listed(&desk);
    net.world().store_works = false;
    let refusal =
        register(&mobile, &format!("<{}>, <{}>;expires=0", mobile.contact(), desk.contact()), 500);
    assert!(!refusal.text("Retry-After").is_empty());
    assert_eq!(listed(&desk), before);
    net.world().store_works = true;
    net.world().service_delay = std::time::Duration::from_secs(1);
    let slow = mobile.registration().authenticated();
    slow.retransmit();
    assert_eq!(slow.statuses(), [0; 0]);
    net.wait(1.0);
    assert_eq!(slow.statuses(), [200]);
}
