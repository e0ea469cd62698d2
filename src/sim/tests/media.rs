//! What the media relay is asked, and when.

use std::time::Duration;

use crate::net::MediaCommand;
use crate::sim::{Network, Outgoing, Phone};

const SDP: &[u8] = b"v=0\r\n";
const RELAYED: &[u8] = b"v=0\r\na=relayed\r\n";
const TYPE: &str = "Content-Type: application/sdp\r\n";

fn phones() -> (Network, Phone, Phone) {
    let net = Network::configured("media.rtpengine = ['127.0.0.1:2223']");
    let (alice, bob) = (net.stranger(), net.phone("bob").behind_nat().online());
    (net, alice, bob)
}

fn offer(alice: &Phone, user: &str) -> Outgoing {
    alice.calling(user).body("application/sdp", SDP).send()
}

/// Each command, and whether `alice` is its offering side.
fn commands(net: &Network, alice: &Phone) -> Vec<(&'static str, bool)> {
    net.wait(0.0);
    let name = |command| match command {
        MediaCommand::Offer(_) => "offer",
        MediaCommand::Answer(_) => "answer",
        MediaCommand::Delete => "delete",
    };
    net.world()
        .relay_log
        .drain(..)
        .map(|request| (name(request.command), request.from_tag == alice.tag.as_bytes()))
        .collect()
}

#[test]
fn a_call_to_a_phone_behind_a_nat_is_relayed_from_offer_to_bye() {
    let (net, alice, bob) = phones();
    let call = offer(&alice, "bob");
    let ringing = bob.expect("INVITE");
    ringing.reply_with(200, TYPE, SDP);
    assert_eq!([ringing.body(), call.expect(200).body()], [RELAYED; 2]);
    let hold = ringing.dialog().request("INVITE").body("application/sdp", SDP).send();
    alice.expect("INVITE").reply(488);
    hold.expect(488);
    ringing.dialog().exchange("BYE", &alice);
    assert_eq!(
        commands(&net, &alice),
        [("offer", true), ("answer", true), ("offer", false), ("delete", false)]
    );
}

#[test]
fn an_offer_in_the_200_is_answered_in_the_ack() {
    let (net, alice, bob) = phones();
    let call = alice.invite("bob");
    bob.expect("INVITE").reply_with(200, TYPE, SDP);
    call.dialog(&call.expect(200)).acknowledgement(&call).body("application/sdp", SDP).send();
    assert_eq!(bob.expect("ACK").body(), RELAYED);
    assert_eq!(commands(&net, &alice), [("offer", false), ("answer", false)]);
    net.expect_nothing_left();
}

#[test]
fn every_way_to_fail_frees_the_relay() {
    for ending in ["busy", "cancel", "silence", "early cancel"] {
        let (net, alice, bob) = phones();
        net.world().service_delay = Duration::from_millis(10);
        let call = offer(&alice, "bob");
        net.wait(if ending == "early cancel" { 0.0 } else { 0.01 });
        match ending {
            "busy" => _ = bob.expect("INVITE").reply(486),
            "silence" => {}
            _ => _ = call.cancel(),
        }
        net.expect_nothing_left();
        assert_eq!(commands(&net, &alice), [("offer", true), ("delete", true)], "{ending}");
    }
}

#[test]
fn responses_keep_their_order_behind_a_slow_relay() {
    let (net, alice, bob) = phones();
    let call = offer(&alice, "bob");
    let ringing = bob.expect("INVITE");
    net.world().service_delay = Duration::from_millis(100);
    ringing.reply_with(183, TYPE, SDP).reply(180).reply_with(200, TYPE, SDP);
    net.wait(0.2);
    assert_eq!(call.statuses(), [183, 180, 200]);
}

#[test]
fn only_the_sdp_of_a_multipart_body_changes() {
    let (_net, alice, bob) = phones();
    let body = |sdp: &[u8]| {
        [b"--b\r\n\r\n\xff\r\n--b\r\nc: application/SDP\r\n\r\n", sdp, b"\r\n--b--\r\n"].concat()
    };
    alice.calling("bob").body("multipart/mixed; boundary=\"b\"", body(SDP)).send();
    assert_eq!(bob.expect("INVITE").body(), body(RELAYED));
}

#[test]
fn with_no_relay_up_or_no_nat_the_sdp_stays_as_it_is() {
    let (net, alice, bob) = phones();
    let carol = net.register("carol");
    net.world().relay_works = false;
    for callee in [bob, carol] {
        let call = offer(&alice, &callee.user);
        let ringing = callee.expect("INVITE");
        ringing.reply_with(200, TYPE, SDP);
        assert_eq!([ringing.body(), call.expect(200).body()], [SDP; 2]);
        ringing.dialog().exchange("BYE", &alice);
    }
    assert_eq!(commands(&net, &alice), [("offer", true)]);
}
