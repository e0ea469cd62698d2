//! Masking, filtering and the bounds on a reader.

use std::sync::Arc;

use futures_util::FutureExt;
use proptest::prelude::*;

use super::mask::masked;
use super::tracer::{QUEUE_BYTES, Watch};
use super::{Direction, Filter, Seen, Tracer, hep};
use crate::config::TraceSettings;
use crate::metrics::Registry;
use crate::net::Flow;

fn flow() -> Flow {
    "tls 192.0.2.1:5061 198.51.100.7:4711".parse().unwrap()
}

fn tracer(registry: &Registry) -> Arc<Tracer> {
    Tracer::new("a".parse().unwrap(), registry)
}

fn request(uri: &str, from: &str, call_id: &str) -> String {
    format!("INVITE {uri} SIP/2.0\r\nf: <{from}>\r\nt: <sip:x@y>\r\ni: {call_id}\r\n\r\n")
}

fn drain(watch: &mut Watch) -> Vec<Seen> {
    std::iter::from_fn(|| watch.next().now_or_never().flatten()).collect()
}

#[test]
fn secrets_are_masked_and_the_rest_is_not() {
    // Each `#` stands for a secret.
    let lines = [
        "Authorization: Digest username=\"al\", nonce=\"n\", response=\"#\", cnonce=\"#\", nc=01",
        "proxy-authorization :digest realm=\"a,response=b\",\r\n RESPONSE = #,qop=auth",
        "Authorization: Digest username=\"al\", response=#",
        "Authorization: Digest uri=\"u\", #",
        "Authorization: Digest uri=\"sip:bob:#@h\", username=\"sips:al:#@h\", response=\"#\"",
        "Content-Type: text/plain;from=\"sip:bob:#@h\"",
        "Authorization: Basic #",
        "Authorization: #",
        "Authentication-Info: #",
        "INVITE sip:bob:#@example.org SIP/2.0",
        "Contact: <sip:a@h:5060>, <SIPS:b:#@h>",
        "Via: SIP/2.0/UDP h:5060\r\nCall-ID: a:b@h\r\nk: path",
        "c=IN IP4 h\r\nk=#\r\na=crypto:1 AES inline:#\r\na=key-mgmt:#\na=ice-pwd:#\r\na=sendrecv",
        "--b\r\nContent-Type: application/MIKEY\r\n\r\n#\r\n\r\n#\r\n--b\r\n\r\nplain",
    ];
    for line in lines {
        let text = |secret| format!("{}\r\nTo: x\r\n", line.replace('#', secret));
        assert_eq!(String::from_utf8(masked(text("s3cr3t").as_bytes())).unwrap(), text("******"));
    }
    let unclosed = masked(b"Authorization: Digest username=\"al, response=s3cr3t\r\n");
    assert!(!String::from_utf8(unclosed).unwrap().contains("s3cr3t"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn masking_keeps_the_length_of_anything(
        text in "(Authorization|:| |Digest |response|=|\"|\\\\|,|\r|\n|sip:|@|k=|a=crypto:|inline:|é){0,24}",
    ) {
        prop_assert_eq!(masked(text.as_bytes()).len(), text.len());
    }
}

#[test]
fn a_user_is_followed_also_into_calls_that_were_for_another() {
    let tracer = tracer(&Registry::default());
    let mut watch = tracer.watch(Filter::user(vec!["bob@example.test".parse().unwrap()])).unwrap();
    let messages = [
        (true, request("sip:c@d", "sip:b%6Fb@EXAMPLE.test", "1")),
        (false, request("sip:c@d", "sip:bob@elsewhere.test", "2")),
        (false, request("sip:bobby@example.test", "sip:a@b", "3")),
        (true, request("sip:bob@198.51.100.7", "sip:a@b", "3")),
        (true, "SIP/2.0 180 Ringing\r\ni: 3\r\n\r\n".into()),
        (false, "\r\n\r\n".into()),
    ];
    for (wanted, message) in messages {
        tracer.copy(Direction::In, flow(), message.as_bytes());
        assert_eq!(drain(&mut watch).len(), usize::from(wanted), "{message}");
    }
}

#[test]
fn a_slow_reader_loses_messages_and_is_told() {
    let registry = Registry::default();
    let tracer = tracer(&registry);
    let mut watch = tracer.watch(Filter::CallId("1".into())).unwrap();
    let message = request("sip:c@d", "sip:a@b", "1") + &"x".repeat(QUEUE_BYTES * 2 / 5);
    (0..5).for_each(|_| tracer.copy(Direction::Out, flow(), message.as_bytes()));
    assert_eq!(drain(&mut watch).iter().map(|seen| seen.missed).collect::<Vec<_>>(), [3, 0]);
    tracer.copy(Direction::Out, flow(), message.as_bytes());
    assert_eq!(drain(&mut watch).len(), 1);
    assert_eq!(registry.value("tandem_trace_dropped_total{reader=\"trace\"}"), 3.0);
}

#[test]
fn watchers_are_bounded_and_leave_nothing_behind() {
    let registry = Registry::default();
    let tracer = tracer(&registry);
    let watches: Vec<_> =
        (0..20).filter_map(|_| tracer.watch(Filter::CallId("1".into()))).collect();
    assert_eq!(watches.len(), 16);
    drop(watches);
    assert_eq!(registry.value("tandem_traces"), 0.0);
}

#[test]
fn the_largest_message_still_fits_a_hep_datagram() {
    let tracer = tracer(&Registry::default());
    let mut watch = tracer.watch_all();
    tracer.copy(Direction::In, flow(), &[b'x'; 70_000]);
    let packet = hep::encode(&watch.packets.try_recv().unwrap(), &TraceSettings::default());
    assert_eq!((packet.len(), u16::from_be_bytes([packet[4], packet[5]])), (65_507, 65_507));
}
