//! Lists of `;name=value` parameters, in headers and in URIs.

use super::text::{self, TOKEN};

/// A parameter list, from its first semicolon on. Values keep their quotes and escapes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(&'a [u8]);

#[derive(Clone, Copy, Debug)]
pub struct Param<'a> {
    pub name: &'a [u8],
    /// Empty when there is no `=`.
    pub value: &'a [u8],
    /// From the semicolon to the end of the value.
    pub raw: &'a [u8],
}

impl<'a> Params<'a> {
    /// The parameters of a header value, if they are well-formed.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut rest = text::trim_start(text);
        let all = Self(rest);
        while !rest.is_empty() {
            let (param, after) = next(rest)?;
            if param.name.is_empty() || !TOKEN.holds(param.name) {
                return None;
            }
            rest = text::trim_start(after);
        }
        Some(all)
    }

    /// For text whose syntax has been checked by other rules.
    pub fn unchecked(text: &'a [u8]) -> Self {
        Self(text)
    }

    pub fn raw(&self) -> &'a [u8] {
        self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = Param<'a>> + use<'a> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (param, after) = next(text::trim_start(rest))?;
            rest = after;
            Some(param)
        })
    }

    pub fn find(&self, name: &str) -> Option<Param<'a>> {
        self.iter().find(|param| param.name.eq_ignore_ascii_case(name.as_bytes()))
    }

    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.find(name).map(|param| param.value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_some()
    }
}

fn next(text: &[u8]) -> Option<(Param<'_>, &[u8])> {
    let (name, mut rest) = word(text::trim_start(text.strip_prefix(b";")?), b'=');
    let mut value = &rest[..0];
    if let Some(after) = text::trim_start(rest).strip_prefix(b"=") {
        let after = text::trim_start(after);
        (value, rest) = match after.first() {
            Some(b'"') => after.split_at(text::quoted_len(after)?),
            _ => word(after, b';'),
        };
    }
    let raw = &text[..text.len() - rest.len()];
    Some((Param { name, value, raw }, rest))
}

fn word(text: &[u8], stop: u8) -> (&[u8], &[u8]) {
    let ends = |&byte: &u8| byte == stop || byte <= b' ' || matches!(byte, b';' | b',' | b'"');
    text.split_at(text.iter().position(ends).unwrap_or(text.len()))
}
