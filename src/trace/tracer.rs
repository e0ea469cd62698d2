//! Taps the workers, and hands copies to whoever wants them without ever waiting for a reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use tokio::sync::{Semaphore, mpsc};

use super::packet::Packet;
use super::{Direction, Filter, Seen};
use crate::metrics::Registry;
use crate::net::{Flow, Handler, Input, Output};
use crate::node::NodeName;
use crate::sip::Message;
use crate::time::{Instant, Now};

const MOST_WATCHERS: i64 = 16;
/// For each reader. When they are used up, new messages are dropped and counted.
pub(super) const QUEUE_BYTES: usize = 8 << 20;
/// What a queued message costs beside its bytes.
const OVERHEAD: usize = 160;

pub struct Tracer {
    node: Arc<str>,
    /// Whether there is any tap. It is all that a worker looks at while there is none.
    active: AtomicBool,
    taps: ArcSwap<Vec<Arc<Tap>>>,
    changing: Mutex<()>,
    watchers: IntGauge,
    watch_drops: IntCounter,
    hep_drops: IntCounter,
    pub(super) hep_sent: IntCounter,
    pub(super) hep_errors: IntCounter,
}

struct Tap {
    /// `None` for the export, which takes everything.
    filter: Option<Mutex<Filter>>,
    queue: mpsc::UnboundedSender<Packet>,
    room: Arc<Semaphore>,
    missed: AtomicU64,
}

/// The reading end of a tap, which is taken off when this is dropped.
pub struct Watch {
    tracer: Arc<Tracer>,
    tap: Arc<Tap>,
    pub(super) packets: mpsc::UnboundedReceiver<Packet>,
}

impl Tracer {
    pub fn new(node: NodeName, registry: &Registry) -> Arc<Self> {
        let dropped = registry.counters(
            "tandem_trace_dropped_total",
            "Copies of messages that were dropped because their reader was behind.",
            &["reader"],
        );
        Arc::new(Self {
            node: node.as_str().into(),
            active: AtomicBool::new(false),
            taps: ArcSwap::default(),
            changing: Mutex::new(()),
            watchers: registry.gauge("tandem_traces", "Traces that are being watched."),
            watch_drops: dropped.with_label_values(&["trace"]),
            hep_drops: dropped.with_label_values(&["hep"]),
            hep_sent: registry.counter("tandem_hep_packets_total", "HEP packets that were sent."),
            hep_errors: registry
                .counter("tandem_hep_errors_total", "HEP packets that could not be sent."),
        })
    }

    /// `None` if too many are watching.
    pub fn watch(self: &Arc<Self>, filter: Filter) -> Option<Watch> {
        let _changing = self.changing.lock();
        (self.watchers.get() < MOST_WATCHERS).then(|| self.attach(Some(filter)))
    }

    pub(super) fn watch_all(self: &Arc<Self>) -> Watch {
        let _changing = self.changing.lock();
        self.attach(None)
    }

    fn attach(self: &Arc<Self>, filter: Option<Filter>) -> Watch {
        let (queue, packets) = mpsc::unbounded_channel();
        let tap = Arc::new(Tap {
            filter: filter.map(Mutex::new),
            queue,
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            missed: AtomicU64::new(0),
        });
        self.set_taps(self.taps.load().iter().chain([&tap]).cloned().collect());
        Watch { tracer: self.clone(), tap, packets }
    }

    fn set_taps(&self, taps: Vec<Arc<Tap>>) {
        self.watchers.set(taps.iter().filter(|tap| tap.filter.is_some()).count() as i64);
        self.active.store(!taps.is_empty(), Ordering::Relaxed);
        self.taps.store(Arc::new(taps));
    }

    pub(super) fn copy(&self, direction: Direction, flow: Flow, bytes: &[u8]) {
        let at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let message = std::cell::LazyCell::new(|| Message::parse(bytes));
        for tap in self.taps.load().iter() {
            let (wanted, drops) = match &tap.filter {
                Some(filter) => {
                    let wanted = message.as_ref().is_some_and(|it| filter.lock().admits(it));
                    (wanted, &self.watch_drops)
                }
                // A link between members has no addresses, and a keep-alive is no message.
                None => (flow.peer().is_none() && bytes.len() > 8, &self.hep_drops),
            };
            if !wanted {
                continue;
            }
            match tap.room.clone().try_acquire_many_owned((bytes.len() + OVERHEAD) as u32) {
                Ok(_room) => {
                    _ = tap.queue.send(Packet { at, direction, flow, bytes: bytes.into(), _room })
                }
                Err(_) => {
                    tap.missed.fetch_add(1, Ordering::Relaxed);
                    drops.inc();
                }
            }
        }
    }
}

impl Watch {
    /// Loses nothing if it is cancelled.
    pub async fn next(&mut self) -> Option<Seen> {
        let packet = self.packets.recv().await?;
        Some(packet.seen(&self.tracer.node, self.tap.missed.swap(0, Ordering::Relaxed)))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let _changing = self.tracer.changing.lock();
        let taps = self.tracer.taps.load();
        self.tracer
            .set_taps(taps.iter().filter(|tap| !Arc::ptr_eq(tap, &self.tap)).cloned().collect());
    }
}

/// A handler whose messages can be traced. It sits inside TLS and WebSocket, so it sees plain SIP.
pub struct Tapped<H> {
    pub handler: H,
    pub tracer: Arc<Tracer>,
}

impl<H: Handler> Handler for Tapped<H> {
    fn handle(&mut self, now: Now, input: Input<'_>, out: &mut Vec<Output>) {
        if !self.tracer.active.load(Ordering::Relaxed) {
            return self.handler.handle(now, input, out);
        }
        if let Input::Message { flow, bytes, .. } = input {
            self.tracer.copy(Direction::In, flow, bytes);
        }
        let earlier = out.len();
        self.handler.handle(now, input, out);
        for output in &out[earlier..] {
            if let Output::Transmit(transmit) = output {
                self.tracer.copy(Direction::Out, transmit.flow, &transmit.bytes);
            }
        }
    }

    fn next_timeout(&self) -> Option<Instant> {
        self.handler.next_timeout()
    }

    fn note_lag(&mut self, now: Now, lag: Duration) {
        self.handler.note_lag(now, lag);
    }
}
