//! Reports what happens to calls, for whoever keeps their records. The proxy keeps no dialog.
//!
//! Only the member that a call enters at reports it, or one that stands in for that member.

use std::sync::Arc;

use super::{Request, Turn};
use crate::location::Aor;
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Status};
use crate::time::UnixTime;

/// Called on the request path: it must not wait.
pub trait CallSink: Send + Sync {
    fn note(&self, event: CallEvent);
}

#[derive(Clone, Debug)]
pub enum CallEvent {
    /// A new call's INVITE has had its final response. An INVITE that was refused without state
    /// is reported again if it is retransmitted.
    Decided(Box<Decided>),
    /// The ACK of a 2xx has passed, in a call for which an extension was demanded.
    Acknowledged { call: CallId, at: UnixTime },
    /// A BYE has passed.
    Ended(Box<Ended>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    pub call_id: Vec<u8>,
    pub caller_tag: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Decided {
    pub call: CallId,
    /// The values of From and To, and the Request-URI, as written.
    pub from: Vec<u8>,
    pub to: Vec<u8>,
    pub uri: Vec<u8>,
    /// The tag in the final response, which tells this dialog's BYE from another fork's.
    pub callee_tag: Vec<u8>,
    pub account: Option<Aor>,
    pub trunk: Option<String>,
    pub source: Flow,
    pub started: UnixTime,
    pub at: UnixTime,
    pub status: Status,
    pub reason: Vec<u8>,
    /// The caller sent a CANCEL before the final response.
    pub cancelled: bool,
    /// The policy demanded an extension, and the INVITE requires it.
    pub demanded: bool,
}

#[derive(Clone, Debug)]
pub struct Ended {
    pub call: CallId,
    pub callee_tag: Vec<u8>,
    /// The caller's and the callee's address, from the BYE's From and To.
    pub caller: Vec<u8>,
    pub callee: Vec<u8>,
    pub by_caller: bool,
    /// The call was set up by a member that is down.
    pub standing_in: bool,
    pub at: UnixTime,
}

/// This node's part in the record of the call that an in-dialog request belongs to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Witness {
    pub from_caller: bool,
    pub standing_in: bool,
    pub demanded: bool,
}

impl<'a> Turn<'a> {
    fn call_sink(&self) -> Option<&'a Arc<dyn CallSink>> {
        self.shared.calls.get()
    }

    /// A challenge or a demand is not an outcome: the same call follows.
    pub(super) fn report_decided(
        &self,
        request: &Request,
        response: &[u8],
        started: UnixTime,
        cancelled: bool,
    ) {
        let is_new = request.method == Method::Invite
            && !request.in_dialog
            && request.source.peer().is_none();
        let Some((sink, response)) = self
            .call_sink()
            .filter(|_| is_new)
            .and_then(|sink| Some((sink, Message::parse(response)?)))
        else {
            return;
        };
        let Some(status) = response.status().filter(|status| !matches!(status.0, 401 | 407 | 421))
        else {
            return;
        };
        let message = &request.message;
        let value = |name| message.get(name).unwrap_or_default().to_vec();
        sink.note(CallEvent::Decided(Box::new(Decided {
            call: CallId {
                call_id: message.call_id().to_vec(),
                caller_tag: message.tag(Name::From).to_vec(),
            },
            from: value(Name::From),
            to: value(Name::To),
            uri: message.uri_text().to_vec(),
            callee_tag: response.tag(Name::To).to_vec(),
            account: request.user.clone(),
            trunk: request.trunk.clone(),
            source: request.source,
            started,
            at: self.now.unix,
            status,
            reason: response.reason().to_vec(),
            cancelled,
            demanded: request.demanded,
        })));
    }

    /// For a request within a dialog that is about to be passed on.
    pub(super) fn report_passing(&self, request: &Request) {
        let Some((sink, witness)) = self.call_sink().zip(request.witness) else { return };
        let (message, at) = (&request.message, self.now.unix);
        let (caller, callee) =
            if witness.from_caller { (Name::From, Name::To) } else { (Name::To, Name::From) };
        let call = || CallId {
            call_id: message.call_id().to_vec(),
            caller_tag: message.tag(caller).to_vec(),
        };
        let value = |name| message.get(name).unwrap_or_default().to_vec();
        match request.method {
            Method::Ack if witness.demanded && witness.from_caller => {
                sink.note(CallEvent::Acknowledged { call: call(), at })
            }
            Method::Bye => sink.note(CallEvent::Ended(Box::new(Ended {
                call: call(),
                callee_tag: message.tag(callee).to_vec(),
                caller: value(caller),
                callee: value(callee),
                by_caller: witness.from_caller,
                standing_in: witness.standing_in,
                at,
            }))),
            _ => {}
        }
    }
}
