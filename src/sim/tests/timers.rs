//! Retransmissions and timeouts, as the two sides of the proxy see them.

use std::time::Duration;

use crate::net::Transport;
use crate::sim::{Faults, Network, Phone};
use crate::sip::Name;

/// The times, in half seconds from now, at which `phone` gets a `method`.
fn arrivals(net: &Network, phone: &Phone, method: &str, half_seconds: usize) -> Vec<usize> {
    let arrived = |_: &usize| {
        let count = phone.count(method);
        net.wait(0.5);
        count > 0
    };
    (0..half_seconds).filter(arrived).collect()
}

#[test]
fn an_invite_is_sent_seven_times_and_then_the_caller_gets_408() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    assert_eq!(arrivals(&net, &bob, "INVITE", 64), [0, 1, 3, 7, 15, 31, 63]);
    call.expect(408);
    net.expect_nothing_left();
}

#[test]
fn an_invite_gets_its_100_before_the_callee_can_answer() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let net = Network::with_server();
        let (alice, bob) = (net.stranger().over(transport), net.register("bob"));
        let call = alice.invite("bob");
        bob.expect("INVITE").reply(180);
        net.wait(1.0);
        let heard = std::iter::from_fn(|| Some(call.next(true)?.status()?.0));
        assert_eq!(heard.collect::<Vec<_>>(), [100, 180]);
    }
}

#[test]
fn a_retransmitted_invite_gets_its_100_again_and_goes_no_further() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    call.retransmit();
    let heard = std::iter::from_fn(|| Some(call.next(true)?.status()?.0));
    assert_eq!(heard.collect::<Vec<_>>(), [100, 100]);
    assert_eq!(bob.count("INVITE"), 1);
}

#[test]
fn a_repeated_answer_to_a_non_invite_is_absorbed() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let net = Network::with_server();
        let bob = net.register("bob");
        let sent = net.stranger().over(transport).request("MESSAGE", &bob.aor()).send();
        let received = bob.expect("MESSAGE");
        for _ in 0..3 {
            received.reply(200);
            net.wait(2.0);
        }
        assert_eq!(sent.statuses(), [200]);
        assert_eq!(net.metric("tandem_messages_dropped_total{reason=\"stray_response\"}"), 0.0);
        net.expect_nothing_left();
    }
}

#[test]
fn a_non_invite_gets_a_late_100_and_never_a_408() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let sent = net.stranger().request("MESSAGE", &bob.aor()).send();
    net.wait(3.4);
    assert!(sent.next(true).is_none());
    net.wait(0.1);
    sent.expect(100);
    assert_eq!(bob.count("MESSAGE"), 4);
    assert_eq!(arrivals(&net, &bob, "MESSAGE", 70), [8, 16, 24, 32, 40, 48, 56]);
    sent.retransmit();
    assert!(sent.next(true).is_none());
    bob.expect_nothing();
    net.expect_nothing_left();
}

#[test]
fn a_non_invite_passes_on_neither_a_180_nor_a_408() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let sent = net.stranger().request("MESSAGE", &bob.aor()).send();
    bob.expect("MESSAGE").reply(180).reply(408);
    assert!(sent.next(true).is_none());
}

#[test]
fn nothing_is_sent_twice_over_a_connection() {
    let net = Network::with_server();
    let bob = net.phone("bob").over(Transport::Tcp).online();
    let call = net.stranger().over(Transport::Tcp).invite("bob");
    net.wait(60.0);
    assert_eq!((bob.count("INVITE"), call.statuses()), (1, vec![408]));
}

#[test]
fn a_retransmitted_request_gets_the_last_response_and_goes_no_further() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let call = alice.invite("bob");
    let ringing = bob.expect("INVITE");
    ringing.reply(180);
    call.expect(180);
    call.retransmit();
    call.expect(180);
    ringing.reply(200);
    call.expect(200);
    call.retransmit();
    assert_eq!(call.statuses(), [0; 0], "RFC 6026: absorbed once accepted");
    let message = alice.request("MESSAGE", &bob.aor()).send();
    message.retransmit();
    bob.expect("MESSAGE").reply(202).reply(202);
    message.retransmit();
    assert_eq!(message.statuses(), [202, 202]);
    bob.expect_nothing();
}

