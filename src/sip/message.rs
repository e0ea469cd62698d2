//! A message: its bytes, an index of its lines, and ways to read them.

use std::cell::Cell;
use std::fmt;
use std::ops::Range;

use bstr::ByteSlice;

use super::name::long_form;
use super::{Address, Fault, Method, Name, Params, Status, Uri, Via, text};

#[derive(Clone)]
pub struct Message {
    pub(super) bytes: Vec<u8>,
    pub(super) start: Start,
    pub(super) lines: Vec<Line>,
    /// Where the empty line that ends the headers starts.
    pub(super) head_end: u32,
    pub(super) body: u32,
    pub(super) fault: Option<Fault>,
    /// The names that have ever had a line, so that most searches end before they begin.
    pub(super) seen: u32,
    pub(super) tags: Tags,
}

/// Where the tags lie within the values of From and To, once they have been looked for.
#[derive(Clone, Default)]
pub(super) struct Tags([Cell<Option<(u32, u32)>>; 2]);

impl Tags {
    fn of(&self, name: Name) -> Option<&Cell<Option<(u32, u32)>>> {
        self.0.get([Name::From, Name::To].iter().position(|&tagged| tagged == name)?)
    }

    /// For when a line of this header changes, comes or goes.
    pub fn forget(&self, name: Name) {
        self.of(name).map(Cell::take);
    }
}

#[derive(Clone)]
pub(super) enum Start {
    Request { method: Method, uri: Range<u32> },
    Response(Status),
}

/// One header line with its continuations, as offsets into the message.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub name: Name,
    pub start: u32,
    pub value_start: u32,
    pub value_end: u32,
    pub end: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    pub name: Name,
    /// Trimmed, but still folded.
    pub value: &'a [u8],
    /// The whole line, with its line break.
    pub raw: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CSeq<'a> {
    pub number: u32,
    pub method: &'a [u8],
}

impl Header<'_> {
    /// Whether this is the header `name`, in any case and either form.
    pub fn is(&self, name: &str) -> bool {
        long_form(text::TOKEN.split(self.raw).0).eq_ignore_ascii_case(long_form(name.as_bytes()))
    }
}

impl Message {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The first thing found wrong with the start line, the header lines or the length.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// `None` for a response.
    pub fn method(&self) -> Option<Method> {
        match self.start {
            Start::Request { method, .. } => Some(method),
            Start::Response(_) => None,
        }
    }

    /// A request's method as written.
    pub fn method_text(&self) -> &[u8] {
        text::TOKEN.split(&self.bytes).0
    }

    /// `None` for a request.
    pub fn status(&self) -> Option<Status> {
        match self.start {
            Start::Request { .. } => None,
            Start::Response(status) => Some(status),
        }
    }

    pub fn start_line(&self) -> &[u8] {
        self.bytes.lines().next().unwrap_or_default()
    }

    /// A response's reason phrase.
    pub fn reason(&self) -> &[u8] {
        self.start_line().splitn(3, |&byte| byte == b' ').nth(2).unwrap_or_default()
    }

    /// The Request-URI as written; empty for a response.
    pub fn uri_text(&self) -> &[u8] {
        match &self.start {
            Start::Request { uri, .. } => self.slice(uri.start, uri.end),
            Start::Response(_) => &self.bytes[..0],
        }
    }

    pub fn uri(&self) -> Option<Uri<'_>> {
        Uri::parse(self.uri_text())
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body as usize..]
    }

    pub fn headers(&self) -> impl ExactSizeIterator<Item = Header<'_>> {
        self.lines.iter().map(|line| Header {
            name: line.name,
            value: self.slice(line.value_start, line.value_end),
            raw: self.slice(line.start, line.end),
        })
    }

    /// The value of each line of a header.
    #[inline]
    pub fn all(&self, name: Name) -> impl Iterator<Item = &[u8]> + Clone {
        let lines = if self.seen & name.bit() == 0 { &[] } else { &self.lines[..] };
        let lines = lines.iter().filter(move |line| line.name == name);
        lines.map(|line| self.slice(line.value_start, line.value_end))
    }

    /// The value of a header's first line.
    #[inline]
    pub fn get(&self, name: Name) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// Tells whether a header has more than one line.
    pub fn repeated(&self) -> impl Fn(Name) -> bool {
        let bits = self.lines.iter().map(|line| line.name.bit());
        let (_, twice) = bits.fold((0, 0), |(once, twice), bit| (once | bit, twice | once & bit));
        move |name| twice & name.bit() != 0
    }

    /// The value of each line of a header that [`Name`] may not know.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.headers().filter(move |header| header.is(name)).map(|header| header.value)
    }

    /// Each item of a comma-separated header, over all its lines.
    pub fn list(&self, name: Name) -> impl Iterator<Item = &[u8]> + Clone {
        self.all(name).flat_map(text::list)
    }

    /// Whether a list of option tags, such as Supported, holds `option`.
    pub fn lists(&self, name: Name, option: &str) -> bool {
        self.list(name).any(|item| item.eq_ignore_ascii_case(option.as_bytes()))
    }

    /// The first item of a comma-separated header.
    pub fn first(&self, name: Name) -> Option<&[u8]> {
        text::list(self.get(name)?).next()
    }

    pub fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.first(Name::Via)?)
    }

    /// The top Via's parameters, unchecked: for a response, whose top Via we wrote ourselves.
    pub fn top_via_params(&self) -> Option<Params<'_>> {
        let via = self.first(Name::Via)?;
        Some(Params::unchecked(&via[text::find(via, [b';'])?..]))
    }

    /// The first address in a header such as From or Route.
    pub fn address(&self, name: Name) -> Option<Address<'_>> {
        match name {
            Name::From | Name::To => Address::parse(self.get(name)?),
            _ => Address::parse(self.first(name)?),
        }
    }

    /// The tag of From or To; empty if there is none.
    pub fn tag(&self, name: Name) -> &[u8] {
        let Some((value, known)) = self.get(name).zip(self.tags.of(name)) else { return b"" };
        let (from, to) = known.get().unwrap_or_else(|| {
            let tag = Address::tag_of(value).unwrap_or(&value[..0]);
            let from = (tag.as_ptr().addr() - value.as_ptr().addr()) as u32;
            (from, from + tag.len() as u32)
        });
        known.set(Some((from, to)));
        &value[from as usize..to as usize]
    }

    pub fn call_id(&self) -> &[u8] {
        self.get(Name::CallId).unwrap_or_default()
    }

    pub fn cseq(&self) -> Option<CSeq<'_>> {
        let value = self.get(Name::CSeq)?;
        let (number, method) = value.split_at(value.iter().position(|&byte| text::is_space(byte))?);
        let (number, method) = (text::number(number)?.try_into().ok()?, text::trim_start(method));
        text::is_token(method).then_some(CSeq { number, method })
    }

    fn slice(&self, start: u32, end: u32) -> &[u8] {
        &self.bytes[start as usize..end as usize]
    }
}

/// Shows the start line alone: headers may hold credentials.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.start_line().as_bstr().fmt(f)
    }
}
