//! Comma-separated `name=value` fields, as in credentials (RFC 3261 section 25.1, `auth-param`).

use std::borrow::Cow;

use crate::sip::text::{self, TOKEN};

/// Shows each name with its unquoted value. `None` if the list is malformed.
pub(super) fn each<'a>(
    mut rest: &'a [u8],
    mut see: impl FnMut(&'a [u8], Cow<'a, [u8]>),
) -> Option<()> {
    loop {
        let start = rest.iter().position(|&byte| byte != b',' && !text::is_space(byte));
        let Some(start) = start else {
            return Some(());
        };
        let (name, after) = TOKEN.split(&rest[start..]);
        let after = text::trim_start(text::trim_start(after).strip_prefix(b"=")?);
        // Some phones leave a URI or a cnonce unquoted although it is no token.
        let (value, length) = match after {
            [b'"', inner @ ..] => match text::find(inner, [b'"', b'\\'])? {
                end if inner[end] == b'"' => (Cow::Borrowed(&inner[..end]), end + 2),
                _ => text::quoted_len(after).map(|end| (text::unquote(&after[..end]), end))?,
            },
            _ => {
                let end = text::find(after, [b',']).unwrap_or(after.len());
                (Cow::Borrowed(text::trim(&after[..end])), end)
            }
        };
        see(name, value);
        rest = &after[length..];
    }
}

/// A whole list, for reading by name. Fields that nobody asks for are ignored.
pub struct Fields<'a>(Vec<(&'a [u8], Cow<'a, [u8]>)>);

impl<'a> Fields<'a> {
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let mut fields = Vec::with_capacity(8);
        each(value, |name, value| fields.push((name, value)))?;
        Some(Self(fields))
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes()));
        str::from_utf8(&found?.1).ok()
    }

    /// The items of a value that is a list with spaces; none if the field is absent.
    pub fn words(&self, name: &str) -> impl Iterator<Item = &str> {
        self.text(name).unwrap_or_default().split_ascii_whitespace()
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        text::number(self.text(name)?.as_bytes())
    }

    pub fn hex(&self, name: &str) -> Option<u64> {
        text::hex_number(self.text(name)?.as_bytes())
    }
}
