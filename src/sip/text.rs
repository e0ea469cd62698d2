//! The lexical rules of RFC 3261 section 25.1, over bytes: SIP text is not always UTF-8.

use std::borrow::Cow;

/// A set of bytes: the letters, the digits and some others.
pub struct Class([bool; 256]);

impl Class {
    pub const fn alphanumeric_and(others: &[u8]) -> Self {
        let mut set = [false; 256];
        let mut at = 0;
        while at < 256 {
            set[at] = (at as u8).is_ascii_alphanumeric();
            at += 1;
        }
        at = 0;
        while at < others.len() {
            set[others[at] as usize] = true;
            at += 1;
        }
        Self(set)
    }

    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    /// Splits `text` after its longest prefix within the class.
    pub fn split<'a>(&self, text: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        text.split_at(text.iter().position(|&byte| !self.has(byte)).unwrap_or(text.len()))
    }

    pub fn holds(&self, text: &[u8]) -> bool {
        text.iter().all(|&byte| self.has(byte))
    }
}

pub static TOKEN: Class = Class::alphanumeric_and(b"-.!%*_+`'~");

/// What the user part of a URI may hold unescaped.
pub static USER: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/");

pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && TOKEN.holds(text)
}

/// Linear white space. Inside a header's value a line break can only be a fold.
pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

pub fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().position(|&byte| !is_space(byte)).unwrap_or(text.len())..]
}

pub fn trim(text: &[u8]) -> &[u8] {
    let text = trim_start(text);
    &text[..text.iter().rposition(|&byte| !is_space(byte)).map_or(0, |last| last + 1)]
}

/// Splits around the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

/// A run of digits, saturating at `u64::MAX`.
pub fn number(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |sum, byte| {
        byte.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add(u64::from(byte - b'0')))
    })
}

pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Up to 16 hexadecimal digits.
pub fn hex_number(text: &[u8]) -> Option<u64> {
    let digits = Some(text).filter(|text| (1..=16).contains(&text.len()))?;
    digits
        .iter()
        .try_fold(0, |sum, &byte| Some(sum << 4 | u64::from(char::from(byte).to_digit(16)?)))
}

pub fn push_hex(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    _ = hex::encode_to_slice(bytes, &mut out[start..]);
}

/// The length of the quoted string that `text` starts with, quotes included.
pub fn quoted_len(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The content of a quoted string; anything else is returned as it is.
pub fn unquote(text: &[u8]) -> Cow<'_, [u8]> {
    let [b'"', inner @ .., b'"'] = text else {
        return Cow::Borrowed(text);
    };
    if !inner.contains(&b'\\') {
        return Cow::Borrowed(inner);
    }
    let mut bytes = inner.iter().copied();
    let next =
        || bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) });
    Cow::Owned(std::iter::from_fn(next).collect())
}

/// Joins the lines of a folded value with single spaces.
pub fn unfold(text: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'\r', b'\n', text).is_none() {
        return Cow::Borrowed(text);
    }
    let lines = text.split(|byte| matches!(byte, b'\r' | b'\n')).map(trim);
    Cow::Owned(lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(&b' '))
}

/// The byte that a `%XX` at the start of `text` stands for.
pub fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else {
        return None;
    };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

pub fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'%') {
        return Cow::Borrowed(text);
    }
    let mut plain = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let (byte, width) = escaped_byte(text).map_or((first, 1), |byte| (byte, 3));
        plain.push(byte);
        text = &text[width..];
    }
    Cow::Owned(plain)
}

/// Appends `text` with `%XX` for each byte outside `plain`.
pub fn push_escaped(out: &mut Vec<u8>, text: &[u8], plain: &Class) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    for &byte in text {
        if plain.has(byte) {
            out.push(byte);
        } else {
            out.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
    }
}

/// The trimmed items of a comma-separated value. Commas in quotes or `<>` do not separate.
pub fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let comma = separating_comma(text);
        rest = comma.map(|at| &text[at + 1..]);
        Some(trim(&text[..comma.unwrap_or(text.len())]))
    })
}

fn separating_comma(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(b',', b'"', b'<', &text[at..])?;
        at += match text[at] {
            b',' => return Some(at),
            b'"' => quoted_len(&text[at..])?,
            _ => memchr::memchr(b'>', &text[at..])?,
        };
    }
}
