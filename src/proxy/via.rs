//! Via headers: marking the sender's, and writing and reading our own.

use std::net::SocketAddr;

use smallvec::SmallVec;

use super::Site;
use super::target::Hop;
use crate::nat;
use crate::net::{Flow, Transport};
use crate::secret::stable_hash;
use crate::sip::{Host, MAGIC_COOKIE, Message, Name, Via, text};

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

    /// An anycast Via's own branch is public, so ours is in a parameter beside it.
    pub fn of(via: &Via<'_>) -> Option<Self> {
        Self::parse(via.branch()).or_else(|| Self::parse(via.params.get("tx")?))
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
        _ => Hop::dialling(*source, listening, None),
    }
}

fn wants_rport(via: &Via<'_>, source: &Flow) -> bool {
    via.params.has("rport") || nat::needs_rport(via, source)
}

/// The edits that put `received` and `rport` in the top Via (section 18.2.1), last first.
pub(super) struct Marks(SmallVec<[(std::ops::Range<usize>, SmallVec<[u8; 56]>); 2]>);

impl Marks {
    pub fn of(request: &Message, via: &Via<'_>, source: &Flow) -> Self {
        let mut edits = SmallVec::<[_; 2]>::new();
        if source.peer().is_some() {
            return Self(edits);
        }
        let end = request.span(via.raw).end;
        let place = |name| via.params.find(name).map(|param| request.span(param.raw));
        let (rport, received) = (place("rport"), place("received"));
        if rport.is_some() || received.is_some() || via.host != Host::Ip(source.remote.ip()) {
            let mut address = Vec::with_capacity(48);
            Host::Ip(source.remote.ip()).write(&mut address);
            let bare = address.iter().copied().filter(|byte| !b"[]".contains(byte));
            edits.push((
                received.unwrap_or(end..end),
                b";received=".iter().copied().chain(bare).collect(),
            ));
        }
        if let Some(rport) = rport {
            let mut text = SmallVec::from_slice(b";rport=");
            text.extend_from_slice(itoa::Buffer::new().format(source.remote.port()).as_bytes());
            edits.push((rport, text));
        }
        edits.sort_by_key(|(range, _)| std::cmp::Reverse(range.start));
        Self(edits)
    }

    pub fn apply(self, request: &mut Message) {
        self.0.into_iter().for_each(|(range, text)| request.replace(range, &text));
    }
}

/// A digest of what routing depends on, the same for a request's CANCEL (RFC 5393 section 4.2.1).
pub(super) fn loop_hash(request: &Message, cseq: u32) -> u32 {
    let routes = request
        .list(Name::Route)
        .fold(0, |sum: u64, route| stable_hash(&[&sum.to_be_bytes(), route]));
    let numbers = [routes, cseq.into()].map(u64::to_be_bytes);
    stable_hash(&[
        request.uri_text(),
        request.call_id(),
        request.tag(Name::From),
        numbers.as_flattened(),
    ]) as u32
}

/// Whether the request has been here before, unchanged (RFC 5393 section 4.2.2).
pub(super) fn has_looped(site: &Site, request: &Message, source: &Flow, loop_hash: u32) -> bool {
    let candidates = request
        .list(Name::Via)
        .filter(|value| memchr::memmem::find(value, &hex(loop_hash)).is_some());
    candidates.filter_map(Via::parse).any(|via| {
        BranchId::of(&via).is_some_and(|id| id.loop_hash == loop_hash)
            && site.listens_at(via.host, via.port, false, source)
    })
}

fn hex(number: u32) -> [u8; 8] {
    let mut text = [0; 8];
    _ = hex::encode_to_slice(number.to_be_bytes(), &mut text);
    text
}

/// Takes our Via, or under anycast our two, off a response. Returns whether any is left.
pub(super) fn pop(response: &mut Message, doubled: bool) -> bool {
    response.pop_first(Name::Via);
    if doubled {
        response.pop_first(Name::Via);
    }
    response.get(Name::Via).is_some()
}
