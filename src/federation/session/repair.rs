//! When to compare tables with a member, and what to make of the result.

use std::time::Duration;

use super::{Account, Session};
use crate::federation::check::{Check, Question};
use crate::federation::digest::View;
use crate::federation::intake::MOST_SKEW;
use crate::federation::link::{self, Broken};
use crate::federation::local::{Local, Pace};
use crate::federation::tally::Topic;
use crate::sip::Message;
use crate::time::{Instant, Now};

/// How long a check waits for the peer to work off its backlog.
const MOST_DELAY: Duration = Duration::from_secs(20);

/// What was refused may become acceptable, but fetching it has a cost.
const RETRY: Duration = Duration::from_secs(10);

pub struct Repair {
    running: Option<Check>,
    started: Instant,
    due: Instant,
    /// The last check got all that the peer had, and nothing has been refused since.
    pub current: bool,
}

impl Repair {
    pub fn new(now: Instant) -> Self {
        Self { running: None, started: now, due: now, current: false }
    }

    /// Brings the next check forward, as far as scanning a table of `size` stays cheap.
    pub fn hasten(&mut self, now: Instant, size: usize) {
        let gap = Duration::from_secs(3) + Duration::from_micros(30 * size as u64);
        self.due = self.due.min((self.started + gap).max(now + Duration::from_millis(500)));
    }

    pub(super) fn note_refusal(&mut self, now: Instant, size: usize) {
        self.current = false;
        self.running.iter_mut().for_each(|check| check.clean = false);
        self.hasten(now, size);
    }
}

impl Session {
    /// With clocks this far apart one end refuses the other's versions, so a check could only
    /// fetch the whole table again and again.
    pub fn is_too_skewed(&self) -> bool {
        self.pulse.skew_exceeds(MOST_SKEW)
    }

    pub(super) fn repair(&mut self, now: Now, local: &Local, account: &mut Account) -> Pace {
        let (skewed, repair) = (self.is_too_skewed(), &mut self.repair);
        if skewed {
            (repair.current, repair.due) = (false, now.instant);
        }
        let due = if self.pulse.theirs.sending { repair.due + MOST_DELAY } else { repair.due };
        let comparable = self.pulse.skew.is_some() && !skewed && !local.rewind.is_running();
        if repair.running.is_none() && due <= now.instant && comparable {
            let interval =
                Duration::from_secs(local.settings.federation.check_interval.get().into());
            (repair.started, repair.due) = (now.instant, now.instant + interval);
            repair.running = Some(Check::new());
        }
        let Some(check) = &mut repair.running else {
            return Pace::Idle;
        };
        let view = View { location: &local.location, agreed: &self.agreed };
        check.advance(view, self.pulse.horizon(now.unix), &mut self.link);
        if !check.is_done() {
            return if check.has_work() { Pace::Yielding } else { Pace::Idle };
        }
        let clean = check.clean;
        if clean {
            account.tally.clear(Topic::Refused);
            if !repair.current && account.tally.may_log() {
                tracing::info!(peer = %self.peer, "up to date with the peer");
            }
        } else {
            repair.hasten(now.instant + RETRY, local.location.size());
        }
        (repair.current, repair.running) = (clean, None);
        account.compared = true;
        account.tally.checks.inc();
        Pace::Idle
    }

    pub(super) fn checked(
        &mut self,
        now: Now,
        (question, answer): (Question, &Message),
        local: &Local,
        account: &mut Account,
    ) -> Result<(), Broken> {
        let broken = || {
            Broken::Other(format!("its answer to a check is of no use: {}", link::describe(answer)))
        };
        answer.status().filter(|status| status.is_success()).ok_or_else(broken)?;
        let mut refused = 0;
        if matches!(question, Question::Fetch(_)) {
            let outcome = self.intake(now, local, account).many(answer.body());
            account.tally.repaired.inc_by(outcome.changed);
            refused = outcome.refused;
        }
        let view = View { location: &local.location, agreed: &self.agreed };
        let check = self.repair.running.as_mut().ok_or_else(broken)?;
        check.clean &= refused == 0;
        check.answered(view, question, answer).ok_or_else(broken)
    }
}
