//! Calls and registrations across a federation. The figures are those of Ohlmeier's thesis.

use super::nat::{gruu, outbound};
use crate::net::Transport;
use crate::sim::{Host, Network, Phone};
use crate::sip::Name;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

fn members(size: usize) -> Network {
    Network::federation(size, |_| String::new())
}

fn at(index: usize, phone: Phone) -> Phone {
    phone.using(Network::address(index))
}

#[test]
fn figures_4_1_and_4_7_a_user_registers_queries_and_leaves_at_a_backup() {
    let net = members(3);
    let bob = at(B, net.phone("bob"));
    net.kill(A);
    let bob = bob.online();
    net.wait(0.1);
    assert_eq!(net.bindings(C, "bob").len(), 1);
    let elsewhere = at(C, bob.clone());
    assert_eq!(
        elsewhere
            .registration()
            .without("Contact")
            .authenticated()
            .expect(200)
            .texts(Name::Contact)
            .len(),
        1
    );
    elsewhere.registration().set("Expires", 0).authenticated().expect(200);
    net.wait(0.1);
    assert_eq!(net.bindings(B, "bob"), []);
}

#[test]
fn figure_4_2_a_call_goes_through_a_backup() {
    let net = members(2);
    let (bob, alice) = (net.register("bob"), at(B, net.phone("alice")));
    net.kill(A);
    let (caller, _) = alice.calling("bob").authenticated().connect(&bob);
    caller.exchange("BYE", &bob);
}

#[test]
fn figure_4_6_a_backup_fails_and_is_brought_up_to_date() {
    let net = members(3);
    let leaves = net.register("leaves");
    net.wait(0.1);
    net.kill(C);
    net.register("comes");
    leaves.registration().set("Expires", 0).authenticated().expect(200);
    net.restart(C);
    net.wait(3.0);
    for member in [A, B, C] {
        assert_eq!(["comes", "leaves"].map(|user| net.bindings(member, user).len()), [1, 0]);
    }
}

#[test]
fn a_call_reaches_a_phone_through_the_member_that_its_nat_admits() {
    for transport in [Transport::Udp, Transport::Tcp, Transport::Ws] {
        let net = members(2);
        let (alice, bob) = (
            at(B, net.stranger()).behind_nat(),
            net.phone("bob").over(transport).behind_nat().online(),
        );
        net.wait(0.1);
        let (caller, callee) = alice.invite("bob").connect(&bob);
        assert_eq!(caller.exchange("INFO", &bob).get(Name::Route), None);
        callee.exchange("BYE", &alice);
        let call = alice.invite("bob");
        let ringing = bob.expect("INVITE");
        ringing.reply(180);
        call.cancel();
        bob.expect("CANCEL");
        ringing.reply(487);
        assert_eq!(call.statuses(), [180, 487]);
        net.expect_nothing_left();
    }
}

#[test]
fn a_holder_that_has_frozen_is_passed_after_two_seconds() {
    let net = members(2);
    let bob = net.register("bob");
    net.wait(0.1);
    net.world().nodes[A].alive = false;
    let call = at(B, net.stranger()).invite("bob");
    net.wait(2.0);
    call.connect(&bob);
}

#[test]
fn any_member_carries_a_dialog_whichever_of_its_members_is_dead() {
    for (dead, entry) in
        [(vec![], C), (vec![A], B), (vec![A], C), (vec![B], A), (vec![B], C), (vec![A, B], C)]
    {
        let net = members(3);
        // A NAT that admits anyone: the Contact alone would not reach these phones.
        let [alice, bob] = [at(B, net.stranger()), net.phone("bob")].map(Phone::behind_nat);
        [&alice, &bob].iter().for_each(|phone| phone.endpoint(|endpoint| endpoint.admits = None));
        let bob = bob.online();
        net.wait(0.1);
        let (mut caller, mut callee) = alice.invite("bob").connect(&bob);
        dead.iter().for_each(|&member| net.kill(member));
        (caller.phone.server, callee.phone.server) =
            (Network::address(entry), Network::address(entry));
        let again = caller.request("INVITE").send();
        bob.expect("INVITE").reply(200);
        caller.refresh_target(&again.expect(200));
        caller.acknowledgement(&again).send();
        bob.expect("ACK");
        caller.exchange("INFO", &bob);
        callee.exchange("BYE", &alice);
    }
}

#[test]
fn a_record_route_can_name_the_domain() {
    let net = Network::federation(2, |_| "sip.record_route = 'domain'".into());
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let (mut caller, _) = alice.invite("bob").connect(&bob);
    assert!(caller.routes[0].ends_with("@example.test;lr>"));
    net.kill(A);
    caller.phone.server = Network::address(B);
    caller.exchange("BYE", &bob);
}

#[test]
fn a_backup_passes_on_a_response_for_a_member_that_died_while_the_call_rang() {
    let net = members(2);
    let (alice, mut bob) = (net.stranger(), net.register("bob"));
    let call = alice.invite("bob");
    let ringing = bob.expect("INVITE");
    net.kill(A);
    bob.server = Network::address(B);
    bob.send(&ringing.response(200, "", b""));
    let mut caller = call.dialog(&call.expect(200));
    caller.phone.server = bob.server;
    caller.exchange("BYE", &bob);
}

#[test]
fn a_route_of_a_node_that_is_no_member_is_worth_nothing() {
    let net = members(2);
    let outsider = net.add_node("", None);
    let bob = at(outsider, net.phone("bob")).online();
    let (mut caller, _) = at(outsider, net.stranger()).invite("bob").connect(&bob);
    caller.phone.server = Network::address(A);
    caller.request("BYE").send().expect(403);
    let posing = format!("<{};lr;binding=0>", bob.aor());
    net.stranger().request("INVITE", &bob.contact()).set("Route", posing).send().expect(403);
}

#[test]
fn a_device_with_a_flow_to_each_member_outlives_one_and_its_gruus_work_at_both() {
    let net = members(2);
    let [first, second] =
        [B, A].map(|member| at(member, net.phone("bob")).over(Transport::Tcp).behind_nat());
    outbound(&first, 1).authenticated().expect(200);
    net.wait(0.1);
    let temporary = gruu(&outbound(&second, 2).authenticated().expect(200), "temp-gruu");
    net.wait(0.1);
    let alice = at(B, net.stranger());
    alice.request("INVITE", &temporary).send().connect(&second);
    second.becomes(Host::Silent);
    net.kill(A);
    alice.request("INVITE", &temporary).send().connect(&first);
}

#[test]
fn leaving_at_a_member_that_never_heard_of_the_contact_still_removes_it() {
    let net = members(2);
    let bob = net.phone("bob");
    net.world().nodes[B].alive = false;
    net.wait(5.0);
    let bob = bob.online();
    net.wait(0.1);
    [(A, false), (B, true)]
        .iter()
        .for_each(|&(member, alive)| net.world().nodes[member].alive = alive);
    at(B, bob).registration().set("Expires", 0).authenticated().expect(200);
    net.world().nodes[A].alive = true;
    net.wait(10.0);
    assert_eq!([A, B].map(|member| net.bindings(member, "bob").len()), [0, 0]);
}
