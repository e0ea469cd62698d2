//! When two URIs are the same (RFC 3261 section 19.1.4, RFC 3966 section 4).

use super::text::{self, Class};
use super::{Scheme, Uri};

/// A parameter among these never matches its own absence. The rules omit `transport`, but the
/// section's examples include it.
const SIGNIFICANT: [&str; 5] = ["maddr", "method", "transport", "ttl", "user"];

static NOTHING: Class = Class::alphanumeric_and(b"");

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

impl Uri<'_> {
    /// Equivalence. It is not transitive, so it is not `==`.
    pub fn matches(&self, other: &Uri<'_>) -> bool {
        if self.raw == other.raw {
            return true;
        }
        if self.identity() != other.identity() {
            return false;
        }
        let theirs = other.sorted_params();
        self.sorted_params().iter().all(|(name, value)| {
            let found = theirs.binary_search_by(|(theirs, _)| theirs.cmp(name));
            found.ok().is_none_or(|at| theirs[at].1 == *value)
        })
    }

    /// One spelling for all the ways to write this URI, with every parameter.
    pub fn canonical(&self) -> Vec<u8> {
        let mut out = self.identity();
        if !self.params.raw().is_empty() {
            push_pairs(&mut out, b';', &self.sorted_params());
        }
        out
    }

    /// A telephone number without its escapes and visual separators.
    pub fn dialled(&self) -> Vec<u8> {
        let mut number = text::unescape(self.user.unwrap_or_default()).into_owned();
        if self.scheme == Scheme::Tel
            || self.params.get("user").is_some_and(|kind| kind.eq_ignore_ascii_case(b"phone"))
        {
            number.truncate(memchr::memchr(b';', &number).unwrap_or(number.len()));
            if !number.iter().any(|byte| byte.is_ascii_alphabetic() && !byte.is_ascii_hexdigit()) {
                number.retain(|byte| !b"-.()".contains(byte));
            }
        }
        number
    }

    /// All that two equivalent URIs must have in common.
    fn identity(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(2 * self.raw.len());
        let (scheme, rest) = text::split_once(self.raw, b':').unwrap_or_default();
        out.extend(scheme.iter().map(u8::to_ascii_lowercase).chain(*b":"));
        let mut params = self.sorted_params();
        match self.scheme {
            Scheme::Other => out.extend(normalize_escapes(rest)),
            Scheme::Tel => out.extend(self.dialled().to_ascii_lowercase()),
            Scheme::Sip | Scheme::Sips => {
                out.append(&mut normalize_escapes(self.user.unwrap_or_default()));
                if let Some(password) = self.password {
                    out.push(b':');
                    out.extend(normalize_escapes(password));
                }
                out.push(b'@');
                let host = out.len();
                self.host.write(&mut out);
                out[host..].make_ascii_lowercase();
                if let Some(port) = self.port {
                    out.push(b':');
                    text::push_number(&mut out, port);
                }
                params.retain(|(name, _)| SIGNIFICANT.iter().any(|known| known.as_bytes() == name));
            }
        }
        push_pairs(&mut out, b';', &params);
        push_pairs(&mut out, b'?', &self.sorted_headers());
        out
    }

    fn sorted_params(&self) -> Pairs {
        let lower = |text| normalize_escapes(text).to_ascii_lowercase();
        let mut pairs: Pairs =
            self.params.iter().map(|param| (lower(param.name), lower(param.value))).collect();
        pairs.sort();
        pairs.dedup_by(|later, first| later.0 == first.0);
        pairs
    }

    fn sorted_headers(&self) -> Pairs {
        let headers = self.headers.get(1..).unwrap_or_default().split(|&byte| byte == b'&');
        let mut pairs: Pairs = headers
            .filter(|header| !header.is_empty())
            .map(|header| text::split_once(header, b'=').unwrap_or((header, b"")))
            .map(|(name, value)| {
                (text::unescape(name).to_ascii_lowercase(), normalize_escapes(value))
            })
            .collect();
        pairs.sort();
        pairs
    }
}

fn push_pairs(out: &mut Vec<u8>, separator: u8, pairs: &Pairs) {
    for (name, value) in pairs {
        out.push(separator);
        out.extend(name.iter().chain(b"=").chain(value));
    }
}

/// Undoes every escape but those of reserved characters, which differ from their plain form.
fn normalize_escapes(mut text: &[u8]) -> Vec<u8> {
    if text::find(text, [b'%']).is_none() {
        return text.to_vec();
    }
    let mut out = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let escaped = text::escaped_byte(text);
        match escaped {
            Some(byte) if b";/?:@&=+$,%".contains(&byte) => {
                text::push_escaped(&mut out, &[byte], &NOTHING);
            }
            _ => out.push(escaped.unwrap_or(first)),
        }
        text = &text[if escaped.is_some() { 3 } else { 1 }..];
    }
    out
}
