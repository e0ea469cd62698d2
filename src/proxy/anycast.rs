//! Anycast: the next packet of a transaction may land on any member.
//!
//! A request leaves with two Vias, the shared address above the member's own. The upper one's
//! branch is the same whichever member writes it, so any of them can cancel or acknowledge for
//! one that has died.

use bytes::Bytes;

use super::target::Hop;
use super::{Request, Turn};
use crate::net::Flow;
use crate::secret::stable_hash;
use crate::sip::{MAGIC_COOKIE, Message, Name, Via, text};

/// Appends the shared branch, and the name of the parameter that our own follows in.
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

impl Turn<'_> {
    /// Shows an ACK or a CANCEL that we know nothing of to the other members, as it is.
    /// Returns whether one of them is down, and so may have been its owner.
    pub(super) fn hand_over(&mut self, request: &Request) -> bool {
        let scene = self.scene();
        let from = || scene.domain_in(&request.message, Name::From, &request.source);
        let domain = request
            .domain
            .as_ref()
            .or_else(from)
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
