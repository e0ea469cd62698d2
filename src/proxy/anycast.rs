//! Anycast: the next packet of a transaction may land on any member.
//!
//! A request leaves with two Vias, the shared address above the member's own. The upper one's
//! branch is the same whichever member writes it, so any of them can cancel or acknowledge for
//! one that has died.
//!
//! A node accepts only its own nonces, so a challenge names its member in `opaque`, and an answer
//! that lands elsewhere is handed to that member. Otherwise a route that flaps could have the
//! phone challenged for ever.

use bytes::Bytes;

use super::target::Hop;
use super::{Request, Scene, Turn};
use crate::net::{Flow, Transport};
use crate::node::NodeName;
use crate::secret::stable_hash;
use crate::sip::{MAGIC_COOKIE, Message, Method, Name, Reply, Via, text};

/// The first header of an answer that is handed over: the flow that it came on.
const FLOW_HEADER: &str = "Tandem-Flow";

const OPAQUE: &[u8] = b"opaque=\"";

/// Appends the shared branch, and the name of the parameter that our own follows in.
#[cold]
pub(super) fn write_branch(request: &Request, copy: &Message, egress: &Flow, out: &mut Vec<u8>) {
    let message = &request.message;
    let origin = message
        .list(Name::Via)
        .last()
        .and_then(Via::parse)
        .map(|via| via.branch())
        .unwrap_or_default();
    let cseq = message.cseq().map_or(0, |cseq| cseq.number).to_be_bytes();
    let branch = stable_hash(&[
        origin,
        message.call_id(),
        &cseq,
        copy.uri_text(),
        egress.remote.to_string().as_bytes(),
    ]);
    out.extend_from_slice(MAGIC_COOKIE);
    text::push_hex(out, &branch.to_be_bytes());
    out.extend_from_slice(b";tx=");
}

/// Starts a challenge's `opaque` with `NODE~`.
#[cold]
pub(super) fn sign_challenge(challenge: &mut Reply, node: NodeName) {
    let (lines, mark) = (challenge.lines_mut(), format!("{node}~"));
    let (at, text) = match memchr::memmem::find(lines, OPAQUE) {
        Some(at) => (at + OPAQUE.len(), mark),
        None => (lines.len().saturating_sub(2), format!(", opaque=\"{mark}\"")),
    };
    lines.splice(at..at, text.bytes());
}

/// The `NODE~` that the request's credentials have brought back.
#[cold]
fn challenger(request: &Message) -> Option<&[u8]> {
    request.all(Name::Authorization).chain(request.all(Name::ProxyAuthorization)).find_map(
        |value| {
            let opaque = &value[memchr::memmem::find(value, OPAQUE)? + OPAQUE.len()..];
            let end = memchr::memchr2(b'~', b'"', opaque).filter(|&end| opaque[end] == b'~')?;
            Some(&opaque[..=end])
        },
    )
}

/// Leaves `opaque` as the authenticator made it.
#[cold]
pub(super) fn unsign_answer(request: &mut Message) {
    if let Some(mark) = challenger(request) {
        request.replace(request.span(mark), b"");
    }
}

impl Scene<'_> {
    /// Where an answer that a member has handed over really came from.
    ///
    /// What members pass on as proxies starts with their Via, so no phone can pose as this.
    #[cold]
    pub(super) fn take_handed_flow(&self, request: &mut Message, method: Method) -> Option<Flow> {
        let first = request.headers().next().filter(|first| {
            first.is(FLOW_HEADER) && !matches!(method, Method::Ack | Method::Cancel)
        })?;
        let flow: Flow = str::from_utf8(first.value)
            .ok()?
            .parse()
            .ok()
            .filter(|flow| self.site.is_anycast(flow))?;
        request.remove_if(|header| header.is(FLOW_HEADER));
        Some(flow)
    }

    /// The member that handed it over vouches for nothing: it must pass authentication here.
    #[cold]
    pub(super) fn check_handed_over(
        &self,
        request: &mut Request,
        by: NodeName,
    ) -> Result<(), Reply> {
        let (domain, _) = self.claimed(request)?;
        if !domain.others(self.site.settings.node.name).any(|member| member == by) {
            return Err(Reply::because(403, "Not Your Domain"));
        }
        self.authenticate(request);
        Ok(())
    }
}

impl Turn<'_> {
    /// Passes on the answer to a live member's challenge. Returns whether it did.
    pub(super) fn hand_to_challenger(&mut self, request: &Request) -> bool {
        let (source, node) = (&request.source, self.site.settings.node.name);
        let may_flap = source.transport == Transport::Udp && self.site.is_anycast(source);
        let Some(mark) = may_flap.then(|| challenger(&request.message)).flatten() else {
            return false;
        };
        let scene = self.scene();
        let domain = scene.domain_in(&request.message, request.claiming_header(), source);
        let mut members = domain.into_iter().flat_map(|domain| domain.others(node));
        let named = members.find(|member| member.as_str().as_bytes() == &mark[..mark.len() - 1]);
        let Some(member) = named.filter(|&member| self.shared.members.is_up(member)) else {
            return false;
        };
        let mut message = request.message.clone();
        message.ensure_content_length();
        message.prepend_first(FLOW_HEADER, source.to_string().as_bytes());
        self.send(&Hop::on(Flow::to_peer(member)), message.into_bytes().into(), None);
        true
    }

    /// Shows an ACK or a CANCEL that we know nothing of to the other members, as it is.
    /// Returns whether one of them is down, and so may have been its owner.
    #[cold]
    pub(super) fn hand_over(&mut self, request: &Request) -> bool {
        let scene = self.scene();

        let domain = request
            .domain
            .as_ref()
            .or(request.from_domain.as_ref())
            .or_else(|| scene.domain_in(&request.message, Name::To, &request.source));
        let mut message = request.message.clone();
        message.ensure_content_length();
        let bytes = Bytes::from(message.into_bytes());
        let mut one_is_down = false;
        for member in
            domain.into_iter().flat_map(|domain| domain.others(scene.site.settings.node.name))
        {
            if self.shared.members.is_up(member) {
                self.send(&Hop::on(Flow::to_peer(member)), bytes.clone(), None);
            } else {
                one_is_down = true;
            }
        }
        one_is_down
    }
}
