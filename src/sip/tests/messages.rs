//! Start lines, header lines and bodies (RFC 3261 sections 7, 8.2.6 and 18.3).

use proptest::prelude::*;

use super::generate::{damaged, sample, seeded};
use super::*;

fn started(line: &str) -> Option<Message> {
    Message::parse(&wire(line, b""))
}

#[test]
fn methods_are_case_sensitive_and_unknown_ones_keep_their_text() {
    for (text, method) in
        [("INVITE", Method::Invite), ("invite", Method::Other), ("%41CK.!~`'", Method::Other)]
    {
        let request = started(&format!("{text} sip:one.test SIP/2.0")).unwrap();
        assert_eq!((request.method(), show(request.method_text())), (Some(method), text));
        assert_eq!((show(request.uri_text()), request.fault()), ("sip:one.test", None));
    }
}

#[test]
fn a_reason_may_be_empty_or_any_text() {
    for (line, status, reason) in [
        ("SIP/2.0 200 OK", 200, "OK"),
        ("sip/2.0 100 ", 100, ""),
        ("SIP/2.0 180", 180, ""),
        ("SIP/2.0 699 Ça ne  va pas", 699, "Ça ne  va pas"),
    ] {
        let response = started(line).unwrap();
        assert_eq!((response.status(), show(response.reason())), (Some(Status(status)), reason));
        assert_eq!((response.method(), response.fault()), (None, None));
    }
}

#[test]
fn what_is_not_sip_is_not_a_message() {
    for line in
        ["", "hello", " BYE sip:a SIP/2.0", "SIP/2.0 99 X", "SIP/2.0 700 X", "SIP/2.0 0200 X"]
    {
        assert!(started(line).is_none(), "{line:?}");
    }
}

#[test]
fn a_broken_message_names_its_fault() {
    for (text, status, reason) in [
        ("BYE sip:a SIP/3.1\r\n\r\n", 505, "Version Not Supported"),
        ("BYE  sip:a SIP/2.0\r\n\r\n", 400, "Malformed Request Line"),
        ("BYE sip:a SIP/2.0 \r\n\r\n", 400, "Malformed Request Line"),
        ("BYE sip:a; lr SIP/2.0\r\n\r\n", 400, "Malformed Request Line"),
        ("BYE sip:a SIP/2.0\r\nTo: a\r\n", 400, "Missing Empty Line After Headers"),
        ("BYE sip:a SIP/2.0\nTo: a\n\n", 400, "Lines Must End In CRLF"),
        ("BYE sip:a SIP/2.0\r\nTo: a\nVia: b\r\n\r\n", 400, "Lines Must End In CRLF"),
        ("BYE sip:a SIP/2.0\r\nTo: a\rVia: b\r\n\r\n", 400, "Lines Must End In CRLF"),
        ("BYE sip:a SIP/2.0\r\n To: a\r\n\r\n", 400, "Malformed Header Line"),
        ("BYE sip:a SIP/2.0\r\nT o: a\r\n\r\n", 400, "Malformed Header Line"),
        ("BYE sip:a SIP/2.0\r\n: a\r\n\r\n", 400, "Malformed Header Line"),
        ("BYE sip:a SIP/2.0\r\nl: -1\r\n\r\n", 400, "Malformed Content-Length"),
        ("BYE sip:a SIP/2.0\r\nl: 1, 1\r\n\r\nx", 400, "Malformed Content-Length"),
        ("BYE sip:a SIP/2.0\r\nl: 2\r\n\r\nx", 400, "Body Shorter Than Content-Length"),
        (
            "BYE sip:a SIP/2.0\r\nl: 18446744073709551617\r\n\r\nx",
            400,
            "Body Shorter Than Content-Length",
        ),
        (
            "BYE sip:a SIP/2.0\r\nl: 0\r\nContent-Length: 1\r\n\r\nx",
            400,
            "More Than One Content-Length",
        ),
    ] {
        let fault = Message::parse(text.as_bytes()).unwrap().fault();
        assert_eq!(fault, Some(Fault::new(status, reason)), "{text:?}");
    }
}

#[test]
fn a_datagram_ends_at_its_content_length_or_else_at_its_end() {
    let body = |head| Message::parse(&wire(head, b"one two")).unwrap().body().to_vec();
    assert_eq!(body("\n\nINFO sip:a SIP/2.0\nl: 3"), b"one");
    assert_eq!(body("INFO sip:a SIP/2.0"), b"one two");
}

