//! URIs and their comparison (RFC 3261 sections 19.1 and 25.1, RFC 3966, RFC 5118).

use super::*;

/// User, password, host, port, parameters and headers.
fn parts(text: &str) -> String {
    let uri = uri(text);
    let [user, password] = [uri.user, uri.password].map(|part| part.map_or("-", show));
    let port = uri.port.map_or("-".into(), |port| port.to_string());
    let (params, headers) = (show(uri.params.raw()), show(uri.headers));
    format!("{user} {password} {} {port} {params} {headers}", uri.host).trim_end().to_owned()
}

#[test]
fn a_uri_falls_into_its_parts() {
    for (text, expected) in [
        ("sip:one.test", "- - one.test -"),
        ("SIPS:ann:pw@one.test.:5071;lr;a=b?c=d&e=", "ann pw one.test. 5071 ;lr;a=b ?c=d&e="),
        ("sip:ann:@one.test", "ann  one.test -"),
        ("sip:+1555;isub=7?x/&=$,@gw;user=phone", "+1555;isub=7?x/&=$, - gw - ;user=phone"),
        ("sip:a%40b%00@one.test", "a%40b%00 - one.test -"),
        ("sip:*21#@one.test", "*21# - one.test -"),
        ("sip:192.000.002.010:05060", "- - 192.0.2.10 5060"),
        ("sip:one.test;maddr=[2001:db8::1]", "- - one.test - ;maddr=[2001:db8::1]"),
        ("tel:+1-555-0100;ext=12", "+1-555-0100 -  - ;ext=12"),
    ] {
        assert_eq!(parts(text), expected);
    }
}

#[test]
fn ipv6_references_follow_rfc_5118() {
    for (text, expected) in [
        ("sip:[2001:DB8:0::9]", "- - [2001:db8::9] -"),
        ("sip:[2001:db8::9:5070]", "- - [2001:db8::9:5070] -"),
        ("sip:ann@[2001:db8::9]:5070", "ann - [2001:db8::9] 5070"),
        ("sip:[::ffff:192.0.2.3]:1", "- - 192.0.2.3 1"),
        ("sip:[2001:db8::192.0.2.3]", "- - [2001:db8::c000:203] -"),
        ("sip:[2001:db8:::192.0.2.3]", "- - [2001:db8::c000:203] -"),
    ] {
        assert_eq!(parts(text), expected);
    }
}

#[test]
fn malformed_uris_are_refused() {
    let texts = "sip: one.test :a 1sip:a sip:@a sip::pw@a sip:a@ sip:a@b@c sip:a: sip:a:65536
        sip:a:5x sip:-a sip:.a sip:a%4@b sip:a%zz@b sip:é@a sip:a/b <sip:a> sip:a> sip:\"a\"@b
        sip:2001:db8::9 sip:[2001:db8::9 sip:[192.0.2.1] sip:[::1]x sip:[fe80::1%25e] sip:[]
        sip:999.1.1.1 sip:1.2.3 sip:2130706433 sip:a..b tel: tel:;ext=1 tel:help urn:a<b";
    for text in texts.split_whitespace().chain(["", "sip:a b", "sip:a;b c", "sip:a\r\n"]) {
        assert!(Uri::parse(text.as_bytes()).is_none(), "{text}");
    }
}

#[test]
fn other_schemes_are_opaque() {
    for text in ["urn:service:sos.fire", "x-a.b+c://host/p?q#f", "mailto:ann@one.test"] {
        assert_eq!((uri(text).scheme, uri(text).user), (Scheme::Other, None));
    }
}

#[test]
fn maddr_overrides_the_host_as_the_target() {
    assert_eq!(uri("sip:one.test;MADDR=192.0.2.8").target().to_string(), "192.0.2.8");
    assert_eq!(uri("sip:one.test;x=y").target().to_string(), "one.test");
}

#[test]
fn equivalent_uris_match_and_have_one_canonical_form() {
    for (one, other) in [
        ("sip:%61nn@one.test;transport=TCP", "SIP:ann@ONE.Test;Transport=tcp"),
        ("sip:ann@one.test;a=1;b=2?c=3&d=4", "sip:ann@one.test;b=2;a=1?D=4&c=%33"),
        ("sip:a%3bb@one.test", "sip:a%3Bb@one.test"),
        ("sip:one.test;%6Cr", "sip:one.test;lr"),
        ("sip:[2001:db8::1]:5060", "sip:[2001:0DB8:0:0::0001]:05060"),
        ("tel:+1-555-(010).0;A=b", "TEL:+15550100;a=B"),
        ("URN:service:sos", "urn:service:s%6Fs"),
    ] {
        assert!(uri(one).matches(&uri(other)) && uri(other).matches(&uri(one)), "{one}");
        assert_eq!(uri(one).canonical(), uri(other).canonical(), "{one}");
    }
}

#[test]
fn uris_differ_where_section_19_1_4_says() {
    let others = "sips:ann@one.test sip:Ann@one.test sip:one.test sip:ann:@one.test
        sip:ann@one.test:5060 sip:ann@two.test sip:ann@one.test?subject=x
        sip:ann@one.test;transport=udp sip:ann@one.test;user=ip sip:ann@one.test;ttl=1
        sip:ann@one.test;method=INVITE sip:ann@one.test;maddr=one.test";
    let pairs = others.split_whitespace().map(|other| ("sip:ann@one.test", other)).chain([
        ("sip:a;b@one.test", "sip:a%3Bb@one.test"),
        ("sip:a%253Bb@one.test", "sip:a%3Bb@one.test"),
        ("sip:a:pw@one.test", "sip:a:PW@one.test"),
        ("sip:localhost", "sip:127.0.0.1"),
        ("tel:+15550100", "tel:15550100"),
        ("tel:+15550100", "tel:+15550100;ext=1"),
    ]);
    for (one, other) in pairs {
        assert!(!uri(one).matches(&uri(other)) && !uri(other).matches(&uri(one)), "{other}");
        assert_ne!(uri(one).canonical(), uri(other).canonical(), "{other}");
    }
}

#[test]
fn a_parameter_counts_only_when_both_have_it() {
    let [bare, on, off] = ["sip:a", "sip:a;line=1", "sip:a;line=2"].map(uri);
    assert!(bare.matches(&on) && off.matches(&bare) && !on.matches(&off));
}

#[test]
fn only_telephone_numbers_lose_their_separators() {
    for (text, dialled) in [
        ("tel:+1-555-(010).0;ext=9", "+15550100"),
        ("sip:%2B1-555;isub=4@one.test;user=phone", "+1555"),
        ("sip:1-555@one.test;USER=Phone", "1555"),
        ("sip:1-555@one.test", "1-555"),
        ("sip:mary-jo@one.test;user=phone", "mary-jo"),
    ] {
        assert_eq!(show(&uri(text).dialled()), dialled);
    }
}

#[test]
fn every_byte_survives_escaping() {
    let bytes: Vec<u8> = (0..=u8::MAX).collect();
    let mut text = b"sip:".to_vec();
    text::push_escaped(&mut text, &bytes, &text::USER);
    text.extend(b"@one.test");
    assert_eq!(text::unescape(Uri::parse(&text).unwrap().user.unwrap()), bytes);
}
