//! The values of From, To, Contact and Via (RFC 3261 sections 20.10 and 20.42, RFC 5118).

use super::*;

fn via(text: &str) -> Via<'_> {
    Via::parse(text.as_bytes()).unwrap_or_else(|| panic!("{text} is a Via"))
}

#[test]
fn an_address_falls_into_name_uri_and_tag() {
    for (text, display, uri, tag) in [
        ("sip:a@b", "", "sip:a@b", None),
        ("sip:a@b ;\r\n TAG = 1", "", "sip:a@b", Some("1")),
        ("<sip:a@b;tag=1>", "", "sip:a@b;tag=1", None),
        ("Ann  Day<sip:a@b?x=y>;tag=1", "Ann  Day", "sip:a@b?x=y", Some("1")),
        ("\"\"<tel:+1>", "\"\"", "tel:+1", None),
        ("\"<sip:x>;tag=2 \\\"\\\\\" <sip:a>", "\"<sip:x>;tag=2 \\\"\\\\\"", "sip:a", None),
        ("\"Zoë\"\r\n\t<sip:a>;x=\";tag=2\";tag=1", "\"Zoë\"", "sip:a", Some("1")),
        ("sip:a;+sip.instance=\"<urn:uuid:1>\";tags=2", "", "sip:a", None),
    ] {
        let address = Address::parse(text.as_bytes()).expect(text);
        assert_eq!((show(address.display), show(address.uri.raw)), (display, uri));
        assert_eq!(address.params.get("tag").map(show), tag, "{text}");
        assert_eq!(Address::tag_of(text.as_bytes()).map(show), tag, "{text}");
    }
}

#[test]
fn a_display_name_need_not_be_utf_8() {
    let address = Address::parse(b"\"Zo\xEB \\\"Z\\\"\" <sip:a>").unwrap();
    assert_eq!(&*text::unquote(address.display), b"Zo\xEB \"Z\"");
}

#[test]
fn malformed_addresses_are_refused() {
    for text in [
        "",
        "<>",
        "Ann",
        "<sip:a",
        "< sip:a >",
        "\"Ann <sip:a>",
        "\"Ann\" sip:a",
        "\"Ann\" Day <sip:a>",
        "sip:boss@a <sip:me@a>",
        "x\"<sip:me@a>;y=\"<sip:boss@a>\"",
        "sip:a?x=y",
        "sip:a,b@c",
        "<sip:a> b",
        "<sip:a>, <sip:b>",
        "<sip:a>;;tag=1",
        "<sip:a>;=1",
        "<sip:a>;x=\"open",
    ] {
        assert!(Address::parse(text.as_bytes()).is_none(), "{text}");
    }
}

#[test]
fn q_is_between_0_and_1_with_three_decimals() {
    for (text, q) in [("0", 0), ("0.", 0), ("0.5", 500), ("0.025", 25), ("1.000", 1000)] {
        assert_eq!(QValue::parse(text.as_bytes()), Some(QValue(q)));
    }
    for text in ["", ".5", "1.001", "2", "0.1234", "-0", "0.x", "00.5"] {
        assert_eq!(QValue::parse(text.as_bytes()), None, "{text}");
    }
    for q in (0..=1000).map(QValue) {
        assert_eq!(QValue::parse(q.to_string().as_bytes()), Some(q));
    }
}

#[test]
fn a_via_allows_white_space_around_every_separator() {
    for text in [
        "SIP/2.0/SCTP one.test:5070;rport;branch=z9hG4bK.1",
        "SIP / 2.0\r\n /\tSCTP\r\n ONE.test : 5070 ; x=\"a;b\" ; RPORT ;\r\n Branch = z9hG4bK.1",
    ] {
        let via = via(text);
        assert_eq!(via.port, Some(5070));
        assert_eq!((via.host, show(via.branch())), (Host::Name("one.test"), "z9hG4bK.1"));
        assert_eq!(via.params.get("rport"), Some(&b""[..]));
    }
}

#[test]
fn received_may_hold_ipv6_with_or_without_brackets() {
    for value in ["192.0.2.4", "2001:db8::4", "[2001:db8::4]"] {
        let text = format!("SIP/2.0/UDP [2001:db8::1]:5060;received={value};branch=1");
        let via = via(&text);
        assert_eq!((via.params.get("received").map(show), show(via.branch())), (Some(value), "1"));
    }
}

#[test]
fn malformed_vias_are_refused() {
    for text in ["", "SIP/2.0 a", "SIP//UDP a", "SIP/2.0/UDP", "SIP/2.0/UDP ;branch=1"] {
        assert!(Via::parse(text.as_bytes()).is_none(), "{text}");
    }
    for sent_by in ["a:", "a:70000", "a b", "u@a", "2001:db8::1", "a;;", "a;x=\""] {
        assert!(Via::parse(format!("SIP/2.0/UDP {sent_by}").as_bytes()).is_none(), "{sent_by}");
    }
}
