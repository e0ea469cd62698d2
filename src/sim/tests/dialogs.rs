//! Signed routes: where they lead, and where they do not.

use crate::net::Transport;
use crate::sim::{Network, text};
use crate::sip::Name;

#[test]
fn calls_pass_between_every_pair_of_transports() {
    let transports = &Transport::PUBLIC[..4];
    for (near, far) in
        transports.iter().flat_map(|near| transports.iter().map(move |far| (*near, *far)))
    {
        let net = Network::with_server();
        let (alice, bob) = (net.stranger().over(near), net.phone("bob").over(far).online());
        let (caller, callee) = alice.invite("bob").connect(&bob);
        assert_eq!(caller.routes.len(), if near == far { 1 } else { 2 }, "RFC 5658");
        for (dialog, transport) in [(&caller, near), (&callee, far)] {
            assert_eq!(
                dialog.routes[0].contains(&format!("transport={}", transport.name())),
                transport != Transport::Udp
            );
        }
        assert_eq!(caller.exchange("INFO", &bob).get(Name::Route), None);
        assert_eq!(callee.exchange("BYE", &alice).get(Name::Route), None);
    }
}

#[test]
fn wildcard_listeners_join_ipv4_and_ipv6_and_write_the_advertised_address() {
    let net = Network::configured(
        "sip.listen = ['udp://0.0.0.0', 'udp://[::]']\nsip.advertise = '203.0.113.5'",
    );
    let alice =
        net.stranger().at("[2001:db8::7]:5060").using("[2001:db8::1]:5060".parse().unwrap());
    let bob = net.register("bob");
    let (caller, callee) = alice.invite("bob").connect(&bob);
    assert!(
        caller.routes[0].ends_with("@[2001:db8::1]:5060;lr>")
            && callee.routes[0].ends_with("@203.0.113.5:5060;lr>")
    );
    assert!(caller.exchange("INFO", &bob).text("Via").starts_with("SIP/2.0/UDP 203.0.113.5:5060;"));
    assert!(
        callee.exchange("BYE", &alice).text("Via").starts_with("SIP/2.0/UDP [2001:db8::1]:5060;")
    );
    bob.request("OPTIONS", "sip:203.0.113.5").send().expect(200);
}

#[test]
fn phones_behind_nats_are_reached_within_the_dialog_with_their_contacts_untouched() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let net = Network::with_server();
        let (alice, bob) = (
            net.stranger().over(transport).behind_nat(),
            net.phone("bob").over(transport).behind_nat().online(),
        );
        let (caller, callee) = alice.invite("bob").connect(&bob);
        assert_eq!((&caller.target, &callee.target), (&bob.contact(), &alice.contact()));
        assert_eq!(
            caller.exchange("UPDATE", &bob).text("Contact"),
            format!("<{}>", alice.contact())
        );
        callee.exchange("BYE", &alice);
    }
}

#[test]
fn a_signed_route_leads_to_no_third_address() {
    let net = Network::with_server();
    let (eve, bob, victim) = (net.stranger(), net.register("bob"), net.stranger());
    let call = eve.calling("bob").set("Contact", format!("<{}>", victim.contact())).send();
    let (dialog, _) = call.connect(&bob);
    let onward = format!("{}, <sip:{};lr>", dialog.routes[0], victim.address);
    dialog.request("INVITE").set("Route", onward).send().expect(403);
    let mut elsewhere = dialog.clone();
    elsewhere.target = victim.contact();
    let aimed = || elsewhere.request("INVITE");
    aimed().send();
    aimed()
        .set("From", aimed().get("To").replace("example", "elsewhere"))
        .set("To", aimed().get("From"))
        .send()
        .expect(403);
    aimed().set("Call-ID", "another").send().expect(403);
    aimed().set("To", "<sip:bob@example.test>").send().expect(403);
    let mut altered = dialog.routes[0].clone();
    altered.replace_range(40..41, if &altered[40..41] == "A" { "B" } else { "A" });
    aimed().set("Route", altered).send().expect(403);
    victim.expect_nothing();
}

#[test]
fn a_strangers_contact_does_not_lead_into_private_networks() {
    let net = Network::with_server();
    let (eve, bob, inside) =
        (net.stranger(), net.register("bob"), net.stranger().at("10.0.0.5:5060"));
    net.publish("inside.test", &[&inside]);
    for contact in ["<sip:x@10.0.0.5>", "<sip:x@inside.test>"] {
        let (_, callee) = eve.calling("bob").set("Contact", contact).send().connect(&bob);
        callee.exchange("BYE", &eve);
    }
    inside.expect_nothing();
}

