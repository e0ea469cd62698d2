//! Signed tokens, by which a message brings back what a later one needs: in a Record-Route, a
//! Path, a Via or a Contact.
//!
//! Base64url of: purpose and flags (2 bytes), key id (4 bytes), two digests (8 and 4), the flow, then a MAC
//! that only the signer can check (8), and in a federated domain one that its members can (8).
//! A token outlives an upgrade inside a call's route set, so this layout must stay readable.

use std::net::{IpAddr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Scene, Site};
use crate::members::KeyId;
use crate::net::{Flow, Transport};
use crate::node::NodeName;
use crate::secret::stable_hash;
use crate::sip::{Host, Message, Name, Uri};

const HEAD: usize = 19;
const LONGEST: usize = 100;
const PEER: u8 = 0x3f;

const SHARED: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Leads to the party that sent the request in which the token was made.
    ToSender,
    /// Leads to the party that answered it.
    ToReceiver,
    /// Leads to a phone that registered through us (RFC 5626 section 5.2).
    Path,
    /// Leads a response upstream; made by a stateful proxy, for others to use when it is down.
    Standby,
    /// Leads a response upstream; made by a stateless one.
    Return,
}

/// One end of a dialog, as seen from here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct End {
    pub flow: Flow,
    pub traits: Traits,
    /// Digest of the host and port that requests to this end name as their next hop; 0 if unknown.
    pub hop: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Traits {
    /// Reachable over its flow and no other way.
    pub pinned: bool,
    /// The user agent itself, with no proxy between.
    pub adjacent: bool,
    /// May name addresses as far inside as its own.
    pub inside: bool,
    /// A trunk, which asserted identities go to.
    pub trusted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token {
    pub purpose: Purpose,
    pub key: KeyId,
    pub end: End,
    /// Digest of where the token's holder was when it was made.
    pub holder: u32,
    pub call: CallFlags,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct CallFlags {
    /// Its media goes through a relay.
    pub media: bool,
    /// It entered the federation at the signer, which keeps its record.
    pub entered: bool,
    /// An extension was demanded of it.
    pub demanded: bool,
    /// Whether its sender, and its receiver, are from outside our domains.
    pub guests: [bool; 2],
}

/// A token with a good signature.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verified {
    pub token: Token,
    /// `None` if this node signed it.
    pub peer: Option<NodeName>,
}

/// Wide enough that nobody can search for another host with the same digest. IPv4 fits as it is.
pub(super) fn hop_digest(uri: &Uri<'_>) -> u64 {
    let port = uri.port.unwrap_or(0);
    match uri.target() {
        Host::Ip(ip) => address_digest(ip, port),
        Host::Name(name) => {
            stable_hash(&[name.to_ascii_lowercase().as_bytes(), &port.to_be_bytes(), b""]) | 1 << 63
        }
    }
}

/// Only tells whether an end has moved.
pub(super) fn flow_digest(flow: &Flow) -> u32 {
    let digest =
        address_digest(flow.remote.ip(), flow.remote.port()) << 8 | u64::from(transport_code(flow));
    (digest.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

fn address_digest(ip: IpAddr, port: u16) -> u64 {
    match ip {
        IpAddr::V4(ip) => 1 << 48 | u64::from(ip.to_bits()) << 16 | u64::from(port),
        IpAddr::V6(ip) => stable_hash(&[&ip.octets(), &port.to_be_bytes()]) | 1 << 63,
    }
}

fn transport_code(flow: &Flow) -> u8 {
    Transport::PUBLIC.iter().position(|known| *known == flow.transport).map_or(PEER, |at| at as u8)
}

impl Token {
    pub fn to(flow: Flow, purpose: Purpose, key: KeyId) -> Self {
        let traits = Traits { pinned: true, adjacent: true, ..Traits::default() };
        Self {
            purpose,
            key,
            end: End { flow, traits, hop: 0 },
            holder: 0,
            call: CallFlags::default(),
        }
    }

    /// Appends the token, good for the Call-ID and From tag of `message` alone.
    pub fn sign(&self, site: &Site, message: &Message, out: &mut Vec<u8>) {
        let shared = site.key(self.key).filter(|key| key.shared);
        let mut bytes = self.encode(shared.map_or(self.key, |key| key.id), shared.is_some());
        let subject = match self.purpose {
            Purpose::Path => [&b""[..]; 2],
            _ => [message.call_id(), message.tag(Name::From)],
        };
        let parts = [&bytes, subject[0], subject[1]];
        let macs = [Some(site.secret.tag(&parts)), shared.map(|key| key.secret.tag(&parts))];
        macs.into_iter().flatten().for_each(|mac| bytes.extend_from_slice(&mac.to_be_bytes()));
        let mut text = [0; 2 * LONGEST];
        let length = URL_SAFE_NO_PAD.encode_slice(&bytes, &mut text).unwrap_or(0);
        out.extend_from_slice(&text[..length]);
    }

    fn encode(&self, key: KeyId, shared: bool) -> Vec<u8> {
        let Traits { pinned, adjacent, inside, trusted } = self.end.traits;
        let CallFlags { media, entered, demanded, guests } = self.call;
        let purpose = self.purpose as u8 | u8::from(guests[0]) << 7 | u8::from(guests[1]) << 6;
        let bits =
            [pinned, adjacent, inside, trusted, media, entered, demanded].into_iter().zip(0..);
        let flags = bits
            .fold(if shared { SHARED } else { 0 }, |flags, (set, at)| flags | u8::from(set) << at);
        let (mut head, flow) = ([0; HEAD], &self.end.flow);
        (head[0], head[1], head[18]) = (purpose, flags, transport_code(flow));
        head[2..6].copy_from_slice(&key.0.to_be_bytes());
        head[6..14].copy_from_slice(&self.end.hop.to_be_bytes());
        head[14..18].copy_from_slice(&self.holder.to_be_bytes());
        let mut bytes = Vec::with_capacity(LONGEST);
        bytes.extend_from_slice(&head);
        if let Some(peer) = flow.peer() {
            bytes.extend_from_slice(peer.as_str().as_bytes());
            return bytes;
        }
        for address in [flow.local, flow.remote] {
            match address.ip() {
                IpAddr::V4(ip) => bytes.extend_from_slice(&ip.octets()),
                IpAddr::V6(ip) => bytes.extend_from_slice(&ip.octets()),
            }
            bytes.extend_from_slice(&address.port().to_be_bytes());
        }
        bytes
    }

    fn decode(purpose: Purpose, bytes: &[u8]) -> Option<Self> {
        let (head, flow) = bytes.split_first_chunk::<HEAD>()?;
        let word =
            |at: usize| u32::from_be_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]);
        let [pinned, adjacent, inside, trusted, media, entered, demanded] =
            std::array::from_fn(|at| head[1] >> at & 1 == 1);
        let flow = if head[18] == PEER {
            Flow::to_peer(str::from_utf8(flow).ok()?.parse().ok()?)
        } else {
            let (local, remote) = flow.split_at(flow.len() / 2);
            let transport = *Transport::PUBLIC.get(usize::from(head[18]))?;
            Flow { transport, local: decode_address(local)?, remote: decode_address(remote)? }
        };
        let end = End {
            flow,
            traits: Traits { pinned, adjacent, inside, trusted },
            hop: u64::from(word(6)) << 32 | u64::from(word(10)),
        };
        Some(Self {
            purpose,
            key: KeyId(word(2)),
            end,
            holder: word(14),
            call: CallFlags {
                media,
                entered,
                demanded,
                guests: [7, 6].map(|at| head[0] >> at & 1 == 1),
            },
        })
    }
}

fn decode_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, port) = bytes.split_last_chunk()?;
    let ip = <[u8; 4]>::try_from(ip)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from));
    Some(SocketAddr::new(ip.ok()?, u16::from_be_bytes(*port)))
}

