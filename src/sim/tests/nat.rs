//! Keep-alives and dead flows, Path (RFC 3327), outbound (RFC 5626) and GRUU (RFC 5627).

use crate::net::Transport;
use crate::sim::{Draft, Host, Network, Phone, text};
use crate::sip::{Message, Name};

pub fn outbound(phone: &Phone, reg_id: u32) -> Draft {
    let contact =
        format!("<{};ob>;+sip.instance=\"<urn:uuid:1>\";reg-id={reg_id}", phone.contact());
    phone.registration().set("Contact", contact).set("Supported", "path, outbound, gruu")
}

pub fn gruu(answer: &Message, kind: &str) -> String {
    text(answer.address(Name::Contact).unwrap().params.get(kind).unwrap()).replace('"', "")
}

#[test]
fn keep_alives_go_only_to_phones_behind_a_nat_and_are_spread_out() {
    let net = Network::with_server();
    let open = net.register("open");
    let phones: Vec<Phone> =
        (0..100).map(|n| net.phone(&format!("u{n}")).behind_nat().online()).collect();
    let each_second = [(); 25].map(|()| {
        net.wait(1.0);
        phones.iter().map(|phone| phone.count("OPTIONS")).sum::<usize>()
    });
    assert_eq!(each_second.iter().sum::<usize>(), 100);
    assert!(each_second.iter().all(|&count| count < 15), "{each_second:?}");
    open.expect_nothing();
}

#[test]
fn a_flow_that_stops_answering_is_removed_but_one_that_never_did_is_not() {
    let net = Network::with_server();
    let phones = ["steady", "gone", "mute"].map(|user| net.phone(user).behind_nat().online());
    for round in 0..7 {
        net.wait(25.0);
        phones[0].expect("OPTIONS").reply(200);
        if let Some(ping) = phones[1].next("OPTIONS").filter(|_| round == 0) {
            ping.reply(405);
        }
    }
    assert_eq!(["steady", "gone", "mute"].map(|user| net.bindings(0, user).len()), [1, 0, 1]);
    assert_eq!(net.metric("tandem_messages_dropped_total{reason=\"stray_response\"}"), 0.0);
}

/// Answers come late, as they do over a real network.
fn answer_keep_alives(net: &Network, phones: &[Phone], seconds: u32) {
    for _ in 0..seconds * 4 {
        net.wait(0.25);
        phones
            .iter()
            .filter_map(|phone| phone.next("OPTIONS"))
            .for_each(|ping| _ = ping.reply(200));
    }
}

fn behind_nats(net: &Network, count: usize) -> Vec<Phone> {
    (0..count).map(|n| net.phone(&format!("u{n}")).behind_nat().online()).collect()
}

fn still_bound(net: &Network, phones: &[Phone]) -> usize {
    phones.iter().map(|phone| net.bindings(0, &phone.user).len()).sum()
}

#[test]
fn dead_flows_are_removed_from_among_thousands_that_answer() {
    let net = Network::configured("nat.keepalive = 2");
    let phones = behind_nats(&net, 2000);
    let (dead, alive) = phones.split_at(20);
    answer_keep_alives(&net, &phones, 3);
    answer_keep_alives(&net, alive, 11);
    assert_eq!([still_bound(&net, dead), still_bound(&net, alive)], [0, alive.len()]);
}

#[test]
fn no_flow_is_removed_while_all_are_silent() {
    for count in [3, 100] {
        let net = Network::with_server();
        let phones = behind_nats(&net, count);
        answer_keep_alives(&net, &phones, 26);
        net.wait(200.0);
        assert_eq!(still_bound(&net, &phones), count);
    }
}

#[test]
fn a_new_connection_replaces_the_old_and_a_closed_one_takes_its_binding() {
    let net = Network::with_server();
    let [old, new] = [(); 2].map(|()| net.phone("bob").over(Transport::Tcp).behind_nat().online());
    old.disconnect();
    net.stranger().invite("bob").connect(&new);
    new.disconnect();
    assert_eq!(net.bindings(0, "bob"), []);
}

#[test]
fn a_phone_that_listens_is_dialled_when_its_connection_is_gone() {
    let net = Network::with_server();
    let bob = net.phone("bob").over(Transport::Tcp).online();
    bob.disconnect();
    net.stranger().invite("bob").expect(480);
    bob.becomes(Host::Up);
    net.stranger().invite("bob").connect(&bob);
}

#[test]
fn a_contact_elsewhere_is_honoured_from_behind_a_nat_but_not_one_further_inside() {
    let net = Network::with_server();
    let (bob, public, inside) =
        (net.phone("bob").behind_nat(), net.stranger(), net.stranger().at("10.0.0.5:5060"));
    net.publish("inside.test", &[&inside]);
    let contacts = format!("<{}>, <sip:x@inside.test>, <sip:x@10.0.0.5>", public.contact());
    bob.registration().set("Contact", contacts).authenticated().expect(200);
    net.stranger().invite("bob");
    assert_eq!([&public, &inside, &bob].map(|phone| phone.count("INVITE")), [1, 0, 1]);
}