#[test]
fn a_proxy_that_records_its_route_is_kept_and_one_that_does_not_is_passed() {
    for recorded in [true, false] {
        let net = Network::with_server();
        let (proxy, alice, bob) = (net.stranger(), net.stranger(), net.register("bob"));
        let mut invite = proxy.calling("bob").set("Contact", format!("<{}>", alice.contact()));
        let vias =
            format!("{}, SIP/2.0/UDP {};branch=z9hG4bKfirst", invite.get("Via"), alice.address);
        invite = invite.set("Via", vias);
        if recorded {
            invite = invite.set("Record-Route", format!("<sip:{};lr>", proxy.address));
        }
        invite.send();
        let ringing = bob.expect("INVITE");
        ringing.reply(200).dialog().exchange("BYE", if recorded { &proxy } else { &alice });
    }
}

#[test]
fn a_strict_router_before_us_is_understood() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let (mut strict, _) = alice.invite("bob").connect(&bob);
    let ours = strict.routes.remove(0);
    strict.routes.push(format!("<{}>", strict.target));
    strict.target = ours.trim_matches(['<', '>']).into();
    let bye = strict.exchange("BYE", &bob);
    assert_eq!((text(bye.uri_text()), bye.get(Name::Route)), (bob.contact(), None));
}

#[test]
fn a_key_exchange_in_a_reliable_183_passes_untouched() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let sdp = "v=0\r\nk=base64:c2VjcmV0\r\nm=audio 4000 RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5|2^20\r\n";
    let key: Vec<u8> = (0..=255).rev().collect();
    let body = [
        b"--b\r\nContent-Type: application/sdp\r\n\r\n",
        sdp.as_bytes(),
        b"\r\n--b\r\n\r\n",
        &key,
        b"\r\n--b--\r\n",
    ]
    .concat();
    let call = alice
        .calling("bob")
        .set("Supported", "100rel")
        .body("multipart/mixed;boundary=b", &body)
        .send();
    let ringing = bob.expect("INVITE");
    ringing.reply_with(
        183,
        "Require: 100rel\r\nRSeq: 7\r\nContent-Type: multipart/mixed;boundary=b\r\n",
        &body,
    );
    let early = call.expect(183);
    let prack = call
        .dialog(&early)
        .request("PRACK")
        .set("RAck", "7 1 INVITE")
        .body("application/sdp", sdp)
        .send();
    let pracked = bob.expect("PRACK");
    assert_eq!([ringing.body(), early.body(), pracked.body()], [&body, &body, sdp.as_bytes()]);
    assert_eq!((early.text("RSeq"), pracked.text("RAck")), ("7".into(), "7 1 INVITE".into()));
    pracked.reply(200);
    prack.expect(200);
    ringing.dialog().exchange("UPDATE", &alice);
    ringing.reply(200);
    call.expect(200);
}

#[test]
fn a_subscriber_takes_its_route_from_the_notify() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger().behind_nat(), net.phone("bob").behind_nat().online());
    alice.request("SUBSCRIBE", &bob.aor()).send();
    let notifier = bob.expect("SUBSCRIBE").dialog();
    let subscriber = notifier.exchange("NOTIFY", &alice).dialog();
    assert_eq!(subscriber.routes.len(), 1);
    subscriber.exchange("SUBSCRIBE", &bob);
}

#[test]
fn a_phone_that_changes_its_network_in_a_call_is_followed() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger().behind_nat(), net.register("bob"));
    let (mut caller, mut callee) = alice.invite("bob").connect(&bob);
    caller.phone = alice.clone().at("203.0.113.77:7777").behind_nat();
    callee.refresh_target(&caller.exchange("UPDATE", &bob));
    let refresh = callee.request("UPDATE").send();
    let received = caller.phone.expect("UPDATE");
    assert_eq!(text(received.uri_text()), alice.contact());
    received.reply(200);
    callee.refresh_target(&refresh.expect(200));
    callee.exchange("BYE", &caller.phone);
    alice.expect_nothing();
}

#[test]
fn a_new_contact_in_the_answer_to_a_refresh_is_followed() {
    let net = Network::with_server();
    let (alice, bob, other) = (net.stranger(), net.register("bob"), net.stranger());
    let (mut caller, _) = alice.invite("bob").connect(&bob);
    let refresh = caller.request("UPDATE").send();
    bob.expect("UPDATE").reply_with(200, &format!("Contact: {}\r\n", other.contact()), b"");
    caller.refresh_target(&refresh.expect(200));
    caller.exchange("BYE", &other);
}

#[test]
fn a_phone_that_ignores_record_route_can_still_end_its_call() {
    let net = Network::with_server();
    let (alice, bob) = (net.stranger(), net.register("bob"));
    let call = alice.invite("bob");
    bob.expect("INVITE").reply(200);
    let mut dialog = call.dialog(&call.expect(200));
    (dialog.routes, dialog.target) = (Vec::new(), bob.aor());
    dialog.acknowledgement(&call).send();
    bob.expect("ACK");
    dialog.exchange("BYE", &bob);
}
