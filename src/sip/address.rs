//! The value of From, To, Contact, Route and their like (RFC 3261 section 20.10).

use std::fmt;

use super::{Params, Uri, text};

#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    /// As written, quotes included.
    pub display: &'a [u8],
    pub uri: Uri<'a>,
    /// The header's parameters, not the URI's.
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (display, uri, params) = split(value)?;
        Some(Self { display, uri: Uri::parse(uri)?, params: Params::parse(params)? })
    }

    /// The user part of a value's URI, without the cost of checking the rest.
    pub fn user_of(value: &'a [u8]) -> Option<&'a [u8]> {
        let (_scheme, rest) = text::split_once(split(value)?.1, b':')?;
        Some(text::split_once(rest, b'@')?.0)
    }

    /// The tag of a value, without the cost of checking its URI.
    pub fn tag_of(value: &'a [u8]) -> Option<&'a [u8]> {
        Params::unchecked(split(value)?.2).get("tag")
    }
}

/// The display name, the URI and the parameters.
fn split(value: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let open = if value.starts_with(b"<") {
        0
    } else if value.starts_with(b"\"") {
        let rest = text::trim_start(&value[text::quoted_len(value)?..]);
        rest.starts_with(b"<").then_some(value.len() - rest.len())?
    } else {
        match text::find(value, [b'<', b';']) {
            // With any of these in a bare name, another parser might find a different URI.
            Some(at) if value[at] == b'<' => {
                text::find(&value[..at], [b'"', b':', b'>']).is_none().then_some(at)?
            }
            // Without brackets, the parameters are the header's and the URI may hold no `?`.
            end => {
                let (uri, params) = value.split_at(end.unwrap_or(value.len()));
                let plain = text::find(uri, [b'?', b',']).is_none();
                return plain.then_some((&value[..0], text::trim(uri), params));
            }
        }
    };
    let (uri, params) = text::split_once(&value[open + 1..], b'>')?;
    Some((text::trim(&value[..open]), uri, params))
}

/// A preference between 0 and 1, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QValue(pub u16);

impl QValue {
    pub const MAX: Self = Self(1000);

    pub fn parse(value: &[u8]) -> Option<Self> {
        let (whole, fraction) = text::split_once(value, b'.').unwrap_or((value, b""));
        let mut digits = *b"0000";
        digits[0] = *whole.first().filter(|_| whole.len() == 1)?;
        digits.get_mut(1..=fraction.len())?.copy_from_slice(fraction);
        text::number(&digits).filter(|&q| q <= 1000).map(|q| Self(q as u16))
    }
}

impl fmt::Display for QValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f64::from(self.0) / 1000.0).fmt(f)
    }
}
