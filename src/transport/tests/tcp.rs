use std::net::Shutdown;

use super::*;

const QUEUED: &str = "tandem_connection_queued_bytes";
const OPEN: &str = r#"tandem_connections{transport="tcp"}"#;

#[test]
fn messages_and_pings_are_found_however_the_bytes_are_cut() {
    let rig = Rig::on(Transport::Tcp);
    let big = large(0, 60_000);
    let bytes = [INVITE, b"\r\n\r\n", &big, b"\n", OPTIONS].concat();
    for size in [7, 1000, bytes.len()] {
        let mut phone = rig.connect();
        bytes.chunks(size).for_each(|chunk| phone.write_all(chunk).unwrap());
        let flow = rig.flow_to(phone.local_addr().unwrap());
        assert_eq!([INVITE, &big, OPTIONS].map(|message| rig.expect(message)), [flow; 3]);
        reads(&mut phone, &[b"\r\n", OK].concat());
        drop(phone);
        assert_eq!(rig.next(), Seen::Closed(flow));
    }
}

#[test]
fn any_worker_writes_to_a_connection() {
    let rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    let flow = exchange(&rig, &mut phone);
    for worker in [0, 1] {
        rig.order(worker, (0..100).map(|number| send(flow, &large(number, 5000))));
        (0..100).for_each(|number| reads(&mut phone, &large(number, 5000)));
    }
}

#[test]
fn a_reader_that_stalls_fills_a_bounded_queue_and_loses_only_whole_messages() {
    let rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    let flow = exchange(&rig, &mut phone);
    let mut taken = 0;
    loop {
        let message = Output::Transmit(tracked(flow, &large(taken, 60_000), 1));
        rig.order(taken % 2, [message, Output::Commit(ticket(2))]);
        assert_eq!(rig.next(), Seen::Commit(ticket(2)));
        if rig.registry.value(r#"tandem_messages_unsent_total{reason="queue_full"}"#) > 0.0 {
            break;
        }
        taken += 1;
    }
    assert_eq!(rig.next(), Seen::Undelivered(ticket(1)));
    assert!(rig.registry.value(QUEUED) <= f64::from(1 << 20));
    (0..taken).for_each(|number| reads(&mut phone, &large(number, 60_000)));
    exchange(&rig, &mut phone);
    rig.wait_for(QUEUED, 0.0);
}

#[test]
fn pongs_that_are_never_read_count_for_the_memory_they_take() {
    use tokio::io::AsyncWriteExt;

    let (rig, runtime) = (Rig::on(Transport::Tcp), tokio::runtime::Runtime::new().unwrap());
    // A socket's buffers would first swallow millions of pongs.
    let (near, mut pinger) = tokio::io::duplex(1024);
    rig.network.attach(rig.flow_to(closed_port()), Box::new(near));
    let pings = [&b"\r\n\r\n".repeat(20_000), INVITE].concat();
    runtime.block_on(pinger.write_all(&pings)).unwrap();
    rig.expect(INVITE);
    let queued = rig.registry.value(QUEUED);
    assert!((1e6..=f64::from(1 << 20)).contains(&queued), "{queued}");
    drop(pinger);
    rig.wait_for(QUEUED, 0.0);
}

#[test]
fn a_stream_that_cannot_be_framed_gets_its_answer_and_a_clean_close() {
    let rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    let head = b"OPTIONS sip:a SIP/2.0\r\nl: 999999\r\n\r\n";
    phone.write_all(&[&head[..], &[b'x'; 300_000]].concat()).unwrap();
    let flow = rig.expect(head);
    assert_eq!(rig.next(), Seen::Closed(flow));
    reads(&mut phone, OK);
    ends(&mut phone);
    drop(phone);
    rig.wait_for(r#"tandem_connections_closed_total{reason="malformed"}"#, 1.0);
}

#[test]
fn a_half_closed_connection_takes_the_responses_it_is_owed_and_no_request() {
    let rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    phone.write_all(INVITE).unwrap();
    phone.shutdown(Shutdown::Write).unwrap();
    let flow = rig.expect(INVITE);
    assert_eq!(rig.next(), Seen::Closed(flow));
    let ringing = b"SIP/2.0 180 Ringing\r\nl: 0\r\n\r\n";
    rig.order(0, [Output::Transmit(tracked(flow, INVITE, 1)), send(flow, ringing)]);
    assert_eq!(rig.next(), Seen::Undelivered(ticket(1)));
    reads(&mut phone, ringing);
    rig.order(1, [send(flow, OK)]);
    reads(&mut phone, OK);
    ends(&mut phone);
}

#[test]
fn a_response_for_a_connection_that_has_gone_opens_another() {
    let (rig, (listener, address)) = (Rig::on(Transport::Tcp), tcp_listener());
    rig.connect().write_all(INVITE).unwrap();
    let flow = rig.expect(INVITE);
    assert_eq!(rig.next(), Seen::Closed(flow));
    let dial = Some(Dial { address, name: None, is_fallback: true });
    rig.order(0, [Output::Transmit(Transmit { dial, ..tracked(flow, OK, 1) })]);
    reads(&mut listener.accept().unwrap().0, OK);
}

#[test]
fn one_connection_is_dialled_and_used_both_ways_until_it_ends() {
    let rig = Rig::new(settings("127.0.0.5", &[Transport::Tcp]));
    let (listener, address) = tcp_listener();
    for _ in 0..2 {
        rig.order(0, [rig.dial(address, None, INVITE, 1)]);
        rig.order(1, [rig.dial(address, Some("any.test"), INVITE, 2)]);
        let (mut far, from) = listener.accept().unwrap();
        assert_eq!(from.ip(), rig.address.ip());
        reads(&mut far, &INVITE.repeat(2));
        assert_eq!(exchange(&rig, &mut far), rig.flow_to(address));
        drop(far);
        assert_eq!(rig.next(), Seen::Closed(rig.flow_to(address)));
        rig.wait_for(OPEN, 0.0);
    }
}

#[test]
fn a_refused_or_missing_connection_is_undelivered() {
    let (rig, nobody) = (Rig::on(Transport::Tcp), closed_port());
    rig.order(0, [Output::Transmit(tracked(rig.flow_to(nobody), OK, 1))]);
    rig.order(0, [2, 3].map(|number| rig.dial(nobody, None, INVITE, number)));
    (1..=3).for_each(|number| assert_eq!(rig.next(), Seen::Undelivered(ticket(number))));
    rig.wait_for(OPEN, 0.0);
    rig.wait_for(QUEUED, 0.0);
}

#[test]
fn a_stop_writes_what_is_queued_and_reports_no_close() {
    let rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    let flow = exchange(&rig, &mut phone);
    rig.order(0, [send(flow, INVITE), Output::Commit(ticket(1))]);
    assert_eq!(rig.next(), Seen::Commit(ticket(1)));
    rig.network.stop();
    reads(&mut phone, INVITE);
    ends(&mut phone);
    assert!(rig.seen.try_recv().is_err());
}
