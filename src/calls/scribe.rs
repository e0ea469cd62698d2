//! Takes finished calls to where they are kept, and removes those that are too old.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::spool::Spool;
use super::{Moment, Record, Recorder};
use crate::config::Settings;
use crate::time::UnixTime;

const SPOOL: &str = "open-calls.jsonl";
const BATCH: usize = 16_384;
const PRUNE_INTERVAL: Duration = Duration::from_secs(600);

/// The store, or files. Its methods may block.
pub trait Archive: Send {
    /// All or none, and all of one node. After a failure or a crash it may be given a record again.
    fn save(&mut self, now: Moment, records: Vec<Record>) -> Result<()>;

    /// Removes some of a node's records from before a time. Returns whether that was all of them.
    fn prune(&mut self, node: &str, before: Moment) -> Result<bool>;
}

pub struct Scribe {
    recorder: Arc<Recorder>,
    archive: Box<dyn Archive>,
    spool: Spool,
    /// How many of the ledger's unsaved calls, from the front, the spool has.
    spooled: usize,
    retention_days: u32,
    prune_at: UnixTime,
    failing: bool,
}

impl Scribe {
    /// Gives the recorder back the calls that the last run left.
    pub fn new(
        recorder: Arc<Recorder>,
        archive: Box<dyn Archive>,
        settings: &Settings,
        now: UnixTime,
    ) -> Result<Self> {
        let path = settings.node.data_dir.join(SPOOL);
        let (spool, calls) =
            Spool::open(path.clone()).with_context(|| format!("cannot read {}", path.display()))?;
        let mut ledger = recorder.ledger(now);
        calls.into_iter().for_each(|call| ledger.restore(call));
        drop(ledger);
        let retention_days = settings.calls.retention_days;
        Ok(Self {
            recorder,
            archive,
            spool,
            spooled: 0,
            retention_days,
            prune_at: now,
            failing: false,
        })
    }

    /// One round. Whatever fails is tried again in the next.
    pub fn run(&mut self, now: UnixTime) {
        let spooled = self.spool_open(now);
        let saved = self.save(now).and_then(|()| self.prune(now));
        let rescued = if saved.is_err() { self.spool_unsaved(now) } else { Ok(()) };
        let failure = saved.and(spooled).and(rescued).err();
        self.recorder.meters.errors.inc_by(failure.is_some().into());
        match (&failure, std::mem::replace(&mut self.failing, failure.is_some())) {
            (Some(error), false) => tracing::error!(
                error = format!("{error:#}"),
                "cannot write call records; they wait, up to calls.max_unsaved"
            ),
            (None, true) => tracing::info!("call records are written again"),
            _ => {}
        }
    }

    /// The last round. The spool comes first, in case the archive hangs until we are killed.
    pub fn finish(mut self, now: UnixTime) {
        _ = self.spool_open(now).and(self.spool_unsaved(now));
        if !self.failing {
            self.retention_days = 0;
            self.run(now);
        }
    }

    fn spool_open(&mut self, now: UnixTime) -> Result<()> {
        let mut ledger = self.recorder.ledger(now);
        let changed = ledger.take_changed();
        let written = if self.spool.needs_rewrite(ledger.open().len() + ledger.unsaved.len()) {
            let all: Vec<_> = ledger.unsaved.iter().chain(ledger.open()).cloned().collect();
            self.spooled = ledger.unsaved.len();
            drop(ledger);
            self.spool.rewrite(&all)
        } else {
            drop(ledger);
            self.spool.keep(&changed)
        };
        written.context(SPOOL)
    }

    fn spool_unsaved(&mut self, now: UnixTime) -> Result<()> {
        let calls: Vec<_> =
            self.recorder.ledger(now).unsaved.range(self.spooled..).cloned().collect();
        self.spooled += calls.len();
        self.spool.keep(&calls).context(SPOOL)
    }

    fn save(&mut self, now: UnixTime) -> Result<()> {
        loop {
            let calls: Vec<_> =
                self.recorder.ledger(now).unsaved.iter().take(BATCH).cloned().collect();
            if calls.is_empty() {
                return Ok(());
            }
            let records = calls.iter().map(|call| call.record(&self.recorder.node));
            self.archive.save(Moment(now), records.collect())?;
            self.recorder.ledger(now).unsaved.drain(..calls.len());
            self.recorder.meters.saved.inc_by(calls.len() as u64);
            self.spooled = self.spooled.saturating_sub(calls.len());
            self.spool.forget(&calls).context(SPOOL)?;
            if calls.len() < BATCH {
                return Ok(());
            }
        }
    }

    fn prune(&mut self, now: UnixTime) -> Result<()> {
        if self.retention_days > 0 && self.prune_at <= now {
            self.prune_at = now + PRUNE_INTERVAL;
            if !self
                .archive
                .prune(&self.recorder.node, Moment(now).days_before(self.retention_days))?
            {
                self.prune_at = now;
            }
        }
        Ok(())
    }
}
