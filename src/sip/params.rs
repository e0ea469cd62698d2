//! Lists of `;name=value` parameters, in headers and in URIs.

use super::text::{self, Class, TOKEN};

static NAME: Class = Class::visible_but(b"=;,\"");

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
        Self::parse_with(text, |_| {})
    }

    /// Like [`Params::parse`], and shows each parameter on the way.
    #[inline]
    pub(super) fn parse_with(text: &'a [u8], mut see: impl FnMut(Param<'a>)) -> Option<Self> {
        let mut rest = text::trim_start(text);
        let all = Self(rest);
        while !rest.is_empty() {
            let (param, after) = next(rest, &TOKEN).filter(|(param, _)| !param.name.is_empty())?;
            see(param);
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
            let (param, after) = next(text::trim_start(rest), &NAME)?;
            rest = after;
            Some(param)
        })
    }

    /// `name` is in lower case.
    #[inline(always)]
    pub fn find(&self, name: &str) -> Option<Param<'a>> {
        let first = self.0.get(1..)?.strip_prefix(name.as_bytes());
        // Tags and branches are asked for most, and nearly always come first.
        if let (b';', Some([b'=', value @ ..])) = (self.0[0], first)
            && let (value @ [_, ..], rest) = split_value(value)
        {
            let raw = &self.0[..self.0.len() - rest.len()];
            return Some(Param { name: &raw[1..=name.len()], value, raw });
        }
        self.search(name.as_bytes())
    }

    /// Leaps from one semicolon to the next, and parses only what starts with the right letter.
    fn search(&self, name: &[u8]) -> Option<Param<'a>> {
        let mut rest = self.0;
        loop {
            rest = &rest[text::find(rest, [b';', b'"'])?..];
            if rest[0] == b'"' {
                rest = &rest[text::quoted_len(rest)?..];
                continue;
            }
            let first = text::trim_start(&rest[1..]).first().map(u8::to_ascii_lowercase);
            if first.as_ref() == name.first()
                && let Some((param, _)) = next(rest, &NAME)
                && param.name.eq_ignore_ascii_case(name)
            {
                return Some(param);
            }
            rest = &rest[1..];
        }
    }

    #[inline(always)]
    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.find(name).map(|param| param.value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_some()
    }
}

/// Splits `text` after a value that is not quoted.
fn split_value(text: &[u8]) -> (&[u8], &[u8]) {
    text::split_word(text, [b';', b',', b'"'])
}

#[inline(always)]
fn next<'a>(text: &'a [u8], names: &Class) -> Option<(Param<'a>, &'a [u8])> {
    let (name, mut rest) = names.split(text::trim_start(text.strip_prefix(b";")?));
    let mut value = &rest[..0];
    if let [b'=', after @ ..] = text::trim_start(rest) {
        let after = text::trim_start(after);
        (value, rest) = match after.first() {
            Some(b'"') => after.split_at(text::quoted_len(after)?),
            _ => split_value(after),
        };
    }
    let raw = &text[..text.len() - rest.len()];
    Some((Param { name, value, raw }, rest))
}
