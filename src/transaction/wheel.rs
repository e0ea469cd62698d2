//! A timer wheel. Timers are never cancelled: whoever is woken checks what is really due.

use crate::time::Instant;

const TICK_MS: u64 = 10;

/// One turn outlasts 64*T1, so that nearly every timer is looked at only once.
const SLOTS: u64 = 4096;

pub struct Wheel {
    /// Each timer's tick and key.
    slots: Box<[Vec<(u64, u64)>]>,
    /// No slot before this tick holds anything due.
    next: Option<u64>,
    count: usize,
}

impl Default for Wheel {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| Vec::new()).collect(), next: None, count: 0 }
    }
}

impl Wheel {
    pub fn insert(&mut self, due: Instant, key: u64) {
        let tick = due.0.div_ceil(TICK_MS);
        self.slots[(tick % SLOTS) as usize].push((tick, key));
        self.next = Some(self.next.map_or(tick, |next| next.min(tick)));
        self.count += 1;
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.next.map(|tick| Instant(tick * TICK_MS))
    }

    /// The keys of the earliest slot, if it is due. It may hold none for this turn.
    pub fn take_due(&mut self, now: Instant) -> Option<impl Iterator<Item = u64> + use<>> {
        let tick = self.next.filter(|tick| tick * TICK_MS <= now.0)?;
        let slot = &mut self.slots[(tick % SLOTS) as usize];
        let mut due = std::mem::take(slot);
        slot.extend(due.extract_if(.., |(at, _)| *at > tick));
        self.count -= due.len();
        let occupied = |tick: &u64| !self.slots[(tick % SLOTS) as usize].is_empty();
        self.next = if self.count == 0 { None } else { (tick + 1..=tick + SLOTS).find(occupied) };
        Some(due.into_iter().map(|(_, key)| key))
    }
}
