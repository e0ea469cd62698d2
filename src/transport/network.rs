//! Starts, reloads and stops the workers.

use std::num::NonZeroUsize;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::{Context, anyhow};
use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use tokio::runtime::{self, Runtime};

use super::dispatch::{Commit, Dispatcher};
use super::dns::Locator;
use super::inbox::{Inbox, Letter};
use super::listen::{self, Sockets};
use super::metrics::Metrics;
use super::reading::CpuTime;
use super::rtpengine::Relays;
use super::shared::{Rules, Shared};
use super::stream::{self, Admission, Links};
use super::sys;
use super::tls::Tls;
use super::worker::Worker;
use crate::config::Settings;
use crate::metrics::Registry;
use crate::net::{Flow, Handler, Input, Stream, Ticket};

/// Finds what [`Network::bind`] would find wrong with the certificates, and binds nothing.
pub fn check(settings: &Settings) -> anyhow::Result<()> {
    Tls::load(&settings.tls, listens_securely(settings)).map(drop)
}

fn listens_securely(settings: &Settings) -> bool {
    settings.sip.listen.iter().any(|listener| listener.transport.is_secure())
}

/// The runtime for DNS and rtpengine. Unlike a bare one, it may be dropped in async code.
struct Background(Option<Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Listeners that hold their ports but are not yet read.
pub struct Bound {
    pub(super) sockets: Vec<Sockets>,
    pub(super) cpu_time: CpuTime,
    shared: Arc<Shared>,
    background: Background,
}

/// The running workers.
#[derive(Clone)]
pub struct Network {
    shared: Arc<Shared>,
    running: Arc<Mutex<Option<Running>>>,
}

struct Running {
    workers: Vec<JoinHandle<()>>,
    _background: Background,
}

impl Network {
    pub fn bind(settings: &Settings, registry: &Registry) -> anyhow::Result<Bound> {
        let files = sys::raise_file_limit().context("cannot read the limit on open files")?;
        let tls = Tls::load(&settings.tls, listens_securely(settings))?;
        let workers = settings.node.workers.or(thread::available_parallelism().ok());
        let workers = workers.map_or(1, NonZeroUsize::get);
        let sockets = listen::bind(&settings.sip.listen, workers)?;
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("tandem-lookups")
            .enable_all()
            .build()
            .context("cannot start a thread")?;
        let handle = runtime.handle().clone();
        let background = Background(Some(runtime));
        let relays = Arc::new(Relays::new(handle.clone(), registry));
        relays.install(relays.prepare(&settings.media)?);
        let metrics = Metrics::new(registry);
        let shared = Shared {
            inboxes: (0..workers).map(|_| Inbox::new().map(Arc::new)).collect::<Result<_, _>>()?,
            datagrams: 0.into(),
            backlogs: 0.into(),
            links: Links::default(),
            admission: Arc::new(Admission::new(files, metrics.refused.clone())),
            rules: ArcSwap::from_pointee(Rules::new(settings)),
            tls: ArcSwapOption::from_pointee(tls),
            locator: Arc::new(Locator::new(settings, handle, registry)?),
            relays,
            metrics,
        };
        Ok(Bound { sockets, cpu_time: sys::process_time, shared: Arc::new(shared), background })
    }

    /// Answers an [`crate::net::Output::Commit`].
    pub fn committed(&self, ticket: Ticket, stored: bool) {
        let inboxes = &self.shared.inboxes;
        let inbox = &inboxes[(ticket.context % inboxes.len() as u64) as usize];
        inbox.post(Letter::Input(Input::Committed { ticket, stored }));
    }

    /// Takes up new certificates, resolvers, relays and limits: all of them, or after an error
    /// none. Listeners and connections stay as they are.
    pub fn reload(&self, settings: &Settings) -> anyhow::Result<()> {
        let shared = &self.shared;
        let tls = Tls::load(&settings.tls, shared.tls.load().is_some())?;
        let resolver = shared.locator.prepare(&settings.dns)?;
        let relays = shared.relays.prepare(&settings.media)?;
        shared.tls.store(tls.map(Arc::new));
        shared.locator.install(resolver);
        shared.relays.install(relays);
        shared.rules.store(Arc::new(Rules::new(settings)));
        Ok(())
    }

    /// Takes over a connection to a federation peer. It is written to in place of any older one
    /// for the flow, which is still read until it ends. The stream's runtime must keep running.
    pub fn attach(&self, flow: Flow, stream: Box<dyn Stream>) {
        stream::attach(&self.shared, flow, stream);
    }

    /// Closes every connection of the flow.
    pub fn detach(&self, flow: Flow) {
        self.shared.links.close(flow);
    }

    /// Gives queued writes a moment, closes every socket and waits for the workers to end.
    pub fn stop(&self) {
        let Some(running) = self.running.lock().take() else { return };
        for inbox in &self.shared.inboxes {
            inbox.post(Letter::Stop);
        }
        for worker in running.workers {
            // A worker that panicked has said so already.
            let _ = worker.join();
        }
        // Unread letters can hold connections, which point back at their inbox.
        self.shared.inboxes.iter().for_each(|inbox| drop(inbox.take()));
    }
}

impl Bound {
    pub fn workers(&self) -> usize {
        self.sockets.len()
    }

    /// Starts the workers. `make` is called on each one's thread with its number, and `commit`
    /// for each [`crate::net::Output::Commit`].
    pub fn start<H: Handler + 'static>(
        self,
        make: impl Fn(usize) -> H + Send + Sync + 'static,
        commit: impl Fn(Ticket) + Send + Sync + 'static,
    ) -> anyhow::Result<Network> {
        let (make, commit): (_, Commit) = (Arc::new(make), Arc::new(commit));
        let (mut workers, cpu_time) = (Vec::new(), self.cpu_time);
        let started = self.sockets.into_iter().enumerate().try_for_each(|(index, sockets)| {
            let (shared, make, commit) = (self.shared.clone(), make.clone(), commit.clone());
            let (report, outcome) = mpsc::channel();
            let work = move || {
                let (inbox, handler) = (shared.inboxes[index].clone(), Box::new(make(index)));
                let core = Dispatcher::new(shared, inbox, sockets.udp, handler, commit);
                match Worker::new(index, core, sockets.streams, cpu_time) {
                    Ok(worker) => report.send(Ok(())).map_or((), |()| worker.run()),
                    Err(error) => drop(report.send(Err(error))),
                }
            };
            workers.push(thread::Builder::new().name(format!("tandem-sip-{index}")).spawn(work)?);
            anyhow::Ok(outcome.recv().map_err(|_| anyhow!("it panicked"))??)
        });
        let running = Running { workers, _background: self.background };
        let network = Network { shared: self.shared, running: Arc::new(Mutex::new(Some(running))) };
        started.inspect_err(|_| network.stop()).context("cannot start a worker")?;
        Ok(network)
    }
}
