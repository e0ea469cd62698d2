use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

#[test]
fn a_wildcard_answers_from_the_address_that_was_asked() {
    for (any, asked, own) in [("0.0.0.0", "127.0.0.7", "127.0.0.1"), ("::", "::1", "::1")] {
        let rig = Rig::new(settings(any, &[Transport::Udp]));
        let local = SocketAddr::new(asked.parse().unwrap(), rig.address.port());
        let (phone, remote) = udp_socket(own);
        phone.send_to(OPTIONS, local).unwrap();
        assert_eq!(rig.expect(OPTIONS), Flow { transport: Transport::Udp, local, remote });
        assert_eq!(receive(&phone), (OK.to_vec(), local));
    }
}

#[test]
fn every_worker_takes_a_share_of_udp_and_of_tcp() {
    let (udp, tcp) = (Rig::on(Transport::Udp), Rig::on(Transport::Tcp));
    let mut streams = Vec::new();
    for _ in 0..40 {
        udp_socket("127.0.0.1").0.send_to(INVITE, udp.address).unwrap();
        streams.push(tcp.connect());
        streams.last().unwrap().write_all(INVITE).unwrap();
    }
    for rig in [&udp, &tcp] {
        let worker = |_| match rig.next() {
            Seen::Message { worker, .. } => worker,
            other => panic!("{other:?}"),
        };
        assert_eq!((0..40).map(worker).collect::<HashSet<_>>().len(), 2);
    }
}

#[test]
fn one_worker_reads_a_light_load_and_each_source_keeps_its_order_as_sockets_move() {
    static CPU_SECONDS: AtomicU64 = AtomicU64::new(0);
    let cpu_time = || Duration::from_secs(CPU_SECONDS.load(Ordering::Relaxed));
    let rig = Rig::spending(settings("127.0.0.1", &[Transport::Udp]), cpu_time);
    let phones: Vec<_> = (0..40).map(|_| udp_socket("127.0.0.1").0).collect();
    let (mut sent, mut next) = (0, HashMap::new());
    // Three messages from each phone. Says which workers read them.
    let mut round = || {
        std::thread::sleep(Duration::from_millis(10));
        for (number, phone) in (sent..sent + 3).flat_map(|n| phones.iter().map(move |p| (n, p))) {
            phone.send_to(&large(number, 0), rig.address).unwrap();
        }
        sent += 3;
        let reader = |_| {
            let Seen::Message { flow, bytes, worker, .. } = rig.next() else { panic!() };
            let number = next.entry(flow.remote).and_modify(|number| *number += 1).or_insert(0);
            assert_eq!(bytes, large(*number, 0));
            worker
        };
        (0..3 * phones.len()).map(reader).collect::<HashSet<_>>()
    };
    for _ in 0..2 {
        assert!((0..1000).any(|_| round() == [0].into()));
        // Whichever socket the kernel tells, its reader hears of it.
        rig.order(1, [send(rig.flow_to(closed_port()), INVITE)]);
        assert_eq!(rig.next(), Seen::Bounced(INVITE.to_vec()));
        let is_shared = |_| {
            CPU_SECONDS.fetch_add(1, Ordering::Relaxed);
            round().len() == 2
        };
        assert!((0..1000).any(is_shared));
    }
}

#[test]
fn a_second_server_cannot_share_a_port_until_the_first_stops() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let rig = Rig::new(settings("127.0.0.98", &[transport]));
        let mut again = rig.settings.clone();
        again.sip.listen[0].address = rig.address;
        let error = Network::bind(&again, &Registry::default()).err().unwrap().to_string();
        assert!(error.contains(&format!("{}: the port is in use; stop", rig.address)), "{error}");
        rig.network.stop();
        assert!(Network::bind(&again, &Registry::default()).is_ok());
    }
}

#[test]
fn datagrams_of_any_size_keep_their_order_both_ways() {
    let (rig, (phone, remote)) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1"));
    let messages: Vec<_> = (0..70).map(|n| large(n, if n == 5 { 65_000 } else { n })).collect();
    for message in &messages {
        phone.send_to(message, rig.address).unwrap();
    }
    messages.iter().for_each(|message| assert_eq!(rig.expect(message).remote, remote));
    rig.order(1, messages.iter().map(|message| send(rig.flow_to(remote), message)));
    messages.iter().for_each(|message| assert_eq!(&receive(&phone).0, message));
}

