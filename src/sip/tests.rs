//! Cases from the grammar, and seeded properties.

mod addresses;
mod edits;
mod framing;
mod generate;
mod messages;
mod uris;

use super::*;

/// Lines are written with `\n`, and the empty one is added.
fn wire(head: &str, body: &[u8]) -> Vec<u8> {
    [head.replace('\n', "\r\n").as_bytes(), b"\r\n\r\n", body].concat()
}

fn options(headers: &str) -> Message {
    Message::parse(&wire(&format!("OPTIONS sip:ann@one.test SIP/2.0\n{headers}"), b"")).unwrap()
}

fn show(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

fn uri(text: &str) -> Uri<'_> {
    Uri::parse(text.as_bytes()).unwrap_or_else(|| panic!("{text} is a URI"))
}
