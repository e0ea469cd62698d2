//! Draining, overload and floods: who is turned away, and who never is.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::net::{Handler, Transport};
use crate::sim::{Network, Phone};

fn lag(net: &Network, milliseconds: u64) {
    net.wait(0.0);
    let mut world = net.world();
    let now = world.now;
    world.nodes[0]
        .workers
        .iter_mut()
        .for_each(|worker| worker.note_lag(now, Duration::from_millis(milliseconds)));
}

fn options(phone: &Phone) -> Option<u16> {
    phone.request("OPTIONS", "sip:example.test").send().statuses().pop()
}

#[test]
fn draining_and_overload_turn_new_work_away_but_no_call_in_progress_or_emergency() {
    let drain = |net: &Network| net.shared(0).draining.store(true, Ordering::Relaxed);
    let overload = |net: &Network| {
        for _ in 0..3 {
            net.wait(0.1);
            lag(net, 300);
        }
    };
    for trouble in [&drain as &dyn Fn(&Network), &overload] {
        let net = Network::with_server();
        let (alice, bob, operator) = (net.stranger(), net.register("bob"), net.register("112"));
        let (talking, _) = alice.invite("bob").connect(&bob);
        let (answered, cancelled) = (alice.invite("bob"), alice.invite("bob"));
        let ringing = [bob.expect("INVITE"), bob.expect("INVITE")];
        trouble(&net);
        let waits: std::collections::BTreeSet<String> =
            (0..30).map(|_| alice.invite("bob").expect(503).text("Retry-After")).collect();
        assert!(waits.len() > 5 && !waits.contains(""), "{waits:?}");
        bob.registration().send().expect(503);
        alice
            .calling("bob")
            .set("To", "<sip:bob@example.test>;tag=1")
            .set("Route", "<sip:192.0.2.1;lr>")
            .send()
            .expect(503);
        answered.retransmit();
        ringing[0].reply(200);
        answered.expect(200);
        cancelled.cancel().expect(200);
        talking.exchange("BYE", &bob);
        alice.invite("112").connect(&operator);
        alice.request("INVITE", "urn:service:sos").send().expect(480);
    }
}

#[test]
fn a_stall_is_not_an_overload_and_an_overload_ends_with_its_backlog() {
    let net = Network::with_server();
    let alice = net.stranger();
    let mut seen = Vec::new();
    for milliseconds in [900, 0, 900, 900, 900, 50] {
        lag(&net, milliseconds);
        seen.extend(options(&alice));
        net.wait(0.15);
    }
    assert_eq!(seen, [200, 200, 200, 200, 503, 200]);
}

#[test]
fn a_flood_is_refused_then_ignored_and_forgiven_when_it_ends() {
    let net = Network::configured("limits.request_burst = 50\nguard.exempt = ['203.0.113.0/24']");
    let (flooder, exempt) = (net.stranger(), net.stranger().at("203.0.113.1:5060"));
    let answers: Vec<_> = (0..150).map(|_| options(&flooder)).collect();
    assert_eq!(answers, [[Some(200); 50], [Some(503); 50], [None; 50]].concat());
    assert!((0..150).all(|_| options(&exempt) == Some(200)));
    flooder.calling("bob").without("From").send();
    flooder.expect_nothing();
    net.wait(1.0);
    assert_eq!(options(&flooder), Some(200));
}

#[test]
fn a_flood_forged_in_a_phones_name_does_not_lock_it_out() {
    let net = Network::configured("limits.request_burst = 50");
    let (alice, bob, operator) = (net.register("alice"), net.register("bob"), net.register("911"));
    let newcomer = net.phone("carol").at(&format!("{}:7000", alice.address.ip()));
    (0..200).for_each(|_| _ = options(&alice));
    let alice = alice.online();
    let (caller, _) = alice.calling("bob").authenticated().connect(&bob);
    caller.exchange("BYE", &bob);
    newcomer.calling("911").authenticated().connect(&operator);
    newcomer.over(Transport::Tcp).online();
}

#[test]
fn an_office_of_500_phones_that_start_at_once_is_not_a_flood() {
    let net = Network::with_server();
    for n in 0..500 {
        let phone = net
            .phone(&format!("u{n}"))
            .at(&format!("203.0.113.1:{}", 10_000 + n))
            .behind_nat()
            .online();
        (0..2).for_each(|_| {
            _ = phone.request("SUBSCRIBE", "sip:voicemail@example.test").authenticated().expect(480)
        });
    }
}
