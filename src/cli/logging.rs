//! The log: lines on standard error, written by a thread of their own so that no worker waits.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use anyhow::Result;
use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::config::{LogFormat, LogLevel, LogSettings};

/// While this much waits to be written, new lines are dropped and counted.
const MOST_WAITING_BYTES: usize = 4 << 20;

/// A stuck reader of the log must not keep the process from ending.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Log {
    queue: Arc<Queue>,
    filter: reload::Handle<Targets, Registry>,
}

struct Queue {
    state: Mutex<State>,
    changed: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct State {
    waiting: Vec<u8>,
    writing: bool,
}

impl Log {
    pub fn start(settings: &LogSettings) -> Result<Self> {
        let queue = Arc::new(Queue::new()?);
        prometheus::register(Box::new(queue.dropped.clone()))?;
        let writer = queue.clone();
        thread::Builder::new().name("log".into()).spawn(move || {
            loop {
                writer.write_some(&mut io::stderr());
            }
        })?;
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let lines = fmt::layer().with_writer(queue.clone());
        let lines = match settings.format {
            LogFormat::Text => lines.with_target(false).with_ansi(colour).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
        };
        let (filter, handle) = reload::Layer::new(targets(settings.level));
        tracing_subscriber::registry().with(filter).with(lines).try_init()?;
        let log = Self { queue, filter: handle };
        let (hook, main) = (log.queue.clone(), thread::current().id());
        std::panic::set_hook(Box::new(move |panic| {
            tracing::error!("{}", panic.to_string().replace('\n', " "));
            hook.flush_if_on(main);
        }));
        Ok(log)
    }

    pub fn set_level(&self, level: LogLevel) {
        _ = self.filter.reload(targets(level));
    }

    pub fn flush(&self) {
        self.queue.wait_until_written();
    }
}

/// Libraries say only what is wrong: their debug output may hold queries and credentials.
fn targets(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    Targets::new().with_default(level.min(Level::WARN)).with_target("tandem", level)
}

impl Queue {
    fn new() -> Result<Self> {
        let help = "Log lines dropped because standard error did not keep up.";
        let dropped = IntCounter::new("tandem_log_dropped_total", help)?;
        Ok(Self { state: Mutex::default(), changed: Condvar::new(), dropped })
    }

    fn wait_until_written(&self) {
        let busy = |state: &mut State| state.writing || !state.waiting.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), busy, FLUSH_PATIENCE);
    }

    /// Only a panic on the main thread ends the process. A worker outlives its own, and has
    /// messages to get back to.
    fn flush_if_on(&self, main: ThreadId) {
        if thread::current().id() == main {
            self.wait_until_written();
        }
    }

    /// Waits for lines, and writes all that there are.
    fn write_some(&self, out: &mut impl Write) {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.waiting.is_empty());
        let lines = std::mem::take(&mut state.waiting);
        state.writing = true;
        drop(state);
        let before = self.dropped.get();
        _ = out.write_all(&lines);
        if let dropped @ 1.. = self.dropped.get() - before {
            tracing::warn!(dropped, "log lines were dropped; lower log.level or read faster");
        }
        self.state.lock().writing = false;
        self.changed.notify_all();
    }
}

/// Each write is one whole event.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state.lock();
        if state.waiting.len() < MOST_WAITING_BYTES {
            state.waiting.extend_from_slice(line);
            self.changed.notify_all();
        } else {
            self.dropped.inc();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_that_nobody_reads_drops_whole_lines_and_then_recovers() {
        let (queue, line, mut out) = (Queue::new().unwrap(), [b'x'; 1024], Vec::new());
        for _ in 0..MOST_WAITING_BYTES / line.len() + 3 {
            (&queue).write_all(&line).unwrap();
        }
        queue.write_some(&mut out);
        assert_eq!((out.len(), queue.dropped.get()), (MOST_WAITING_BYTES, 3));
        (&queue).write_all(b"again").unwrap();
        queue.write_some(&mut out);
        assert!(out.ends_with(b"xagain"));
    }

    #[test]
    fn a_panic_on_a_worker_does_not_wait_for_a_stuck_log() {
        let (queue, main) = (Queue::new().unwrap(), thread::current().id());
        (&queue).write_all(b"panicked").unwrap();
        let start = std::time::Instant::now();
        thread::scope(|scope| _ = scope.spawn(|| queue.flush_if_on(main)));
        assert!(start.elapsed() < FLUSH_PATIENCE);
    }
}