impl Scene<'_> {
    /// Checks that this node or a member signed `text` for the dialog that `message` is in.
    pub(super) fn verify(&self, text: &[u8], message: &Message) -> Option<Verified> {
        use Purpose::{Path, Return, Standby, ToReceiver, ToSender};
        let mut buffer = [0; LONGEST];
        let length = URL_SAFE_NO_PAD.decode_slice(text, &mut buffer).ok()?;
        let purpose =
            *[ToSender, ToReceiver, Path, Standby, Return].get(usize::from(buffer[0] & 0x3f))?;
        let is_shared = buffer[1] & SHARED != 0;
        let (signed, macs) = buffer[..length]
            .split_at_checked(length.checked_sub(if is_shared { 16 } else { 8 })?)?;
        let mac = |at: usize| macs.as_chunks().0.get(at).copied().map(u64::from_be_bytes);
        let parts = match purpose {
            Path => [signed, b"", b""],
            // A request to the first sender has the tags the other way round.
            ToSender if message.method().is_some() => {
                [signed, message.call_id(), message.tag(Name::To)]
            }
            _ => [signed, message.call_id(), message.tag(Name::From)],
        };
        let peer = if mac(0) == Some(self.site.secret.tag(&parts)) {
            None
        } else {
            let (peer, secret) = self
                .shared
                .members
                .key(KeyId(u32::from_be_bytes(*signed.get(2..)?.first_chunk()?)))?;
            Some((mac(1)? == secret.tag(&parts)).then_some(peer)?)
        };
        Some(Verified { token: Token::decode(purpose, signed)?, peer })
    }
}
