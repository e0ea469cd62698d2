//! What an operator is told about a peer.

use serde::{Deserialize, Serialize};

use super::pairs::Coverage;
use crate::config::PeerKind;
use crate::node::NodeName;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PeerState {
    Down,
    /// Connected, but one end may still lack what the other has.
    CatchingUp,
    Up,
}

impl PeerState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::CatchingUp => "catching-up",
            Self::Up => "up",
        }
    }
}

/// The counts are of bindings, since this node started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: NodeName,
    pub kind: PeerKind,
    pub address: Option<String>,
    pub state: PeerState,
    pub in_sync: bool,
    /// Calls can be passed to it.
    pub carries_calls: bool,
    /// The domains that are being replicated.
    pub domains: Vec<String>,
    /// How long ago it was last heard from.
    pub last_reply_seconds: Option<f64>,
    /// Acknowledged.
    pub successes: u64,
    /// In flight.
    pub pending: u64,
    /// Sent but never answered, and so queued again.
    pub failures: u64,
    /// Answered with an error.
    pub errors: u64,
    /// Not yet acknowledged, whether in flight or not.
    pub backlog: u64,
    pub lag_seconds: f64,
    /// What it sent and this node refused.
    pub refused: u64,
    /// Fetched from it by comparison.
    pub repaired: u64,
    /// How far its clock is ahead.
    pub clock_skew_seconds: f64,
    /// How well the backup among the two could stand in, for each domain.
    pub coverage: Vec<Coverage>,
    /// What is wrong, in words.
    pub problems: Vec<String>,
}
