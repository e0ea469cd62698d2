//! The second connection, which carries calls. The end that dialled the link dials this too.

use std::time::Duration;

use super::Session;
use crate::federation::local::Local;
use crate::federation::{Connection, ConnectionId, Direction, Output, Purpose};
use crate::time::Instant;

const RETRY: Duration = Duration::from_millis(500);

/// Longer than an attempt lasts. Were two to overlap, each end might keep a different one.
const ATTEMPT: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Calls {
    Absent { dial_at: Instant },
    Up { id: ConnectionId, since: Instant },
}

impl Calls {
    pub fn new(now: Instant) -> Self {
        Self::Absent { dial_at: now }
    }

    pub fn id(self) -> Option<ConnectionId> {
        match self {
            Self::Absent { .. } => None,
            Self::Up { id, .. } => Some(id),
        }
    }

    pub fn dial_failed(&mut self, now: Instant) {
        if let Self::Absent { dial_at } = self {
            *dial_at = now + RETRY;
        }
    }
}

impl Session {
    pub(super) fn tend_calls(&mut self, now: Instant, local: &mut Local) {
        match self.calls {
            _ if self.agreed.is_empty() => self.drop_calls(now, local),
            Calls::Absent { dial_at }
                if dial_at <= now && self.link.direction == Direction::Dialled =>
            {
                self.calls = Calls::Absent { dial_at: now + ATTEMPT };
                local.out.push(Output::Dial(self.peer, Purpose::Calls));
            }
            _ => {}
        }
    }

    pub fn accept_calls(&mut self, now: Instant, connection: Connection, local: &mut Local) {
        if connection.direction != self.link.direction || self.agreed.is_empty() {
            self.calls.dial_failed(now);
            return local.out.push(Output::Close(connection.id));
        }
        self.drop_calls(now, local);
        self.calls = Calls::Up { id: connection.id, since: now };
        local.out.push(Output::Attach(connection.id, self.peer));
        local.members.set_up(self.peer, true);
    }

    pub fn drop_calls(&mut self, now: Instant, local: &mut Local) {
        if let Calls::Up { id, since } = self.calls {
            self.calls = Calls::Absent { dial_at: now.max(since + RETRY) };
            local.members.set_up(self.peer, false);
            local.out.push(Output::Close(id));
        }
    }
}
