//! Each machine, alone, on a virtual clock.

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Client, Identity, Server, Wheel};
use crate::sip::{Message, Method, Reply, Status};
use crate::time::Instant;

const START: Instant = Instant(0);

fn request(method: &str, via: &str, rest: &str) -> Message {
    let text = format!(
        "{method} sip:bob@b.test SIP/2.0\r\nVia: SIP/2.0/UDP {via}\r\nFrom: <sip:a@a.test>;tag=1\r\n\
         To: <sip:bob@b.test>{rest}\r\nCall-ID: c\r\nCSeq: 7 {method}\r\n\r\n"
    );
    Message::parse(text.as_bytes()).unwrap()
}

fn response(status: u16) -> Bytes {
    Reply::new(status).to(&request("INVITE", "a.test;branch=z9hG4bK1", ""), b"ours").into()
}

fn client(method: Method, reliable: bool) -> Client {
    Client::new(
        START,
        method,
        request(method.name(), "a.test;branch=z9hG4bK1", "").into_bytes().into(),
        reliable,
    )
}

/// Whether the response is passed on, and whether something is sent.
fn receive(client: &mut Client, at: u64, status: u16, reliable: bool) -> (bool, bool) {
    let step = client.handle_response(
        Instant(at),
        Status(status),
        &Message::parse(&response(status)).unwrap(),
        reliable,
    );
    (step.pass, step.send.is_some())
}

/// When it retransmits, when it ends, and whether it ends in a timeout.
fn run_client(mut client: Client) -> (Vec<u64>, u64, bool) {
    let (mut sent, mut end, mut timed_out) = (Vec::new(), 0, false);
    while let Some(due) = client.deadline() {
        let step = client.handle_timeout(due);
        sent.extend(step.send.map(|_| due.0));
        (end, timed_out) = (due.0, step.timed_out);
    }
    (sent, end, timed_out)
}

fn run_server(mut server: Server) -> (Vec<u64>, u64) {
    let (mut sent, mut end) = (Vec::new(), 0);
    while let Some(due) = server.deadline() {
        sent.extend(server.handle_timeout(due).map(|_| due.0));
        end = due.0;
    }
    (sent, end)
}

fn answered(method: Method, status: u16, reliable: bool) -> Server {
    let mut server = Server::new(START, method);
    assert!(server.respond(START, Status(status), &response(status), reliable));
    server
}

#[test]
fn timers_a_b_e_and_f() {
    assert_eq!(
        run_client(client(Method::Invite, false)),
        (vec![500, 1500, 3500, 7500, 15_500, 31_500], 32_000, true)
    );
    let capped = [500, 1500].into_iter().chain((3500..32_000).step_by(4000)).collect();
    assert_eq!(run_client(client(Method::Bye, false)), (capped, 32_000, true));
    for method in [Method::Invite, Method::Bye] {
        assert_eq!(run_client(client(method, true)), (vec![], 32_000, true));
    }
}

#[test]
fn a_provisional_response_stops_timer_a_and_slows_timer_e() {
    let (mut invite, mut bye) = (client(Method::Invite, false), client(Method::Bye, false));
    assert_eq!(
        [receive(&mut invite, 0, 100, false), receive(&mut bye, 0, 100, false)],
        [(true, false); 2]
    );
    assert_eq!(invite.deadline(), None);
    assert_eq!(run_client(bye).0, (500..32_000).step_by(4000).collect::<Vec<_>>());
}

#[test]
fn timers_d_k_and_m() {
    let cases = [
        (Method::Invite, 486, 32_100, 100),
        (Method::Invite, 200, 32_100, 32_100),
        (Method::Bye, 200, 5100, 100),
    ];
    for (method, status, over_udp, over_tcp) in cases {
        for (reliable, end) in [(false, over_udp), (true, over_tcp)] {
            let mut client = client(method, reliable);
            receive(&mut client, 100, status, reliable);
            assert_eq!(run_client(client), (vec![], end, false), "{method:?} {status}");
        }
    }
}

#[test]
fn what_a_client_does_with_responses_after_the_final_one() {
    let after = |method, first, next: [u16; 3]| {
        let mut client = client(method, false);
        receive(&mut client, 0, first, false);
        next.map(|status| receive(&mut client, 0, status, false))
    };
    assert_eq!(
        after(Method::Invite, 486, [486, 180, 200]),
        [(false, true), (false, false), (false, false)]
    );
    assert_eq!(
        after(Method::Invite, 200, [200, 180, 486]),
        [(true, false), (false, false), (false, false)]
    );
    assert_eq!(after(Method::Bye, 200, [200, 100, 500]), [(false, false); 3]);
}

