//! A server transaction of either kind.

use bytes::Bytes;

use super::invite_server::InviteServer;
use super::non_invite_server::NonInviteServer;
use crate::sip::{Method, Status};
use crate::time::Instant;

#[derive(Debug)]
pub enum Server {
    Invite(InviteServer),
    NonInvite(NonInviteServer),
}

impl Server {
    pub fn new(now: Instant, method: Method) -> Self {
        match method {
            Method::Invite => Self::Invite(InviteServer::Proceeding { provisional: None }),
            _ => Self::NonInvite(NonInviteServer::new(now)),
        }
    }

    /// Whether the response is to be sent.
    pub fn respond(
        &mut self,
        now: Instant,
        status: Status,
        response: &Bytes,
        reliable: bool,
    ) -> bool {
        match self {
            Self::Invite(server) => server.respond(now, status, response, reliable),
            Self::NonInvite(server) => server.respond(now, status, response, reliable),
        }
    }

    /// The request came again. Returns the response to send again.
    pub fn handle_retransmission(&self) -> Option<Bytes> {
        match self {
            Self::Invite(server) => server.handle_retransmission(),
            Self::NonInvite(server) => server.handle_retransmission(),
        }
    }

    /// Whether the ACK ends here. `to_tag` is given for RFC 2543 matching.
    pub fn handle_ack(&mut self, now: Instant, to_tag: Option<&[u8]>, reliable: bool) -> bool {
        match self {
            Self::Invite(server) => server.handle_ack(now, to_tag, reliable),
            Self::NonInvite(_) => false,
        }
    }

    /// Returns a response to send again.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Bytes> {
        match self {
            Self::Invite(server) => server.handle_timeout(now),
            Self::NonInvite(server) => {
                server.handle_timeout(now);
                None
            }
        }
    }

    /// Whether the transaction's user must now respond with a 100.
    pub fn owes_trying(&self, now: Instant) -> bool {
        match self {
            Self::Invite(server) => {
                matches!(server, InviteServer::Proceeding { provisional: None })
            }
            Self::NonInvite(server) => {
                matches!(server, NonInviteServer::Trying { trying_due } if *trying_due <= now)
            }
        }
    }

    /// When [`Server::handle_timeout`] or [`Server::owes_trying`] is next needed.
    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Invite(server) => server.deadline(),
            Self::NonInvite(server) => server.deadline(),
        }
    }
}
