//! The INVITE client transaction (RFC 3261 section 17.1.1, RFC 6026 section 7.2).

use bytes::Bytes;

use super::ClientStep;
use super::timers::{Backoff, T1, TIMEOUT, linger};
use crate::sip::{Message, Name, Status, text};
use crate::time::Instant;

#[derive(Debug)]
pub enum InviteClient {
    Calling {
        request: Bytes,
        timer_a: Option<Backoff>,
        timer_b: Instant,
    },
    /// A cancelled INVITE that gets no final response is given up at `give_up` (section 9.1).
    Proceeding {
        request: Bytes,
        give_up: Option<Instant>,
    },
    Completed {
        ack: Bytes,
        timer_d: Instant,
    },
    Accepted {
        timer_m: Instant,
    },
    Terminated,
}

impl InviteClient {
    pub fn new(now: Instant, request: Bytes, reliable: bool) -> Self {
        Self::Calling { request, timer_a: Backoff::start(now, reliable), timer_b: now + TIMEOUT }
    }

    pub fn handle_response(
        &mut self,
        now: Instant,
        status: Status,
        response: &Message,
        reliable: bool,
    ) -> ClientStep {
        match (&*self, status.class()) {
            (Self::Calling { request, .. }, 1) => {
                *self = Self::Proceeding { request: request.clone(), give_up: None };
                ClientStep::PASS
            }
            (Self::Calling { .. } | Self::Proceeding { .. }, 2) => {
                *self = Self::Accepted { timer_m: now + TIMEOUT };
                ClientStep::PASS
            }
            (Self::Calling { request, .. } | Self::Proceeding { request, .. }, 3..) => {
                let ack = hop_by_hop("ACK", request, response.get(Name::To), b"");
                *self =
                    Self::Completed { ack: ack.clone(), timer_d: linger(now, reliable, TIMEOUT) };
                ClientStep { send: Some(ack), ..ClientStep::PASS }
            }
            (Self::Proceeding { .. }, 1) | (Self::Accepted { .. }, 2) => ClientStep::PASS,
            (Self::Completed { ack, .. }, 3..) => ClientStep::send(ack),
            _ => ClientStep::NOTHING,
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) -> ClientStep {
        match self {
            Self::Calling { timer_b: until, .. }
            | Self::Proceeding { give_up: Some(until), .. }
                if *until <= now =>
            {
                *self = Self::Terminated;
                ClientStep::TIMED_OUT
            }
            Self::Calling { request, timer_a, .. } => {
                match Backoff::fire(timer_a, now, T1, TIMEOUT) {
                    true => ClientStep::send(request),
                    false => ClientStep::NOTHING,
                }
            }
            Self::Completed { timer_d: until, .. } | Self::Accepted { timer_m: until }
                if *until <= now =>
            {
                *self = Self::Terminated;
                ClientStep::NOTHING
            }
            _ => ClientStep::NOTHING,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Calling { timer_a, timer_b, .. } => Some(Backoff::before(timer_a, *timer_b)),
            Self::Proceeding { give_up, .. } => *give_up,
            Self::Completed { timer_d: until, .. } | Self::Accepted { timer_m: until } => {
                Some(*until)
            }
            Self::Terminated => None,
        }
    }

    /// The CANCEL, if one may be sent now: only after a provisional response (section 9.1).
    pub fn cancel(&mut self, now: Instant, extra_lines: &[u8]) -> Option<Bytes> {
        let Self::Proceeding { request, give_up: give_up @ None } = self else {
            return None;
        };
        *give_up = Some(now + TIMEOUT);
        Some(hop_by_hop("CANCEL", request, None, extra_lines))
    }
}

/// A CANCEL (section 9.1) or the ACK of a failure (section 17.1.1.3).
fn hop_by_hop(method: &str, invite: &[u8], to: Option<&[u8]>, extra_lines: &[u8]) -> Bytes {
    let Some(invite) = Message::parse(invite) else {
        return Bytes::new();
    };
    let mut out = [method.as_bytes(), b" ", invite.uri_text(), b" SIP/2.0\r\n"].concat();
    let mut line = |name: Name, value: &[u8]| {
        out.extend([name.as_str().as_bytes(), b": ", value, b"\r\n"].concat())
    };
    line(Name::Via, invite.list(Name::Via).next().unwrap_or_default());
    invite.all(Name::Route).for_each(|route| line(Name::Route, route));
    line(Name::MaxForwards, b"70");
    line(Name::From, invite.get(Name::From).unwrap_or_default());
    line(Name::To, to.or(invite.get(Name::To)).unwrap_or_default());
    line(Name::CallId, invite.call_id());
    let mut cseq = Vec::new();
    text::push_number(&mut cseq, invite.cseq().map_or(0, |cseq| cseq.number));
    line(Name::CSeq, &[&cseq[..], b" ", method.as_bytes()].concat());
    out.extend_from_slice(extra_lines);
    out.extend_from_slice(b"Content-Length: 0\r\n\r\n");
    out.into()
}
