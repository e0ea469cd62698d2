//! The task that feeds the federation its inputs and carries out its outputs.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsStream;

use super::identity::Identity;
use super::pipe::{Lent, Pipe};
use super::tls::{Established, Failure, Tls};
use super::{Calls, datagrams, listener};
use crate::config::{PeerKind, Settings};
use crate::federation::{Connection, ConnectionId, Federation, Output, Purpose};
use crate::metrics::Registry;
use crate::net::Flow;
use crate::node::NodeName;
use crate::time::{Instant, Now};

/// When the queue is full, connections are not read.
const EVENTS: usize = 64;

/// Different complaints about strangers that are logged in a minute.
const MOST_COMPLAINTS: usize = 16;

pub type Events = mpsc::Sender<Event>;

pub enum Event {
    Established(Box<Established>),
    DialFailed(NodeName, Purpose, Failure),
    TurnedAway(Failure),
    Bytes(ConnectionId, Vec<u8>),
    Closed(ConnectionId, io::Error),
    Bound(NodeName, SocketAddr),
    Datagram(NodeName, Vec<u8>),
}

enum Held {
    Link(Pipe),
    /// For calls, until the federation says whether it is wanted.
    Offered(Box<TlsStream<TcpStream>>),
    Attached(NodeName),
}

pub struct Driver {
    federation: Arc<Mutex<Federation>>,
    calls: Calls,
    /// Absent until there is a listener or a member, so a lone node makes no key.
    tls: Option<watch::Sender<Tls>>,
    listener: Option<(SocketAddr, JoinHandle<()>)>,
    registrars: HashMap<(NodeName, String), mpsc::Sender<Vec<u8>>>,
    connections: HashMap<ConnectionId, Held>,
    next_id: u64,

    tasks: JoinSet<()>,
    events: Events,
    inbox: mpsc::Receiver<Event>,
    turned_away: IntCounterVec,
    complaints: (Instant, HashSet<String>),
}

impl Driver {
    pub fn new(federation: Arc<Mutex<Federation>>, calls: Calls, registry: &Registry) -> Self {
        let (events, inbox) = mpsc::channel(EVENTS);
        let turned_away = registry.counters_by(
            "tandem_federation_turned_away_total",
            "Connections to the federation listener that did not prove to be a peer.",
            "reason",
            &["fingerprint", "unknown", "handshake", "crowded"],
        );
        Self {
            federation,
            calls,
            tls: None,
            listener: None,
            registrars: HashMap::new(),
            connections: HashMap::new(),
            next_id: 0,

            tasks: JoinSet::new(),
            events,
            inbox,
            turned_away,
            complaints: Default::default(),
        }
    }

    /// Brings the pins, the listener and the registrars' sockets into line with the settings.
    pub async fn configure(&mut self, settings: Arc<Settings>) -> anyhow::Result<()> {
        self.open_registrars(&settings);
        let listen = settings.federation.listen;
        match &self.tls {
            Some(tls) => tls.send_modify(|tls| tls.settings = settings),
            None if listen.is_some()
                || settings.other_peers().any(|it| it.kind == PeerKind::Tandem) =>
            {
                let identity = Arc::new(Identity::load_or_make(&settings.node)?);
                self.tls = Some(watch::Sender::new(Tls::new(identity, settings)));
            }
            None => {}
        }
        if let Some((_, task)) = self.listener.take_if(|(address, _)| Some(*address) != listen) {
            task.abort();
            _ = task.await;
        }
        if let (Some(address), Some(tls), None) = (listen, &self.tls, &self.listener) {
            let socket = TcpListener::bind(address).await;
            let socket = socket
                .with_context(|| format!("cannot listen on {address} (federation.listen)"))?;
            let evicted = self.turned_away.with_label_values(&["crowded"]);
            let serving = listener::serve(socket, tls.subscribe(), self.events.clone(), evicted);
            self.listener = Some((address, tokio::spawn(serving)));
        }
        Ok(())
    }

    fn open_registrars(&mut self, settings: &Settings) {
        let mut old = std::mem::take(&mut self.registrars);
        let source = settings.federation.listen.map(|address| address.ip());
        let plain = settings.other_peers().filter(|peer| peer.kind == PeerKind::Registrar);
        for key in plain.filter_map(|peer| Some((peer.name, peer.dial_address()?))) {
            let queue = old.remove(&key).unwrap_or_else(|| {
                let (queue, waiting) = mpsc::channel(datagrams::QUEUE);
                self.tasks.spawn(datagrams::serve(
                    key.clone(),
                    source,
                    waiting,
                    self.events.clone(),
                ));
                queue
            });
            self.registrars.insert(key, queue);
        }
    }

    pub async fn run(mut self, mut reloads: watch::Receiver<Arc<Settings>>) {
        let changed = Arc::new(Notify::new());
        let waker = changed.clone();
        self.federation.lock().wake_with(Box::new(move || waker.notify_one()));
        loop {
            let due = self.federation.lock().next_timeout();
            tokio::select! {
                Some(event) = self.inbox.recv() => self.handle(Now::read(), event),
                () = changed.notified() => self.federation.lock().handle_timeout(Now::read()),
                () = tokio::time::sleep_until(due.to_std().into()) => {
                    self.federation.lock().handle_timeout(Now::read());
                    while self.tasks.try_join_next().is_some() {}
                }
                reload = reloads.changed() => {
                    let Ok(()) = reload else { return };
                    let settings = reloads.borrow_and_update().clone();
                    if let Err(error) = self.configure(settings.clone()).await {
                        tracing::error!("{error:#}");
                    }
                    self.federation.lock().reload(Now::read(), settings);
                }
            }
            self.carry_out();
            tokio::task::yield_now().await;
        }
    }

