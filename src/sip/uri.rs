//! SIP, SIPS and `tel:` URIs (RFC 3261 section 19.1, RFC 3966). Other schemes stay opaque.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Params;
use super::text::{self, Class};
use crate::net::push_ipv4;

/// Phones leave `#` unescaped in what is dialled, so it is let through.
static USER: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/%#");
static PASSWORD: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/%#:");
static PARAMS: Class = Class::alphanumeric_and(b"-_.!~*'()[]/:&+$%;=#");
static HEADERS: Class = Class::alphanumeric_and(b"-_.!~*'()[]/?:+$%&=@;,");
static OPAQUE: Class = Class::alphanumeric_and(b"-_.!~*'()[];/?:@&=+$,%#");
static HOSTNAME: Class = Class::alphanumeric_and(b"-._");
static SCHEME: Class = Class::alphanumeric_and(b"+-.");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub enum Host<'a> {
    Name(&'a str),
    Ip(IpAddr),
}

/// A view of a URI. Its parts keep their escapes.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub raw: &'a [u8],
    pub scheme: Scheme,
    /// For `tel:`, the number.
    pub user: Option<&'a [u8]>,
    pub password: Option<&'a [u8]>,
    /// An empty name unless the scheme is SIP or SIPS.
    pub host: Host<'a>,
    pub port: Option<u16>,
    pub params: Params<'a>,
    /// From the `?` on.
    pub headers: &'a [u8],
}

impl Scheme {
    fn split(uri: &[u8]) -> Option<(Self, &[u8])> {
        let (name, rest) = SCHEME.split(uri);
        let rest = rest.strip_prefix(b":").filter(|rest| !rest.is_empty())?;
        let scheme = match name {
            _ if name.eq_ignore_ascii_case(b"sip") => Self::Sip,
            _ if name.eq_ignore_ascii_case(b"sips") => Self::Sips,
            _ if name.eq_ignore_ascii_case(b"tel") => Self::Tel,
            _ => Self::Other,
        };
        name.first()?.is_ascii_alphabetic().then_some((scheme, rest))
    }

    /// Whether the text of a URI starts with `sips:`.
    pub fn is_sips(uri: &[u8]) -> bool {
        uri.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"sips:"))
    }
}

impl<'a> Uri<'a> {
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let (scheme, rest) = match raw.strip_prefix(b"sip:") {
            Some(rest) => (Scheme::Sip, rest),
            None => Scheme::split(raw)?,
        };
        if !escapes_are_whole(rest) {
            return None;
        }
        let end = &raw[raw.len()..];
        let uri = Self {
            raw,
            scheme,
            user: None,
            password: None,
            host: Host::Name(""),
            port: None,
            params: Params::unchecked(end),
            headers: end,
        };
        match scheme {
            Scheme::Sip | Scheme::Sips => uri.with_sip_parts(rest),
            Scheme::Tel => uri.with_tel_parts(rest),
            Scheme::Other => OPAQUE.holds(rest).then_some(uri),
        }
    }

    fn with_sip_parts(mut self, mut rest: &'a [u8]) -> Option<Self> {
        // The user part may hold `?` and `;`, so only an `@` shows where it ends.
        let (user, mut after) = USER.split(rest);
        let mut password = None;
        if let [b':', secret @ ..] = after {
            let (secret, end) = PASSWORD.split(secret);
            (password, after) = (Some(secret), end);
        }
        if let [b'@', host @ ..] = after {
            user.first()?;
            (self.user, self.password, rest) = (Some(user), password, host);
        }
        (self.host, rest) = Host::parse_prefix(rest)?;
        if let Some(after) = rest.strip_prefix(b":") {
            let (port, after) = parse_port(after)?;
            (self.port, rest) = (Some(port), after);
        }
        let (params, headers) = PARAMS.split(rest);
        (self.params, self.headers) = (Params::unchecked(params), headers);
        let params_ok = params.is_empty() || params[0] == b';';
        let headers_ok = headers.is_empty() || headers[0] == b'?' && HEADERS.holds(headers);
        (params_ok && headers_ok).then_some(self)
    }

    #[cold]
    fn with_tel_parts(mut self, rest: &'a [u8]) -> Option<Self> {
        let (number, params) = rest.split_at(memchr::memchr(b';', rest).unwrap_or(rest.len()));
        (self.user, self.params) = (Some(number), Params::unchecked(params));
        let dialable = |byte: &u8| byte.is_ascii_hexdigit() || b"+-.()*#%".contains(byte);
        (!number.is_empty() && number.iter().all(dialable) && OPAQUE.holds(params)).then_some(self)
    }

    pub fn is_sip(&self) -> bool {
        matches!(self.scheme, Scheme::Sip | Scheme::Sips)
    }

    /// The host to send to: `maddr` if there is one (RFC 3263 section 4).
    pub fn target(&self) -> Host<'a> {
        self.params.get("maddr").and_then(Host::parse).unwrap_or(self.host)
    }
}

