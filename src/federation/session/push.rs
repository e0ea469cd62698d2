//! Sends a member the bindings that are marked for it.

use super::{Account, Session};
use crate::federation::link::{self, Awaited};
use crate::federation::local::Pace;
use crate::federation::outbox::Sent;
use crate::federation::register;
use crate::federation::tally::Topic;
use crate::sip::{Message, text};
use crate::time::Now;

const WINDOW_BINDINGS: usize = 4_096;
const WINDOW_BYTES: usize = 2 << 20;

const BATCH_BINDINGS: usize = 256;
const BATCH_BYTES: usize = 256 * 1024;

/// Fewer than this go as a REGISTER each.
const SMALLEST_BATCH: usize = 4;

const BATCH_HEADERS: &[u8] =
    b"Event: tandem-bindings\r\nContent-Type: application/vnd.tandem.bindings\r\n";

#[derive(Default)]
pub struct Push {
    /// A binding has been answered on this link. Until then one at a time goes, as a probe.
    proven: bool,
    bytes: usize,
}

impl Session {
    fn room(&self, account: &Account) -> usize {
        let window = if self.push.proven { WINDOW_BINDINGS } else { 1 };
        let room = window.saturating_sub(account.outbox.pending()).min(BATCH_BINDINGS);
        if self.push.bytes < WINDOW_BYTES { room } else { 0 }
    }

    pub(super) fn push(&mut self, now: Now, tick: bool, account: &mut Account) -> Pace {
        let mut pace = Pace::Idle;
        for _ in 0..WINDOW_BINDINGS / BATCH_BINDINGS {
            let room = self.room(account);
            if room == 0 {
                return pace;
            }
            let waiting = account.outbox.backlog().saturating_sub(account.outbox.pending());
            if !tick && waiting < BATCH_BINDINGS {
                break;
            }
            let taken = account.outbox.take(now.instant, room);
            if taken.is_empty() {
                break;
            }
            pace = Pace::Busy;
            // A comparison brings these over if the two ever agree on their domain.
            let (shared, unshared): (Vec<_>, Vec<_>) =
                taken.into_iter().partition(|sent| self.agreed.contains(sent.aor.domain()));
            unshared.iter().for_each(|sent| account.outbox.settle(sent));
            self.send(now, shared, account);
        }
        match pace {
            Pace::Idle if !tick && !account.outbox.note(now.instant) => Pace::Idle,
            Pace::Idle if tick && !account.outbox.watch(now.instant) => Pace::Idle,
            _ => Pace::Busy,
        }
    }

    fn send(&mut self, now: Now, bindings: Vec<Sent>, account: &mut Account) {
        let batched = bindings.len() >= SMALLEST_BATCH;
        let (mut text, mut batch) = (Vec::new(), Vec::new());
        for sent in bindings {
            if !register::write(&mut text, &sent.aor, &sent.binding, now.unix) {
                account.tally.errors.inc();
                account.outbox.settle(&sent);
            } else if batched {
                text.extend_from_slice(b"\r\n");
                batch.push(sent);
                if text.len() >= BATCH_BYTES {
                    self.send_batch(&mut text, &mut batch);
                }
            } else {
                self.push.bytes += text.len();
                let awaited = Awaited::Bindings { sent: vec![sent], bytes: text.len() };
                self.link.request_with(&text, awaited);
                text.clear();
            }
        }
        if !batch.is_empty() {
            self.send_batch(&mut text, &mut batch);
        }
    }

    fn send_batch(&mut self, text: &mut Vec<u8>, batch: &mut Vec<Sent>) {
        self.push.bytes += text.len();
        let awaited = Awaited::Bindings { sent: std::mem::take(batch), bytes: text.len() };
        self.link.request(("NOTIFY", None), BATCH_HEADERS, text, awaited);
        text.clear();
    }

    /// What the peer refuses loses its mark too: sending it again would not help, and the peer's
    /// own comparisons fetch it once it is acceptable.
    pub(super) fn pushed(
        &mut self,
        now: Now,
        (sent, bytes): (&[Sent], usize),
        response: &Message,
        account: &mut Account,
    ) {
        self.push = Push { proven: true, bytes: self.push.bytes - bytes };
        let mut refused = 0;
        if !response.status().is_some_and(|status| status.is_success()) {
            let count = response.named("Tandem-Refused").next().and_then(text::number);
            refused = count.unwrap_or(u64::MAX).min(sent.len() as u64);
            account.tally.errors.inc_by(refused);
            let problem = format!("it refuses bindings: {}", link::describe(response));
            account.tally.report(Topic::Rejected, problem);
            self.pulse.theirs.current = false;
        }
        sent.iter().for_each(|sent| account.outbox.settle(sent));
        sent.iter().skip(refused as usize).for_each(|sent| account.tally.succeed(sent, now));
    }
}
