//! CANCEL in every race.

use crate::sim::{Incoming, Network, Outgoing, Phone};
use crate::sip::Name;

fn invited() -> (Network, Outgoing, Phone, Incoming) {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    let ringing = bob.expect("INVITE");
    (net, call, bob, ringing)
}

#[test]
fn while_ringing() {
    let (net, call, bob, ringing) = invited();
    ringing.reply(180);
    call.cancellation().set("Reason", "Q.850;cause=16").send().expect(200);
    let cancel = bob.expect("CANCEL");
    assert_eq!(
        (cancel.uri_text(), cancel.texts(Name::Via)),
        (ringing.uri_text(), ringing.texts(Name::Via)[..1].to_vec())
    );
    assert_eq!(
        (cancel.text("To"), cancel.text("Reason")),
        (ringing.text("To"), "Q.850;cause=16".into())
    );
    cancel.reply(200);
    ringing.reply(487);
    bob.expect("ACK");
    assert_eq!(call.statuses(), [180, 487]);
    net.expect_nothing_left();
}

#[test]
fn before_any_response_it_waits_for_one() {
    let (net, call, bob, ringing) = invited();
    call.cancel().expect(200);
    assert_eq!(bob.count("CANCEL"), 0);
    ringing.reply(100);
    bob.expect("CANCEL").reply(200);
    net.wait(5.0);
    assert_eq!(call.statuses(), [0; 0]);
    ringing.reply(487);
    call.expect(487);
}

#[test]
fn with_a_silent_callee_the_caller_is_let_go_and_a_late_ring_is_still_cancelled() {
    let (net, call, bob, ringing) = invited();
    call.cancel().expect(200);
    net.wait(1.0);
    call.acknowledge_failure(&call.expect(487));
    net.wait(10.0);
    ringing.reply(180);
    bob.expect("CANCEL");
    assert_eq!(call.statuses(), [0; 0]);
    net.expect_nothing_left();
}

#[test]
fn an_answer_that_crosses_it_wins() {
    for rang in [true, false] {
        let (net, call, bob, ringing) = invited();
        if rang {
            ringing.reply(100);
        }
        call.cancel().expect(200);
        ringing.reply(200);
        call.dialog(&call.expect(200)).exchange("BYE", &bob);
        assert_eq!(bob.count("CANCEL"), usize::from(rang));
        net.expect_nothing_left();
    }
}

#[test]
fn after_the_final_response_it_changes_nothing() {
    for status in [200, 486] {
        let (_net, call, bob, ringing) = invited();
        ringing.reply(status);
        call.cancel().expect(200);
        assert_eq!((bob.count("CANCEL"), call.statuses()), (0, vec![status]));
    }
}

#[test]
fn one_that_comes_twice_is_passed_on_once_and_ours_is_retransmitted() {
    let (net, call, bob, ringing) = invited();
    ringing.reply(180);
    let cancel = call.cancel();
    cancel.retransmit();
    assert_eq!((cancel.statuses(), bob.count("CANCEL")), (vec![200, 200], 1));
    net.wait(0.5);
    bob.expect("CANCEL").reply(200);
    net.wait(10.0);
    bob.expect_nothing();
}

#[test]
fn a_callee_that_never_ends_the_invite_is_given_up() {
    let (net, call, bob, ringing) = invited();
    ringing.reply(180);
    call.cancel();
    bob.expect("CANCEL").reply(200);
    net.wait(32.0);
    assert_eq!(call.statuses(), [180, 487]);
    net.expect_nothing_left();
}

#[test]
fn one_for_no_transaction_gets_481() {
    let net = Network::with_server();
    let bob = net.register("bob");
    for phone in [net.stranger(), net.phone("alice")] {
        phone.request("CANCEL", &bob.aor()).send().expect(481);
    }
    bob.expect_nothing();
}

#[test]
fn during_a_dns_lookup_nothing_is_sent() {
    let net = Network::with_server();
    let far = net.stranger();
    net.publish("far.test", &[&far]);
    net.world().service_delay = std::time::Duration::from_secs(1);
    let call = net.phone("alice").request("INVITE", "sip:carol@far.test").authenticated();
    call.cancel().expect(200);
    call.expect(487);
    net.expect_nothing_left();
    far.expect_nothing();
}

#[test]
fn it_reaches_every_fork_and_starts_no_later_one() {
    let net = Network::with_server();
    let (desk, mobile, spare) = (net.register("bob"), net.register("bob"), net.phone("bob"));
    spare
        .registration()
        .set("Contact", format!("<{}>;q=0.1", spare.contact()))
        .authenticated()
        .expect(200);
    let call = net.stranger().invite("bob");
    let ringing = [desk.expect("INVITE"), mobile.expect("INVITE")];
    ringing.iter().for_each(|ringing| _ = ringing.reply(180));
    call.cancel();
    for ringing in ringing {
        ringing.phone.expect("CANCEL").reply(200);
        ringing.reply(487);
    }
    assert_eq!(call.statuses(), [180, 180, 487]);
    spare.expect_nothing();
}
