//! The INVITE server transaction (RFC 3261 section 17.2.1, RFC 6026 section 7.1).

use bytes::Bytes;

use super::timers::{Backoff, INVITE_TRYING, T1, T2, T4, TIMEOUT, linger};
use crate::sip::{Message, Name, Status};
use crate::time::Instant;

#[derive(Debug)]
pub enum InviteServer {
    /// The RFC's Proceeding, before any response.
    Trying {
        trying_due: Instant,
    },
    Proceeding {
        provisional: Bytes,
    },
    Completed {
        response: Bytes,
        timer_g: Option<Backoff>,
        timer_h: Instant,
    },
    Confirmed {
        timer_i: Instant,
    },
    Accepted {
        timer_l: Instant,
    },
    Terminated,
}

impl InviteServer {
    pub fn new(now: Instant) -> Self {
        Self::Trying { trying_due: now + INVITE_TRYING }
    }

    /// Whether the response is to be sent.
    pub fn respond(
        &mut self,
        now: Instant,
        status: Status,
        response: &Bytes,
        reliable: bool,
    ) -> bool {
        *self = match (&*self, status.class()) {
            (Self::Trying { .. } | Self::Proceeding { .. }, 1) => {
                Self::Proceeding { provisional: response.clone() }
            }
            (Self::Trying { .. } | Self::Proceeding { .. }, 2) => {
                Self::Accepted { timer_l: now + TIMEOUT }
            }
            (Self::Trying { .. } | Self::Proceeding { .. }, _) => Self::Completed {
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
            Self::Proceeding { provisional } => Some(provisional.clone()),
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
            Self::Trying { .. } | Self::Proceeding { .. } | Self::Confirmed { .. } => true,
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
            Self::Trying { trying_due: due }
            | Self::Confirmed { timer_i: due }
            | Self::Accepted { timer_l: due } => Some(*due),
            Self::Proceeding { .. } | Self::Terminated => None,
        }
    }
}
