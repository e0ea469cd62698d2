//! What a signed route, a Contact or a From must not be made to do, and who must still get through.

use crate::net::Transport;
use crate::sim::{Network, text};
use crate::sip::Name;

#[test]
fn a_stranger_never_sees_the_token_that_leads_to_its_own_contact() {
    for own_route in [false, true] {
        let net = Network::with_server();
        let (eve, bob, victim) = (net.stranger(), net.register("bob"), net.stranger());
        let invite = eve.calling("bob");
        let invite = if own_route {
            invite.set("Record-Route", format!("<sip:{};lr>", eve.address))
        } else {
            invite
        };
        let (call, ringing) = (invite.send(), bob.expect("INVITE"));
        let mut callee = ringing.reply(180).dialog();
        let mut caller = call.dialog(&call.expect(180));
        caller.routes.drain(..usize::from(own_route));
        caller.request("UPDATE").set("Contact", format!("<{};tandem=x>", victim.contact())).send();
        callee.refresh_target(&bob.expect("UPDATE"));
        callee.request("INFO").send();
        assert_eq!(text(eve.expect("INFO").uri_text()), format!("{};tandem=x", victim.contact()));
        victim.expect_nothing();
    }
}

#[test]
fn a_token_that_cannot_be_turned_around_is_not_passed_on() {
    let net = Network::with_server();
    let (eve, bob) = (net.stranger(), net.register("bob"));
    let call = eve.calling("bob").set("From", "<sip:eve@elsewhere.test>;tag;tag=b").send();
    let tidied = text(&bob.expect("INVITE").response(180, "", b"")).replace(";tag;", ";");
    bob.send(tidied.as_bytes());
    assert_eq!(call.expect(180).get(Name::RecordRoute), None);
}

#[test]
fn a_strangers_contact_does_not_lead_to_a_trunk() {
    let net = Network::configured("[[trunk]]\nname = 'carrier'\ntrust_addresses = ['203.0.113.1']");
    let (eve, bob, carrier) =
        (net.stranger(), net.register("bob"), net.stranger().at("203.0.113.1:5060"));
    let (_, callee) =
        eve.calling("bob").set("Contact", "<sip:+1900@203.0.113.1>").send().connect(&bob);
    callee.exchange("INFO", &eve);
    carrier.expect_nothing();
}

#[test]
fn a_guest_in_a_dialog_cannot_turn_into_a_user() {
    let net = Network::with_server();
    let (eve, bob) = (net.stranger(), net.register("bob"));
    let posing = format!("<sip:boss@example.test>;tag={}", eve.tag);
    let (calling, _) = eve.invite("bob").connect(&bob);
    let (_, called) = bob.request("INVITE", &eve.contact()).authenticated().connect(&eve);
    for dialog in [calling, called] {
        dialog.request("MESSAGE").set("From", &posing).send().expect(403);
        dialog.exchange("MESSAGE", &bob);
    }
}

#[test]
fn a_user_who_withholds_their_name_can_call_out_and_only_the_trunk_learns_it() {
    let trunk = "[[trunk]]\nname = 't'\ngateways = [{ uri = 'sip:10.0.0.1' }]\n[[route]]\nprefix = '1'\ntrunk = 't'";
    let net = Network::configured(trunk);
    let (alice, bob, gateway) =
        (net.phone("alice"), net.register("bob"), net.stranger().at("10.0.0.1:5060"));
    for (user, callee, asserted) in
        [("112", &gateway, "<sip:alice@example.test>"), ("bob", &bob, "")]
    {
        let hidden = alice.calling(user).set("From", "<sip:anonymous@anonymous.invalid>;tag=1");
        hidden.set("P-Preferred-Identity", "<sip:alice@example.test>").authenticated();
        let invite = callee.expect("INVITE");
        assert_eq!(
            [invite.text("P-Asserted-Identity"), invite.text("P-Preferred-Identity")],
            [asserted, ""]
        );
    }
}

#[test]
fn a_phone_may_know_the_server_by_a_host_name_that_is_not_configured() {
    let net = Network::with_server();
    let bob = net.register("bob");
    net.phone("alice")
        .calling("bob")
        .set("Route", "<sip:sip.example.test;lr>")
        .authenticated()
        .connect(&bob);
}

