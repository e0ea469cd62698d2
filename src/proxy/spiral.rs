//! A user's request that another proxy forwards back to us.
//!
//! Its credentials were spent on the first pass, so our Via says that they were good. The request
//! then keeps its From, and gains nothing else: it can reach only registered phones.

use super::{Request, Scene};
use crate::sip::{Method, Name, Params, text};

/// A little more than a branch may ring.
const LIFETIME_SECONDS: u64 = 300;

impl Scene<'_> {
    /// Appends a parameter to our Via.
    pub(super) fn write_proof(&self, request: &Request, via: &mut Vec<u8>) {
        let second = self.now.unix.0 / 1000;
        via.extend_from_slice(b";by=");
        text::push_number(via, second);
        via.push(b'.');
        text::push_hex(via, &self.proof(request, second).to_be_bytes());
    }

    pub(super) fn has_proof(&self, request: &Request) -> bool {
        let read = |via| {
            let (second, proof) = text::split_once(Params::unchecked(via).get("by")?, b'.')?;
            text::number(second).zip(text::hex_number(proof))
        };
        let fresh = |second: u64| (self.now.unix.0 / 1000).abs_diff(second) <= LIFETIME_SECONDS;
        let mut proofs = request.message.list(Name::Via).skip(1).filter_map(read);
        proofs.any(|(second, proof)| fresh(second) && proof == self.proof(request, second))
    }

    fn proof(&self, request: &Request, second: u64) -> u64 {
        let value = |name| request.message.get(name).unwrap_or_default();
        // A media relay may rewrite a session description, but nobody a message's text.
        let body = if request.method == Method::Message { request.message.body() } else { b"" };
        let parts = [
            b"spiral",
            value(Name::CallId),
            value(Name::From),
            value(Name::CSeq),
            body,
            &second.to_be_bytes(),
        ];
        self.site.tag(&parts)
    }
}
