//! Via headers: marking the sender's, and writing and reading our own.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::Site;
use super::target::Hop;
use crate::nat;
use crate::net::{Flow, Transport, push_ipv4};
use crate::secret::quick_hash;
use crate::sip::{Host, MAGIC_COOKIE, Message, Name, Params, Via, text};

/// Our branch parameter: `z9hG4bK`, the context's key, the loop hash and the branch's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BranchId {
    pub context: u64,
    pub loop_hash: u32,
    pub index: u32,
}

impl BranchId {
    pub fn parse(branch: &[u8]) -> Option<Self> {
        let (context, rest) = branch.strip_prefix(MAGIC_COOKIE)?.split_at_checked(16)?;
        let (loop_hash, index) = rest.strip_prefix(b".")?.split_at_checked(8)?;
        Some(Self {
            context: text::hex_number(context)?,
            loop_hash: text::hex_number(loop_hash)? as u32,
            index: text::number(index.strip_prefix(b".")?)?.try_into().ok()?,
        })
    }

    /// Whether `text` may start with one: its dots are in their places.
    fn is_shaped_like(text: &[u8]) -> bool {
        [16, 25].iter().all(|at| text.get(MAGIC_COOKIE.len() + at) == Some(&b'.'))
    }

    /// An anycast Via's own branch is public, so ours is in a parameter beside it.
    pub fn of(via: &Params<'_>) -> Option<Self> {
        Self::parse(via.get("branch")?).or_else(|| Self::parse(via.get("tx")?))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(MAGIC_COOKIE);
        text::push_hex(out, &self.context.to_be_bytes());
        out.push(b'.');
        text::push_hex(out, &self.loop_hash.to_be_bytes());
        out.push(b'.');
        text::push_number(out, self.index);
    }
}

impl Site {
    /// Appends a Via for `flow` up to and including `;branch=`.
    pub fn write_via(&self, flow: &Flow, out: &mut Vec<u8>) {
        out.extend_from_slice(match flow.transport {
            Transport::Udp => b"SIP/2.0/UDP ",
            Transport::Tcp => b"SIP/2.0/TCP ",
            Transport::Tls | Transport::Peer(_) => b"SIP/2.0/TLS ",
            Transport::Ws => b"SIP/2.0/WS ",
            Transport::Wss => b"SIP/2.0/WSS ",
        });
        self.write_address(flow, out);
        out.extend_from_slice(b";branch=");
    }
}

/// Where responses go (section 18.2.2, RFC 3581). `maddr` is ignored: it would let anyone aim
/// our responses at a third party.
pub(super) fn upstream(via: &Via<'_>, source: &Flow) -> Hop {
    let listening =
        SocketAddr::new(source.remote.ip(), via.port.unwrap_or(source.transport.default_port()));
    match source.transport {
        Transport::Udp if wants_rport(via, source) => Hop::on(*source),
        Transport::Udp => Hop::on(Flow { remote: listening, ..*source }),
        _ if nat::needs_rport(via, source) => Hop::on(*source),
        transport => {
            let name = match (transport, via.host) {
                (Transport::Tls, Host::Name(name)) => Some(name.to_ascii_lowercase().into()),
                _ => None,
            };
            Hop::returning(*source, listening, name)
        }
    }
}

fn wants_rport(via: &Via<'_>, source: &Flow) -> bool {
    via.rport.is_some() || nat::needs_rport(via, source)
}

/// The edits that put `received` and `rport` in the top Via (section 18.2.1).
pub(super) struct Marks {
    /// Where each goes: over the sender's own, or else at the end.
    received: Option<Range<usize>>,
    rport: Option<Range<usize>>,
    source: SocketAddr,
}

impl Marks {
    pub fn of(request: &Message, via: &Via<'_>, source: &Flow) -> Self {
        let (end, public) = (request.span(via.raw).end, source.peer().is_none());
        let wanted =
            via.rport.or(via.received).is_some() || via.host != Host::Ip(source.remote.ip());
        Self {
            received: (public && wanted)
                .then(|| via.received.map_or(end..end, |old| request.span(old))),
            rport: via.rport.filter(|_| public).map(|old| request.span(old)),
            source: source.remote,
        }
    }

    pub fn apply(self, request: &mut Message) {
        let Some(received) = self.received else { return };
        let mut text = Vec::with_capacity(64);
        if self.rport.is_some() {
            text.extend_from_slice(b";rport=");
            text::push_number(&mut text, self.source.port());
        }
        let middle = text.len();
        text.extend_from_slice(b";received=");
        match self.source.ip() {
            IpAddr::V4(ip) => push_ipv4(&mut text, ip),
            IpAddr::V6(ip) => text.extend_from_slice(ip.to_string().as_bytes()),
        }
        // The later one first, so that the other's place still holds.
        match self.rport {
            Some(rport) if rport.end == received.start => {
                request.replace(rport.start..received.end, &text)
            }
            Some(rport) if rport.start < received.start => {
                request.replace(received, &text[middle..]);
                request.replace(rport, &text[..middle]);
            }
            rport => {
                rport.into_iter().for_each(|rport| request.replace(rport, &text[..middle]));
                request.replace(received, &text[middle..]);
            }
        }
    }
}

/// A digest of what routing depends on, the same for a request's CANCEL (RFC 5393 section 4.2.1).
pub(super) fn loop_hash(request: &Message, cseq: u32) -> u32 {
    let routes = request.list(Name::Route).fold(0, |sum, route| quick_hash((sum, route)));
    quick_hash((request.uri_text(), request.call_id(), routes, cseq)) as u32
}

/// Whether the request has been here before, unchanged (RFC 5393 section 4.2.2).
pub(super) fn has_looped(site: &Site, request: &Message, source: &Flow, loop_hash: u32) -> bool {
    let mentions = |line: &&[u8]| {
        let mut rests =
            std::iter::successors(Some(*line), |rest| Some(&rest[text::find(rest, [b'='])? + 1..]));
        rests.any(|rest| BranchId::is_shaped_like(text::trim_start(rest)))
    };
    request.all(Name::Via).filter(mentions).flat_map(text::list).any(|value| {
        BranchId::of(&Params::unchecked(value)).is_some_and(|id| id.loop_hash == loop_hash)
            && Via::parse(value)
                .is_some_and(|via| site.listens_at(via.host, via.port, false, source))
    })
}

/// Takes our Via, or under anycast our two, off a response. Returns whether any is left.
pub(super) fn pop(response: &mut Message, doubled: bool) -> bool {
    response.pop_first(Name::Via);
    if doubled {
        response.pop_first(Name::Via);
    }
    response.get(Name::Via).is_some()
}
