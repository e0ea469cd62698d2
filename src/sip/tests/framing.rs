//! Streams (RFC 3261 section 18.3, RFC 5626 section 4.4.1).

use proptest::collection::vec;
use proptest::prelude::*;

use super::generate::{damaged, sample, seeded};
use super::*;

#[derive(Clone, Debug, PartialEq)]
enum Found {
    Message(Vec<u8>),
    Ping,
    Broken,
}

/// Feeds `stream` in reads of the sizes given, over and over.
fn frame(stream: &[u8], reads: &[usize], limit: usize) -> Vec<Found> {
    let (mut framer, mut found, mut start, mut end) = (Framer::default(), Vec::new(), 0, 0);
    let mut reads = reads.iter().cycle();
    loop {
        match framer.next(&stream[start..end], limit) {
            Frame::Partial if end == stream.len() => return found,
            Frame::Partial => end = stream.len().min(end + reads.next().unwrap()),
            Frame::Message(length) => {
                found.push(Found::Message(stream[start..start + length].to_vec()));
                start += length;
            }
            Frame::Blank { length, ping } => {
                found.extend(ping.then_some(Found::Ping));
                start += length;
            }
            Frame::Broken(length) => {
                assert!(start + length <= end, "what is shown has arrived");
                found.push(Found::Broken);
                return found;
            }
        }
    }
}

#[test]
fn a_message_whose_end_is_unknown_breaks_the_stream() {
    for length in ["To: a", "l: x", "l: -1", "l: 0\nl: 0", "l: 99999999999999999999999"] {
        let stream = wire(&format!("BYE sip:a SIP/2.0\n{length}"), b"");
        assert_eq!(frame(&stream, &[1], 1000), [Found::Broken], "{length}");
    }
}

#[test]
fn the_limit_counts_head_and_body_and_does_not_wait_for_them() {
    let message = wire("BYE sip:a SIP/2.0\nl: 4", b"body");
    let size = message.len();
    assert_eq!(frame(&message, &[1], size), [Found::Message(message.clone())]);
    assert_eq!(frame(&message[..size - 4], &[1], size - 1), [Found::Broken]);
    assert_eq!(frame(&[b'a'; 101], &[7], 100), [Found::Broken]);
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn messages_and_pings_are_found_however_the_stream_is_cut(
        parts in vec((0..5usize, sample()), 1..4),
        reads in vec(prop_oneof![1..4usize, 1..400usize], 1..6),
    ) {
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for (blank_lines, sample) in parts {
            stream.extend(b"\r\n".repeat(blank_lines).iter().chain(&sample.bytes));
            expected.extend(vec![Found::Ping; blank_lines / 2]);
            expected.push(Found::Message(sample.bytes));
        }
        assert_eq!(frame(&stream, &reads, 65_535), expected);
    }

    #[test]
    fn damage_is_framed_the_same_however_the_stream_is_cut(
        parts in vec(damaged(), 1..3),
        reads in vec(1..9usize, 1..4),
        limit in 50..1500usize,
    ) {
        let stream = parts.concat();
        assert_eq!(frame(&stream, &reads, limit), frame(&stream, &[stream.len()], limit));
    }
}
