//! Parallel and serial forks, and the choice of response.

use crate::sim::{Network, Phone};
use crate::sip::Name;

fn with_q(net: &Network, q: &str) -> Phone {
    let phone = net.phone("bob");
    phone
        .registration()
        .set("Contact", format!("<{}>;q={q}", phone.contact()))
        .authenticated()
        .expect(200);
    phone
}

#[test]
fn answering_one_fork_cancels_the_other() {
    let net = Network::with_server();
    let (desk, mobile, alice) = (net.register("bob"), net.register("bob"), net.stranger());
    let call = alice.invite("bob");
    let loser = mobile.expect("INVITE");
    loser.reply(180);
    desk.expect("INVITE").reply(200);
    assert!(mobile.expect("CANCEL").text("Reason").contains("cause=200"));
    loser.reply(487);
    mobile.expect("ACK");
    assert_eq!(call.statuses(), [180, 200]);
    net.expect_nothing_left();
}

#[test]
fn two_answers_make_two_dialogs() {
    let net = Network::with_server();
    let phones = [net.register("bob"), net.register("bob")];
    let call = net.stranger().invite("bob");
    for phone in &phones {
        phone.expect("INVITE").reply(200);
        call.dialog(&call.expect(200)).exchange("BYE", phone);
    }
}

#[test]
fn a_non_invite_gets_only_the_first_success() {
    let net = Network::with_server();
    let phones = [net.register("bob"), net.register("bob")];
    let sent = net.stranger().request("MESSAGE", &phones[0].aor()).send();
    phones.iter().for_each(|phone| _ = phone.expect("MESSAGE").reply(200));
    assert_eq!(sent.statuses(), [200]);
    phones.iter().for_each(Phone::expect_nothing);
}

#[test]
fn the_best_failure_is_chosen_whatever_the_order() {
    let cases = [
        (500, 486, 486),
        (404, 302, 302),
        (486, 603, 603),
        (404, 407, 407),
        (480, 484, 484),
        (408, 404, 404),
        (503, 503, 500),
        (503, 501, 501),
    ];
    for (one, other, best) in cases {
        for statuses in [[one, other], [other, one]] {
            let net = Network::with_server();
            let phones = [net.register("bob"), net.register("bob")];
            let call = net.stranger().invite("bob");
            phones[0].expect("INVITE").reply(statuses[0]);
            assert_eq!(call.statuses(), [0; 0]);
            phones[1].expect("INVITE").reply(statuses[1]);
            assert_eq!(call.statuses(), [best], "{statuses:?}");
        }
    }
}

#[test]
fn challenges_from_all_forks_are_gathered() {
    let net = Network::with_server();
    let (one, other) = (net.register("bob"), net.register("bob"));
    let call = net.stranger().invite("bob");
    one.expect("INVITE").reply_with(401, "WWW-Authenticate: Digest realm=\"one\"\r\n", b"");
    other.expect("INVITE").reply_with(407, "Proxy-Authenticate: Digest realm=\"other\"\r\n", b"");
    let challenge = call.expect(401);
    assert_eq!(challenge.text("WWW-Authenticate"), "Digest realm=\"one\"");
    assert_eq!(challenge.text("Proxy-Authenticate"), "Digest realm=\"other\"");
}

#[test]
fn a_6xx_cancels_the_rest_and_waits_for_them() {
    for (last, expected) in [(487, 603), (200, 200)] {
        let net = Network::with_server();
        let (desk, mobile, spare) = (net.register("bob"), net.register("bob"), with_q(&net, "0.1"));
        let call = net.stranger().invite("bob");
        let ringing = mobile.expect("INVITE");
        ringing.reply(100);
        desk.expect("INVITE").reply(603);
        mobile.expect("CANCEL").reply(200);
        assert_eq!(call.statuses(), [0; 0]);
        ringing.reply(last);
        assert_eq!(call.statuses(), [expected]);
        spare.expect_nothing();
    }
}

#[test]
fn a_lower_q_rings_after_the_higher_ones_fail_or_ring_out() {
    let net = Network::with_server();
    let (last, first, twin, second) =
        (with_q(&net, "0.1"), with_q(&net, "1.0"), with_q(&net, "1"), with_q(&net, "0.5"));
    let call = net.stranger().invite("bob");
    first.expect("INVITE").reply(486);
    second.expect_nothing();
    twin.expect("INVITE").reply(480);
    second.expect("INVITE").reply(180);
    net.wait(29.9);
    last.expect_nothing();
    net.wait(0.1);
    second.expect("CANCEL");
    call.expect(180);
    call.connect(&last);
}

#[test]
fn max_breadth_is_shared_out_and_used_again() {
    let net = Network::with_server();
    let phones = [(); 3].map(|()| net.register("bob"));
    let ringing = || phones.iter().filter_map(|phone| phone.next("INVITE")).collect::<Vec<_>>();
    let breadths = |asked: u32| {
        net.stranger().calling("bob").set("Max-Breadth", asked).send();
        let ringing = ringing();
        (
            ringing
                .iter()
                .map(|invite| invite.text("Max-Breadth").parse().unwrap())
                .collect::<Vec<u32>>(),
            ringing,
        )
    };
    assert_eq!(breadths(1000).0, [20, 20, 20]);
    assert_eq!(breadths(7).0.iter().sum::<u32>(), 7);
    let (narrow, first) = breadths(2);
    assert_eq!(narrow, [1, 1]);
    first[0].reply(486);
    assert_eq!(ringing()[0].texts(Name::MaxBreadth), ["1"]);
    net.stranger().calling("bob").set("Max-Breadth", 0).send().expect(440);
}

#[test]
fn a_user_with_no_phone_and_an_unknown_one_look_alike() {
    let net = Network::with_server();
    net.phone("bob");
    net.stranger().invite("bob").expect(480);
    net.stranger().invite("nobody").expect(480);
}
