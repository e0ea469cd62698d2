//! Which counts of which nonces have been used.
//!
//! A nonce's serial number picks one word in a ring. Only a right answer writes there, so
//! unanswered challenges push nothing out. When a later nonce has taken the word, the earlier
//! one is refused as stale and the phone answers a fresh challenge.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::ticket::Serial;

const PAGES: usize = 256;
const PAGE: usize = 2048;
pub(super) const SLOTS: u64 = (PAGES * PAGE) as u64;

/// Pages are made on first use, so a quiet server pays for few.
pub(super) struct Replays(Box<[OnceLock<Box<[AtomicU64]>>]>);

#[derive(Clone, Copy)]
struct Slot {
    /// Which turn of the ring the nonce belongs to.
    lap: u32,
    highest: u16,
    /// Bit `n` is set once the count `highest - n` has been used.
    seen: u16,
}

impl Replays {
    pub fn new() -> Self {
        Self((0..PAGES).map(|_| OnceLock::new()).collect())
    }

    /// Whether this use is the first. Without a count, a nonce is good once.
    pub fn admit(&self, serial: Serial, count: Option<u32>) -> bool {
        let (lap, at) = ((serial.0 / SLOTS) as u32, (serial.0 % SLOTS) as usize);
        let page = self.0[at / PAGE].get_or_init(|| (0..PAGE).map(|_| AtomicU64::new(0)).collect());
        let used = |word| Slot::unpack(word).after(lap, count).map(Slot::pack);
        page[at % PAGE].fetch_update(Ordering::Relaxed, Ordering::Relaxed, used).is_ok()
    }
}

impl Slot {
    fn unpack(word: u64) -> Self {
        Self { lap: (word >> 32) as u32, highest: (word >> 16) as u16, seen: word as u16 }
    }

    fn pack(self) -> u64 {
        u64::from(self.lap) << 32 | u64::from(self.highest) << 16 | u64::from(self.seen)
    }

    fn after(self, lap: u32, count: Option<u32>) -> Option<Self> {
        if lap < self.lap {
            return None;
        }
        let old = if lap > self.lap { Self { lap, highest: 0, seen: 0 } } else { self };
        let Some(count) = count else {
            return (old.seen == 0).then_some(Self { lap, highest: u16::MAX, seen: u16::MAX });
        };
        let count = u16::try_from(count).ok()?;
        if count > old.highest {
            let seen = old.seen.checked_shl((count - old.highest).into()).unwrap_or(0) | 1;
            return Some(Self { lap, highest: count, seen });
        }
        let bit = 1u16.checked_shl((old.highest - count).into())?;
        (old.seen & bit == 0).then_some(Self { seen: old.seen | bit, ..old })
    }
}
