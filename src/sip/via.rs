//! One value of a Via header (RFC 3261 section 20.42).

use super::text::{self, TOKEN};
use super::uri::parse_port;
use super::{Host, Params};

pub const MAGIC_COOKIE: &[u8] = b"z9hG4bK";

#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    pub raw: &'a [u8],
    pub transport: &'a [u8],
    pub host: Host<'a>,
    pub port: Option<u16>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let mut rest = raw;
        for _name_and_version in 0..2 {
            let (_, after) = token(rest)?;
            rest = text::trim_start(text::trim_start(after).strip_prefix(b"/")?);
        }
        let (transport, rest) = token(rest)?;
        let (host, mut rest) = Host::parse_prefix(text::trim_start(rest))?;
        let mut port = None;
        if let Some(after) = text::trim_start(rest).strip_prefix(b":") {
            let (number, after) = parse_port(text::trim_start(after))?;
            (port, rest) = (Some(number), after);
        }
        Some(Self { raw, transport, host, port, params: Params::parse(rest)? })
    }

    pub fn branch(&self) -> &'a [u8] {
        self.params.get("branch").unwrap_or_default()
    }
}

fn token(text: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(TOKEN.split(text)).filter(|(token, _)| !token.is_empty())
}