#[test]
fn a_users_call_that_is_forwarded_back_reaches_a_user_and_nobody_else() {
    let net = Network::with_server();
    let (far, bob, third) = (net.stranger(), net.register("bob"), net.stranger());
    net.phone("alice").request("INVITE", &far.contact()).authenticated();
    let first = far.expect("INVITE").message;
    let send_back = |uri: &str, from: &str| {
        let mut again = first.clone();
        again.set_uri(uri.as_bytes());
        again.set(Name::From, first.text("From").replace("alice", from).as_bytes());
        let branch = net.world().next_serial();
        again.prepend_first(
            Name::Via,
            format!("SIP/2.0/UDP {};branch=z9hG4bK{branch}", far.address).as_bytes(),
        );
        far.send(again.bytes());
        far.take(|message| message.status().is_some_and(|status| status.is_final()))
            .and_then(|(response, _)| Some(response.status()?.0))
    };
    assert_eq!((send_back(&bob.aor(), "alice"), bob.count("INVITE")), (None, 1));
    assert_eq!(
        [send_back(&third.contact(), "alice"), send_back(&bob.aor(), "boss")],
        [Some(403), Some(407)]
    );
}

#[test]
fn a_phone_that_reconnects_in_a_call_still_gets_its_bye() {
    let net = Network::with_server();
    let [old, new] = [(); 2].map(|()| net.phone("bob").over(Transport::Tcp).behind_nat());
    let old = old.online();
    let (caller, _) = net.stranger().invite("bob").connect(&old);
    old.disconnect();
    caller.exchange("BYE", &new.online());
}

#[test]
fn a_flow_that_died_while_its_member_was_away_does_not_outvote_a_newer_one() {
    let net = Network::federation(2, |_| String::new());
    let old = net.phone("bob").over(Transport::Tcp).behind_nat().online();
    net.wait(0.1);
    net.world().nodes[0].alive = false;
    net.wait(5.0);
    let new =
        net.phone("bob").using(Network::address(1)).over(Transport::Tcp).behind_nat().online();
    net.wait(1.0);
    net.world().nodes[0].alive = true;
    old.disconnect();
    net.wait(10.0);
    net.stranger().invite("bob").connect(&new);
}

#[test]
fn an_outage_of_our_own_network_removes_no_binding() {
    let net = Network::with_server();
    let phones = ["a", "b", "c", "d"].map(|user| net.phone(user).behind_nat().online());
    for round in 0..12 {
        net.wait(25.0);
        let pings = phones.iter().filter_map(|phone| phone.next("OPTIONS"));
        pings.filter(|_| !(1..10).contains(&round)).for_each(|ping| _ = ping.reply(200));
    }
    assert_eq!(net.metric("tandem_bindings"), 4.0);
}

#[test]
fn a_binding_that_a_member_wrote_does_not_lead_to_our_carrier() {
    let trunk = "trunk = [{ name = 't', gateways = [{ uri = 'sip:203.0.113.1' }], \
                 trust_addresses = ['203.0.113.1'] }]";
    let net = Network::federation(2, |node| if node == 0 { trunk.into() } else { String::new() });
    let carrier = net.phone("eve").at("203.0.113.1:5060").using(Network::address(1)).online();
    net.wait(0.1);
    net.kill(1);
    net.stranger().invite("eve").expect(403);
    carrier.expect_nothing();
}

#[test]
fn a_strangers_contact_does_not_lead_to_another_port_of_this_machine() {
    let net = Network::with_server();
    let (eve, bob, service) =
        (net.stranger(), net.register("bob"), net.stranger().at("192.0.2.1:6379"));
    let (_, callee) =
        eve.calling("bob").set("Contact", "<sip:192.0.2.1:6379>").send().connect(&bob);
    callee.exchange("BYE", &eve);
    service.expect_nothing();
}

#[test]
fn a_message_that_comes_back_with_another_text_is_challenged() {
    let net = Network::with_server();
    let (far, bob) = (net.stranger(), net.register("bob"));
    net.phone("alice").request("MESSAGE", &far.contact()).body("text/plain", "yes").authenticated();
    let mut again = far.expect("MESSAGE").message;
    again.set_uri(bob.aor().as_bytes());
    for (said, delivered) in [("nay", 0), ("yes", 1)] {
        let via = format!("\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{said}\r\n", far.address);
        let forwarded = text(again.bytes()).replacen("\r\n", &via, 1);
        far.send(forwarded.replace("\r\n\r\nyes", &format!("\r\n\r\n{said}")).as_bytes());
        assert_eq!(bob.count("MESSAGE"), delivered);
    }
}
