use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::*;
use crate::config::{CertificateFiles, ClientCertificates};
use crate::transport::check;

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: tempfile::TempDir,
}

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self { issuer, folder: tempfile::tempdir().unwrap() }
    }

    fn save(&self, pem: String) -> PathBuf {
        let path = self.folder.path().join(format!("{:x}.pem", rand::random::<u64>()));
        std::fs::write(&path, pem).unwrap();
        path
    }

    /// For host names, addresses and URIs, with the common name `common.test`.
    fn issue(&self, names: &[&str]) -> CertificateFiles {
        let (uris, hosts): (Vec<_>, Vec<_>) =
            names.iter().map(ToString::to_string).partition(|name| name.starts_with("sip"));
        let mut params = CertificateParams::new(hosts).unwrap();
        let uris = uris.into_iter().map(|uri| SanType::URI(uri.try_into().unwrap()));
        params.subject_alt_names.extend(uris);
        params.distinguished_name.push(DnType::CommonName, "common.test");
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap().pem();
        CertificateFiles {
            certificate: self.save(certificate),
            key: self.save(key.serialize_pem()),
        }
    }

    fn settings(&self, transport: Transport, certificates: &[&[&str]]) -> Settings {
        let mut settings = settings("127.0.0.1", &[transport]);
        settings.tls.ca = Some(self.save(self.issuer.pem()));
        settings.tls.certificates = certificates.iter().map(|names| self.issue(names)).collect();
        settings
    }

    fn server(&self, names: &[&str]) -> Rig {
        Rig::new(self.settings(Transport::Tls, &[names]))
    }

    fn phone(&self, rig: &Rig, name: &'static str) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::clone(self.issuer.der())).unwrap();
        let config = ClientConfig::builder_with_provider(crate::transport::tls::provider());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(roots).with_no_client_auth();
        let session = ClientConnection::new(config.into(), name.try_into().unwrap()).unwrap();
        StreamOwned::new(session, rig.connect())
    }
}

/// The names that `to` proved, if `from` would send it a request as `name` and got the answer.
fn call(from: &Rig, to: &Rig, name: Option<&str>) -> Option<Vec<String>> {
    from.order(0, [from.dial(to.address, name, OPTIONS, 1)]);
    match from.next() {
        Seen::Message { identities, .. } => Some(identities),
        _ => None,
    }
}

#[test]
fn sni_chooses_the_certificate() {
    let ca = Authority::new();
    let certificates: [&[_]; 3] = [&["a.test", "127.0.0.1"], &["*.b.test"], &["c.test"]];
    let rig = Rig::new(ca.settings(Transport::Tls, &certificates));
    let mut phones = ["127.0.0.1", "x.b.test", "C.test"].map(|name| ca.phone(&rig, name));
    for phone in &mut phones {
        let flow = exchange(&rig, phone);
        rig.order(1, (0..15).map(|number| send(flow, &large(number, 60_000))));
        (0..15).for_each(|number| reads(phone, &large(number, 60_000)));
        phone.write_all(&large(0, 60_000)).unwrap();
        rig.expect(&large(0, 60_000));
    }
    rig.network.stop();
    ends(&mut phones[0]);
}

#[test]
fn a_server_must_prove_the_name_as_rfc_5922_reads_it() {
    let ca = Authority::new();
    let caller = ca.server(&["caller.test"]);
    let cases: [(&[&str], Option<&str>, bool); 11] = [
        (&["B.test"], Some("b.test"), true),
        (&["sip:b.test"], Some("b.test"), true),
        (&[], Some("common.test"), true),
        (&["127.0.0.1"], None, true),
        (&["b.test"], None, false),
        (&["b.test"], Some("common.test"), false),
        (&["b.test"], Some("x.b.test"), false),
        (&["*.b.test"], Some("x.b.test"), false),
        (&["sip:c.test", "b.test"], Some("b.test"), false),
        (&["sip:user@b.test"], Some("b.test"), false),
        (&["sips:b.test"], Some("b.test"), false),
    ];
    let mut servers = Vec::new();
    for (names, wanted, accepted) in cases {
        let server = ca.server(names);
        assert_eq!(call(&caller, &server, wanted).is_some(), accepted, "{names:?} as {wanted:?}");
        assert!(accepted || !matches!(server.seen.try_recv(), Ok(Seen::Message { .. })));
        servers.push(server);
    }
    assert_eq!(call(&caller, &Authority::new().server(&["b.test"]), Some("b.test")), None);
}

