use super::*;

/// Attaches one end of a new connection, and gives the other.
fn attach(rig: &Rig, runtime: &tokio::runtime::Runtime, flow: Flow) -> TcpStream {
    let (listener, address) = tcp_listener();
    let near = runtime.block_on(tokio::net::TcpStream::connect(address)).unwrap();
    rig.network.attach(flow, Box::new(near));
    listener.accept().unwrap().0
}

#[test]
fn a_newer_connection_is_written_to_while_the_older_is_still_read() {
    let (rig, runtime) = (Rig::on(Transport::Udp), tokio::runtime::Runtime::new().unwrap());
    let flow = Flow::to_peer("b".parse().unwrap());
    let mut older = attach(&rig, &runtime, flow);
    assert_eq!(exchange(&rig, &mut older), flow);

    let mut newer = attach(&rig, &runtime, flow);
    older.write_all(OPTIONS).unwrap();
    assert_eq!(rig.expect(OPTIONS), flow);
    reads(&mut newer, OK);
    drop(older);
    rig.wait_for(r#"tandem_connections_closed_total{reason="remote"}"#, 1.0);

    rig.order(0, (0..200).map(|number| send(flow, &large(number, 60_000))));
    (0..200).for_each(|number| reads(&mut newer, &large(number, 60_000)));
    exchange(&rig, &mut newer);

    rig.network.detach(flow);
    assert_eq!(rig.next(), Seen::Closed(flow));
    ends(&mut newer);
    rig.order(1, [Output::Transmit(tracked(flow, INVITE, 1))]);
    assert_eq!(rig.next(), Seen::Undelivered(ticket(1)));
}
