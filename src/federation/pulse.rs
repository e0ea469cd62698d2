//! What each end of a link keeps telling the other: its clock, and how far it has caught up.

use std::time::Duration;

use super::link;
use crate::sip::{Message, text};
use crate::time::{Instant, Now, UnixTime};

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Standing {
    /// Its last comparison left it lacking nothing that the other end has.
    pub current: bool,
    /// It is working off a long backlog, so a comparison would find what is on its way anyhow.
    pub sending: bool,
}

impl Standing {
    pub fn header(self, now: UnixTime) -> (&'static str, String) {
        let current = if self.current { ";current" } else { "" };
        let sending = if self.sending { ";sending" } else { "" };
        ("Tandem-Pulse", format!("{}{current}{sending}", now.0))
    }
}

#[derive(Default)]
pub struct Pulse {
    pub theirs: Standing,
    /// Milliseconds by which the peer's clock is certainly ahead; unknown until it has answered.
    pub skew: Option<i64>,
    told: Option<(Standing, Instant)>,
}

impl Pulse {
    /// Whether to tell the peer now.
    pub fn take_turn(&mut self, now: Instant, ours: Standing) -> bool {
        let due = self.told.is_none_or(|(told, at)| told != ours || now - at >= INTERVAL);
        if due {
            self.told = Some((ours, now));
        }
        due
    }

    /// Makes it this end's turn, to learn the peer's clock afresh.
    pub fn hasten(&mut self) {
        self.told = None;
    }

    /// `asked` is when the request was sent, if `message` is a response. The peer read its clock
    /// between then and now, so a slow link is never mistaken for a wrong clock.
    pub fn hear(&mut self, message: &Message, asked: Option<Now>, now: Now) {
        let Some((clock, flags)) = link::header(message, "Tandem-Pulse") else {
            return;
        };
        self.theirs = Standing { current: flags.has("current"), sending: flags.has("sending") };
        if let (Some(asked), Some(clock)) = (asked, text::number(clock)) {
            let earliest = now.unix.0.saturating_sub(now.instant.0 - asked.instant.0);
            self.skew = Some(
                clock.checked_signed_diff(clock.clamp(earliest, now.unix.0)).unwrap_or(i64::MAX),
            );
        }
    }

    pub fn skew_exceeds(&self, limit: Duration) -> bool {
        self.skew.is_some_and(|skew| Duration::from_millis(skew.unsigned_abs()) > limit)
    }

    /// A time that neither clock will have reached when a question has been answered.
    pub fn horizon(&self, now: UnixTime) -> UnixTime {
        let ahead = self.skew.unwrap_or(0).max(0).unsigned_abs();
        now + Duration::from_millis(ahead) + Duration::from_secs(1)
    }
}