#[test]
fn wildcards_can_be_allowed_for_one_label() {
    let ca = Authority::new();
    let mut settings = ca.settings(Transport::Tls, &[&["caller.test"]]);
    settings.tls.wildcards = true;
    let (caller, server) = (Rig::new(settings), ca.server(&["*.b.test"]));
    for (name, accepted) in [("x.b.test", true), ("b.test", false), ("y.x.b.test", false)] {
        assert_eq!(call(&caller, &server, Some(name)).is_some(), accepted, "{name}");
    }
}

#[test]
fn a_connection_is_reused_for_its_own_name_only() {
    let ca = Authority::new();
    let caller = ca.server(&["caller.test"]);
    let server = Rig::new(ca.settings(Transport::Tls, &[&["a.test"], &["b.test"]]));
    for name in ["a.test", "b.test", "a.test", "b.test"] {
        assert_eq!(call(&caller, &server, Some(name)).unwrap(), [name]);
    }
    assert_eq!(call(&caller, &server, Some("c.test")), None);
    assert_eq!(call(&caller, &server, None), None, "neither has proved the address");
    server.wait_for(r#"tandem_connections{transport="tls"}"#, 2.0);
}

fn response(flow: Flow, bytes: &[u8], address: SocketAddr, name: &str) -> Output {
    let dial = Some(Dial { address, name: Some(name.into()), is_fallback: true });
    Output::Transmit(Transmit { dial, ..tracked(flow, bytes, 1) })
}

#[test]
fn responses_and_requests_in_a_dialog_keep_to_their_connection_among_several() {
    let (ca, names) = (Authority::new(), ["a.test", "b.test", "c.test"]);
    let caller = ca.server(&["caller.test"]);
    let server = Rig::new(ca.settings(Transport::Tls, &[&names[..1], &names[1..2], &names[2..]]));
    let flow = caller.flow_to(server.address);
    // Forks of one call, so the Call-ID does not tell them apart.
    let message = |start: &str, tagged: &str, name: &str| {
        let via = format!("v: SIP/2.0/TLS h;branch=z9hG4bK{name}");
        format!("{start}\r\n{via}\r\ni: 1\r\n{tagged}: <sip:h>;tag={name}\r\nl: 0\r\n\r\n")
            .into_bytes()
    };
    let far_ends = names.map(|name| {
        caller.order(0, [caller.dial(server.address, Some(name), INVITE, 1)]);
        let (far_end, request) =
            (server.expect(INVITE), message("UPDATE sip:a SIP/2.0", "f", name));
        server.order(0, [send(far_end, &request)]);
        assert_eq!(caller.expect(&request), flow);
        far_end
    });
    for (name, far_end) in names.into_iter().zip(far_ends) {
        let (ok, bye) =
            (message("SIP/2.0 200 OK", "f", name), message("BYE sip:a SIP/2.0", "t", name));
        caller.order(0, [response(flow, &ok, server.address, "via.test"), send(flow, &bye)]);
        assert_eq!([server.expect(&ok), server.expect(&bye)], [far_end; 2], "{name}");
    }
}

#[test]
fn a_connection_that_is_still_opening_takes_nothing_from_the_flows_own() {
    let ca = Authority::new();
    let (caller, server) = (ca.server(&["caller.test"]), ca.server(&["a.test"]));
    call(&caller, &server, Some("a.test")).unwrap();
    let (flow, far_end) = (caller.flow_to(server.address), server.expect(OPTIONS));
    let doomed = caller.dial(server.address, Some("b.test"), INVITE, 2);
    caller.order(0, [doomed, response(flow, OK, server.address, "b.test"), send(flow, INVITE)]);
    assert_eq!([server.expect(OK), server.expect(INVITE)], [far_end; 2]);
    assert_eq!(caller.next(), Seen::Undelivered(ticket(2)));
}

#[test]
fn a_response_whose_connection_has_gone_opens_one_to_a_server_that_proves_the_name() {
    let ca = Authority::new();
    let (rig, server) = (ca.server(&["a.test"]), ca.server(&["b.test"]));
    let gone = rig.flow_to(closed_port());
    rig.order(0, [response(gone, OK, server.address, "c.test")]);
    assert_eq!(rig.next(), Seen::Undelivered(ticket(1)));
    rig.order(0, [response(gone, OK, server.address, "b.test")]);
    server.expect(OK);
}

#[test]
fn client_certificates_are_ignored_optional_or_required() {
    let ca = Authority::new();
    let modes = [
        (ClientCertificates::Off, vec![], true),
        (ClientCertificates::Optional, vec!["trunk.test"], true),
        (ClientCertificates::Required, vec!["trunk.test"], false),
    ];
    for (mode, expected, admits_phones) in modes {
        let mut settings = ca.settings(Transport::Tls, &[&["a.test"]]);
        settings.tls.client_certificates = mode;
        let (server, trunk) = (Rig::new(settings), ca.server(&["Trunk.test"]));
        call(&trunk, &server, Some("a.test")).unwrap();
        assert!(
            matches!(server.next(), Seen::Message { identities, .. } if identities == expected)
        );
        let mut phone = ca.phone(&server, "a.test");
        let answered = phone.write_all(OPTIONS).and_then(|()| phone.read_exact(&mut [0]));
        assert_eq!(answered.is_ok(), admits_phones, "{mode:?}");
    }
}

#[test]
fn a_reload_renews_certificates_whole_or_not_at_all_and_drops_no_connection() {
    let ca = Authority::new();
    let rig = ca.server(&["old.test"]);
    let mut first = ca.phone(&rig, "old.test");
    exchange(&rig, &mut first);
    let mut renewed = ca.settings(Transport::Tls, &[&["new.test"], &["broken.test"]]);
    renewed.tls.certificates[1].key = renewed.tls.certificates[0].key.clone();
    assert!(rig.network.reload(&renewed).unwrap_err().to_string().contains("is not the key of"));
    let mut second = ca.phone(&rig, "old.test");
    exchange(&rig, &mut second);
    renewed.tls.certificates.pop();
    rig.network.reload(&renewed).unwrap();
    exchange(&rig, &mut first);
    exchange(&rig, &mut ca.phone(&rig, "new.test"));
}

#[test]
fn a_check_says_what_is_wrong_with_the_files() {
    let ca = Authority::new();
    let fault = |change: fn(&mut Vec<CertificateFiles>)| {
        let mut settings = ca.settings(Transport::Wss, &[&["a.test"]]);
        check(&settings).unwrap();
        change(&mut settings.tls.certificates);
        check(&settings).unwrap_err().to_string()
    };
    assert!(fault(Vec::clear).contains("add [[tls.certificates]]"));
    assert!(fault(|all| all[0].key.push("x")).starts_with("cannot read"));
    assert!(fault(|all| all[0].key = all[0].certificate.clone()).contains("private key"));
    assert!(fault(|all| all[0].certificate = all[0].key.clone()).contains("hold a certificate"));
}

#[test]
fn plain_sip_on_a_tls_port_reaches_nobody() {
    let rig = Authority::new().server(&["a.test"]);
    rig.connect().write_all(OPTIONS).unwrap();
    rig.wait_for(r#"tandem_connections_closed_total{reason="handshake"}"#, 1.0);
    assert!(rig.seen.try_recv().is_err());
}

#[test]
fn websocket_runs_over_tls() {
    let ca = Authority::new();
    let rig = Rig::new(ca.settings(Transport::Wss, &[&["a.test"]]));
    let mut browser = websocket::browser(ca.phone(&rig, "a.test"));
    browser.send(websocket::text(OPTIONS)).unwrap();
    assert_eq!(rig.expect(OPTIONS).transport, Transport::Wss);
    assert_eq!(browser.read().unwrap(), websocket::text(OK));
}

#[test]
fn more_handshakes_than_may_wait_all_get_their_turn() {
    let ca = Authority::new();
    let rig = ca.server(&["a.test"]);
    let mut phones: Vec<_> = (0..150).map(|_| ca.phone(&rig, "a.test")).collect();
    for phone in &mut phones {
        phone.conn.write_tls(&mut phone.sock).unwrap();
    }
    phones.iter_mut().for_each(|phone| assert_eq!(exchange(&rig, phone).local, rig.address));
}
