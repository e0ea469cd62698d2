//! The lexical rules of RFC 3261 section 25.1, over bytes: SIP text is not always UTF-8.

use std::borrow::Cow;

use wide::u8x16;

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

    /// Every byte but the control characters, the space and `others`.
    pub const fn visible_but(others: &[u8]) -> Self {
        let mut set = [true; 256];
        let mut at = 0;
        while at <= b' ' as usize {
            set[at] = false;
            at += 1;
        }
        at = 0;
        while at < others.len() {
            set[others[at] as usize] = false;
            at += 1;
        }
        Self(set)
    }

    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    /// Splits `text` after its longest prefix within the class.
    #[inline]
    pub fn split<'a>(&self, text: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let whole = |four: &&[u8; 4]| four.iter().fold(true, |all, &byte| all & self.has(byte));
        let start = 4 * text.as_chunks().0.iter().take_while(whole).count();
        text.split_at(start + text[start..].iter().take_while(|&&byte| self.has(byte)).count())
    }

    pub fn holds(&self, text: &[u8]) -> bool {
        self.split(text).1.is_empty()
    }
}

pub static TOKEN: Class = Class::alphanumeric_and(b"-.!%*_+`'~");

/// What the user part of a URI may hold unescaped.
pub static USER: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/");

pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && TOKEN.holds(text)
}

/// The first of any of `wanted`. Header values are too short to repay `memchr`'s dispatch.
#[inline]
pub fn find<const N: usize>(text: &[u8], wanted: [u8; N]) -> Option<usize> {
    let in_block = |block: &[u8; 16]| {
        let block = u8x16::from_array(*block);
        let found = wanted
            .iter()
            .fold(u8x16::splat(0), |found, &byte| found | block.simd_eq(u8x16::splat(byte)));
        Some(found.to_bitmask())
            .filter(|&mask| mask != 0)
            .map(|mask| mask.trailing_zeros() as usize)
    };
    let Some(last) = text.last_chunk() else {
        let Some((head, tail)) = text.first_chunk::<8>().zip(text.last_chunk::<8>()) else {
            return text.iter().position(|byte| wanted.iter().any(|wanted| wanted == byte));
        };
        let at = in_block([*head, *tail].as_flattened().as_array()?)?;
        return Some(if at < 8 { at } else { at + text.len() - 16 });
    };
    let mut blocks = text.as_chunks().0.iter().enumerate();
    // The last block overlaps the others, which are known by then to hold nothing.
    blocks
        .find_map(|(at, block)| Some(16 * at + in_block(block)?))
        .or_else(|| Some(text.len() - 16 + in_block(last)?))
}

/// Splits `text` before its first space, control character or byte among `stops`.
#[inline]
pub fn split_word<const N: usize>(text: &[u8], stops: [u8; N]) -> (&[u8], &[u8]) {
    let mut at = 0;
    while let Some(block) = text[at..].first_chunk().copied().map(u8x16::from_array) {
        let blank = block.min(u8x16::splat(b' ')).simd_eq(block);
        let found = stops
            .iter()
            .fold(blank, |found, &byte| found | block.simd_eq(u8x16::splat(byte)))
            .to_bitmask();
        if found != 0 {
            return text.split_at(at + found.trailing_zeros() as usize);
        }
        at += 16;
    }
    text.split_at(
        at + text[at..]
            .iter()
            .take_while(|&&byte| byte > b' ' && stops.iter().all(|&stop| stop != byte))
            .count(),
    )
}

/// Whether `text` is `word` in any case. The usual spelling is tried first.
#[inline]
pub fn is_word(text: &[u8], word: &[u8]) -> bool {
    text.len() == word.len() && (text == word || text.eq_ignore_ascii_case(word))
}

/// Linear white space. Inside a header's value a line break can only be a fold.
#[inline]
pub fn is_space(byte: u8) -> bool {
    byte <= b' ' && matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

#[inline]
pub fn trim_start(mut text: &[u8]) -> &[u8] {
    while let [first, rest @ ..] = text
        && is_space(*first)
    {
        text = rest;
    }
    text
}

#[inline]
pub fn trim(text: &[u8]) -> &[u8] {
    let mut text = trim_start(text);
    while let [rest @ .., last] = text
        && is_space(*last)
    {
        text = rest;
    }
    text
}

/// Splits around the first `separator`.
#[inline]
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = find(text, [separator])?;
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
    const DIGITS: [u8; 256] = {
        let (mut digits, mut byte) = ([u8::MAX; 256], 0);
        while byte < 128 {
            if let Some(digit) = (byte as u8 as char).to_digit(16) {
                digits[byte] = digit as u8;
            }
            byte += 1;
        }
        digits
    };
    let digits = text.iter().map(|&byte| DIGITS[usize::from(byte)]);
    let (number, seen) =
        digits.fold((0, 0), |(sum, seen), digit| (sum << 4 | u64::from(digit), seen | digit));
    (seen < 16 && (1..=16).contains(&text.len())).then_some(number)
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
        at += find(text.get(at..)?, [b'"', b'\\'])?;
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
    if find(text, [b'\r', b'\n']).is_none() {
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
    if find(text, [b'%']).is_none() {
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
        let comma = find(text, [b',']).and_then(|_| separating_comma(text));
        rest = comma.map(|at| &text[at + 1..]);
        Some(trim(&text[..comma.unwrap_or(text.len())]))
    })
}

fn separating_comma(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += find(&text[at..], [b',', b'"', b'<'])?;
        at += match text[at] {
            b',' => return Some(at),
            b'"' => quoted_len(&text[at..])?,
            _ => find(&text[at..], [b'>'])?,
        };
    }
}
