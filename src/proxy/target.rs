//! Where a request may go (RFC 3261 section 16.5).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::token::Traits;
use crate::net::{Dial, Flow, Scope};
use crate::secret::stable_hash;
use crate::sip::{QValue, Uri};

/// One party to try. Its attempts are ways to the same party, and at most one of them rings.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub q: QValue,
    /// No target is tried twice for one request.
    pub identity: u64,
    pub kind: Kind,
    pub attempts: VecDeque<Attempt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A registered phone, which anyone may call.
    Binding,
    /// The other end of a dialog, or a flow, that a signed route leads to.
    Signed,
    Trunk,
    /// Any other URI.
    Foreign,
}

#[derive(Clone, Debug)]
pub(super) struct Attempt {
    /// In place of the Request-URI.
    pub uri: Option<Bytes>,
    /// Route values to take off, then to put on.
    pub pop_routes: u8,
    pub push_routes: Bytes,
    pub way: Way,
    pub traits: Traits,
    pub watch: Option<Watch>,
}

#[derive(Clone, Debug)]
pub(super) enum Way {
    Hop(Hop),
    /// Where RFC 3263 would lead, known already: by UDP to the address of a flow that we have.
    Datagram(Flow),
    /// By RFC 3263, from `next` or else from the first Route or the Request-URI.
    Locate {
        next: Option<Bytes>,
        reach: Scope,
        near: Option<Flow>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Hop {
    pub flow: Flow,
    /// Boxed because most hops are UDP, and a finished transaction keeps its hops.
    dial: Option<Box<Dial>>,
}

/// Whom a failed attempt counts against, and for how long.
#[derive(Clone, Copy, Debug)]
pub(super) struct Watch {
    pub key: u64,
    pub remember: Duration,
    /// A gateway may answer 503 to one call and take the next; only Retry-After condemns it.
    pub lenient: bool,
}

impl Hop {
    /// Over this flow, or not at all.
    pub fn on(flow: Flow) -> Self {
        Self { flow, dial: None }
    }

    /// Over a connection to `address`, which under TLS must have proved `name`.
    pub fn dialling(flow: Flow, address: SocketAddr, name: Option<std::sync::Arc<str>>) -> Self {
        use crate::net::Transport::{Tcp, Tls};
        let name = name.filter(|_| flow.transport == Tls);
        Self {
            flow,
            dial: matches!(flow.transport, Tcp | Tls)
                .then(|| Box::new(Dial { address, name, is_fallback: false })),
        }
    }

    /// Over this flow whatever its name, and only if it has gone as [`Self::dialling`] would.
    pub fn returning(flow: Flow, address: SocketAddr, name: Option<std::sync::Arc<str>>) -> Self {
        let mut hop = Self::dialling(flow, address, name);
        if let Some(dial) = &mut hop.dial {
            dial.is_fallback = true;
        }
        hop
    }

    pub fn dial(&self) -> Option<Dial> {
        self.dial.as_deref().cloned()
    }

    pub fn is_reliable(&self) -> bool {
        self.flow.transport.is_reliable()
    }
}

impl Attempt {
    pub fn new(way: Way) -> Self {
        Self {
            uri: None,
            pop_routes: 0,
            push_routes: Bytes::new(),
            way,
            traits: Traits::default(),
            watch: None,
        }
    }

    pub fn on(flow: Flow) -> Self {
        Self::new(Way::Hop(Hop::on(flow)))
    }

    /// `reach` is how far inside the destination may lie.
    pub fn locating(reach: Scope) -> Self {
        Self::new(Way::Locate { next: None, reach, near: None })
    }
}

impl Target {
    pub fn new(kind: Kind, identity: u64, attempts: impl Into<VecDeque<Attempt>>) -> Self {
        Self { q: QValue::MAX, identity, kind, attempts: attempts.into() }
    }

    pub fn foreign(uri: &Uri<'_>, reach: Scope) -> Self {
        let attempt = Attempt { uri: Some(request_uri(uri)), ..Attempt::locating(reach) };
        Self::new(Kind::Foreign, stable_hash(&[&uri.canonical()]), [attempt])
    }

    pub fn uri(&self) -> Option<&[u8]> {
        self.attempts.front()?.uri.as_deref()
    }
}

/// `uri` without the parts that a Request-URI may not have (section 19.1.1).
pub(super) fn request_uri(uri: &Uri<'_>) -> Bytes {
    if uri.headers.is_empty() && !uri.params.has("method") {
        return Bytes::copy_from_slice(uri.raw);
    }
    let mut text = uri.raw[..uri.raw.len() - uri.headers.len() - uri.params.raw().len()].to_vec();
    for param in uri.params.iter().filter(|param| !param.name.eq_ignore_ascii_case(b"method")) {
        text.extend_from_slice(param.raw);
    }
    text.into()
}