#[test]
fn one_flow_of_a_device_rings_and_the_other_takes_over_when_it_fails() {
    let net = Network::with_server();
    let [first, second] = [1, 2].map(|reg_id| {
        let flow = net.phone("bob").over(Transport::Tcp).behind_nat();
        let answer = outbound(&flow, reg_id).authenticated().expect(200);
        assert_eq!(
            (answer.text("Require"), answer.text("Flow-Timer")),
            ("outbound".into(), "120".into())
        );
        flow
    });
    let call = net.stranger().invite("bob");
    second.expect("INVITE").reply(486);
    call.expect(486);
    first.expect_nothing();
    second.becomes(Host::Silent);
    let call = net.stranger().invite("bob");
    net.wait(2.0);
    call.connect(&first);
}

#[test]
fn outbound_needs_a_first_hop_that_supports_it() {
    let net = Network::with_server();
    let edge = net.phone("bob");
    let through_edge = |draft: Draft| {
        let draft = draft.answering_challenge();
        let vias = format!("{}, SIP/2.0/UDP 10.0.0.2;branch=z9hG4bK1", draft.get("Via"));
        draft.set("Via", vias).send()
    };
    through_edge(outbound(&edge, 1)).expect(439);
    let path = format!("<sip:token@{};lr;ob>", edge.address);
    through_edge(edge.registration().set("Path", &path)).expect(420);
    assert_eq!(through_edge(outbound(&edge, 1).set("Path", &path)).expect(200).text("Path"), path);
    let call = net.stranger().invite("bob");
    assert_eq!(edge.expect("INVITE").reply(430).texts(Name::Route), [path]);
    call.expect(480);
}

#[test]
fn as_an_edge_it_puts_a_flow_token_in_path() {
    let net = Network::with_server();
    let script = "function route(req) req:allow_relay() if not req.in_dialog then req:send_through('sip:192.0.2.1') end req:relay() end";
    let edge = Network::address(net.add_node("[[domain]]\nname = 'edge.test'", Some(script)));
    let bob = net.phone("bob").using(edge).over(Transport::Tcp).behind_nat();
    assert!(
        outbound(&bob, 1)
            .authenticated()
            .expect(200)
            .text("Path")
            .ends_with("@192.0.2.2:5060;lr;ob>")
    );
    let alice = net.stranger();
    let (caller, callee) = alice.invite("bob").connect(&bob);
    caller.exchange("INFO", &bob);
    callee.exchange("BYE", &alice);
    bob.disconnect();
    alice.invite("bob").expect(480);
}

#[test]
fn an_edge_does_not_rate_limit_what_comes_by_its_path() {
    let net = Network::with_server();
    let script =
        "function route(req) req:allow_relay() req:send_through('sip:192.0.2.1') req:relay() end";
    let edge =
        Network::address(net.add_node("domain = []\nlimits.request_burst = 20", Some(script)));
    let bob = net.phone("bob").using(edge).behind_nat();
    outbound(&bob, 1).authenticated().expect(200);
    (0..50).for_each(|_| _ = net.stranger().request("MESSAGE", &bob.aor()).send());
    assert_eq!(bob.count("MESSAGE"), 50);
}

#[test]
fn a_gruu_rings_one_device_and_a_temporary_one_ends_with_its_call_id() {
    let net = Network::with_server();
    let (other, bob, alice) = (net.register("bob"), net.phone("bob"), net.stranger());
    let find = |answer: Message, kind| {
        let mut answer = answer;
        answer.pop_first(Name::Contact);
        gruu(&answer, kind)
    };
    let register =
        |call_id: &str| outbound(&bob, 1).set("Call-ID", call_id).authenticated().expect(200);
    let (public, first, second) = (
        find(register("1"), "pub-gruu"),
        find(register("1"), "temp-gruu"),
        find(register("1"), "temp-gruu"),
    );
    assert_eq!(public, "sip:bob@example.test;gr=urn:uuid:1");
    assert!(first != second && !first.contains("bob"));
    for uri in [&public, &first, &second] {
        alice.request("MESSAGE", uri).send();
        bob.expect("MESSAGE").reply(200);
    }
    register("2");
    alice.request("MESSAGE", &first).send().expect(404);
    alice.request("MESSAGE", "sip:bob@example.test;gr=urn:uuid:2").send().expect(480);
    other.expect_nothing();
}

#[test]
fn a_dialog_with_a_gruu_follows_its_device_to_a_new_flow() {
    let net = Network::with_server();
    let (old, new) = (net.phone("bob").behind_nat(), net.phone("bob").behind_nat());
    let public = gruu(&outbound(&old, 1).authenticated().expect(200), "pub-gruu");
    let call = net.stranger().invite("bob");
    old.expect("INVITE").reply_with(200, &format!("Contact: <{public}>\r\n"), b"");
    outbound(&new, 1).authenticated().expect(200);
    call.dialog(&call.expect(200)).exchange("BYE", &new);
}
