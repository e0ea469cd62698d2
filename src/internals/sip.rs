//! The SIP syntax: messages, their values, edits and framing.

use std::hint::black_box;

use crate::auth::remove_credentials;
use crate::sip::{Address, Frame, Framer, Message, Name, Params, QValue, Reply, Uri, Via, text};

/// Edits keep the index true, and framing does not depend on how a stream is cut.
pub fn sip(data: &[u8]) {
    value(data);
    let limit = 64 << (data.len() % 8);
    assert_eq!(frames(data, data.len().max(1), limit), frames(data, 1 + data.len() % 7, limit));
    let Some(mut message) = Message::parse(data) else { return };
    value(message.uri_text());
    for header in message.headers() {
        text::list(header.value).take(8).for_each(value);
    }
    black_box((message.cseq(), message.top_via(), message.tag(Name::To), message.reason()));
    if message.method().is_some() {
        assert!(Message::parse(&Reply::new(400).to(&message, b"t")).is_some());
    }
    for &choice in data.iter().rev().take(6) {
        edit(&mut message, choice);
        if message.fault().is_none() {
            let fresh = Message::parse(message.bytes()).expect("an edit leaves a message");
            assert_eq!(view(&message), view(&fresh));
        }
    }
}

fn view(message: &Message) -> impl PartialEq + std::fmt::Debug {
    let headers: Vec<_> = message.headers().map(|it| (it.name, it.raw)).collect();
    (message.uri_text(), headers, message.body())
}

fn value(value: &[u8]) {
    black_box((text::unquote(value), text::unfold(value), text::unescape(value)));
    black_box((QValue::parse(value), Address::tag_of(value), text::number(value)));
    black_box(Params::unchecked(value).iter().count());
    black_box(Via::parse(value).map(|via| (via.branch(), via.host.to_string())));
    let address = Address::parse(value);
    for uri in Uri::parse(value).into_iter().chain(address.map(|address| address.uri)) {
        black_box((uri.canonical(), uri.dialled(), uri.target().ip(), uri.matches(&uri)));
    }
}

fn edit(message: &mut Message, choice: u8) {
    let name = [Name::Via, Name::Route, Name::RecordRoute, Name::Contact][usize::from(choice % 4)];
    match choice / 4 % 10 {
        0 => message.prepend(name, b"<sip:a>"),
        1 => message.append(name.as_str(), b"<sip:b>"),
        2 => message.set(name, b"<sip:c>"),
        3 => message.pop_first(name),
        4 => message.pop_last(name),
        5 => message.remove_if(|header| header.name == name),
        6 if message.method().is_some() => message.set_uri(b"sip:d"),
        7 => message.ensure_content_length(),
        8 => remove_credentials(message, "example.test"),
        _ if message.sdp().is_some() => message.set_sdp(b"v=0\r\n"),
        _ => message.set_body(b"body"),
    }
}

/// The whole messages and pings of a stream that arrives `step` bytes at a time.
fn frames(stream: &[u8], step: usize, limit: usize) -> Vec<Frame> {
    let (mut framer, mut found, mut start, mut end) = (Framer::default(), Vec::new(), 0, 0);
    loop {
        let frame = framer.next(&stream[start..end], limit);
        match frame {
            Frame::Partial if end < stream.len() => end = stream.len().min(end + step),
            Frame::Partial | Frame::Broken(_) => return found,
            Frame::Message(length) | Frame::Blank { length, .. } => {
                start += length;
                found.push(frame);
            }
        }
    }
}
