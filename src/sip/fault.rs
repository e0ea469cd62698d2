//! Why a message cannot be handled.

use super::Status;

/// A fault in a message. The reason is worded for a status line, as section 21.4.1 asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    pub status: Status,
    pub reason: &'static str,
}

impl Fault {
    pub const fn new(status: u16, reason: &'static str) -> Self {
        Self { status: Status(status), reason }
    }

    pub const fn bad(reason: &'static str) -> Self {
        Self::new(400, reason)
    }
}
