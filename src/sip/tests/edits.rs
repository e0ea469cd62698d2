//! Edits change what they are asked to, and keep the index true.

use proptest::collection::vec;
use proptest::prelude::*;

use super::generate::{body, damaged, item, name, sample, seeded};
use super::*;

#[derive(Clone, Debug)]
enum Edit {
    Prepend(Name, &'static [u8]),
    PrependFirst(Name, &'static [u8]),
    Append(Name, &'static [u8]),
    Set(Name, &'static [u8]),
    Extend(Name),
    Remove(Name),
    PopFirst(Name),
    PopLast(Name),
    Uri(String),
    Body(Vec<u8>),
}

fn edit() -> impl Strategy<Value = Edit> {
    prop_oneof![
        (name(), item()).prop_map(|(name, item)| Edit::Prepend(name, item)),
        (name(), item()).prop_map(|(name, item)| Edit::PrependFirst(name, item)),
        (name(), item()).prop_map(|(name, item)| Edit::Append(name, item)),
        (name(), item()).prop_map(|(name, item)| Edit::Set(name, item)),
        name().prop_map(Edit::Extend),
        name().prop_map(Edit::Remove),
        name().prop_map(Edit::PopFirst),
        name().prop_map(Edit::PopLast),
        (1..40usize).prop_map(|length| Edit::Uri(format!("sip:{}", "h".repeat(length)))),
        body().prop_map(Edit::Body),
    ]
}

impl Edit {
    fn apply(&self, message: &mut Message) {
        match *self {
            Self::Prepend(name, item) => message.prepend(name, item),
            Self::PrependFirst(name, item) => message.prepend_first(name, item),
            Self::Append(name, item) => message.append(name.as_str(), item),
            Self::Set(name, item) => message.set(name, item),
            Self::Extend(name) => {
                let end = message.list(name).next().map(|item| message.span(item).end);
                if let Some(end) = end {
                    message.replace(end..end, b";more");
                }
            }
            Self::Remove(name) => message.remove_if(|header| header.name == name),
            Self::PopFirst(name) => message.pop_first(name),
            Self::PopLast(name) => message.pop_last(name),
            Self::Uri(ref uri) if message.method().is_some() => message.set_uri(uri.as_bytes()),
            Self::Uri(_) => {}
            Self::Body(ref body) => message.set_body(body),
        }
    }

    /// The header that it touches, and that header's items afterwards.
    fn predict(&self, before: &Message) -> (Name, Vec<Vec<u8>>) {
        let with = |name, change: &dyn Fn(&mut Vec<Vec<u8>>)| {
            let mut items = before.list(name).map(<[u8]>::to_vec).collect();
            change(&mut items);
            (name, items)
        };
        match *self {
            Self::Prepend(name, item) | Self::PrependFirst(name, item) => {
                with(name, &|items| items.insert(0, item.into()))
            }
            Self::Append(name, item) => with(name, &|items| items.push(item.into())),
            Self::Set(name, item) => {
                let first_line = before.get(name).map_or(0, |value| text::list(value).count());
                with(name, &|items| _ = items.splice(..first_line, [item.into()]))
            }
            Self::Extend(name) => {
                with(name, &|items| items.iter_mut().take(1).for_each(|item| item.extend(b";more")))
            }
            Self::Remove(name) => (name, Vec::new()),
            Self::PopFirst(name) => with(name, &|items| _ = items.drain(..items.len().min(1))),
            Self::PopLast(name) => with(name, &|items| _ = items.pop()),
            Self::Uri(_) => with(Name::Via, &|_| {}),
            Self::Body(ref body) => (Name::ContentLength, vec![body.len().to_string().into()]),
        }
    }
}

fn assert_index_is_true(message: &Message) {
    fn view(message: &Message) -> impl PartialEq + std::fmt::Debug {
        let headers: Vec<_> = message.headers().map(|h| (h.name, h.value, h.raw)).collect();
        let tags = [Name::From, Name::To].map(|name| message.tag(name));
        (message.fault(), message.uri_text(), headers, tags, message.body())
    }
    let fresh = Message::parse(message.bytes()).unwrap();
    assert_eq!(view(message), view(&fresh));
}

fn lines_but(name: Name, message: &Message) -> Vec<&[u8]> {
    message.headers().filter(|header| header.name != name).map(|header| header.raw).collect()
}

#[test]
fn a_new_header_goes_above_its_kind_or_else_below_the_vias() {
    let mut request = options("v: 1\nVia: 2\nTo: t\nRoute: old");
    request.prepend(Name::Route, b"new");
    request.prepend(Name::RecordRoute, b"r");
    request.ensure_content_length();
    let expected =
        "v: 1\nVia: 2\nRecord-Route: r\nTo: t\nRoute: new\nRoute: old\nContent-Length: 0";
    assert_eq!(show(request.bytes()), show(options(expected).bytes()));
}

#[test]
fn a_tag_that_has_been_read_follows_every_edit() {
    type Change<'a> = &'a dyn Fn(&mut Message);
    for (name, other) in [(Name::From, Name::To), (Name::To, Name::From)] {
        let mut request = options("From: <sip:a>;tag=1\nTo: <sip:a>;tag=1");
        let edits: [(Change<'_>, &str); 6] = [
            (&|message| message.prepend_first(Name::Via, b"v"), "1"),
            (&|message| message.set(name, b"A <sip:bb>;tag=22"), "22"),
            (&|message| message.prepend(name, b"<sip:c>;tag=333"), "333"),
            (&|message| message.pop_first(name), "22"),
            (&|message| message.replace(message.span(message.tag(name)), b"4"), "4"),
            (&|message| message.set(name, b"<sip:d>"), ""),
        ];
        for (edit, tag) in edits {
            edit(&mut request);
            assert_eq!([name, other].map(|name| show(request.tag(name))), [tag, "1"]);
        }
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn edits_agree_with_a_model_and_a_fresh_parse(sample in sample(), edits in vec(edit(), 1..12)) {
        let mut message = Message::parse(&sample.bytes).unwrap();
        for edit in edits {
            let before = message.copy_with_room(0);
            let (name, items) = edit.predict(&before);
            edit.apply(&mut message);
            assert_index_is_true(&message);
            assert_eq!(message.list(name).collect::<Vec<_>>(), items);
            assert_eq!(lines_but(name, &message), lines_but(name, &before));
            let body = if let Edit::Body(body) = &edit { body } else { before.body() };
            assert_eq!(message.body(), body);
        }
    }

    /// A broken request is edited too: its Via is stamped before it is refused.
    #[test]
    fn no_damage_makes_an_edit_panic(bytes in damaged(), edits in vec(edit(), 1..8)) {
        let Some(mut message) = Message::parse(&bytes) else { return Ok(()) };
        for edit in edits {
            edit.apply(&mut message);
            if message.fault().is_none() {
                assert_index_is_true(&message);
            }
        }
    }
}
