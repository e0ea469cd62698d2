//! Whether the load is light enough for one worker to read all datagrams.
//!
//! A worker that sleeps between messages spends much of its time on waking up with cold caches.
//! One worker that reads every socket wakes less often than two that share them, and finds each
//! response's transaction on its own core.

use std::time::Duration;

use crate::time::Instant;

/// The load is judged this often, so sharing resumes before a backlog counts as an overload.
const WINDOW: Duration = Duration::from_millis(100);

/// Sharing resumes above these, which are well within what one worker can do.
const HEAVY: Work = Work { datagrams: 20_000, cpu: Duration::from_millis(500), backlogs: 0 };
/// The gap between the two keeps a steady load from moving the sockets to and fro.
const LIGHT: Work = Work { datagrams: 16_000, cpu: Duration::from_millis(400), backlogs: 0 };
/// A worker that is kept from its core falls behind without passing either mark.
pub const BACKLOG: Duration = Duration::from_millis(50);
/// How long the load must be light before one worker takes over.
const CALM: Duration = Duration::from_millis(500);

/// What the whole process has done: since it began, or in one second.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub datagrams: u64,
    pub cpu: Duration,
    /// Batches that had waited for longer than [`BACKLOG`].
    pub backlogs: u64,
}

pub struct Pace {
    /// The start of the present window, and the totals then.
    since: (Instant, Work),
    /// The end of the last window that was not light.
    busy: Instant,
    light: bool,
}

impl Pace {
    pub fn new(now: Instant, totals: Work) -> Self {
        Self { since: (now, totals), busy: now, light: false }
    }

    pub fn is_light(&self) -> bool {
        self.light
    }

    /// When [`Self::judge`] is next of use.
    pub fn due(&self) -> Instant {
        self.since.0 + WINDOW
    }

    pub fn judge(&mut self, now: Instant, totals: Work) {
        let (then, before) = std::mem::replace(&mut self.since, (now, totals));
        let seconds = (now - then).as_secs_f64();
        let exceeds = |most: Work| {
            totals.datagrams.wrapping_sub(before.datagrams) as f64 > most.datagrams as f64 * seconds
                || totals.backlogs.wrapping_sub(before.backlogs) > most.backlogs
                || totals.cpu.saturating_sub(before.cpu) > most.cpu.mul_f64(seconds)
        };
        if exceeds(if self.light { HEAVY } else { LIGHT }) {
            self.busy = now;
        }
        self.light = now - self.busy >= CALM;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes runs of windows, with the datagrams, milliseconds of CPU and backlogs of each. Gives
    /// an `l` for each window after which the load counts as light.
    fn verdicts(windows: &[(usize, [u64; 3])]) -> String {
        let (mut pace, mut totals) = (Pace::new(Instant(0), Work::default()), Work::default());
        let each = windows.iter().flat_map(|window| std::iter::repeat_n(window, window.0));
        each.map(|&(_, [datagrams, cpu, backlogs])| {
            totals.backlogs += backlogs;
            totals.datagrams += datagrams;
            totals.cpu += Duration::from_millis(cpu);
            pace.judge(pace.due(), totals);
            if pace.is_light() { 'l' } else { '-' }
        })
        .collect()
    }

    #[test]
    fn one_heavy_window_ends_it_and_five_light_ones_bring_it_back() {
        for heavy in [[2001, 0, 0], [0, 51, 0], [32, 1, 1]] {
            assert_eq!(verdicts(&[(6, [0; 3]), (1, heavy), (6, [9, 1, 0])]), "----ll-----ll");
        }
    }

    #[test]
    fn a_load_between_the_two_marks_changes_nothing() {
        for between in [(7, [1800, 0, 0]), (7, [0, 45, 0])] {
            assert_eq!(verdicts(&[between, (5, [0; 3]), between]), "-----------llllllll");
        }
    }
}