#[test]
fn names_match_in_any_case_and_either_form() {
    let request =
        options("I: 7\ncAlL-iD\t : 8\ns:\nSUBJECT: lunch\nk: timer , 100REL\nCall-IDs: 9");
    assert_eq!(request.all(Name::CallId).map(show).collect::<Vec<_>>(), ["7", "8"]);
    assert_eq!(request.named("Subject").map(show).collect::<Vec<_>>(), ["", "lunch"]);
    assert_eq!(request.named("s").count(), 2);
    assert!(request.lists(Name::Supported, "100rel") && !request.lists(Name::Supported, "100"));
}

#[test]
fn the_first_wanted_byte_is_found_in_text_of_any_length() {
    for (length, first) in (0..50).flat_map(|length| (0..=length).map(move |at| (length, at))) {
        let mut text = vec![b'a'; length];
        text[first..].iter_mut().step_by(3).for_each(|byte| *byte = b';');
        assert_eq!(text::find(&text, [b',', b';']), (first < length).then_some(first), "{length}");
    }
}

#[test]
fn a_fold_is_white_space() {
    let request = options("CSeq:\n 0042\n\tOPTIONS \nSubject: one\n \n   two");
    let cseq = request.cseq().unwrap();
    assert_eq!((cseq.number, cseq.method), (42, &b"OPTIONS"[..]));
    assert_eq!(show(&text::unfold(request.named("Subject").next().unwrap())), "one two");
}

#[test]
fn a_cseq_is_a_32_bit_number_and_a_method() {
    for value in ["", "1", "BYE", "-1 BYE", "1BYE", "1 BYE BYE", "4294967296 BYE"] {
        assert_eq!(options(&format!("CSeq: {value}")).cseq(), None, "{value}");
    }
}

#[test]
fn commas_in_quotes_and_brackets_do_not_separate() {
    let request = options("m: \"a, \\\", b\" <sip:c,d@e>;x=\"f,g\" ,\n <sip:h>\nContact: sip:i");
    assert_eq!(
        request.list(Name::Contact).map(show).collect::<Vec<_>>(),
        ["\"a, \\\", b\" <sip:c,d@e>;x=\"f,g\"", "<sip:h>", "sip:i"]
    );
}

#[test]
fn a_reply_copies_what_section_8_2_6_lists() {
    let request =
        options("v: a, b\nt: <sip:t>\nRoute: r\nVia: c\nTimestamp: 5\nf: f\ni: i\nCSeq: 1");
    let reply = |reply: Reply| String::from_utf8(reply.to(&request, b"ours")).unwrap();
    assert_eq!(
        reply(Reply::new(423).with("Min-Expires", "60")).replace("\r\n", "|"),
        "SIP/2.0 423 Interval Too Brief|v: a, b|t: <sip:t>;tag=ours|Via: c|f: f|i: i|CSeq: 1|\
         Min-Expires: 60|Content-Length: 0||"
    );
    let trying = reply(Reply::new(100));
    assert!(trying.contains("\r\nTimestamp: 5\r\n") && !trying.contains("tag="));
    let tagged = Reply::new(200).to(&options("To: <sip:t>;TAG=theirs"), b"ours");
    assert!(!show(&tagged).contains("ours"));
}

fn read_everything(message: &Message) {
    let _ = (message.top_via(), message.cseq(), message.reason(), message.sdp());
    let _ = (message.tag(Name::To), message.address(Name::From), message.uri());
    for item in message.headers().flat_map(|header| text::list(header.value)) {
        let _ = (text::unfold(item), text::unquote(item), QValue::parse(item), Uri::parse(item));
        let _ = Via::parse(item).map(|via| via.branch());
        if let Some(address) = Address::parse(item) {
            assert_eq!(address.params.get("tag"), Address::tag_of(item));
            let _ = (address.uri.canonical(), address.uri.dialled(), address.uri.target());
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn parsing_keeps_every_byte_and_finds_every_header(sample in sample()) {
        let message = Message::parse(&sample.bytes).unwrap();
        assert_eq!((message.fault(), message.bytes()), (None, &sample.bytes[..]));
        assert_eq!((message.body(), message.headers().len()), (&*sample.body, sample.lines.len()));
        for (header, line) in message.headers().zip(&sample.lines) {
            assert_eq!((header.name, header.raw), (line.name, &line.raw[..]));
            if line.name != Name::ContentLength {
                let items = text::list(header.value).filter(|item| !item.is_empty());
                assert_eq!(items.collect::<Vec<_>>(), line.items);
            }
        }
    }

    #[test]
    fn no_damage_makes_reading_or_answering_panic(bytes in damaged()) {
        let Some(message) = Message::parse(&bytes) else { return Ok(()) };
        read_everything(&message);
        let reply = Message::parse(&Reply::new(400).to(&message, b"t")).unwrap();
        assert_eq!(reply.status(), Some(Status(400)));
        if message.fault().is_none() {
            assert_eq!(reply.fault(), None);
        }
    }
}
