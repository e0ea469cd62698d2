//! The INVITE server transaction (RFC 3261 section 17.2.1, RFC 6026 section 7.1).

use bytes::Bytes;

use super::timers::{Backoff, T1, T2, T4, TIMEOUT, linger};
use crate::sip::{Message, Name, Status};
use crate::time::Instant;

#[derive(Debug)]
pub enum InviteServer {
    Proceeding { provisional: Option<Bytes> },
    Completed { response: Bytes, timer_g: Option<Backoff>, timer_h: Instant },
    Confirmed { timer_i: Instant },
    Accepted { timer_l: Instant },
    Terminated,
}

impl InviteServer {
    /// Whether the response is to be sent.
    pub fn respond(
        &mut self,
        now: Instant,
        status: Status,
        response: &Bytes,
        reliable: bool,
    ) -> bool {
        *self = match (&*self, status.class()) {
            (Self::Proceeding { .. }, 1) => {
                Self::Proceeding { provisional: Some(response.clone()) }
            }
            (Self::Proceeding { .. }, 2) => Self::Accepted { timer_l: now + TIMEOUT },
            (Self::Proceeding { .. }, _) => Self::Completed {
                response: response.clone(),
                timer_g: Backoff::start(now, reliable),
                timer_h: now + TIMEOUT,
            },
            // Section 16.7 step 5: only the caller can end the dialog that a 2xx has made.
            (_, class) => return class == 2,
        };
        true
    }

    pub fn handle_retransmission(&self) -> Option<Bytes> {
        match self {
            Self::Proceeding { provisional } => provisional.clone(),
            Self::Completed { response, .. } => Some(response.clone()),
            _ => None,
        }
    }

    /// Whether the ACK ends here. `to_tag` is given for RFC 2543, whose ACKs are told apart by it.
    pub fn handle_ack(&mut self, now: Instant, to_tag: Option<&[u8]>, reliable: bool) -> bool {
        match self {
            Self::Completed { response, .. } => {
                let sent_by_us =
                    |tag| Message::parse(response).is_some_and(|sent| sent.tag(Name::To) == tag);
                if !to_tag.is_none_or(sent_by_us) {
                    return false;
                }
                *self = Self::Confirmed { timer_i: linger(now, reliable, T4) };
                true
            }
            Self::Proceeding { .. } | Self::Confirmed { .. } => true,
            Self::Accepted { .. } | Self::Terminated => false,
        }
    }

    /// Returns a response to send again.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Bytes> {
        match self {
            Self::Completed { timer_h: until, .. }
            | Self::Confirmed { timer_i: until }
            | Self::Accepted { timer_l: until }
                if *until <= now =>
            {
                *self = Self::Terminated;
                None
            }
            Self::Completed { response, timer_g, .. } => {
                Backoff::fire(timer_g, now, T1, T2).then(|| response.clone())
            }
            _ => None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Completed { timer_g, timer_h, .. } => Some(Backoff::before(timer_g, *timer_h)),
            Self::Confirmed { timer_i: until } | Self::Accepted { timer_l: until } => Some(*until),
            Self::Proceeding { .. } | Self::Terminated => None,
        }
    }
}
