//! The hot functions: `cargo bench --features internals --bench hot`.

use std::hint::black_box;

use criterion::Criterion;
use tandem::internals::hot;

const INVITE: &[u8] = b"INVITE sip:bob@example.test SIP/2.0\r\n\
    Via: SIP/2.0/UDP 198.51.100.1:5060;branch=z9hG4bK5d41402abc4b2a76;rport\r\n\
    Max-Forwards: 70\r\n\
    From: \"Alice\" <sip:alice@example.test>;tag=b9719d91\r\n\
    To: <sip:bob@example.test>\r\n\
    Call-ID: 1017c592ae7f4d0c@198.51.100.1\r\n\
    CSeq: 1 INVITE\r\n\
    Contact: <sip:alice@198.51.100.1:5060>\r\n\
    Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, REFER, NOTIFY, UPDATE\r\n\
    Supported: replaces, timer, outbound\r\n\
    Content-Type: application/sdp\r\n\
    Content-Length: 5\r\n\r\nv=0\r\n";

const URI: &[u8] = b"sip:+4930123456@sip.example.test:5060;transport=tcp;user=phone";

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    criterion
        .bench_function("parse an INVITE", |b| b.iter(|| hot::parse_message(black_box(INVITE))))
        .bench_function("parse a URI", |b| b.iter(|| hot::parse_uri(black_box(URI))))
        .bench_function("a call", |b| b.iter_custom(hot::calls))
        .bench_function("a registration", |b| b.iter_custom(hot::registrations))
        .final_summary();
}
