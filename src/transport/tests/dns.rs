use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{Name, RData, Record};

use super::*;
use crate::net::Lookup;

const ZONE: &str = "
    naptr.test. NAPTR 20 SIP+D2U udp.naptr.test.
    naptr.test. NAPTR 10 SIP+D2T tcp.naptr.test.
    naptr.test. NAPTR 5 SIPS+D2T tls.naptr.test.
    naptr.test. NAPTR 1 SIP+D2S sctp.naptr.test.
    udp.naptr.test. SRV 0 5001 one.test.
    tcp.naptr.test. SRV 0 5002 one.test.
    tls.naptr.test. SRV 0 5003 one.test.
    _sip._udp.naptr.test. SRV 0 5004 one.test.
    _sip._udp.srv.test. SRV 20 5005 two.test.
    _sip._udp.srv.test. SRV 10 5006 one.test.
    _sip._tcp.srv.test. SRV 10 5007 one.test.
    srv.test. A 192.0.2.3
    _sip._udp.none.test. SRV 0 0 .
    none.test. A 192.0.2.4
    _sip._udp.lame.test. SRV 10 5008 one.test.
    _sip._udp.lame.test. SRV 20 5009 silent.test.
    _sip._udp.silent.test. SRV 0 5010 one.test.
    one.test. A 192.0.2.1
    one.test. AAAA 2001:db8::1
    two.test. A 192.0.2.2";

fn record(line: &str) -> Option<Record> {
    let name = |text: &str| Name::from_ascii(text).unwrap();
    let words: Vec<_> = line.split_whitespace().collect();
    let data = match words[..] {
        [_, "NAPTR", order, service, next] => {
            let (flags, service) = (b"S"[..].into(), service.as_bytes().into());
            RData::NAPTR(NAPTR::new(order.parse().ok()?, 0, flags, service, [].into(), name(next)))
        }
        [_, "SRV", priority, port, target] => {
            RData::SRV(SRV::new(priority.parse().ok()?, 1, port.parse().ok()?, name(target)))
        }
        [_, _, address] => address.parse::<std::net::IpAddr>().ok()?.into(),
        _ => return None,
    };
    Some(Record::from_rdata(name(words[0]), 60, data))
}

/// Serves the zone, but ignores names that start with `silent`. Also gives each name asked for.
fn resolving(mut settings: Settings) -> (Rig, mpsc::Receiver<String>) {
    let ((socket, address), (report, asked)) = (udp_socket("127.0.0.1"), mpsc::channel());
    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            let mut message = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            let answers = ZONE.lines().filter_map(record);
            message.add_answers(
                answers
                    .filter(|r| r.name == *query.name() && r.record_type() == query.query_type()),
            );
            let _ = report.send(query.name().to_string());
            if !query.name().to_string().starts_with("silent") {
                socket.send_to(&message.to_vec().unwrap(), from).unwrap();
            }
        }
    });
    settings.dns.servers = vec![address];
    (Rig::new(settings), asked)
}

fn udp_and_tcp() -> Settings {
    settings("127.0.0.1", &[Transport::Udp, Transport::Tcp])
}

fn name(host: &str) -> Lookup {
    Lookup { host: host.into(), port: None, transport: None, secure: false, affinity: 0 }
}

fn locate(rig: &Rig, lookup: Lookup) -> String {
    rig.order(0, [Output::Resolve(ticket(0), lookup)]);
    let Seen::Resolved(Ticket { context: 0, .. }, found) = rig.next() else { panic!("no answer") };
    let found = found.iter().map(|to| format!("{} {}", to.transport.name(), to.address));
    found.collect::<Vec<_>>().join(", ")
}

#[test]
fn the_search_follows_rfc_3263() {
    let (rig, _) = resolving(udp_and_tcp());
    let over = |transport, host| Lookup { transport: Some(transport), ..name(host) };
    let cases = [
        (name("naptr.test"), "tcp 192.0.2.1:5002, udp 192.0.2.1:5001"),
        (over(Transport::Udp, "naptr.test"), "udp 192.0.2.1:5004"),
        (name("srv.test"), "udp 192.0.2.1:5006, udp 192.0.2.2:5005, tcp 192.0.2.1:5007"),
        (Lookup { port: Some(7), ..name("srv.test") }, "udp 192.0.2.3:7"),
        (name("one.test"), "udp 192.0.2.1:5060"),
        (over(Transport::Tcp, "one.test"), "tcp 192.0.2.1:5060"),
        (over(Transport::Ws, "one.test"), ""),
        (Lookup { secure: true, ..name("naptr.test") }, ""),
        (name("none.test"), ""),
        (name("missing.test"), ""),
        (name("not..a.name"), ""),
    ];
    for (lookup, expected) in cases {
        assert_eq!(locate(&rig, lookup.clone()), expected, "{lookup:?}");
    }
}

#[test]
fn only_families_that_we_listen_on_are_given() {
    let (rig, _) = resolving(settings("::1", &[Transport::Tcp]));
    assert_eq!(locate(&rig, name("srv.test")), "tcp [2001:db8::1]:5007");
}

#[test]
fn answers_and_their_absence_are_cached() {
    let (rig, asked) = resolving(udp_and_tcp());
    let first = locate(&rig, name("srv.test"));
    assert!(asked.try_iter().count() >= 5);
    assert_eq!(locate(&rig, name("srv.test")), first);
    assert_eq!(asked.try_iter().collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_silent_name_holds_up_nothing_but_later_questions_about_it() {
    let mut settings = udp_and_tcp();
    settings.dns.timeout_ms = 3000;
    let (rig, _) = resolving(settings);
    let quick = Lookup { transport: Some(Transport::Udp), ..name("silent.test") };
    let slow = Lookup { port: Some(1), ..name("silent.test") };
    rig.order(0, [Output::Resolve(ticket(1), slow), Output::Resolve(ticket(2), quick)]);
    assert_eq!(locate(&rig, name("lame.test")), "udp 192.0.2.1:5008");
    assert_eq!(rig.next(), Seen::Resolved(ticket(1), Vec::new()));
    assert!(matches!(rig.next(), Seen::Resolved(of, found) if of == ticket(2) && found.len() == 1));
    assert_eq!(rig.registry.value(r#"tandem_dns_lookups_total{result="failed"}"#), 1.0);
}

#[test]
fn a_flood_of_silent_names_is_bounded_and_known_names_still_resolve() {
    let mut settings = udp_and_tcp();
    settings.dns.timeout_ms = 60_000;
    let (rig, _) = resolving(settings);
    let known = locate(&rig, name("srv.test"));
    rig.wait_for("tandem_dns_lookups_pending", 0.0);
    rig.order(0, (1..=257).map(|n| Output::Resolve(ticket(n), name(&format!("silent{n}.test")))));
    assert_eq!(rig.next(), Seen::Resolved(ticket(257), Vec::new()));
    assert_eq!(locate(&rig, name("srv.test")), known);
    assert_eq!(rig.registry.value("tandem_dns_lookups_pending"), 256.0);
}
