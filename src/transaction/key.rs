//! Which requests belong to one server transaction (RFC 3261 section 17.2.3).

use crate::secret::{Secret, quick_hash};
use crate::sip::{Host, MAGIC_COOKIE, Message, Method, Name, Via};

/// The fields that a request shares with its retransmissions, its CANCEL and its failure's ACK.
///
/// Call-ID and the CSeq number always count. They cannot differ within a transaction, and they
/// keep apart the requests of a client that reuses a branch.
pub struct Identity<'a> {
    parts: [&'a [u8]; 6],
    numbers: [u8; 22],
    /// The branch is not unique, so the rules of RFC 2543 apply.
    pub legacy: bool,
}

impl<'a> Identity<'a> {
    pub fn of(request: &'a Message, via: &Via<'a>, cseq: u32) -> Self {
        let (method, to_tag) = match request.method() {
            Some(Method::Invite | Method::Ack | Method::Cancel) => (&b"INVITE"[..], false),
            _ => (request.method_text(), true),
        };
        let branch = via.branch();
        let legacy = !branch.starts_with(MAGIC_COOKIE) || branch == MAGIC_COOKIE;
        let mut numbers = [0; 22];
        numbers[..4].copy_from_slice(&cseq.to_be_bytes());
        numbers[4..6].copy_from_slice(&via.port.unwrap_or(0).to_be_bytes());
        let name = match via.host {
            Host::Name(name) => name.as_bytes(),
            Host::Ip(address) => {
                let address = match address {
                    std::net::IpAddr::V4(address) => address.to_ipv6_mapped(),
                    std::net::IpAddr::V6(address) => address,
                };
                numbers[6..].copy_from_slice(&address.octets());
                b""
            }
        };
        let parts = if legacy {
            let to_tag = if to_tag { request.tag(Name::To) } else { b"" };
            [
                method,
                request.call_id(),
                via.raw,
                request.uri_text(),
                request.tag(Name::From),
                to_tag,
            ]
        } else {
            [method, request.call_id(), branch, name, b"", b""]
        };
        Self { parts, numbers, legacy }
    }

    /// A key that nobody without `secret` can predict or make collide.
    pub fn key(&self, secret: &Secret) -> u64 {
        secret.tag(&self.all())
    }

    /// The same on every server: the branch of a stateless proxy (section 16.11).
    pub fn public_key(&self) -> u64 {
        quick_hash(self.all())
    }

    fn all(&self) -> [&[u8]; 7] {
        let [a, b, c, d, e, f] = self.parts;
        [a, b, c, d, e, f, &self.numbers]
    }
}
