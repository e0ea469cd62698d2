//! Time as a value. The protocol core is handed a [`Now`] and never reads a clock.

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// Milliseconds on a clock that never steps. Timers use it; it means nothing after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub u64);

/// Milliseconds since 1970, for whatever is stored or sent to a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixTime(pub u64);

/// One moment on both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    pub instant: Instant,
    pub unix: UnixTime,
}

static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

impl Now {
    /// Reads the machine's clocks. Only code that does I/O calls this.
    pub fn read() -> Self {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { instant: Instant(millis(START.elapsed())), unix: UnixTime(millis(unix)) }
    }
}

impl Instant {
    /// The same moment on the clock that [`Now::read`] reads.
    pub fn to_std(self) -> std::time::Instant {
        *START + Duration::from_millis(self.0)
    }
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

macro_rules! saturating_arithmetic {
    ($clock:ident) => {
        impl Add<Duration> for $clock {
            type Output = Self;
            fn add(self, duration: Duration) -> Self {
                Self(self.0.saturating_add(millis(duration)))
            }
        }

        /// Zero when `earlier` is in fact later.
        impl Sub for $clock {
            type Output = Duration;
            fn sub(self, earlier: Self) -> Duration {
                Duration::from_millis(self.0.saturating_sub(earlier.0))
            }
        }
    };
}

saturating_arithmetic!(Instant);
saturating_arithmetic!(UnixTime);

impl Add<Duration> for Now {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self { instant: self.instant + duration, unix: self.unix + duration }
    }
}

/// The earlier of two deadlines, either of which may be unset.
pub fn earliest(one: Option<Instant>, other: Option<Instant>) -> Option<Instant> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}
