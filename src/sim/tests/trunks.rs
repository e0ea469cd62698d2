//! Gateways, whom to trust, and distributing without state.

use crate::net::Transport;
use crate::sim::{Host, Network, Phone, text};

const CARRIER: &str = "
[[trunk]]
name = 'carrier'
gateways = [
  { uri = 'sip:10.0.0.1', weight = 3 }, { uri = 'sip:10.0.0.2' }, { uri = 'sip:10.0.0.3', priority = 1 },
]
trust_addresses = ['10.0.0.0/29']
trust_certificates = ['carrier.test']
[[route]]
prefix = '0'
trunk = 'carrier'
strip = 1
prepend = '+49'
[[route]]
prefix = '00'
trunk = 'carrier'
strip = 2
prepend = '+'
[[route]]
prefix = 'urn:service:sos'
trunk = 'carrier'
";

fn gateways(net: &Network) -> [Phone; 3] {
    [1, 2, 3].map(|n| net.stranger().at(&format!("10.0.0.{n}:5060")))
}

fn carrier() -> (Network, [Phone; 3]) {
    let net = Network::configured(CARRIER);
    let gateways = gateways(&net);
    gateways.iter().for_each(|gateway| _ = gateway.expect("OPTIONS").reply(200));
    (net, gateways)
}

#[test]
fn the_longest_prefix_rewrites_the_number_and_weights_share_the_calls() {
    let (net, gateways) = carrier();
    let alice = net.phone("alice");
    for (dialled, sent) in [
        ("sip:030123@example.test", "sip:+4930123@"),
        ("tel:001-555", "sip:+1555@"),
        ("urn:service:sos.fire", "urn:service:sos.fire"),
    ] {
        alice.request("INVITE", dialled).authenticated();
        let invite = gateways.iter().find_map(|gateway| gateway.next("INVITE")).unwrap();
        assert!(text(invite.uri_text()).starts_with(sent), "{dialled}");
    }
    (0..200).for_each(|_| _ = alice.calling("0123").authenticated());
    let [heavy, light, spare] = gateways.map(|gateway| gateway.count("INVITE"));
    assert!(
        (130..170).contains(&heavy) && heavy + light == 200 && spare == 0,
        "{heavy} {light} {spare}"
    );
    alice.calling("123").authenticated().expect(480);
}

#[test]
fn only_users_reach_the_trunk() {
    let (net, gateways) = carrier();
    net.stranger().invite("0123").expect(480);
    gateways[0].invite("0123").expect(480);
    net.reload(0, CARRIER, Some("function route(req) req:route_by_prefix() req:relay() end"))
        .unwrap();
    net.stranger().invite("0123").expect(403);
    gateways.iter().for_each(Phone::expect_nothing);
}

#[test]
fn a_gateway_that_fails_its_probe_is_tried_last_until_it_passes_one() {
    let (net, [one, two, spare]) = carrier();
    let (alice, up) =
        (net.phone("alice"), "tandem_gateway_up{gateway=\"sip:10.0.0.1\",trunk=\"carrier\"}");
    one.becomes(Host::Silent);
    net.wait(10.1);
    two.expect("OPTIONS").reply(503);
    spare.expect("OPTIONS").reply(404);
    net.wait(6.0);
    assert_eq!(net.metric(up), 0.0);
    alice.calling("0123").authenticated().connect(&spare);
    one.becomes(Host::Up);
    net.wait(4.0);
    one.expect("OPTIONS").reply(200);
    alice.calling("0123").authenticated().connect(&one);
}

#[test]
fn a_call_goes_on_to_the_next_gateway_after_a_503() {
    let (net, gateways) = carrier();
    let call = net.phone("alice").calling("0123").authenticated();
    for _ in 0..2 {
        gateways[..2].iter().find_map(|gateway| gateway.next("INVITE")).unwrap().reply(503);
    }
    call.connect(&gateways[2]);
}

#[test]
fn identity_is_asserted_to_trunks_and_to_nobody_else() {
    let (net, gateways) = carrier();
    net.add_user("alice", "example.test", &["+15550100"]);
    let (alice, forged) = (net.register("alice"), "<sip:boss@example.test>");
    alice
        .calling("0123")
        .set("From", "<sip:+15550100@example.test>;tag=1")
        .set("P-Asserted-Identity", forged)
        .authenticated();
    let invite = gateways.iter().find_map(|gateway| gateway.next("INVITE")).unwrap();
    assert_eq!(invite.texts(crate::sip::Name::PAssertedIdentity), ["<sip:+15550100@example.test>"]);
    let certified = net.stranger().over(Transport::Tls);
    certified.endpoint(|endpoint| endpoint.certificate = vec!["carrier.test".into()]);
    for trunk in [&gateways[0], &certified] {
        let call = trunk
            .calling("+15550100")
            .set("From", "<sip:123@example.test>;tag=1")
            .set("P-Asserted-Identity", forged)
            .send();
        let ringing = alice.expect("INVITE");
        ringing.reply_with(200, &format!("P-Asserted-Identity: {forged}\r\n"), b"");
        assert_eq!(
            [ringing.message, call.expect(200)].map(|message| message.text("P-Asserted-Identity")),
            ["", ""]
        );
    }
}

/// Figure 4.3 of Ohlmeier's thesis has the same flow through stateless proxies.
#[test]
fn two_distributors_agree_keep_nothing_and_pass_whole_calls() {
    let script = "function route(req) req:allow_relay() if not req.in_dialog then req:distribute('carrier') end req:forward() end";
    let net = Network::seeded(0);
    let unprobed = CARRIER.replace("name = 'carrier'", "name = 'carrier'\nprobe_interval = 0");
    let fronts = [(); 2].map(|()| Network::address(net.add_node(&unprobed, Some(script))));
    let (gateways, alice) = (gateways(&net), net.stranger().behind_nat());
    let chosen = |method| gateways.iter().position(|gateway| gateway.count(method) > 0).unwrap();
    let mut used = std::collections::BTreeSet::new();
    for n in 0..20 {
        let register = || {
            alice
                .registration()
                .set("To", format!("<sip:u{n}@example.test>"))
                .set("Call-ID", net.world().serial)
        };
        let invite = alice.calling("bob");
        let [one, other] = fronts.map(|front| {
            alice.send_to(front, &invite.bytes());
            alice.send_to(front, &register().bytes());
            (chosen("INVITE"), chosen("REGISTER"))
        });
        assert_eq!(one, other);
        used.insert(one.0);
    }
    assert_eq!(used.len(), 2);
    let call = alice.invite("bob");
    let callee = gateways.iter().find(|gateway| !gateway.unread().is_empty()).unwrap();
    call.retransmit();
    call.cancel();
    let vias = [callee.expect("INVITE"), callee.expect("CANCEL")]
        .map(|request| request.top_via().unwrap().branch().to_vec());
    assert_eq!(vias[0], vias[1]);
    let (caller, far) = call.connect(callee);
    caller.exchange("INFO", callee);
    far.exchange("BYE", &alice);
    assert_eq!(net.metric("tandem_transactions"), 0.0);
}
