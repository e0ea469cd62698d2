//! Passes session descriptions through rtpengine, and keeps each call on one instance.

mod instance;
pub(super) mod ng;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::anyhow;
use bstr::ByteSlice;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::rendezvous::lot;
use crate::config::MediaSettings;
use crate::metrics::Registry;
use crate::net::{MediaCommand, MediaRequest};
use instance::Instance;

/// Past this many commands in flight, a call goes on without a relay.
const MOST_PENDING: i64 = 4096;
/// A command waits for no more than this many silent instances.
const MOST_SILENT: usize = 2;
/// The older half of the exceptions is forgotten when the newer has this many.
const EXCEPTIONS: usize = 50_000;

pub struct Relays {
    runtime: Handle,
    /// Each with the task that watches it.
    instances: Mutex<Vec<(Arc<Instance>, AbortHandle)>>,
    /// Calls that are not on the instance which their Call-ID ranks first: newer, then older.
    exceptions: Mutex<[HashMap<u64, SocketAddr>; 2]>,
    up: IntGaugeVec,
    pending: IntGauge,
    commands: IntCounterVec,
}

/// The instances of a new configuration, not yet in use.
pub struct Prepared(Vec<Arc<Instance>>);

impl Relays {
    pub fn new(runtime: Handle, registry: &Registry) -> Self {
        let commands = registry.counters(
            "tandem_rtpengine_commands_total",
            "Commands for rtpengine.",
            &["command", "result"],
        );
        for command in ["offer", "answer", "delete"] {
            for result in ["ok", "refused", "unavailable", "overload"] {
                commands.with_label_values(&[command, result]);
            }
        }
        Self {
            runtime,
            instances: Mutex::default(),
            exceptions: Mutex::default(),
            up: registry.gauges(
                "tandem_rtpengine_up",
                "Whether an instance is answering.",
                &["address"],
            ),
            pending: registry
                .gauge("tandem_rtpengine_commands_pending", "Commands waiting for rtpengine."),
            commands,
        }
    }

    pub fn prepare(&self, settings: &MediaSettings) -> anyhow::Result<Prepared> {
        let _context = self.runtime.enter();
        let current = self.instances.lock();
        let mut addresses = settings.rtpengine.clone();
        addresses.sort();
        addresses.dedup();
        let instance = |address| match current.iter().find(|(old, _)| old.address == address) {
            Some((old, _)) => Ok(old.clone()),
            None => Instance::new(address).map(Arc::new).map_err(|error| {
                anyhow!("cannot reach rtpengine at {address}: {error}; check media.rtpengine")
            }),
        };
        addresses.into_iter().map(instance).collect::<Result<_, _>>().map(Prepared)
    }

    pub fn install(&self, Prepared(wanted): Prepared) {
        let mut instances = self.instances.lock();
        let is_gone = |(old, _): &mut (Arc<_>, _)| !wanted.iter().any(|new| Arc::ptr_eq(new, old));
        for (old, watcher) in instances.extract_if(.., is_gone) {
            watcher.abort();
            let _ = self.up.remove_label_values(&[old.address.to_string()]);
        }
        for new in wanted {
            if !instances.iter().any(|(old, _)| Arc::ptr_eq(old, &new)) {
                let up = self.up.with_label_values(&[new.address.to_string()]);
                instances.push((new.clone(), self.runtime.spawn(new.watch(up)).abort_handle()));
            }
        }
    }

    /// Calls `answer` with the relay's session description, if it gave one.
    pub fn submit(
        self: &Arc<Self>,
        request: MediaRequest,
        answer: impl FnOnce(Option<Vec<u8>>) + Send + 'static,
    ) {
        if self.pending.get() >= MOST_PENDING {
            self.count(&request, "overload");
            return answer(None);
        }
        self.pending.inc();
        let this = self.clone();
        self.runtime.spawn(async move {
            let outcome = this.perform(&request).await;
            this.count(&request, outcome.as_ref().err().unwrap_or(&"ok"));
            this.pending.dec();
            answer(outcome.ok().flatten());
        });
    }

    /// Asks the call's instance, and the others in turn if that one is full, silent or has never
    /// heard of the call. The error is a metric's label.
    async fn perform(&self, request: &MediaRequest) -> Result<Option<Vec<u8>>, &'static str> {
        let (call, command) = (lot(&request.call_id, ""), ng::encode(request));
        let mut ranked: Vec<_> = self.instances.lock().iter().map(|one| one.0.clone()).collect();
        ranked.sort_by_cached_key(|one| Reverse(lot(&request.call_id, &one.address.to_string())));
        let exception = self.exceptions.lock().iter().find_map(|half| half.get(&call).copied());
        ranked.sort_by_key(|instance| Some(instance.address) != exception);
        let (mut failure, mut silent) = ("unavailable", 0);
        for (rank, instance) in ranked.iter().enumerate().filter(|(_, one)| one.is_usable()) {
            match instance.ask(&command).await {
                Some(reply) if reply.result == b"ok" => {
                    let is_exception = rank > 0 || exception.is_some();
                    if is_exception && request.command != MediaCommand::Delete {
                        self.remember(call, instance.address);
                    }
                    return Ok(reply.sdp);
                }
                Some(reply) => {
                    let (address, reason) = (instance.address, reply.error_reason.as_bstr());
                    tracing::debug!(%address, ?reason, "rtpengine refused a command");
                    failure = "refused";
                }
                None if silent + 1 == MOST_SILENT => break,
                None => silent += 1,
            }
        }
        Err(failure)
    }

    fn remember(&self, call: u64, instance: SocketAddr) {
        let [newer, older] = &mut *self.exceptions.lock();
        if newer.len() >= EXCEPTIONS {
            *older = mem::take(newer);
        }
        newer.insert(call, instance);
    }

    fn count(&self, request: &MediaRequest, result: &str) {
        self.commands.with_label_values(&[ng::name(&request.command), result]).inc();
    }
}
