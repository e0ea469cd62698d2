//! Lets any number of callers wait for one task's next round of work, so that they share it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};

#[derive(Default)]
pub(super) struct Rounds {
    begun: AtomicU64,
    wanted: Notify,
    ended: watch::Sender<Ended>,
}

#[derive(Clone, Copy, Default)]
struct Ended {
    last: u64,
    last_good: u64,
}

impl Rounds {
    /// Whether a round that began after this call went well within `patience`.
    pub async fn ask(&self, patience: Duration) -> bool {
        let round = self.begun.load(Ordering::SeqCst) + 1;
        let mut ended = self.ended.subscribe();
        self.wanted.notify_one();
        let outcome = tokio::time::timeout(patience, ended.wait_for(|ended| ended.last >= round));
        matches!(outcome.await, Ok(Ok(ended)) if ended.last_good >= round)
    }

    /// Does one round. `work` must not have been polled yet.
    pub async fn run(&self, work: impl Future<Output = bool>) -> bool {
        let round = self.begun.fetch_add(1, Ordering::SeqCst) + 1;
        let good = work.await;
        self.ended.send_modify(|ended| {
            *ended = Ended { last: round, last_good: if good { round } else { ended.last_good } };
        });
        good
    }

    /// Waits until a round is asked for, or else until `deadline`.
    pub async fn rest(&self, deadline: tokio::time::Instant) {
        _ = tokio::time::timeout_at(deadline, self.wanted.notified()).await;
    }
}
