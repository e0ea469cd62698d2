//! The limits on how many connections there may be.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::IntCounterVec;

use crate::transport::shared::Rules;

/// Each is counted by itself, so that a flood of callers cannot keep us from reaching a trunk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    In,
    Out,
}

pub struct Admission {
    files: usize,
    counts: Mutex<Counts>,
    refused: IntCounterVec,
}

#[derive(Default)]
struct Counts {
    by_direction: [usize; 2],
    by_source: HashMap<(Direction, IpAddr), usize>,
}

/// One connection's place in the counts, given up when it is dropped.
pub struct Permit {
    admission: Arc<Admission>,
    source: (Direction, IpAddr),
}

impl Admission {
    /// `files` is how many descriptors the process may have.
    pub fn new(files: usize, refused: IntCounterVec) -> Self {
        Self { files, counts: Mutex::default(), refused }
    }

    pub fn admit(
        self: &Arc<Self>,
        direction: Direction,
        remote: IpAddr,
        rules: &Rules,
    ) -> Option<Permit> {
        let source = (direction, subscriber(remote));
        // The store, DNS and the HTTP listener need descriptors too.
        let reserve = match direction {
            Direction::In => (self.files / 8).max(64).min(self.files / 2),
            Direction::Out => (self.files / 16).max(32).min(self.files / 4),
        };
        let mut counts = self.counts.lock();
        let from_source = counts.by_source.get(&source).copied().unwrap_or(0);
        let limit = if counts.by_direction[direction as usize] >= rules.connections {
            "connections"
        } else if counts.by_direction.iter().sum::<usize>() >= self.files - reserve {
            "open_files"
        } else if from_source >= rules.connections_per_source && !rules.exempt.contains(remote) {
            "connections_per_source"
        } else {
            counts.by_direction[direction as usize] += 1;
            counts.by_source.insert(source, from_source + 1);
            return Some(Permit { admission: self.clone(), source });
        };
        drop(counts);
        let refused = self.refused.with_label_values(&[limit]);
        refused.inc();
        // A flood must not fill the log.
        if refused.get().is_power_of_two() {
            tracing::warn!(%remote, limit, so_far = refused.get(), "a limit refused a connection");
        }
        None
    }
}

/// One subscriber has a whole /64 to pick addresses from.
fn subscriber(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.admission.counts.lock();
        counts.by_direction[self.source.0 as usize] -= 1;
        match counts.by_source.get_mut(&self.source) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.by_source.remove(&self.source)),
        }
    }
}
