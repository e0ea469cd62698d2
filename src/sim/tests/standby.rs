//! Calls through an edge proxy that finds the members by SRV, while members fail.

use crate::net::{Destination, Transport};
use crate::sim::{Host, Incoming, Network, Outgoing, Phone};

const A: usize = 0;
const B: usize = 1;
const EDGE: usize = 3;

fn publish(net: &Network, members: &[usize]) {
    let udp =
        |&at: &usize| Destination { transport: Transport::Udp, address: Network::address(at) };
    net.world().dns.insert("example.test".into(), members.iter().map(udp).collect());
}

/// Three members, the edge, and a caller behind it.
fn federation() -> (Network, Phone) {
    let net = Network::federation(3, |_| "sip.record_route = 'domain'".into());
    let script = include_str!("../../../deploy/edge/edge.lua").replace(".org", ".test");
    net.add_node("domain = []", Some(&script));
    publish(&net, &[0, 1, 2]);
    let alice = net.phone("alice").using(Network::address(EDGE));
    (net, alice)
}

fn callee(net: &Network, at: usize) -> Phone {
    let bob = net.phone("bob").using(Network::address(at)).behind_nat().online();
    net.wait(0.1);
    bob
}

fn ringing(alice: &Phone, bob: &Phone) -> (Outgoing, Incoming) {
    let call = alice.calling("bob").authenticated();
    let invite = bob.expect("INVITE");
    invite.reply(180);
    call.expect(180);
    (call, invite)
}

/// The edge waits for each dead member in turn.
fn hang_up(net: &Network, call: &Outgoing, bob: &Phone) {
    let bye = call.dialog(&call.expect(200)).request("BYE").send();
    net.wait(4.5);
    bob.expect("BYE").reply(200);
    bye.expect(200);
}

#[test]
fn each_repeat_of_the_answer_tries_another_member() {
    for dead in 1..=2 {
        let (net, alice) = federation();
        let bob = callee(&net, EDGE);
        let (call, invite) = ringing(&alice, &bob);
        (0..dead).for_each(|member| net.kill(member));
        for _ in 0..dead {
            invite.reply(200);
            assert!(call.next(false).is_none());
        }
        invite.reply(200);
        hang_up(&net, &call, &bob);
        // A copy of the BYE that came by a further member goes unanswered.
        net.wait(40.0);
        net.expect_nothing_left();
    }
}

#[test]
fn the_member_that_holds_the_callee_stands_in_for_the_one_that_the_call_entered_at() {
    let (net, alice) = federation();
    let bob = callee(&net, B);
    let (call, invite) = ringing(&alice, &bob);
    net.kill(A);
    invite.reply(200);
    hang_up(&net, &call, &bob);
}

#[test]
fn a_copy_goes_only_to_a_name_that_lists_the_sender_and_only_so_often() {
    let (net, alice) = federation();
    let bob = callee(&net, EDGE);
    let (_, invite) = ringing(&alice, &bob);
    let bystander = net.stranger();
    net.publish("example.test", &[&bystander]);
    invite.reply(200).reply(200);
    bystander.expect_nothing();

    let sender = Destination { transport: Transport::Udp, address: Network::address(A) };
    net.world().dns.get_mut("example.test").unwrap().push(sender);
    for _ in 0..30 {
        invite.reply(200);
        net.wait(0.1);
    }
    assert_eq!(bystander.unread().len(), 9);
}

#[test]
fn a_member_that_waits_for_a_dead_phone_is_not_taken_for_dead() {
    let (net, alice) = federation();
    let bob = callee(&net, EDGE);
    bob.becomes(Host::Silent);
    alice.request("MESSAGE", &bob.aor()).authenticated();
    net.wait(1.0);
    let alice = alice.online();
    net.wait(1.5);
    alice.online();
    assert_eq!(net.bindings(A, "alice")[0].holder.as_str(), "a");
}

#[test]
fn an_anonymous_call_passes_the_edge() {
    let (net, alice) = federation();
    let bob = callee(&net, 0);
    let hidden = alice.calling("bob").set("From", "<sip:anonymous@anonymous.invalid>;tag=1");
    hidden.set("P-Preferred-Identity", "<sip:alice@example.test>").authenticated().connect(&bob);
}
