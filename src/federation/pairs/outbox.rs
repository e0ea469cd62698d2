//! The notices that await a response. Each peer has a window, shared by all its domains.

use std::collections::BTreeMap;

use super::wire::EVENT;
use crate::federation::channel::Notice;
use crate::node::NodeName;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Offers and spans. They leave room, so that a new password never waits for a whole set.
    Comparison,
    Changes,
    Refill,
}

#[derive(Default)]
pub struct Outbox {
    last_id: u64,
    ready: Vec<Notice>,
    in_flight: BTreeMap<NodeName, BTreeMap<u64, (String, Purpose)>>,
}

impl Outbox {
    pub fn has_room(&self, peer: NodeName, purpose: Purpose) -> bool {
        let window = match purpose {
            Purpose::Comparison => 6,
            Purpose::Refill => 8,
            Purpose::Changes => 12,
        };
        self.in_flight.get(&peer).is_none_or(|sent| sent.len() < window)
    }

    /// `headers` are whole lines, in parts.
    pub fn send(
        &mut self,
        peer: NodeName,
        domain: &str,
        purpose: Purpose,
        headers: &[&[u8]],
    ) -> u64 {
        self.last_id += 1;
        let (id, domain) = (self.last_id, domain.to_owned());
        self.in_flight.entry(peer).or_default().insert(id, (domain.clone(), purpose));
        let headers = [&[b"Event: ", EVENT.as_bytes(), b"\r\n"], headers].concat().concat();
        self.ready.push(Notice { peer, domain, id, headers, body: Vec::new() });
        id
    }

    pub fn take(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.ready)
    }

    /// The domain and purpose of the notice that a response is for.
    pub fn settle(&mut self, peer: NodeName, id: u64) -> Option<(String, Purpose)> {
        self.in_flight.get_mut(&peer)?.remove(&id)
    }

    pub fn forget(&mut self, peer: NodeName) {
        self.in_flight.remove(&peer);
    }
}