#[test]
fn a_failure_is_sent_until_it_is_acknowledged() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    let ringing = bob.expect("INVITE");
    ringing.reply(486);
    let ack = bob.expect("ACK");
    assert_eq!(
        (ack.texts(Name::Via), ack.tag(Name::To)),
        (ringing.texts(Name::Via)[..1].to_vec(), bob.tag.as_bytes())
    );
    ringing.reply(486);
    bob.expect("ACK");
    let busy = call.expect(486);
    net.wait(11.5);
    assert_eq!(call.statuses(), [486; 5], "after 0.5, 1.5, 3.5, 7.5 and 11.5 s");
    call.acknowledge_failure(&busy);
    net.expect_nothing_left();
    assert_eq!(call.statuses(), [0; 0]);
    bob.expect_nothing();
}

#[test]
fn each_2xx_is_passed_on_until_timer_m_and_none_after() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    let ringing = bob.expect("INVITE");
    for (wait, expected) in [(0.0, 1), (0.5, 1), (31.0, 1), (1.0, 0)] {
        net.wait(wait);
        ringing.reply(200);
        assert_eq!(call.statuses().len(), expected);
    }
}

#[test]
fn timer_c_cancels_a_branch_and_ringing_restarts_it() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let call = net.stranger().invite("bob");
    let ringing = bob.expect("INVITE");
    ringing.reply(180);
    net.wait(100.0);
    ringing.reply(183);
    net.wait(100.0);
    ringing.reply(100);
    net.wait(80.9);
    bob.expect_nothing();
    net.wait(0.1);
    bob.expect("CANCEL").reply(200);
    assert_eq!(call.statuses(), [180, 183, 408]);
    ringing.reply(487);
    bob.expect("ACK");
    net.expect_nothing_left();
}

#[test]
fn an_rfc_2543_client_is_matched_without_a_branch() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let via = format!("SIP/2.0/UDP {}", alice.address);
    let old = || {
        alice
            .calling("bob")
            .set("Via", &via)
            .set("From", "<sip:caller@elsewhere.test>")
            .without("Max-Forwards")
            .send()
    };
    let (busy, answered) = (old(), old());
    busy.retransmit();
    let (first, second) = (bob.expect("INVITE"), bob.expect("INVITE"));
    assert_eq!(first.text("Max-Forwards"), "70");
    first.reply(486);
    busy.acknowledge_failure(&busy.expect(486));
    assert_eq!(bob.count("ACK"), 1, "only the proxy's own");
    second.reply(200);
    answered.dialog(&answered.expect(200)).acknowledgement(&answered).set("Via", &via).send();
    bob.expect("ACK");
    second.dialog().exchange("BYE", &alice);
    net.wait(5.0);
    assert_eq!(busy.statuses(), [0; 0]);
}

/// The phones retransmit twice a second. Whatever the network does, the callee sees one
/// transaction, the caller one outcome, and nothing is left behind.
#[test]
fn calls_come_through_loss_duplication_and_reordering() {
    for seed in 0..30 {
        let net = Network::seeded(seed);
        net.add_node("", None);
        let (alice, bob) = (net.stranger(), net.register("bob"));
        net.world().faults =
            Faults { loss: 0.25, duplication: 0.25, longest_delay: Duration::from_millis(400) };
        let (call, status) = (alice.invite("bob"), if seed % 2 == 0 { 200 } else { 486 });
        let (mut invites, mut finals) = (Vec::new(), Vec::new());
        for _ in 0..40 {
            net.wait(0.5);
            invites.extend(std::iter::from_fn(|| bob.next("INVITE")));
            finals.extend(call.statuses().into_iter().filter(|&status| status >= 200));
            if finals.is_empty() {
                call.retransmit();
                invites.last().map(|ringing| ringing.reply(180).reply(status));
            }
        }
        assert!(invites.iter().all(|invite| invite.bytes() == invites[0].bytes()), "seed {seed}");
        assert!(
            !finals.is_empty() && finals.iter().all(|&seen| seen == status),
            "seed {seed}: {finals:?}"
        );
        net.expect_nothing_left();
    }
}

#[test]
fn a_worker_whose_clock_reading_is_older_can_still_answer() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    net.wait(1.0);
    let (call, ringing) = (alice.invite("bob"), bob.expect("INVITE"));
    net.world().now.instant.0 -= 5;
    ringing.reply(200);
    call.expect(200);
}
