//! Overwrites credentials and media keys with `*`. The length stays, and so Content-Length holds.
//!
//! It goes by lines and not by the parser, since a malformed message may hold secrets too.

use bstr::ByteSlice;

use crate::sip::text::{self, Class};

/// What helps to find out why a login fails. Every other parameter is hidden.
const HARMLESS: [&str; 7] = ["username", "realm", "uri", "algorithm", "qop", "nc", "nonce"];
const CREDENTIAL_HEADERS: [&str; 6] = [
    "Authorization",
    "Proxy-Authorization",
    "Authentication-Info",
    "Proxy-Authentication-Info",
    "User-Nonce-Responses",
    "User-Responses",
];
/// RFC 4566 section 5.12, RFC 4567 and RFC 8839. RFC 4568's keys are found by `inline:`.
const KEY_LINES: [&str; 3] = ["k=", "a=key-mgmt:", "a=ice-pwd:"];
const KEY_BODY: &str = "application/mikey";

static USERINFO: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/%#:");

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Ordinary,
    HeadOfKeys,
    Keys,
}

pub(super) fn masked(message: &[u8]) -> Vec<u8> {
    let (mut copy, mut part) = (message.to_vec(), Part::Ordinary);
    let mut rest = &mut copy[..];
    while !rest.is_empty() {
        let line;
        (line, rest) = rest.split_at_mut(line_length(rest));
        let name = text::TOKEN.split(line).0;
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        if part == Part::Keys && !line.starts_with(b"--") {
            hide(line);
        } else if text::trim(line).is_empty() || part == Part::Keys {
            part = if part == Part::HeadOfKeys { Part::Keys } else { Part::Ordinary };
        } else if CREDENTIAL_HEADERS.into_iter().any(is) {
            let start = line.find_byte(b':').map_or(name.len(), |colon| colon + 1);
            hide_credentials(&mut line[start..]);
        } else if is("Content-Type") || is("c") && !line.starts_with(b"c=") {
            if line.to_ascii_lowercase().contains_str(KEY_BODY) {
                part = Part::HeadOfKeys;
            }
        } else if let Some(start) = KEY_LINES.iter().find(|start| line.starts_with_str(start)) {
            hide(&mut line[start.len()..]);
        } else if line.starts_with(b"a=crypto:") {
            let keys = line.find("inline:").map_or(line.len(), |at| at + "inline:".len());
            hide(&mut line[keys..]);
        }
        // Whatever is left showing may hold a URI, as a digest's `uri` does.
        hide_passwords(line);
    }
    copy
}

/// With its continuations. An empty line has none.
fn line_length(text: &[u8]) -> usize {
    let ends = |&at: &usize| at < 2 || !matches!(text.get(at + 1), Some(b' ' | b'\t'));
    memchr::memchr_iter(b'\n', text).find(ends).map_or(text.len(), |at| at + 1)
}

fn hide(secret: &mut [u8]) {
    secret.iter_mut().filter(|byte| !b"\r\n".contains(byte)).for_each(|byte| *byte = b'*');
}

fn hide_credentials(value: &mut [u8]) {
    let original = value.to_vec();
    let offset = |part: &[u8]| part.as_ptr().addr() - original.as_ptr().addr();
    let (scheme, mut params) = text::TOKEN.split(text::trim_start(&original));
    if !scheme.eq_ignore_ascii_case(b"digest") {
        let named =
            [&b"basic"[..], b"bearer"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        let shown = if named { text::trim_start(params) } else { scheme };
        return hide(&mut value[offset(shown)..]);
    }
    loop {
        params = &params[params.iter().take_while(|&&b| b == b',' || text::is_space(b)).count()..];
        let (name, rest) = text::TOKEN.split(params);
        // From the first thing that is not `name=value` on, nothing can be told apart.
        let Some(rest) = text::trim_start(rest).strip_prefix(b"=").map(text::trim_start) else {
            return hide(&mut value[offset(params)..]);
        };
        let quoted = rest.starts_with(b"\"");
        let length =
            if quoted { text::quoted_len(rest) } else { Some(text::TOKEN.split(rest).0.len()) };
        let Some(length) = length else { return hide(&mut value[offset(rest)..]) };
        if !HARMLESS.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())) {
            let quote = usize::from(quoted);
            hide(&mut value[offset(rest) + quote..offset(rest) + length - quote]);
        }
        params = &rest[length..];
    }
}

/// `sip:user:password@host`.
fn hide_passwords(line: &mut [u8]) {
    let mut from = 0;
    while let Some(end) = memchr::memchr(b'@', &line[from..]).map(|at| from + at) {
        let start =
            end - line[from..end].iter().rev().take_while(|&&byte| USERINFO.has(byte)).count();
        let before = line[start..end].to_ascii_lowercase();
        let user =
            ["sip:", "sips:"].iter().find_map(|scheme| Some(before.find(scheme)? + scheme.len()));
        if let Some(colon) = user.and_then(|user| Some(user + before[user..].find_byte(b':')?)) {
            hide(&mut line[start + colon + 1..end]);
        }
        from = end + 1;
    }
}
