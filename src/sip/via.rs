//! One value of a Via header (RFC 3261 section 20.42).

use super::text::{self, TOKEN};
use super::uri::parse_port;
use super::{Host, Params};

pub const MAGIC_COOKIE: &[u8] = b"z9hG4bK";

#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    pub raw: &'a [u8],
    pub host: Host<'a>,
    pub port: Option<u16>,
    pub params: Params<'a>,
    branch: Option<&'a [u8]>,
    /// The whole of each parameter, from its semicolon, if it is there.
    pub rport: Option<&'a [u8]>,
    pub received: Option<&'a [u8]>,
}

impl<'a> Via<'a> {
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let rest = raw.strip_prefix(b"SIP/2.0/").or_else(|| skip_protocol(raw))?;
        let (_transport, rest) = token(text::trim_start(rest))?;
        let (host, mut rest) = Host::parse_prefix(text::trim_start(rest))?;
        let mut port = None;
        if let [b':', after @ ..] = text::trim_start(rest) {
            let (number, after) = parse_port(text::trim_start(after))?;
            (port, rest) = (Some(number), after);
        }
        let (mut branch, mut rport, mut received) = (None, None, None);
        let params = Params::parse_with(rest, |param| match param.name {
            name if text::is_word(name, b"branch") => branch = branch.or(Some(param.value)),
            name if text::is_word(name, b"rport") => rport = rport.or(Some(param.raw)),
            name if text::is_word(name, b"received") => received = received.or(Some(param.raw)),
            _ => {}
        })?;
        Some(Self { raw, host, port, params, branch, rport, received })
    }

    pub fn branch(&self) -> &'a [u8] {
        self.branch.unwrap_or_default()
    }
}

/// Any name and version, with white space around the slashes.
#[cold]
fn skip_protocol(mut rest: &[u8]) -> Option<&[u8]> {
    for _name_and_version in 0..2 {
        let (_, after) = token(text::trim_start(rest))?;
        rest = text::trim_start(after).strip_prefix(b"/")?;
    }
    Some(rest)
}

fn token(text: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(TOKEN.split(text)).filter(|(token, _)| !token.is_empty())
}
