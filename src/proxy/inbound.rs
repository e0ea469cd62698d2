//! A request's way in: validation, its transaction, and then the policy.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::context::Context;
use super::meters::{Dropped, Refused};
use super::request::{Request, Verdict};
use super::table::Slot;
use super::target::Hop;
use super::{Turn, validate, via};
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Reply, text};
use crate::transaction::Identity;

/// A drained server is usually back within this many seconds; phones are spread over as many more.
const RETRY_AFTER: u64 = 15;

/// What matches a request to its transaction.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    pub context: u64,
    pub legacy: bool,
    pub cseq: u32,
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
        let Some(top) = message.top_via() else {
            return self.refuse_without_via(&message, method, source);
        };
        let (upstream, marks) =
            (via::upstream(&top, &source), via::Marks::of(&message, &top, &source));
        let keys = validate::request(&message, &source, &self.site.settings.limits).map(|cseq| {
            let identity = Identity::of(&message, &top, cseq);
            Keys { context: identity.key(&self.site.secret), legacy: identity.legacy, cseq }
        });
        marks.apply(&mut message);
        let keys = match keys {
            Ok(keys) => keys,
            Err(_) if method == Method::Ack => {
                return self.shared.meters.drop_message(Dropped::Malformed);
            }
            Err(fault) => {
                self.shared.meters.refuse(Refused::Invalid);
                return self.reply_statelessly(&message, &upstream, &fault.into());
            }
        };
        if matches!(method, Method::Ack | Method::Cancel) {
            return self.handle_hop_by_hop(
                Request::new(message, method, source, upstream),
                identities,
                keys,
            );
        }
        let mut slot = self.shared.table.lock(keys.context);
        match slot.get().and_then(|context| Some((context.server.as_ref()?, &context.upstream))) {
            Some((server, upstream)) => {
                if let Some(response) = server.handle_retransmission() {
                    self.send(upstream, response, None);
                }
            }
            None => self.handle_new(
                slot,
                Request::new(message, method, source, upstream),
                identities,
                keys,
            ),
        }
    }

    /// An ACK or a CANCEL: part of an INVITE's transaction if there is one, else a request to pass on.
    fn handle_hop_by_hop(&mut self, request: Box<Request>, identities: &[Arc<str>], keys: Keys) {
        let (message, is_ack) = (&request.message, request.method == Method::Ack);
        let mut slot = self.shared.table.lock(keys.context);
        if let Some(context) = slot.get().filter(|context| context.server.is_some()) {
            if !is_ack {
                context.handle_cancel(self, &request);
                return self.settle(slot);
            }
            if context.handle_ack(self, keys.legacy.then(|| message.tag(Name::To))) {
                return self.settle(slot);
            }
        }
        drop(slot);
        if is_ack && message.tag(Name::To) == self.own_tag(message) {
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
        self.check_room(request)
    }

    /// Calls in progress may use the table's last tenth, and are served while draining.
    fn check_room(&self, request: &Request) -> Result<(), Reply> {
        let (held, most) = (
            self.shared.meters.transactions.get() as usize,
            self.site.settings.limits.transactions,
        );
        let ongoing = request.in_dialog || matches!(request.method, Method::Ack | Method::Cancel);
        let reason = if held >= if ongoing { most } else { most - most / 10 } {
            Refused::Full
        } else if !ongoing
            && request.targets.is_empty()
            && self.shared.draining.load(Ordering::Relaxed)
        {
            Refused::Draining
        } else {
            return Ok(());
        };
        self.shared.meters.refuse(reason);
        let seconds = RETRY_AFTER + u64::from(request.loop_hash) % RETRY_AFTER;
        Err(Reply::new(503).with("Retry-After", seconds.to_string()))
    }

    /// With a broken Via the answer can only go back to where the request came from.
    fn refuse_without_via(&mut self, message: &Message, method: Method, source: Flow) {
        if method == Method::Ack || message.get(Name::Via).is_none() {
            return self.shared.meters.drop_message(Dropped::Malformed);
        }
        self.shared.meters.refuse(Refused::Invalid);
        self.reply_statelessly(message, &Hop::on(source), &Reply::because(400, "Malformed Via"));
    }

    /// Section 8.2.7. Nothing is kept and nothing is sent twice, so a forged source gains little.
    pub(super) fn reply_statelessly(&mut self, request: &Message, upstream: &Hop, reply: &Reply) {
        self.shared.meters.response(reply.status);
        let bytes = reply.to(request, &self.own_tag(request));
        self.send(upstream, bytes.into(), None);
    }

    /// The To tag of our own responses, which the ACK of one brings back.
    pub(super) fn own_tag(&self, request: &Message) -> [u8; 16] {
        let cseq = request.cseq().map_or(0, |cseq| cseq.number).to_be_bytes();
        let mut tag = [0; 16];
        _ = hex::encode_to_slice(
            self.site.tag(&[request.call_id(), &cseq]).to_be_bytes(),
            &mut tag,
        );
        tag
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
