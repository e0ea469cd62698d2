//! Finds the session description in a body, which may be multipart (RFC 2046 section 5.1).

use memchr::memmem;

use super::{Message, Name, Params, text};

impl Message {
    /// The body if it is a session description, or else its first part that is one.
    pub fn sdp(&self) -> Option<&[u8]> {
        let value = self.get(Name::ContentType)?;
        let (kind, params) = value.split_at(memchr::memchr(b';', value).unwrap_or(value.len()));
        let found = match kind.get(..10) {
            Some(start) if start.eq_ignore_ascii_case(b"multipart/") => {
                sdp_part(self.body(), &text::unquote(Params::unchecked(params).get("boundary")?))?
            }
            _ => is_sdp(kind).then(|| self.body())?,
        };
        Some(found).filter(|sdp| !sdp.is_empty())
    }

    /// Replaces what [`Message::sdp`] finds.
    pub fn set_sdp(&mut self, sdp: &[u8]) {
        let Some(old) = self.sdp().map(|old| self.span(old)) else { return };
        let start = self.span(self.body()).start;
        self.set_body(&[&self.bytes()[start..old.start], sdp, &self.bytes()[old.end..]].concat());
    }
}

fn is_sdp(value: &[u8]) -> bool {
    value
        .split(|&byte| byte == b';')
        .next()
        .is_some_and(|kind| text::trim(kind).eq_ignore_ascii_case(b"application/sdp"))
}

fn sdp_part<'a>(body: &'a [u8], boundary: &[u8]) -> Option<&'a [u8]> {
    let delimiter = [b"\r\n--", boundary].concat();
    // The first delimiter needs no line break before it.
    let mut rest = &body[memmem::find(body, &delimiter[2..])? + delimiter.len() - 2..];
    loop {
        let (part, after) = rest.split_at(memmem::find(rest, &delimiter)?);
        let (head, content) =
            part.split_at(memmem::find(part, b"\r\n\r\n").map_or(part.len(), |at| at + 4));
        let mut headers =
            head.split(|&byte| byte == b'\n').filter_map(|line| text::split_once(line, b':'));
        if headers.any(|(name, value)| {
            Name::parse(text::trim(name)) == Name::ContentType && is_sdp(value)
        }) {
            return Some(content);
        }
        rest = &after[delimiter.len()..];
    }
}
