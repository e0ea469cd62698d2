//! One message that passed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;

use super::mask::masked;
use crate::calls::Moment;
use crate::net::Flow;
use crate::time::UnixTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    In,
    Out,
}

pub(super) struct Packet {
    /// Since 1970. A collector orders by it, and milliseconds are too coarse for that.
    pub at: Duration,
    pub direction: Direction,
    pub flow: Flow,
    /// Not yet masked: that is left to the reader's thread.
    pub bytes: Box<[u8]>,
    /// Its share of the queue that it is in.
    pub _room: OwnedSemaphorePermit,
}

/// A line of the API's stream.
#[derive(Serialize, Deserialize)]
pub struct Seen {
    pub time: Moment,
    pub node: Arc<str>,
    pub direction: Direction,
    pub transport: String,
    /// `None` on the link to a member.
    pub local: Option<SocketAddr>,
    /// An address, or a member's name.
    pub remote: String,
    /// Messages before this one that were lost because the reader was too slow.
    pub missed: u64,
    pub message: String,
}

impl Packet {
    pub fn seen(&self, node: &Arc<str>, missed: u64) -> Seen {
        let Flow { transport, local, remote } = self.flow;
        Seen {
            time: Moment(UnixTime::default() + self.at),
            node: node.clone(),
            direction: self.direction,
            transport: transport.name().into(),
            local: self.flow.peer().is_none().then_some(local),
            remote: self.flow.peer().map_or_else(|| remote.to_string(), |peer| peer.to_string()),
            missed,
            message: String::from_utf8_lossy(&masked(&self.bytes)).into_owned(),
        }
    }
}
