//! The non-INVITE server transaction (RFC 3261 section 17.2.2, RFC 4320).

use bytes::Bytes;

use super::timers::{NON_INVITE_TRYING, TIMEOUT, linger};
use crate::sip::Status;
use crate::time::Instant;

#[derive(Debug)]
pub enum NonInviteServer {
    Trying {
        trying_due: Instant,
    },
    Proceeding {
        provisional: Bytes,
    },
    /// Without a response when the request timed out.
    Completed {
        response: Option<Bytes>,
        timer_j: Instant,
    },
    Terminated,
}

impl NonInviteServer {
    pub fn new(now: Instant) -> Self {
        Self::Trying { trying_due: now + NON_INVITE_TRYING }
    }

    /// Whether the response is to be sent. RFC 4320 forbids 408, and any 1xx but 100.
    pub fn respond(
        &mut self,
        now: Instant,
        status: Status,
        response: &Bytes,
        reliable: bool,
    ) -> bool {
        if matches!(self, Self::Completed { .. } | Self::Terminated)
            || (101..200).contains(&status.0)
        {
            return false;
        }
        let send = status.0 != 408;
        *self = match status.is_final() {
            true => Self::Completed {
                response: send.then(|| response.clone()),
                timer_j: linger(now, reliable, TIMEOUT),
            },
            false => Self::Proceeding { provisional: response.clone() },
        };
        send
    }

    pub fn handle_retransmission(&self) -> Option<Bytes> {
        match self {
            Self::Proceeding { provisional } => Some(provisional.clone()),
            Self::Completed { response, .. } => response.clone(),
            Self::Trying { .. } | Self::Terminated => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if matches!(self, Self::Completed { timer_j, .. } if *timer_j <= now) {
            *self = Self::Terminated;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Trying { trying_due: due } | Self::Completed { timer_j: due, .. } => Some(*due),
            Self::Proceeding { .. } | Self::Terminated => None,
        }
    }
}
