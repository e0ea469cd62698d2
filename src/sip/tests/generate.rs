//! Random messages, well-formed and damaged, from fixed seeds.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::Name;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(3261), failure_persistence: None, ..Config::default() }
}

const NAMES: &[(&str, Name)] = &[
    ("Via", Name::Via),
    ("v", Name::Via),
    ("ROUTE", Name::Route),
    ("Route", Name::Route),
    ("m", Name::Contact),
    ("To", Name::To),
    ("f", Name::From),
    ("cseq", Name::CSeq),
    ("Max-Forwards", Name::MaxForwards),
    ("X-!odd~", Name::Other),
];

const ITEMS: &[&[u8]] = &[
    b"SIP/2.0/UDP one.test:5062;branch=z9hG4bK1;rport",
    b"SIP / 2.0 / TLS\r\n [2001:db8::7] ; received = 192.0.2.9",
    b"\"Day, \\\"Ann\\\" <x>\" <sip:a%20b:c@one.test;lr?k=v>;q=0.5;tag=t",
    b"<sips:a,b@[::ffff:192.0.2.1]:1;maddr=two.test>",
    b"tel:+1-555-0100;ext=2",
    b"17 INVITE",
    b"caf\xE9 \xFF\0",
    b"*",
];

/// A header as it is written, and what a parser should make of it.
#[derive(Clone, Debug)]
pub struct Line {
    pub name: Name,
    pub items: Vec<&'static [u8]>,
    pub raw: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Sample {
    pub lines: Vec<Line>,
    pub body: Vec<u8>,
    pub bytes: Vec<u8>,
}

pub fn name() -> impl Strategy<Value = Name> {
    select(&[Name::Via, Name::Route, Name::Contact, Name::To, Name::MaxForwards, Name::Path][..])
}

pub fn item() -> impl Strategy<Value = &'static [u8]> {
    select(ITEMS)
}

pub fn body() -> impl Strategy<Value = Vec<u8>> {
    let pieces: &[&[u8]] = &[b"\r\n", b"\r\n\r\n", b"l: 1", b"v=0", b"\0\xFF", b" "];
    vec(select(pieces), 0..6).prop_map(|pieces| pieces.concat())
}

fn line() -> impl Strategy<Value = Line> {
    let space = || select(&["", " ", " \t ", "\r\n ", " \r\n\t"][..]);
    let colon = select(&[":", " :", "\t:"][..]);
    (select(NAMES), colon, [space(), space(), space(), space()], vec(item(), 0..4)).prop_map(
        |((text, name), colon, [lead, before, after, trail], items)| {
            let value = items.join(format!("{before},{after}").as_bytes());
            let start = format!("{text}{colon}{lead}");
            let raw = [start.as_bytes(), &value, trail.as_bytes(), b"\r\n"].concat();
            Line { name, items, raw }
        },
    )
}

/// A well-formed message with a Content-Length among its `lines`.
pub fn sample() -> impl Strategy<Value = Sample> {
    let start = select(&["INVITE sip:b@one.test SIP/2.0", "x-9 tel:1 sip/2.0", "SIP/2.0 183 "][..]);
    let length = select(&["Content-Length: ", "l:", "CONTENT-length :\r\n 00"][..]);
    (start, vec(line(), 0..8), length, any::<Index>(), body()).prop_map(
        |(start, mut lines, length, at, body)| {
            let raw = format!("{length}{}\r\n", body.len()).into_bytes();
            let length = Line { name: Name::ContentLength, items: Vec::new(), raw };
            lines.insert(at.index(lines.len() + 1), length);
            let head: Vec<u8> = lines.iter().flat_map(|line| line.raw.clone()).collect();
            let bytes = [start.as_bytes(), b"\r\n", &head, b"\r\n", &body].concat();
            Sample { lines, body, bytes }
        },
    )
}

/// A sample with some stretches replaced by bytes that mean something to the grammar.
pub fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![4 => select(&b"\r\n \t\"\\<>[]%;:,=@?/.09"[..]), 1 => any::<u8>()];
    let change = (any::<Index>(), prop_oneof![9 => 0..3usize, 1 => 0..400usize], vec(byte, 0..3));
    (sample(), vec(change, 1..6)).prop_map(|(Sample { mut bytes, .. }, changes)| {
        for (at, length, with) in changes {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + length), with);
        }
        bytes
    })
}
