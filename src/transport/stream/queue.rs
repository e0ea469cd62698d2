//! What waits to be written to one connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};

use prometheus::IntGauge;
use smallvec::SmallVec;

use super::pipe::Pipe;
use crate::net::Transmit;

const PHONE_BYTES: usize = 1 << 20;
/// One connection carries all the calls between two members.
const PEER_BYTES: usize = 32 << 20;
/// Once all queues together hold this much, none but a peer's may grow past `SCARCE_BYTES`.
const TOTAL_BYTES: i64 = 256 << 20;
const SCARCE_BYTES: usize = 4096;
const PARTS: usize = 64;

pub struct Queue {
    messages: VecDeque<Transmit>,
    /// How much of the first message has left.
    written: usize,
    /// The [`cost`] of all the messages.
    bytes: usize,
    total: IntGauge,
}

impl Queue {
    pub fn new(total: IntGauge) -> Self {
        Self { messages: VecDeque::new(), written: 0, bytes: 0, total }
    }

    /// An empty queue takes a message of any size.
    pub fn has_room(&self, transmit: &Transmit) -> bool {
        let limit = match transmit.flow.peer() {
            Some(_) => PEER_BYTES,
            None if self.total.get() < TOTAL_BYTES => PHONE_BYTES,
            None => SCARCE_BYTES,
        };
        self.messages.is_empty() || self.bytes + cost(transmit) <= limit
    }

    pub fn push(&mut self, transmit: Transmit) {
        self.bytes += cost(&transmit);
        self.total.add(cost(&transmit) as i64);
        self.messages.push_back(transmit);
    }

    /// Writes until nothing is left or the pipe would block. Each whole message goes to `sent`.
    pub fn write(&mut self, pipe: &mut Pipe, mut sent: impl FnMut(Transmit)) -> io::Result<()> {
        while !self.messages.is_empty() {
            let mut parts: SmallVec<[IoSlice<'_>; PARTS]> =
                self.messages.iter().take(PARTS).map(|next| IoSlice::new(&next.bytes)).collect();
            parts[0].advance(self.written);
            let count = pipe.write(&parts)?;
            drop(parts);
            self.written += count;
            let before = self.messages.len();
            while let Some(done) =
                self.messages.pop_front_if(|next| next.bytes.len() <= self.written)
            {
                self.written -= done.bytes.len();
                self.release(cost(&done));
                sent(done);
            }
            if count == 0 && self.messages.len() == before {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        // An idle connection holds no buffer.
        self.messages = VecDeque::new();
        pipe.flush()
    }

    /// Takes out whatever has not wholly left.
    pub fn take(&mut self) -> VecDeque<Transmit> {
        self.release(self.bytes);
        self.written = 0;
        std::mem::take(&mut self.messages)
    }

    fn release(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.total.sub(bytes as i64);
    }
}

/// The memory that a waiting message takes. A pong's entry is far larger than its two bytes, and
/// counts twice because the queue grows by doubling.
fn cost(transmit: &Transmit) -> usize {
    transmit.bytes.len() + 2 * size_of::<Transmit>()
}
