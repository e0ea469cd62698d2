//! Indexes a received message (RFC 3261 section 7).

use super::message::{Line, Start, Tags};
use super::text::{self, TOKEN};
use super::{Fault, Message, Method, Name, Status};

/// Room for what a proxy adds, so that edits seldom move the buffer.
const HEADROOM: usize = 384;

const BAD_LINE_END: Fault = Fault::bad("Lines Must End In CRLF");

impl Message {
    /// Indexes one message. Bytes past its Content-Length are dropped (section 18.3).
    ///
    /// A message that is broken but recognisable is returned with a [`Message::fault`], so that
    /// it can be answered. `None` means that the bytes are not SIP at all.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = &bytes[bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?..];
        u32::try_from(bytes.len()).ok()?;
        let first = text::find(bytes, [b'\n'])?;
        let (start, fault) =
            parse_start(bytes[..first].strip_suffix(b"\r").unwrap_or(&bytes[..first]))?;
        let mut message = Self {
            bytes: Vec::new(),
            start,
            lines: Vec::with_capacity(20),
            head_end: bytes.len() as u32,
            body: bytes.len() as u32,
            fault,
            seen: 0,
            tags: Tags::default(),
        };
        message.index_lines(bytes, first + 1);
        let end = message.measure_body(bytes);
        message.bytes = Vec::with_capacity(end + HEADROOM);
        message.bytes.extend_from_slice(&bytes[..end]);
        Some(message)
    }

    #[cold]
    fn note(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    fn index_lines(&mut self, bytes: &[u8], mut start: usize) {
        // A stray CR or LF could end a line for the next hop that does not end one for us.
        let mut proper = bytes[..start].ends_with(b"\r\n");
        proper &= text::find(&bytes[..start], [b'\r']).is_none_or(|at| at + 2 == start);
        loop {
            start = self.index_usual_lines(bytes, start);
            let Some((line, length, is_proper)) = first_line(&bytes[start..]) else { break };
            let end = start + length;
            proper &= is_proper;
            if line.is_empty() {
                (self.head_end, self.body) = (start as u32, end as u32);
                if !proper {
                    self.note(BAD_LINE_END);
                }
                return;
            }
            if self.index_line(line, start as u32, end as u32).is_none() {
                self.note(Fault::bad("Malformed Header Line"));
            }
            start = end;
        }
        self.note(Fault::bad("Missing Empty Line After Headers"));
    }

    /// Indexes lines for as long as they have a known name in its usual spelling, one space, a
    /// value and CRLF. Returns where the first other line starts.
    fn index_usual_lines(&mut self, bytes: &[u8], start: usize) -> usize {
        let offset = |rest: &[u8]| (bytes.len() - rest.len()) as u32;
        let mut rest = &bytes[start..];
        while let Some((name, [b' ', value @ ..])) = Name::starting(rest)
            && let Some(length) = text::find(value, [b'\r', b'\n'])
            && let (found @ [b'!'..=u8::MAX, ..], [b'\r', b'\n', next @ ..]) =
                value.split_at(length)
            && let [.., b'!'..=u8::MAX] = found
        {
            let (start, value_start, end) = (offset(rest), offset(value), offset(next));
            self.seen |= name.bit();
            self.lines.push(Line { name, start, value_start, value_end: end - 2, end });
            rest = next;
        }
        bytes.len() - rest.len()
    }

    /// `line` lies at `start`, and its line break before `end`.
    #[inline(never)]
    fn index_line(&mut self, line: &[u8], start: u32, end: u32) -> Option<()> {
        let bounds = |rest: &[u8]| {
            let rest = text::trim_start(rest);
            let from = start + (line.len() - rest.len()) as u32;
            (from, from + text::trim(rest).len() as u32)
        };
        let (name, rest) = match TOKEN.split(line) {
            ([], _) => return self.fold(line, start, end, bounds(line)),
            (name, rest) => (Name::parse(name), text::trim_start(rest).strip_prefix(b":")?),
        };
        let (value_start, value_end) = bounds(rest);
        self.seen |= name.bit();
        self.lines.push(Line { name, start, value_start, value_end, end });
        Some(())
    }

    /// Joins a line that has no name to the header above it.
    #[cold]
    fn fold(&mut self, line: &[u8], start: u32, end: u32, (from, to): (u32, u32)) -> Option<()> {
        let folded = matches!(line[0], b' ' | b'\t');
        let last = self.lines.last_mut().filter(|last| folded && last.end == start)?;
        if from < to {
            if last.value_start == last.value_end {
                last.value_start = from;
            }
            last.value_end = to;
        }
        last.end = end;
        Some(())
    }

    /// Returns where the message ends.
    fn measure_body(&mut self, bytes: &[u8]) -> usize {
        let mut lengths = self.lines.iter().filter(|line| line.name == Name::ContentLength);
        let Some(line) = lengths.next() else {
            return bytes.len();
        };
        let available = (bytes.len() - self.body as usize) as u64;
        let fault = match text::number(&bytes[line.value_start as usize..line.value_end as usize]) {
            _ if lengths.next().is_some() => "More Than One Content-Length",
            None => "Malformed Content-Length",
            Some(length) if length > available => "Body Shorter Than Content-Length",
            Some(length) => return self.body as usize + length as usize,
        };
        self.note(Fault::bad(fault));
        bytes.len()
    }
}

/// A line without its break, its length with it, and whether that CRLF holds its only CR.
#[inline]
fn first_line(bytes: &[u8]) -> Option<(&[u8], usize, bool)> {
    let at = text::find(bytes, [b'\r', b'\n'])?;
    if bytes[at..].starts_with(b"\r\n") {
        return Some((&bytes[..at], at + 2, true));
    }
    let line = &bytes[..at + text::find(&bytes[at..], [b'\n'])?];
    Some((line.strip_suffix(b"\r").unwrap_or(line), line.len() + 1, false))
}

fn parse_start(line: &[u8]) -> Option<(Start, Option<Fault>)> {
    let (first, rest) = text::split_once(line, b' ')?;
    if first.len() > 4 && first[..4].eq_ignore_ascii_case(b"SIP/") {
        let code = text::split_once(rest, b' ').map_or(rest, |(code, _)| code);
        let status = text::number(code).filter(|n| code.len() == 3 && (100..700).contains(n))?;
        return Some((Start::Response(Status(status as u16)), check_version(first)));
    }
    if !text::is_token(first) {
        return None;
    }
    let (uri, version) = text::split_once(rest, b' ').unwrap_or((rest, b""));
    let from = first.len() as u32 + 1;
    let start = Start::Request { method: Method::parse(first), uri: from..from + uri.len() as u32 };
    Some((start, check_version(version)))
}

fn check_version(version: &[u8]) -> Option<Fault> {
    if text::is_word(version, b"SIP/2.0") {
        return None;
    }
    let numbered = version.strip_prefix(b"SIP/").and_then(|rest| text::split_once(rest, b'.'));
    match numbered.and_then(|(major, minor)| text::number(major).and(text::number(minor))) {
        Some(_) => Some(Fault::new(505, "Version Not Supported")),
        None => Some(Fault::bad("Malformed Request Line")),
    }
}
