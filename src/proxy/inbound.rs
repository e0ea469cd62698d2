//! A request's way in: validation, its transaction, and then the policy.

use std::sync::Arc;

use bytes::Bytes;

use super::context::Context;
use super::meters::{Dropped, Refused};
use super::request::{Request, Verdict};
use super::table::Slot;
use super::target::Hop;
use super::{Turn, validate, via};
use crate::nat;
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Reply, text};
use crate::transaction::Identity;

/// What matches a request to its transaction.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    pub context: u64,
    /// The branch for forwarding it without state.
    pub public: u64,
    pub legacy: bool,
    pub cseq: u32,
}

/// Whether a transaction keeps one of our responses. It starts the response's To tag.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Kept {
    Yes = b'k',
    No = b'n',
}

impl Turn<'_> {
    pub fn handle_request(
        &mut self,
        mut message: Message,
        method: Method,
        source: Flow,
        identities: &[Arc<str>],
    ) {
        self.shared.meters.request(method);
        let handed = source
            .peer()
            .and_then(|by| Some((by, self.scene().take_handed_flow(&mut message, method)?)));
        let source = handed.map_or(source, |(_, flow)| flow);
        if method == Method::Ack && self.acknowledges(&message, Kept::No) {
            return;
        }
        let Some(top) = message.top_via() else {
            return self.refuse_without_via(&message, method, source);
        };
        let (upstream, marks) =
            (via::upstream(&top, &source), via::Marks::of(&message, &top, &source));
        if self.is_shed(&message, method, &source) {
            let key = Identity::of(&message, &top, message.cseq().map_or(0, |cseq| cseq.number))
                .key(&self.site.secret);
            if self.shared.table.lock(key).get().is_none() {
                marks.apply(&mut message);
                if self.may_refuse(&source) {
                    self.reply_statelessly(
                        &message,
                        &upstream,
                        &self.unavailable(Refused::Overload, key),
                    );
                }
                return;
            }
        }
        let checked =
            validate::request(&message, &source, &self.site.settings.limits).map(|checked| {
                let (cseq, identity) = (checked.cseq, Identity::of(&message, &top, checked.cseq));
                let keys = Keys {
                    context: identity.key(&self.site.secret),
                    public: identity.public_key(),
                    legacy: identity.legacy,
                    cseq,
                };
                (keys, self.scene().place(&checked, &source), nat::Sender::of(&top, &source))
            });
        marks.apply(&mut message);
        let (keys, place, sender) = match checked {
            Ok(checked) => checked,
            Err(_) if method == Method::Ack => {
                return self.shared.meters.drop_message(Dropped::Malformed);
            }
            Err(_) if !self.may_refuse(&source) => return,
            Err(fault) => {
                self.shared.meters.refuse(Refused::Invalid);
                return self.reply_statelessly(&message, &upstream, &fault.into());
            }
        };
        let mut request = Request::new(message, method, source, upstream);
        request.settle_in(place);
        (request.sender, request.handed_over_by) = (sender, handed.map(|(by, _)| by));
        if matches!(method, Method::Ack | Method::Cancel) {
            return self.handle_hop_by_hop(request, identities, keys);
        }
        let mut slot = self.shared.table.lock(keys.context);
        if let Some((server, upstream)) =
            slot.get().and_then(|context| Some((context.server.as_ref()?, &context.upstream)))
        {
            server
                .handle_retransmission()
                .into_iter()
                .for_each(|response| self.send(upstream, response, None));
        } else if handed.is_some() || !self.hand_to_challenger(&request) {
            self.handle_new(slot, request, identities, keys);
        }
    }

    /// An ACK or a CANCEL: part of an INVITE's transaction if there is one, else a request to pass on.
    fn handle_hop_by_hop(&mut self, request: Box<Request>, identities: &[Arc<str>], keys: Keys) {
        let (message, is_ack) = (&request.message, request.method == Method::Ack);
        let mut slot = self.shared.table.lock(keys.context);
        if let Some(context) = slot.get().filter(|context| context.server.is_some()) {
            if !is_ack {
                self.report_cancel(&request);
                context.handle_cancel(self, &request);
                return self.settle(slot);
            }
            if context.handle_ack(self, keys.legacy.then(|| message.tag(Name::To))) {
                return self.settle(slot);
            }
        }
        drop(slot);
        if is_ack && self.acknowledges(message, Kept::Yes) {
            return;
        }
        // Apart from its INVITE's, whose branch an RFC 2543 client uses for the ACK of a 2xx too.
        let keys = Keys { context: keys.context ^ request.method as u64, ..keys };
        let slot = self.shared.table.lock(keys.context);
        self.handle_new(slot, request, identities, keys);
    }

    fn handle_new(
        &mut self,
        slot: Slot<'_>,
        mut request: Box<Request>,
        identities: &[Arc<str>],
        keys: Keys,
    ) {
        request.loop_hash = via::loop_hash(&request.message, keys.cseq);
        self.scene().identify_trunk(&mut request, identities);
        if let Err(reply) = self.admit(&mut request) {
            request.verdict = Some(Verdict::Reply(reply));
        }
        if request.verdict.is_none() {
            request = self.policy.route(self.now, request);
        }
        self.launch(slot, keys, request);
    }

    /// Section 16.3 steps 3 to 5, section 16.4, and whether there is room.
    fn admit(&mut self, request: &mut Request) -> Result<(), Reply> {
        if via::has_looped(self.site, &request.message, &request.source, request.loop_hash) {
            return Err(Reply::new(482));
        }
        if !matches!(request.method, Method::Ack | Method::Cancel)
            && let Some(reply) = Reply::unsupported(request.message.list(Name::ProxyRequire))
        {
            return Err(reply);
        }
        self.scene().follow_routes(request)?;
        if request.message.get(Name::MaxForwards).and_then(text::number) == Some(0) {
            let ends_here = matches!(request.method, Method::Options | Method::Register)
                && self.scene().is_to_server(request);
            if !ends_here {
                return Err(Reply::new(483));
            }
        }
        self.check_room(request)?;
        request.handed_over_by.map_or(Ok(()), |by| self.scene().check_handed_over(request, by))
    }

    /// With a broken Via the answer can only go back to where the request came from.
    #[cold]
    fn refuse_without_via(&mut self, message: &Message, method: Method, source: Flow) {
        if method == Method::Ack || message.get(Name::Via).is_none() {
            return self.shared.meters.drop_message(Dropped::Malformed);
        }
        if self.may_refuse(&source) {
            self.shared.meters.refuse(Refused::Invalid);
            self.reply_statelessly(
                message,
                &Hop::on(source),
                &Reply::because(400, "Malformed Via"),
            );
        }
    }

    /// Section 8.2.7. Nothing is kept and nothing is sent twice, so a forged source gains little.
    #[cold]
    pub(super) fn reply_statelessly(&mut self, request: &Message, upstream: &Hop, reply: &Reply) {
        self.reply_with_tag(request, upstream, reply, Kept::No);
    }

    /// Returns what it sent.
    pub(super) fn reply_with_tag(
        &mut self,
        request: &Message,
        upstream: &Hop,
        reply: &Reply,
        kept: Kept,
    ) -> Bytes {
        self.shared.meters.response(reply.status);
        let bytes = Bytes::from(reply.to(request, &self.own_tag(request, kept)));
        self.send(upstream, bytes.clone(), None);
        bytes
    }

    /// The To tag of our own responses, which the ACK of one brings back.
    pub(super) fn own_tag(&self, request: &Message, kept: Kept) -> [u8; 16] {
        let cseq = request.cseq().map_or(0, |cseq| cseq.number).to_be_bytes();
        let mut tag = [0; 16];
        _ = hex::encode_to_slice(
            self.site.tag(&[request.call_id(), &cseq]).to_be_bytes(),
            &mut tag,
        );
        tag[0] = kept as u8;
        tag
    }

    fn acknowledges(&self, ack: &Message, kept: Kept) -> bool {
        let tag = ack.tag(Name::To);
        tag.first() == Some(&(kept as u8)) && tag == self.own_tag(ack, kept)
    }
}

impl Context {
    /// Whether the ACK ends here.
    fn handle_ack(&mut self, turn: &Turn<'_>, to_tag: Option<&[u8]>) -> bool {
        let reliable = self.upstream.is_reliable();
        self.server
            .as_mut()
            .is_some_and(|server| server.handle_ack(turn.now.instant, to_tag, reliable))
    }
}
