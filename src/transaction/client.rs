//! A client transaction of either kind.

use bytes::Bytes;

use super::NonInviteClient;
use super::invite_client::InviteClient;
use crate::sip::{Message, Method, Status};
use crate::time::Instant;

/// What follows from one event.
#[derive(Debug, PartialEq, Eq)]
pub struct ClientStep {
    pub send: Option<Bytes>,
    /// The response goes on to the transaction's user.
    pub pass: bool,
    pub timed_out: bool,
}

impl ClientStep {
    pub(super) const NOTHING: Self = Self { send: None, pass: false, timed_out: false };
    pub(super) const PASS: Self = Self { send: None, pass: true, timed_out: false };
    pub(super) const TIMED_OUT: Self = Self { send: None, pass: false, timed_out: true };

    pub(super) fn send(bytes: &Bytes) -> Self {
        Self { send: Some(bytes.clone()), pass: false, timed_out: false }
    }
}

#[derive(Debug)]
pub enum Client {
    Invite(InviteClient),
    NonInvite(NonInviteClient),
}

impl Client {
    /// For a request that the caller sends now.
    pub fn new(now: Instant, method: Method, request: Bytes, reliable: bool) -> Self {
        match method {
            Method::Invite => Self::Invite(InviteClient::new(now, request, reliable)),
            _ => Self::NonInvite(NonInviteClient::new(now, request, reliable)),
        }
    }

    pub fn handle_response(
        &mut self,
        now: Instant,
        status: Status,
        response: &Message,
        reliable: bool,
    ) -> ClientStep {
        match self {
            Self::Invite(client) => client.handle_response(now, status, response, reliable),
            Self::NonInvite(client) => client.handle_response(now, status, reliable),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) -> ClientStep {
        match self {
            Self::Invite(client) => client.handle_timeout(now),
            Self::NonInvite(client) => client.handle_timeout(now),
        }
    }

    /// Section 17.1.4. Returns whether the request was still unanswered, and so has failed.
    pub fn handle_transport_error(&mut self) -> bool {
        match self {
            Self::Invite(client @ InviteClient::Calling { .. }) => {
                *client = InviteClient::Terminated
            }
            Self::NonInvite(client @ NonInviteClient::Trying { .. }) => {
                *client = NonInviteClient::Terminated
            }
            _ => return false,
        }
        true
    }

    /// When [`Client::handle_timeout`] is next needed.
    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Invite(client) => client.deadline(),
            Self::NonInvite(client) => client.deadline(),
        }
    }

    /// The CANCEL for a ringing INVITE, once.
    pub fn cancel(&mut self, now: Instant, extra_lines: &[u8]) -> Option<Bytes> {
        match self {
            Self::Invite(client) => client.cancel(now, extra_lines),
            Self::NonInvite(_) => None,
        }
    }

    /// Stops sending the request, but still takes a late response.
    pub fn stop_retransmitting(&mut self) {
        use NonInviteClient::{Proceeding, Trying};
        if let Self::Invite(InviteClient::Calling { timer_a: timer, .. })
        | Self::NonInvite(Trying { timer_e: timer, .. } | Proceeding { timer_e: timer, .. }) =
            self
        {
            *timer = None;
        }
    }

    /// Nothing at all has come back yet.
    pub fn is_silent(&self) -> bool {
        matches!(
            self,
            Self::Invite(InviteClient::Calling { .. })
                | Self::NonInvite(NonInviteClient::Trying { .. })
        )
    }

    /// No final response has come, and one still may.
    pub fn is_pending(&self) -> bool {
        self.is_silent()
            || matches!(
                self,
                Self::Invite(InviteClient::Proceeding { .. })
                    | Self::NonInvite(NonInviteClient::Proceeding { .. })
            )
    }
}