#[test]
fn a_bounce_is_reported_and_costs_no_other_datagram() {
    let (rig, (phone, remote)) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1"));
    let (dead, live) = (rig.flow_to(closed_port()), rig.flow_to(remote));
    let pair = |n| [tracked(dead, INVITE, 1), tracked(live, &large(n, 0), 2)].map(Output::Transmit);
    rig.order(0, (0..40).flat_map(pair));
    for number in 0..40 {
        assert_eq!(receive(&phone).0, large(number, 0));
        assert_eq!(rig.next(), Seen::Bounced(INVITE.to_vec()));
    }
    phone.send_to(OPTIONS, rig.address).unwrap();
    rig.expect(OPTIONS);
}

#[test]
fn ipv6_bounces_too() {
    let rig = Rig::new(settings("::1", &[Transport::Udp]));
    rig.order(0, [send(rig.flow_to("[::1]:9".parse().unwrap()), INVITE)]);
    assert_eq!(rig.next(), Seen::Bounced(INVITE.to_vec()));
}

#[test]
fn a_datagram_that_cannot_leave_is_undelivered_and_the_next_still_goes() {
    let (rig, (phone, remote)) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1"));
    let flow = rig.flow_to(remote);
    let no_listener = Flow { local: closed_port(), ..flow };
    let all =
        [tracked(no_listener, OK, 1), tracked(flow, &large(0, 66_000), 2), tracked(flow, OK, 3)];
    rig.order(0, all.map(Output::Transmit));
    assert_eq!([rig.next(), rig.next()], [1, 2].map(|n| Seen::Undelivered(ticket(n))));
    assert_eq!(receive(&phone).0, OK);
}

#[test]
fn keep_alives_never_reach_the_handler_and_stun_is_answered() {
    let (rig, (phone, remote)) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1"));
    let binding = b"\x00\x01\x00\x00\x21\x12\xa4\x42transaction!";
    let indication = b"\x00\x11\x00\x00\x21\x12\xa4\x42transaction?";
    for datagram in [&b""[..], b"\r\n\r\n", b"\0\0\0\0", indication, binding, INVITE] {
        phone.send_to(datagram, rig.address).unwrap();
    }
    rig.expect(INVITE);
    let head = b"\x01\x01\x00\x0c\x21\x12\xa4\x42transaction!\x00\x20\x00\x08\x00\x01";
    let port = (remote.port() ^ 0x2112).to_be_bytes();
    assert_eq!(receive(&phone).0, [&head[..], &port, b"\x5e\x12\xa4\x43"].concat());
}

#[test]
fn stun_maps_ipv6_and_returns_a_fingerprint_for_one() {
    let request = b"\x00\x01\x00\x08\x21\x12\xa4\x42transaction!\x80\x28\x00\x04....";
    let answer = |request| super::super::stun::answer(request, "[::1]:0".parse().unwrap());
    let response = answer(request).unwrap();
    assert_eq!(response[2..4], [0, 32]);
    assert_eq!(&response[24..48], b"\x00\x02\x21\x12\x21\x12\xa4\x42transaction \x80\x28\x00\x04");
    assert_eq!(response[48..], (crc32fast::hash(&response[..44]) ^ 0x5354_554e).to_be_bytes());
    assert_eq!(answer(&request[..24]), None);
}

#[test]
fn a_worker_outlives_a_panic_and_still_runs_timers_and_commits() {
    let (rig, (phone, _)) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1"));
    phone.send_to(b"panic", rig.address).unwrap();
    for _ in 0..2 {
        phone.send_to(b"timer", rig.address).unwrap();
        rig.expect(b"timer");
        assert_eq!(rig.next(), Seen::Timeout);
    }
    assert_eq!(rig.registry.value("tandem_worker_panics_total"), 1.0);
    rig.order(0, [Output::Commit(ticket(7))]);
    assert_eq!(rig.next(), Seen::Commit(ticket(7)));
}

#[test]
fn the_source_address_is_the_kernels_choice() {
    for (remote, local) in [("127.0.0.9", "127.0.0.1"), ("::1", "::1"), ("127.0.0.9", "127.0.0.1")]
    {
        assert_eq!(super::super::source_address(remote.parse().unwrap()), local.parse().ok());
    }
}
