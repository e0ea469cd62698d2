//! Reports what happens to calls, for whoever keeps their records. The proxy keeps no dialog.
//!
//! Only the member that a call enters at reports it, or one that stands in for that member.

use super::inbound::Kept;
use super::{Request, Turn};
use crate::location::Aor;
use crate::net::Flow;
use crate::sip::{Address, Message, Method, Name, Status, text};
use crate::time::UnixTime;

/// Called on the request path: it must not wait.
pub trait CallSink: Send + Sync {
    fn note(&self, call: CallId<'_>, at: UnixTime, event: CallEvent<'_>);
}

#[derive(Clone, Copy)]
pub struct CallId<'a> {
    pub call_id: &'a [u8],
    pub caller_tag: &'a [u8],
}

pub enum CallEvent<'a> {
    /// A new call's INVITE has had its final response. An INVITE that was refused without state
    /// is reported again if it is retransmitted.
    Decided(Decided<'a>),
    /// The ACK of a 2xx has passed, in a call for which an extension was demanded.
    Acknowledged { callee_tag: &'a [u8] },
    /// The caller has sent a CANCEL, perhaps too late to stop the call.
    Cancelled,
    /// A BYE has passed.
    Ended(Ended<'a>),
}

pub struct Decided<'a> {
    pub invite: &'a Message,
    /// The tag in the final response, which tells this dialog's BYE from another fork's.
    pub callee_tag: &'a [u8],
    pub account: Option<&'a Aor>,
    pub trunk: Option<&'a str>,
    pub source: &'a Flow,
    pub started: UnixTime,
    pub status: Status,
    pub reason: &'a [u8],
    /// The response is this server's own.
    pub own: bool,
    /// The caller sent a CANCEL before the final response.
    pub cancelled: bool,
    /// The policy demanded an extension, and the INVITE requires it.
    pub demanded: bool,
}

pub struct Ended<'a> {
    pub callee_tag: &'a [u8],
    /// The caller's and the callee's address, from the BYE's From and To.
    pub caller: &'a [u8],
    pub callee: &'a [u8],
    pub by_caller: bool,
    /// The call was set up by a member that is down.
    pub standing_in: bool,
}

/// This node's part in the record of the call that an in-dialog request belongs to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Witness {
    pub from_caller: bool,
    pub standing_in: bool,
    pub demanded: bool,
}

impl Turn<'_> {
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
        let Some(sink) = self.shared.calls.get().filter(|_| is_new) else { return };
        let Some((status, reason, callee_tag)) =
            outline(response).filter(|(status, ..)| !matches!(status.0, 401 | 407 | 421))
        else {
            return;
        };
        let invite = &request.message;
        let is_own = |kept| callee_tag == self.own_tag(invite, kept);
        let decided = Decided {
            invite,
            callee_tag,
            account: request.user.as_ref(),
            trunk: request.trunk.as_deref(),
            source: &request.source,
            started,
            status,
            reason,
            own: !status.is_success() && (is_own(Kept::Yes) || is_own(Kept::No)),
            cancelled,
            demanded: request.demanded,
        };
        sink.note(call_id(invite, Name::From), self.now.unix, CallEvent::Decided(decided));
    }

    /// For a CANCEL that matches an INVITE's transaction.
    pub(super) fn report_cancel(&self, cancel: &Request) {
        let is_new = cancel.message.tag(Name::To).is_empty();
        if let Some(sink) = self.shared.calls.get().filter(|_| is_new) {
            sink.note(call_id(&cancel.message, Name::From), self.now.unix, CallEvent::Cancelled);
        }
    }

    /// For a request within a dialog that is about to be passed on.
    pub(super) fn report_passing(&self, request: &Request) {
        let Some((sink, witness)) = self.shared.calls.get().zip(request.witness) else { return };
        let message = &request.message;
        let (caller, callee) =
            if witness.from_caller { (Name::From, Name::To) } else { (Name::To, Name::From) };
        let event = match request.method {
            Method::Ack if witness.demanded && witness.from_caller => {
                CallEvent::Acknowledged { callee_tag: message.tag(callee) }
            }
            Method::Bye => CallEvent::Ended(Ended {
                callee_tag: message.tag(callee),
                caller: message.get(caller).unwrap_or_default(),
                callee: message.get(callee).unwrap_or_default(),
                by_caller: witness.from_caller,
                standing_in: witness.standing_in,
            }),
            _ => return,
        };
        sink.note(call_id(message, caller), self.now.unix, event);
    }
}

fn call_id(message: &Message, caller: Name) -> CallId<'_> {
    CallId { call_id: message.call_id(), caller_tag: message.tag(caller) }
}

/// A response's status, reason and To tag. Indexing it all again would double a record's cost.
fn outline(response: &[u8]) -> Option<(Status, &[u8], &[u8])> {
    let mut start = 0;
    let mut lines = memchr::memchr_iter(b'\n', response)
        .filter(|&at| !matches!(response.get(at + 1), Some(b' ' | b'\t')))
        .map(|end| text::trim(&response[std::mem::replace(&mut start, end + 1)..end]));
    let (_, rest) = text::split_once(lines.next()?, b' ')?;
    let (code, reason) = text::trim_start(rest).split_at_checked(3)?;
    let to = lines.take_while(|line| !line.is_empty()).find_map(|line| {
        line.first().filter(|first| first.eq_ignore_ascii_case(&b't'))?;
        let (name, value) = text::split_once(line, b':')?;
        (Name::parse(text::trim(name)) == Name::To).then(|| text::trim(value))
    });
    let tag = to.and_then(Address::tag_of).unwrap_or_default();
    Some((Status(text::number(code)? as u16), text::trim(reason), tag))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_outline_agrees_with_the_parser() {
        for to in
            ["To: <sip:b@c>;tag=x", "t :\r\n sip:b@c\r\n\t;tag=x", "TO: sip:b@c", "Top: ;tag=x"]
        {
            for start in ["SIP/2.0 200 OK", "SIP/2.0 486 Busy Here", "SIP/2.0 603 "] {
                let bytes = format!("{start}\r\nTimestamp: 1\r\n{to}\r\n\r\nTo: <sip:a>;tag=y\r\n");
                let whole = Message::parse(bytes.as_bytes()).unwrap();
                let parts = (whole.status().unwrap(), whole.reason(), whole.tag(Name::To));
                assert_eq!(outline(bytes.as_bytes()), Some(parts), "{bytes:?}");
            }
        }
    }
}
