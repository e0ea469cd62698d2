//! Locates servers (RFC 3263) away from the workers, with a bound on the questions in flight.

mod search;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use futures_util::FutureExt;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::system_conf::read_system_conf;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::config::{DnsSettings, Listener, Settings};
use crate::metrics::Registry;
use crate::net::{Destination, Lookup};
use search::Search;

/// Past either bound a lookup is answered from the cache or not at all. One silent name cannot
/// use up the room for others, and a flood of names cannot hold up those that are known.
const MOST_NAMES: usize = 256;
const MOST_FOR_A_NAME: usize = 512;
const MOST_LOOKUPS: usize = 8192;
const CACHED_ANSWERS: u64 = 8192;
/// A name without records is asked about again within these times, whatever its zone says.
const NEGATIVE_TTL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(300));

pub struct Resolver {
    pub client: TokioResolver,
    timeout: Duration,
}

/// The lookups in flight for one name.
struct Line {
    length: usize,
    last: Turn,
}

/// Over when a lookup has been answered.
type Turn = oneshot::Receiver<()>;

pub struct Locator {
    runtime: Handle,
    resolver: ArcSwap<Resolver>,
    listeners: Vec<Listener>,
    /// `pending` is the sum of their lengths.
    waiting: Mutex<HashMap<Arc<str>, Line>>,
    pending: IntGauge,
    lookups: IntCounterVec,
}

impl Locator {
    pub fn new(settings: &Settings, runtime: Handle, registry: &Registry) -> anyhow::Result<Self> {
        Ok(Self {
            resolver: ArcSwap::from_pointee(resolver(&settings.dns, &runtime)?),
            runtime,
            listeners: settings.sip.listen.clone(),
            waiting: Mutex::default(),
            pending: registry.gauge("tandem_dns_lookups_pending", "Lookups waiting for DNS."),
            lookups: registry.counters_by(
                "tandem_dns_lookups_total",
                "Searches for the servers of a name.",
                "result",
                &["found", "none", "failed", "overload"],
            ),
        })
    }

    /// A resolver with an empty cache, for [`Self::install`].
    pub fn prepare(&self, settings: &DnsSettings) -> anyhow::Result<Resolver> {
        resolver(settings, &self.runtime)
    }

    pub fn install(&self, resolver: Resolver) {
        self.resolver.store(Arc::new(resolver));
    }

    /// Calls `answer`, on another thread, with where to try. Answers about one name come in the
    /// order asked, so that the requests of a call keep theirs.
    pub fn locate(
        self: &Arc<Self>,
        lookup: Lookup,
        answer: impl FnOnce(Vec<Destination>) + Send + 'static,
    ) {
        let (this, (answered, turn)) = (self.clone(), oneshot::channel());
        let place = self.enter(&lookup.host, turn);
        self.runtime.spawn(async move {
            let resolver = this.resolver.load_full();
            let search = Search::new(&resolver, &this.listeners, &lookup);
            let Some(ahead) = place else {
                let cached = tokio::task::unconstrained(search.run()).now_or_never();
                return answer(this.count(&lookup, cached.unwrap_or_default(), "overload"));
            };
            let found = search.run().await;
            // Its sender is dropped, not used.
            let _ = ahead.await;
            answer(this.count(
                &lookup,
                found,
                if search.met_failure() { "failed" } else { "none" },
            ));
            this.leave(&lookup.host);
            drop(answered);
        });
    }

    fn count(&self, lookup: &Lookup, found: Vec<Destination>, otherwise: &str) -> Vec<Destination> {
        let result = if found.is_empty() { otherwise } else { "found" };
        tracing::debug!(?lookup, ?found, result, "looked up a name");
        self.lookups.with_label_values(&[result]).inc();
        found
    }

    /// Joins the line for `host`, if there is room, and gives the turn of whoever is ahead.
    fn enter(&self, host: &Arc<str>, turn: Turn) -> Option<Turn> {
        let mut waiting = self.waiting.lock();
        let has_room = match waiting.get(host) {
            Some(line) => line.length < MOST_FOR_A_NAME,
            None => waiting.len() < MOST_NAMES,
        };
        if !has_room || self.pending.get() >= MOST_LOOKUPS as i64 {
            return None;
        }
        self.pending.inc();
        let empty = || Line { length: 0, last: oneshot::channel().1 };
        let line = waiting.entry(host.clone()).or_insert_with(empty);
        line.length += 1;
        Some(std::mem::replace(&mut line.last, turn))
    }

    fn leave(&self, host: &str) {
        let mut waiting = self.waiting.lock();
        match waiting.get_mut(host) {
            Some(line) if line.length > 1 => line.length -= 1,
            _ => drop(waiting.remove(host)),
        }
        self.pending.dec();
    }
}

pub fn resolver(settings: &DnsSettings, runtime: &Handle) -> anyhow::Result<Resolver> {
    let (config, mut options) = if settings.servers.is_empty() {
        read_system_conf().unwrap_or_else(|error| {
            tracing::warn!(%error, "no resolver is configured, so only /etc/hosts is known; set dns.servers");
            (ResolverConfig::from_name_servers(Vec::new()), ResolverOpts::default())
        })
    } else {
        let servers = settings.servers.iter().map(|address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        });
        (ResolverConfig::from_name_servers(servers.collect()), ResolverOpts::default())
    };
    let timeout = Duration::from_millis(settings.timeout_ms.into());
    options.timeout = timeout / 2;
    options.attempts = 1;
    options.cache_size = CACHED_ANSWERS;
    options.negative_min_ttl = Some(NEGATIVE_TTL.0);
    options.negative_max_ttl = Some(NEGATIVE_TTL.1);
    let _context = runtime.enter();
    let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let client = builder.with_options(options).build().context("cannot use dns.servers")?;
    Ok(Resolver { client, timeout })
}
