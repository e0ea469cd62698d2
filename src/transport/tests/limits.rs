use super::*;

fn limited(transport: Transport, change: impl FnOnce(&mut Settings)) -> Rig {
    let mut settings = settings("127.0.0.1", &[transport]);
    settings.guard.exempt = vec!["127.0.0.4".to_owned()].try_into().unwrap();
    change(&mut settings);
    Rig::new(settings)
}

fn connect_from(host: [u8; 4], rig: &Rig) -> TcpStream {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((host, 0)).into()).unwrap();
    socket.connect(&rig.address.into()).unwrap();
    patient(socket.into())
}

#[test]
fn connections_are_limited_for_each_source_and_in_all() {
    let rig = limited(Transport::Tcp, |settings| {
        (settings.limits.connections, settings.limits.connections_per_source) = (4, 1);
    });
    let admitted = |last| {
        let mut stream = connect_from([127, 0, 0, last], &rig);
        exchange(&rig, &mut stream);
        stream
    };
    let refused = |last, limit| {
        ends(&mut connect_from([127, 0, 0, last], &rig));
        rig.wait_for(&format!("tandem_connections_refused_total{{limit=\"{limit}\"}}"), 1.0);
    };
    let first = admitted(2);
    refused(2, "connections_per_source");
    let _others = [admitted(3), admitted(4), admitted(4)];
    refused(5, "connections");

    let (listener, address) = tcp_listener();
    rig.order(0, [rig.dial(address, None, INVITE, 1)]);
    let mut trunk = listener.accept().unwrap().0;
    reads(&mut trunk, INVITE);

    drop(first);
    assert!(matches!(rig.next(), Seen::Closed(_)));
    rig.wait_for(r#"tandem_connections{transport="tcp"}"#, 4.0);
    admitted(2);
}

#[test]
fn a_message_must_be_finished_in_time_but_a_quiet_connection_stays() {
    let rig = limited(Transport::Tcp, |settings| settings.limits.message_timeout = 1);
    let (mut quiet, mut slow) = (rig.connect(), rig.connect());
    exchange(&rig, &mut quiet);
    slow.write_all(&OPTIONS[..9]).unwrap();
    ends(&mut slow);
    assert_eq!(rig.next(), Seen::Closed(rig.flow_to(slow.local_addr().unwrap())));
    exchange(&rig, &mut quiet);
}

#[test]
fn a_handshake_must_be_finished_in_time() {
    let rig = limited(Transport::Ws, |settings| settings.limits.message_timeout = 1);
    ends(&mut rig.connect());
    rig.wait_for(r#"tandem_connections_closed_total{reason="handshake"}"#, 1.0);
    assert!(rig.seen.try_recv().is_err());
}

#[test]
fn an_idle_connection_is_closed() {
    let rig = limited(Transport::Tcp, |settings| {
        (settings.limits.idle_timeout, settings.registrar.max_expires) = (1, 1);
    });
    ends(&mut rig.connect());
    rig.wait_for(r#"tandem_connections_closed_total{reason="idle"}"#, 1.0);
}

#[test]
fn a_reload_lowers_the_size_limit_under_a_message_in_progress() {
    let mut rig = Rig::on(Transport::Tcp);
    let mut phone = rig.connect();
    phone.write_all(&[OPTIONS, &[b'x'; 3000]].concat()).unwrap();
    rig.expect(OPTIONS);
    rig.settings.limits.message_bytes = 2000;
    rig.network.reload(&rig.settings).unwrap();
    phone.write_all(b"x").unwrap();
    rig.expect(&[b'x'; 2001]);
}

/// A busy machine can only lengthen the waits that this asks for.
#[test]
fn the_handler_is_told_of_a_backlog_and_of_its_end() {
    let message = [SLOW, b"l: 500\r\n\r\n", &[b'x'; 500]].concat();
    let check = |rig: &Rig, send: &mut dyn FnMut()| {
        let lag = |_| match rig.next() {
            Seen::Lag(lag) => lag,
            other => panic!("{other:?}"),
        };
        let mut worst_of = |count| {
            (0..count).for_each(|_| send());
            (0..count).map(lag).max().unwrap()
        };
        assert!((0..20).any(|_| worst_of(250) >= Duration::from_millis(50)));
        assert!((0..20).any(|_| worst_of(1).is_zero()));
    };
    let (udp, phone) = (Rig::on(Transport::Udp), udp_socket("127.0.0.1").0);
    check(&udp, &mut || assert!(phone.send_to(&message, udp.address).is_ok()));
    let tcp = Rig::on(Transport::Tcp);
    let mut phone = tcp.connect();
    check(&tcp, &mut || phone.write_all(&message).unwrap());
}