impl<'a> Host<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        Self::parse_prefix(text).filter(|(_, rest)| rest.is_empty()).map(|(host, _)| host)
    }

    pub(super) fn parse_prefix(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        if let Some(inner) = text.strip_prefix(b"[") {
            return parse_ipv6(inner).map(|(address, rest)| (Self::Ip(address), rest));
        }
        if let Some((address, rest)) = parse_ipv4(text)
            && !rest.first().is_some_and(|&next| HOSTNAME.has(next))
        {
            return Some((Self::Ip(address.into()), rest));
        }
        let (name, rest) = HOSTNAME.split(text);
        // Resolvers read a name such as `2130706433` as an address.
        let labels = name.strip_suffix(b".").unwrap_or(name);
        labels.iter().rfind(|byte| !byte.is_ascii_digit()).filter(|&&last| last != b'.')?;
        if matches!(name[0], b'-' | b'.') || has_empty_label(name) {
            return None;
        }
        Some((Self::Name(str::from_utf8(name).ok()?), rest))
    }

    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Ip(address) => Some(*address),
            Self::Name(_) => None,
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Ip(IpAddr::V4(address)) => {
                push_ipv4(out, *address);
            }
            Self::Name(name) => out.extend_from_slice(name.as_bytes()),
            Self::Ip(_) => out.extend_from_slice(self.to_string().as_bytes()),
        }
    }
}

impl PartialEq for Host<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(one), Self::Name(other)) => one.eq_ignore_ascii_case(other),
            (Self::Ip(one), Self::Ip(other)) => one == other,
            _ => false,
        }
    }
}

impl fmt::Display for Host<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ip(IpAddr::V4(address)) => address.fmt(f),
            Self::Ip(IpAddr::V6(address)) => write!(f, "[{address}]"),
        }
    }
}

fn has_empty_label(name: &[u8]) -> bool {
    text::find(name, [b'.']).is_some_and(|at| name[at..].windows(2).any(|pair| pair == b".."))
}

/// What follows a `[`.
#[inline(never)]
fn parse_ipv6(inner: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (address, rest) = text::split_once(inner, b']')?;
    let address = std::str::from_utf8(address).ok()?;
    // RFC 5118 section 4.10: the RFC 3261 grammar allows an extra colon before IPv4.
    let address =
        address.parse::<Ipv6Addr>().or_else(|_| address.replacen(":::", "::", 1).parse()).ok()?;
    Some((address.to_canonical(), rest))
}

/// Unlike the standard library's, SIP's grammar allows leading zeros.
fn parse_ipv4(mut text: &[u8]) -> Option<(Ipv4Addr, &[u8])> {
    let mut address = 0;
    for place in 0..4 {
        let (octet, rest) =
            parse_digits(if place == 0 { text } else { text.strip_prefix(b".")? }, 3)?;
        (address, text) = (address << 8 | u32::from(u8::try_from(octet).ok()?), rest);
    }
    Some((Ipv4Addr::from_bits(address), text))
}

pub(super) fn parse_port(text: &[u8]) -> Option<(u16, &[u8])> {
    let (port, rest) = parse_digits(text, 9)?;
    Some((u16::try_from(port).ok()?, rest))
}

/// One to `most` digits, and what follows them.
#[inline]
fn parse_digits(text: &[u8], most: usize) -> Option<(u32, &[u8])> {
    let (mut number, mut count) = (0, 0);
    while let Some(digit) = text
        .get(count)
        .map(|byte| byte.wrapping_sub(b'0'))
        .filter(|&digit| digit < 10 && count < most)
    {
        (number, count) = (number * 10 + u32::from(digit), count + 1);
    }
    (count > 0).then(|| (number, &text[count..]))
}

fn escapes_are_whole(mut text: &[u8]) -> bool {
    while let Some(at) = text::find(text, [b'%']) {
        if text::escaped_byte(&text[at..]).is_none() {
            return false;
        }
        text = &text[at + 3..];
    }
    true
}
