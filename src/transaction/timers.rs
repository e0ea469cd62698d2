//! Timer values (RFC 3261 appendix A), and retransmission with back-off.

use std::time::Duration;

use crate::time::Instant;

pub const T1: Duration = Duration::from_millis(500);
pub const T2: Duration = Duration::from_secs(4);
pub const T4: Duration = Duration::from_secs(5);

/// 64*T1: Timers B, D, F, H, J, L and M.
pub const TIMEOUT: Duration = Duration::from_secs(32);

/// How long Timer E takes to reach T2, when a non-INVITE is owed a 100 (RFC 4320 section 4.1).
pub const NON_INVITE_TRYING: Duration = Duration::from_millis(3500);

/// How long to absorb retransmissions: a reliable transport has none.
pub fn linger(now: Instant, reliable: bool, wait: Duration) -> Instant {
    if reliable { now } else { now + wait }
}

/// Timer A, E or G.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub due: Instant,
    interval_ms: u32,
}

impl Backoff {
    pub fn start(now: Instant, reliable: bool) -> Option<Self> {
        (!reliable).then_some(Self { due: now + T1, interval_ms: T1.as_millis() as u32 })
    }

    /// If the timer is due, sets it again for twice as long, within `least` and `most`.
    pub fn fire(timer: &mut Option<Self>, now: Instant, least: Duration, most: Duration) -> bool {
        let Some(timer) = timer.as_mut().filter(|timer| timer.due <= now) else {
            return false;
        };
        let interval = Duration::from_millis(u64::from(timer.interval_ms) * 2).clamp(least, most);
        *timer = Self { due: now + interval, interval_ms: interval.as_millis() as u32 };
        true
    }

    /// The sooner of the timer and `until`.
    pub fn before(timer: &Option<Self>, until: Instant) -> Instant {
        timer.map_or(until, |timer| timer.due.min(until))
    }
}