#[test]
fn a_cancel_waits_for_a_provisional_response_and_is_made_once() {
    let mut invite = client(Method::Invite, false);
    assert_eq!(invite.cancel(START, b""), None);
    receive(&mut invite, 0, 180, false);
    assert!(
        invite
            .cancel(Instant(1000), b"")
            .unwrap()
            .starts_with(b"CANCEL sip:bob@b.test SIP/2.0\r\n")
    );
    assert_eq!(invite.cancel(Instant(2000), b""), None);
    assert_eq!(run_client(invite), (vec![], 33_000, true));
}

#[test]
fn a_transport_error_ends_only_an_unanswered_client() {
    let (mut silent, mut ringing) = (client(Method::Invite, true), client(Method::Invite, true));
    receive(&mut ringing, 0, 180, true);
    assert_eq!([silent.handle_transport_error(), ringing.handle_transport_error()], [true, false]);
    assert_eq!([silent.is_pending(), ringing.is_pending()], [false, true]);
}

#[test]
fn timers_g_h_j_and_l() {
    let capped = [500, 1500].into_iter().chain((3500..32_000).step_by(4000)).collect();
    assert_eq!(run_server(answered(Method::Invite, 486, false)), (capped, 32_000));
    assert_eq!(run_server(answered(Method::Invite, 486, true)), (vec![], 32_000));
    assert_eq!(run_server(answered(Method::Invite, 200, true)), (vec![], 32_000));
    assert_eq!(run_server(answered(Method::Bye, 200, false)), (vec![], 32_000));
    assert_eq!(run_server(answered(Method::Bye, 200, true)), (vec![], 0));
}

#[test]
fn an_ack_confirms_a_failure_until_timer_i_and_passes_after_a_2xx() {
    let mut failed = answered(Method::Invite, 486, false);
    assert!(!failed.handle_ack(START, Some(b"another"), false), "RFC 2543: the To tag must match");
    assert!(
        failed.handle_ack(Instant(100), Some(b"ours"), false)
            && failed.handle_ack(Instant(200), None, false)
    );
    assert_eq!(failed.handle_retransmission(), None);
    assert_eq!(run_server(failed), (vec![], 5100));
    assert!(!answered(Method::Invite, 200, false).handle_ack(START, None, false));
}

#[test]
fn after_its_final_response_a_server_sends_only_an_invites_2xx() {
    for (method, first, passes) in
        [(Method::Invite, 200, true), (Method::Invite, 486, true), (Method::Bye, 200, false)]
    {
        let mut server = answered(method, first, false);
        let sent = [180, 500, 200]
            .map(|status| server.respond(START, Status(status), &response(status), false));
        assert_eq!(sent, [false, false, passes]);
    }
}

#[test]
fn requests_match_as_section_17_2_3_says() {
    let key = |method, via, rest| {
        let request = request(method, via, rest);
        Identity::of(&request, &request.top_via().unwrap(), 7).public_key()
    };
    let (new, old) = ("a.test;branch=z9hG4bK1", "a.test;branch=z9hG4bK");
    for via in [new, old, "a.test"] {
        assert_eq!(
            [key("CANCEL", via, ""), key("ACK", via, ";tag=2")],
            [key("INVITE", via, ""); 2]
        );
        assert_ne!(key("BYE", via, ""), key("INVITE", via, ""));
    }
    for other in ["a.test;branch=z9hG4bK2", "b.test;branch=z9hG4bK1", "a.test:5062;branch=z9hG4bK1"]
    {
        assert_ne!(key("BYE", new, ""), key("BYE", other, ""));
    }
    assert_eq!(key("BYE", new, ";tag=2"), key("BYE", "a.test;rport;branch=z9hG4bK1", ";tag=3"));
    assert_ne!(key("BYE", old, ";tag=2"), key("BYE", old, ";tag=3"));
}

proptest! {
    #![proptest_config(Config { cases: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_wheel_fires_each_timer_once_and_within_a_tick(steps in prop::collection::vec((0..200_000u64, 0..50_000u64), 1..40)) {
        let (mut wheel, mut now, mut waiting) = (Wheel::default(), 0, std::collections::BTreeMap::new());
        for (key, (delay, pause)) in (0..).zip(steps.into_iter().chain([(0, 300_000)])) {
            wheel.insert(Instant(now + delay), key);
            waiting.insert(key, now + delay);
            now += pause;
            while let Some(at) = wheel.next_timeout().filter(|at| at.0 <= now) {
                for key in wheel.take_due(at).unwrap() {
                    let due = waiting.remove(&key).unwrap();
                    prop_assert!((due..due + 10).contains(&at.0));
                }
            }
        }
        prop_assert!(waiting.is_empty() && wheel.next_timeout().is_none());
    }
}
