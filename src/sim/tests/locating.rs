//! RFC 3263: going on to the next address, and remembering those that failed.

use std::time::Duration;

use crate::net::Transport;
use crate::sim::{Host, Network, Outgoing, Phone};

struct Far {
    net: Network,
    alice: Phone,
    primary: Phone,
    backup: Phone,
}

fn far(transport: Transport) -> Far {
    let net = Network::with_server();
    let (alice, primary, backup) =
        (net.phone("alice"), net.stranger().over(transport), net.stranger().over(transport));
    net.publish("far.test", &[&primary, &backup]);
    Far { net, alice, primary, backup }
}

impl Far {
    fn call(&self) -> Outgoing {
        self.alice.request("INVITE", "sip:carol@far.test").authenticated()
    }
}

#[test]
fn a_primary_that_refuses_is_silent_or_answers_503_is_left_and_then_avoided() {
    for (transport, host) in [Transport::Udp, Transport::Tcp]
        .into_iter()
        .flat_map(|over| [Host::Refusing, Host::Silent, Host::Up].map(|host| (over, host)))
    {
        let far = far(transport);
        far.primary.becomes(host);
        let call = far.call();
        match host {
            Host::Up => _ = far.primary.expect("INVITE").reply(100).reply(503),
            Host::Silent => far.net.wait(2.0),
            Host::Refusing => {}
        }
        call.connect(&far.backup);
        far.primary.becomes(Host::Up);
        far.call().connect(&far.backup);
        assert_eq!(far.primary.count("INVITE"), 0, "{transport:?} {host:?}");
        far.net.wait(30.0);
        far.call().connect(&far.primary);
        far.call().connect(&far.primary);
        far.net.expect_nothing_left();
    }
}

#[test]
fn only_one_call_finds_out_that_it_is_still_dead() {
    let far = far(Transport::Udp);
    far.primary.becomes(Host::Silent);
    let first = far.call();
    far.net.wait(2.0);
    first.connect(&far.backup);
    far.net.wait(30.0);
    let _trial = far.call();
    far.call().connect(&far.backup);
}

#[test]
fn a_slow_primary_still_wins_if_it_answers_first_and_is_cancelled_if_not() {
    for primary_first in [true, false] {
        let far = far(Transport::Udp);
        let call = far.call();
        far.net.wait(2.0);
        let mut ringing = [far.primary.expect("INVITE"), far.backup.expect("INVITE")];
        ringing.rotate_left(usize::from(!primary_first));
        ringing.iter().for_each(|ringing| _ = ringing.reply(180));
        assert_eq!(call.statuses(), [180]);
        assert_eq!(ringing.each_ref().map(|ringing| ringing.phone.count("CANCEL")), [0, 1]);
        call.cancel();
        ringing[0].phone.expect("CANCEL");
    }
}

#[test]
fn a_real_answer_is_not_tried_again_and_no_address_gives_500() {
    let far = far(Transport::Udp);
    let call = far.call();
    far.primary.expect("INVITE").reply(500);
    call.expect(500);
    far.backup.expect_nothing();
    far.alice.request("INVITE", "sip:carol@nowhere.test").authenticated().expect(500);
}

#[test]
fn a_dialog_stays_with_the_server_that_answered_and_moves_on_if_that_dies() {
    let far = far(Transport::Udp);
    far.primary.becomes(Host::Refusing);
    let call = far.call();
    let ringing = far.backup.expect("INVITE");
    let answer = String::from_utf8(ringing.response(200, "", b"")).unwrap();
    far.backup.send(
        answer
            .replacen("Record-Route:", "Record-Route: <sip:far.test;lr>\r\nRecord-Route:", 1)
            .as_bytes(),
    );
    let dialog = call.dialog(&call.expect(200));
    far.primary.becomes(Host::Up);
    far.net.wait(31.0);
    dialog.acknowledgement(&call).send();
    far.backup.expect("ACK");
    far.backup.becomes(Host::Refusing);
    dialog.exchange("BYE", &far.primary);
}

#[test]
fn a_slow_lookup_delays_no_other_call() {
    let far = far(Transport::Udp);
    let bob = far.net.register("bob");
    far.net.world().service_delay = Duration::from_secs(3);
    let slow = far.call();
    far.net.stranger().invite("bob").connect(&bob);
    far.net.wait(3.0);
    slow.connect(&far.primary);
}

#[test]
fn a_large_request_goes_by_tcp_and_falls_back() {
    let net = Network::with_server();
    let bob = net.register("bob");
    let large = || net.stranger().calling("bob").body("text/plain", [b'x'; 1300]).send();
    large().connect(&bob);
    net.wait(31.0);
    let by_tcp = bob.clone().over(Transport::Tcp);
    large();
    assert!(by_tcp.expect("INVITE").text("Via").starts_with("SIP/2.0/TCP"));
    bob.expect_nothing();
}

#[test]
fn dns_leads_into_private_networks_only_where_that_is_allowed() {
    for (extra, reached) in [("", false), ("guard.allow_private = ['10.0.0.0/8']", true)] {
        let net = Network::configured(extra);
        let inside = net.stranger().at("10.0.0.5:5060");
        net.publish("evil.test", &[&inside]);
        for uri in ["sip:x@evil.test", "sip:x@10.0.0.5", "sip:x@[::ffff:10.0.0.5]"] {
            let call = net.phone("alice").request("INVITE", uri).authenticated();
            assert_eq!(
                (inside.count("INVITE") == 1, call.statuses() == [403]),
                (reached, !reached),
                "{uri}"
            );
        }
        net.phone("alice").request("INVITE", "sip:x@224.0.1.75").authenticated().expect(403);
    }
}

#[test]
fn sips_goes_over_tls_or_not_at_all() {
    let net = Network::with_server();
    let (alice, plain) = (net.stranger().over(Transport::Tls), net.register("bob"));
    alice.request("INVITE", "sips:bob@example.test").send().expect(480);
    let secure = net.phone("bob").over(Transport::Tls).online();
    let (caller, _) = alice.request("INVITE", "sips:bob@example.test").send().connect(&secure);
    assert!(caller.routes[0].starts_with("<sips:"));
    plain.expect_nothing();
}

#[test]
fn a_response_over_tls_falls_back_on_the_name_in_the_via() {
    use crate::net::{Dial, Flow, Handler, Input, Output};

    let net = Network::with_server();
    let far = net.stranger().over(Transport::Tls);
    let flow = Flow { transport: Transport::Tls, local: far.server, remote: far.address };
    let via = "SIP/2.0/TLS Proxy.Elsewhere.test:5071;branch=z9hG4bK1";
    let request = far.registration().set("Via", via).bytes();
    let (mut world, mut out) = (net.world(), Vec::new());
    let (now, input) = (world.now, Input::Message { flow, bytes: &request, identities: &[] });
    world.nodes[0].workers[0].handle(now, input, &mut out);
    let [Output::Transmit(response)] = &out[..] else { panic!("{out:?}") };
    let (address, name) = ((far.address.ip(), 5071).into(), Some("proxy.elsewhere.test".into()));
    assert_eq!(response.dial, Some(Dial { address, name, is_fallback: true }));
}
