//! Members that share one address. The figures are those of Ohlmeier's thesis.

use std::net::SocketAddr;

use crate::sim::{Incoming, Network, Outgoing, Phone};
use crate::sip::Name;

const SHARED: &str = "192.0.2.99:5060";

fn route(net: &Network, phone: Option<&Phone>, member: usize) {
    net.wait(0.0);
    net.world().anycast.insert(phone.map(|phone| phone.address), member);
}

fn members() -> (Network, Phone, Phone) {
    let listen = |index| {
        format!("sip.listen = ['udp://{SHARED}?anycast', 'udp://{}']", Network::address(index))
    };
    let (net, shared) = (Network::federation(3, listen), SHARED.parse::<SocketAddr>().unwrap());
    let (alice, bob) = (
        net.phone("alice").using(shared).behind_nat(),
        net.phone("bob").using(shared).behind_nat().online(),
    );
    net.wait(0.1);
    (net, alice, bob)
}

/// A call that rings through the first member.
fn ringing(alice: &Phone, bob: &Phone) -> (Outgoing, Incoming) {
    let call = alice.calling("bob").authenticated();
    let invite = bob.expect("INVITE");
    invite.reply(180);
    call.expect(180);
    (call, invite)
}

#[test]
fn figure_4_3_a_stateless_member_passes_on_the_response_to_anothers_request() {
    let (net, _, bob) = members();
    let script = "function route(req) req:lookup() req:forward() end";
    let listen = format!(
        "sip.listen = ['udp://{SHARED}?anycast', 'udp://{}']\n{}",
        Network::address(0),
        Network::roles(3)
    );
    net.reload(0, &listen, Some(script)).unwrap();
    let sent = net.stranger().using(bob.server).request("MESSAGE", &bob.aor()).send();
    let received = bob.expect("MESSAGE");
    route(&net, Some(&bob), 1);
    received.reply(200);
    assert_eq!(sent.expect(200).texts(Name::Via).len(), 1);
}

#[test]
fn figure_4_4_what_lands_on_the_wrong_member_goes_to_the_owner() {
    let (net, alice, bob) = members();
    let (call, invite) = ringing(&alice, &bob);
    let vias = invite.texts(Name::Via);
    assert!(
        vias[0].starts_with("SIP/2.0/UDP 192.0.2.99:5060;")
            && vias[1].starts_with("SIP/2.0/UDP 192.0.2.1:5060;")
    );
    assert!(invite.text("Record-Route").ends_with("@192.0.2.99:5060;lr;unicast=192.0.2.1:5060>"));
    route(&net, Some(&bob), 1);
    route(&net, Some(&alice), 2);
    invite.reply(200);
    let answer = call.expect(200);
    assert_eq!((answer.texts(Name::Via).len(), net.metric("tandem_transactions_open")), (1, 0.0));
    call.dialog(&answer).acknowledgement(&call).send();
    bob.expect("ACK");
    invite.dialog().exchange("BYE", &alice);
    assert_eq!(net.metric("tandem_requests_total{method=\"BYE\"}"), 1.0);
    net.expect_nothing_left();
}

#[test]
fn figure_4_5_the_others_stand_in_for_a_member_that_fails_in_a_transaction() {
    let (net, alice, bob) = members();
    let (call, invite) = ringing(&alice, &bob);
    net.kill(0);
    route(&net, Some(&bob), 2);
    route(&net, Some(&alice), 1);
    invite.reply(200);
    let caller = call.dialog(&call.expect(200));
    caller.acknowledgement(&call).send();
    bob.expect("ACK");
    caller.exchange("INFO", &bob);
    invite.dialog().exchange("BYE", &alice);
}

#[test]
fn a_cancel_and_its_ack_reach_the_callee_whether_the_owner_lives_or_not() {
    for owner_dies in [false, true] {
        let (net, alice, bob) = members();
        let (call, invite) = ringing(&alice, &bob);
        if owner_dies {
            net.kill(0);
        }
        route(&net, None, 1);
        let cancel = call.cancel();
        let same_transaction = |request: &Incoming| {
            let [ours, theirs] = [request, &invite].map(|request| request.top_via().unwrap());
            assert_eq!(
                (ours.branch(), ours.host, ours.port),
                (theirs.branch(), theirs.host, theirs.port)
            );
        };
        same_transaction(bob.expect("CANCEL").reply(200));
        assert_eq!(cancel.expect(200).texts(Name::Via).len(), 1);
        invite.reply(487);
        call.acknowledge_failure(&call.expect(487));
        same_transaction(&bob.expect("ACK"));
        net.expect_nothing_left();
        assert_eq!((call.statuses(), bob.count("CANCEL"), bob.count("ACK")), (vec![], 0, 0));
    }
}

/// With a route that flaps at every packet, a challenge is never answered where it was made.
#[test]
fn a_challenge_answered_at_another_member_does_not_loop() {
    let (net, alice, bob) = members();
    for (draft, status) in
        [(alice.registration(), 200), (alice.request("MESSAGE", &bob.aor()), 202)]
    {
        route(&net, None, 1);
        let answer = draft.answering_challenge();
        route(&net, None, 2);
        let sent = answer.send();
        if let Some(message) = bob.next("MESSAGE") {
            message.reply(202);
        }
        sent.expect(status);
    }
}
