//! The non-INVITE client transaction (RFC 3261 section 17.1.2).

use bytes::Bytes;

use super::ClientStep;
use super::timers::{Backoff, T1, T2, T4, TIMEOUT, linger};
use crate::sip::Status;
use crate::time::Instant;

#[derive(Debug)]
pub enum NonInviteClient {
    Trying { request: Bytes, timer_e: Option<Backoff>, timer_f: Instant },
    Proceeding { request: Bytes, timer_e: Option<Backoff>, timer_f: Instant },
    Completed { timer_k: Instant },
    Terminated,
}

impl NonInviteClient {
    pub fn new(now: Instant, request: Bytes, reliable: bool) -> Self {
        Self::Trying { request, timer_e: Backoff::start(now, reliable), timer_f: now + TIMEOUT }
    }

    pub fn handle_response(&mut self, now: Instant, status: Status, reliable: bool) -> ClientStep {
        match self {
            Self::Trying { .. } | Self::Proceeding { .. } if status.is_final() => {
                *self = Self::Completed { timer_k: linger(now, reliable, T4) };
            }
            Self::Trying { request, timer_e, timer_f } => {
                *self = Self::Proceeding {
                    request: request.clone(),
                    timer_e: *timer_e,
                    timer_f: *timer_f,
                };
            }
            Self::Proceeding { .. } => {}
            Self::Completed { .. } | Self::Terminated => return ClientStep::NOTHING,
        }
        ClientStep::PASS
    }

    pub fn handle_timeout(&mut self, now: Instant) -> ClientStep {
        let (request, timer_e, least) = match self {
            Self::Trying { timer_f, .. } | Self::Proceeding { timer_f, .. } if *timer_f <= now => {
                *self = Self::Terminated;
                return ClientStep::TIMED_OUT;
            }
            Self::Trying { request, timer_e, .. } => (request, timer_e, T1),
            Self::Proceeding { request, timer_e, .. } => (request, timer_e, T2),
            Self::Completed { timer_k } if now < *timer_k => return ClientStep::NOTHING,
            Self::Completed { .. } | Self::Terminated => {
                *self = Self::Terminated;
                return ClientStep::NOTHING;
            }
        };
        if Backoff::fire(timer_e, now, least, T2) {
            ClientStep::send(request)
        } else {
            ClientStep::NOTHING
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Trying { timer_e, timer_f, .. } | Self::Proceeding { timer_e, timer_f, .. } => {
                Some(Backoff::before(timer_e, *timer_f))
            }
            Self::Completed { timer_k } => Some(*timer_k),
            Self::Terminated => None,
        }
    }
}
