//! Keeps the call records moving: a task for the ledger, and a thread for what may block.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::calls::{Archive, Files, Moment, Recorder, Scribe};
use crate::config::{Records, Settings};
use crate::metrics::Registry;
use crate::proxy::Shared;
use crate::store::{CallWriter, Store};
use crate::time::Now;

const LEDGER_INTERVAL: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Recording {
    pub recorder: Arc<Recorder>,
    /// Dropping the sender stops the thread.
    scribe: Mutex<Option<(mpsc::Sender<()>, JoinHandle<()>)>>,
}

impl Recording {
    pub fn start(
        settings: &Settings,
        shared: &Shared,
        store: &Store,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let (recorder, now) = (Arc::new(Recorder::new(settings, registry)), Now::read().unix);
        let archive: Option<Box<dyn Archive>> = match settings.calls.records {
            Records::Off => return Ok(Self { recorder, scribe: Mutex::default() }),
            Records::Memory => None,
            Records::Store => Some(Box::new(CallWriter::new(store.clone(), Handle::current()))),
            Records::File => {
                let files = Files::new(settings.calls_folder());
                files.prepare(Moment(now))?;
                Some(Box::new(files))
            }
        };
        let scribe =
            archive.map(|archive| spawn(Scribe::new(recorder.clone(), archive, settings, now)?));
        let scribe = Mutex::new(scribe.transpose()?);
        shared.calls.get_or_init(|| recorder.clone());
        let ledger = recorder.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(LEDGER_INTERVAL).await;
                ledger.catch_up(Now::read().unix);
            }
        });
        Ok(Self { recorder, scribe })
    }

    /// Returns once every call is saved or in the spool.
    pub async fn stop(&self) {
        let scribe = self.scribe.lock().take();
        if let Some((running, thread)) = scribe {
            drop(running);
            _ = tokio::task::spawn_blocking(|| thread.join()).await;
        }
    }
}

fn spawn(mut scribe: Scribe) -> anyhow::Result<(mpsc::Sender<()>, JoinHandle<()>)> {
    let (running, stopped) = mpsc::channel();
    let thread = thread::Builder::new().name("tandem-calls".into()).spawn(move || {
        while stopped.recv_timeout(SAVE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            scribe.run(Now::read().unix);
        }
        scribe.finish(Now::read().unix);
    });
    Ok((running, thread.context("cannot start a thread")?))
}
