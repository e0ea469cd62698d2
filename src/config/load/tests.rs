use super::*;
use crate::config::LocationMode;

fn load(text: &str, variables: &[(&str, &str)]) -> Result<Settings> {
    let variables = variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned()));
    let overrides = environment::overrides(variables)?;
    Sources { file: "/etc/t.toml".into(), text: text.to_owned(), overrides }.settings()
}

fn fault(text: &str, variables: &[(&str, &str)]) -> String {
    format!("{:#}", load(text, variables).expect_err(text))
}

#[test]
fn paths_are_relative_to_the_file() {
    let text = "routing.script = 'lua/r.lua'\ntls.ca = '/srv/ca.pem'
        tls.certificates = [{ certificate = 'c.pem', key = 'k.pem' }]";
    let mut settings = load(text, &[]).unwrap();
    let paths: Vec<_> = settings.paths().map(|path| path.display().to_string()).collect();
    assert_eq!(paths, ["/etc/data", "/etc/lua/r.lua", "/srv/ca.pem", "/etc/c.pem", "/etc/k.pem"]);
}

#[test]
fn variables_override_the_file_in_the_type_of_their_key() {
    let variables = [
        ("TANDEM_NODE_NAME", "7"),
        ("TANDEM_REGISTRAR_MIN_EXPIRES", "7"),
        ("TANDEM_SIP_LISTEN", "udp://[::1]:5070, tcp://[::1]:5070"),
        ("TANDEM_GUARD_EXEMPT", "[]"),
        ("TANDEM_STORE_LOCATION", "memory"),
        ("TANDEM_DOMAIN", "[{ name = 'b.test' }]"),
    ];
    let text = "node.name = 'a'\nregistrar.max_contacts = 3\nguard.exempt = ['::1']
        [[domain]]\nname = 'a.test'";
    let settings = load(text, &variables).unwrap();
    assert_eq!(settings.node.name.as_str(), "7");
    assert_eq!((settings.registrar.min_expires, settings.registrar.max_contacts), (7, 3));
    assert_eq!(settings.sip.listen[1].to_string(), "tcp://[::1]:5070");
    assert_eq!(settings.guard.exempt, Default::default());
    assert_eq!(settings.store.location, LocationMode::Memory);
    assert_eq!(settings.domains.iter().map(|d| &d.name).collect::<Vec<_>>(), ["b.test"]);
}

#[test]
fn variables_that_are_not_ours_are_ignored() {
    let variables = [
        ("TANDEM", "/usr/bin/tandem"),
        ("TANDEM_PORT", "udp://10.0.0.1:5060"),
        ("TANDEM_SERVICE_HOST", "10.0.0.1"),
        ("TANDEM_SIP_PORT", "udp://10.0.0.1:5060"),
        ("TANDEM_SIP_PORT_5060_UDP_ADDR", "10.0.0.1"),
        ("TANDEM_PEER_B_SERVICE_PORT", "5065"),
        ("TANDEM_STORE_URL", ""),
    ];
    assert_eq!(load("", &variables).unwrap().store.url, None);
}

#[test]
fn a_bad_variable_is_named() {
    for (name, value, expected) in [
        ("TANDEM_SIP_LISTN", "x", "sip.listn: unknown key; did you mean `listen`?"),
        ("TANDEM_SIP_PORT", "5060", "sip.port: unknown key"),
        ("TANDEM_SIP_LISTEN", "udp://nowhere", "sip.listen: \"udp://nowhere\" needs an IP"),
        ("TANDEM_NAT_KEEPALIVE", "soon", "nat.keepalive: write a whole number"),
        ("TANDEM_LIMITS_FORKS", "0", "limits.forks: write a number from 1 to"),
        ("TANDEM_DOMAIN_NAME", "a.test", "[[domain]] is a list of blocks"),
    ] {
        let fault = fault("", &[(name, value)]);
        assert!(fault.starts_with(&format!("{name}: {expected}")), "{fault}");
    }
}