    fn handle(&mut self, now: Now, event: Event) {
        match event {
            Event::Established(established) => self.adopt(now, *established),
            Event::DialFailed(peer, purpose, failure) => {
                let (Failure::Mismatch(_, why) | Failure::Unknown(why) | Failure::Other(why)) =
                    failure;
                self.federation.lock().handle_dial_failed(now, peer, purpose, &why);
            }
            Event::TurnedAway(failure) => self.complain(now.instant, failure),
            Event::Bytes(id, bytes) => self.federation.lock().handle_bytes(now, id, &bytes),
            Event::Closed(id, error) => {
                let alert = self.tls.as_ref().and_then(|tls| tls.borrow().explain_alert(&error));
                let why = alert.unwrap_or_else(|| match error.kind() {
                    io::ErrorKind::UnexpectedEof => "it closed the connection".into(),
                    _ => error.to_string(),
                });
                self.federation.lock().handle_closed(now, id, &why);
                self.connections.remove(&id);
            }
            Event::Bound(peer, address) => self.federation.lock().handle_bound(peer, address),
            Event::Datagram(peer, bytes) => {
                self.federation.lock().handle_datagram(now, peer, &bytes)
            }
        }
    }

    fn adopt(&mut self, now: Now, established: Established) {
        let Established { peer, fingerprint, purpose, direction, stream } = established;
        // A reload may have changed the pins during the handshake.
        let pinned = |tls: &watch::Sender<Tls>| {
            let settings = &tls.borrow().settings;
            settings.other_peers().any(|it| (it.name, it.fingerprint) == (peer, Some(fingerprint)))
        };
        if !self.tls.as_ref().is_some_and(pinned) {
            return;
        }
        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        let held = match purpose {
            Purpose::Calls => Held::Offered(Box::new(stream)),
            Purpose::Replication => {
                let (pipe, task) = Pipe::new(id, stream, self.events.clone());
                self.tasks.spawn(task);
                Held::Link(pipe)
            }
        };
        self.connections.insert(id, held);
        self.federation.lock().handle_connected(now, Connection { id, peer, purpose, direction });
    }

    /// Anyone can cause these, so the log gets only a few.
    fn complain(&mut self, now: Instant, failure: Failure) {
        let (reason, words) = match failure {
            Failure::Mismatch(peer, words) => {
                self.federation.lock().handle_impostor(peer, words.clone());
                ("fingerprint", words)
            }
            Failure::Unknown(words) => ("unknown", words),
            Failure::Other(words) => {
                tracing::debug!("a federation handshake failed: {words}");
                return self.turned_away.with_label_values(&["handshake"]).inc();
            }
        };
        self.turned_away.with_label_values(&[reason]).inc();
        if now - self.complaints.0 >= Duration::from_secs(60) {
            self.complaints = (now, HashSet::new());
        }
        if self.complaints.1.len() < MOST_COMPLAINTS && self.complaints.1.insert(words.clone()) {
            tracing::warn!("{words}");
        }
    }

    fn carry_out(&mut self) {
        loop {
            let outputs = self.federation.lock().take_outputs();
            if outputs.is_empty() {
                return;
            }
            outputs.into_iter().for_each(|output| self.output(output));
        }
    }

    fn output(&mut self, output: Output) {
        match output {
            Output::Dial(peer, purpose) => _ = self.dial(peer, purpose),
            Output::Send(id, bytes) => {
                if matches!(self.connections.get(&id), Some(Held::Link(pipe)) if !pipe.send(bytes))
                {
                    let error = io::Error::other("it does not read what it is sent");
                    self.handle(Now::read(), Event::Closed(id, error));
                }
            }
            Output::Close(id) => {
                if let Some(Held::Attached(peer)) = self.connections.remove(&id) {
                    (self.calls.detach)(Flow::to_peer(peer));
                }
            }
            Output::Attach(id, peer) => {
                if let Some(Held::Offered(stream)) =
                    self.connections.insert(id, Held::Attached(peer))
                {
                    let (stream, task) = Lent::new(id, *stream, self.events.clone());
                    self.tasks.spawn(task);
                    (self.calls.attach)(Flow::to_peer(peer), Box::new(stream));
                }
            }
            Output::Datagram(peer, bytes) => {
                if let Some((_, queue)) =
                    self.registrars.iter().find(|((name, _), _)| *name == peer)
                {
                    _ = queue.try_send(bytes);
                }
            }
        }
    }

    fn dial(&mut self, name: NodeName, purpose: Purpose) -> Option<()> {
        let (tls, events) = (self.tls.as_ref()?.borrow().clone(), self.events.clone());
        let peer = tls.settings.other_peers().find(|peer| peer.name == name)?.clone();
        self.tasks.spawn(async move {
            let event = match tls.dial(&peer, purpose).await {
                Ok(established) => Event::Established(Box::new(established)),
                Err(failure) => Event::DialFailed(name, purpose, failure),
            };
            _ = events.send(event).await;
        });
        Some(())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.listener.iter().for_each(|(_, task)| task.abort());
        self.federation.lock().stop(Now::read());
        self.carry_out();
    }
}