#[test]
fn a_fault_names_its_line_and_cure() {
    for (text, expected) in [
        ("\n[registar]", "2: registar: unknown key; did you mean `registrar`?"),
        ("[sip]\n\nLisen = []", "3: sip.Lisen: unknown key; did you mean `listen`?"),
        ("[sip]\nlisten = [\n'udp://[::1]',\n'x://1']", "4: sip.listen: \"x://1\" is not udp"),
        ("[sip]\nlisten = 'udp://[::1]'", "2: sip.listen: write a list"),
        ("[log]\nlevel = 'loud'", "2: log.level: unknown value; write one of \"error\", "),
        ("[nat]\nkeepalive = 1.5", "2: nat.keepalive: write a whole number from 0 to"),
        ("[http]\nlisten = 'localhost'", "2: http.listen: write an IP address and a port"),
        ("[[route]]\nprefix = +49\ntrunk = 't'", "2: route.prefix: write text in quotes"),
        ("[[domain]]\nname = 'a'\n[[domain]]", "3: domain: the key `name` is missing"),
        ("[domain]\nname = 'a'", "1: domain: it is a list; write [[domain]]"),
        ("[[log]]", "1: log: there is only one; write [log]"),
        ("[node]\nname = “a”", "use straight quotes"),
        ("[node]\ndata_dir = \"C:\\data\"", "in single quotes"),
        ("[log]\n[log]", "2: duplicate key; keep one"),
        ("[registrar]\nmax_expires = 30", "2: registrar.max_expires: it is below min_expires, 60"),
        ("registrar.default_expires = 5", "1: registrar.default_expires: write a number from"),
        ("sip.listen = ['udp://0.0.0.0', 'udp://127.0.0.1']", "127.0.0.1:5060 is taken by"),
        ("\nhttp.listen = '127.0.0.1:5060'", "2: http.listen: 127.0.0.1:5060 is taken by"),
        ("sip.listen = ['tls://127.0.0.1']", "1: sip.listen: tls and wss need a certificate"),
        ("[[route]]\nprefix = '0'\ntrunk = 't'", "3: route.trunk: no [[trunk]] is named \"t\""),
        ("[[peer]]\nname = 'b'", "2: peer.name: the peer b has no fingerprint"),
        ("[[trunk]]\nname = 't'\n[[trunk]]\nname = 't'", "4: trunk.name: two trunks"),
        ("[[domain]]\nname = 'a'\nprimary = 'b'", "3: domain.primary: this node, tandem, is nei"),
        ("[[domain]]\nname = 'a'\nbackups = ['tandem']", "3: domain.backups: this node, tandem"),
    ] {
        let fault = fault(text, &[]);
        assert!(fault.starts_with("/etc/t.toml:") && fault.contains(expected), "{fault}");
        assert_eq!(fault.lines().count(), 1, "{fault}");
    }
}

#[test]
fn no_fault_shows_a_password() {
    for text in [
        "store = 'postgres://u:hunter2@db/t'",
        "store.url = postgres://u:hunter2@db/t",
        "store.url = 'mysql://u:hunter2@db/t'",
        "store.url = ['hunter2']",
        "store.location = 'hunter2'",
        "nat.keepalive = 'hunter2'",
        "trunk = [{ name = 't', gateways = [{ uri = 'sip:u:hunter2@gw.test' }] }]",
    ] {
        assert!(!fault(text, &[]).contains("hunter2"), "{text}");
    }
    assert!(!fault("", &[("TANDEM_STORE_ULR", "hunter2")]).contains("hunter2"));
}

#[test]
fn an_unset_default_expiry_follows_the_limits() {
    assert_eq!(load("registrar.max_expires = 600", &[]).unwrap().registrar.default_expires, 600);
}

#[test]
fn a_member_without_a_peer_block_is_only_a_warning() {
    let warnings = load("[[domain]]\nname = 'a.test'\nbackups = ['b']", &[]).unwrap().warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("names b, which has no [[peer]]")));
}

fn warnings(text: &str) -> Vec<String> {
    load(&format!("domain = [{{ name = 'a.test' }}]\n{text}"), &[]).unwrap().warnings()
}

#[test]
fn a_tls_listener_that_record_routes_by_address_is_warned_of() {
    let with = |options: &str, more: &str| {
        warnings(&format!(
            "tls.certificates = [{{ certificate = 'c.pem', key = 'k.pem' }}]
            sip.listen = ['wss://0.0.0.0:443', 'tls://0.0.0.0:5061{options}']\n{more}"
        ))
    };
    assert!(matches!(&with("", "")[..], [only] if only.starts_with("tls://0.0.0.0:5061 writes")));
    assert!(with("?advertise=a.test", "").is_empty());
    assert!(with("", "sip.advertise = 'a.test'").is_empty());
    assert!(with("", "sip.record_route = 'domain'").is_empty());
}

#[test]
fn an_emergency_number_with_no_route_is_warned_of_where_there_is_a_trunk() {
    let trunk = "trunk = [{ name = 't', gateways = [{ uri = 'sip:gw.test' }] }]";
    let with = |more: &str| warnings(&format!("{trunk}\n{more}"));
    let route = |prefix: &str| format!("route = [{{ prefix = '{prefix}', trunk = 't' }}]");
    assert!(warnings("").is_empty());
    assert_eq!(with("").len(), 2);
    assert!(matches!(&with(&route("11"))[..], [only] if only.contains("number \"911\"")));
    assert!(with(&route("")).is_empty());
    assert!(with("routing.script = 'r.lua'").is_empty());
}
