//! Wrong answers, and the bans that they earn.
//!
//! Many phones can share an address, so failures first ban only their own login there. The
//! address is banned when many logins fail, and even then the users who are registered from it
//! go on. A phone that is registered has a count of its own, apart from its user's other phones.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ipnet::IpNet;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use serde::{Deserialize, Serialize};

use crate::config::GuardSettings;
use crate::location::Aor;
use crate::metrics::Registry;
use crate::time::Instant;

/// When it is full, the record that would end soonest makes room.
pub(super) const MOST_RECORDS: usize = 32_768;
const SWEPT_AT_ONCE: usize = 1024;
/// Of a login, in a record or a log line.
const MOST_LETTERS: usize = 96;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ban {
    /// An IPv4 address or an IPv6 /64.
    pub source: IpNet,
    /// The one login that is banned there; otherwise the source is.
    pub login: Option<String>,
    pub seconds_left: u64,
}

/// How a login's live bindings relate to the source of a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Stranger,
    SameAddress,
    SameSocket { port: u16 },
}

#[derive(Clone, Copy)]
pub(super) enum Banned {
    Login(Duration),
    Source(Duration),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    source: IpNet,
    subject: Subject,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Source,
    Login { hash: u64, registered_port: Option<u16> },
}

struct Record {
    until: Instant,
    login: Option<String>,
    state: State,
}

enum State {
    /// The different wrong responses of a login, or the different failing logins of a source.
    Counting(Vec<u64>),
    Banned,
}

#[derive(Default)]
struct Table {
    records: BTreeMap<Key, Record>,
    by_end: BTreeSet<(Instant, Key)>,
}

pub(super) struct Bans {
    table: Mutex<Table>,
    /// While it is zero, a right answer takes no lock.
    in_force: AtomicUsize,
    bans: IntGauge,
    records: IntGauge,
    evictions: IntCounter,
}

/// One subscriber line usually has a whole /64.
pub(super) fn network(address: IpAddr) -> IpNet {
    match address {
        IpAddr::V4(_) => address.into(),
        IpAddr::V6(address) => {
            IpNet::new_assert(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(), 64)
        }
    }
}

impl Key {
    fn of_source(source: IpAddr) -> Self {
        Self { source: network(source), subject: Subject::Source }
    }

    fn of_login(source: IpAddr, login: &Aor, standing: Standing) -> Self {
        let registered_port = match standing {
            Standing::SameSocket { port } => Some(port),
            _ => None,
        };
        let subject = Subject::Login { hash: login.stable_hash(), registered_port };
        Self { source: network(source), subject }
    }
}

impl Bans {
    pub fn new(registry: &Registry) -> Self {
        Self {
            table: Mutex::default(),
            in_force: AtomicUsize::new(0),
            bans: registry.gauge("tandem_auth_bans", "Bans in force, of sources and of logins."),
            records: registry
                .gauge("tandem_auth_failure_records", "Sources and logins with recent failures."),
            evictions: registry.counter(
                "tandem_auth_failure_evictions_total",
                "Records of failures dropped early because the table was full.",
            ),
        }
    }

    /// `standing` is only asked for when the source has a record.
    pub fn check(
        &self,
        now: Instant,
        source: IpAddr,
        login: &Aor,
        standing: impl FnOnce() -> Standing,
    ) -> Option<Banned> {
        if self.in_force.load(Ordering::Relaxed) == 0 {
            return None;
        }
        self.table.lock().of_source(source).next()?;
        let standing = standing();
        let table = self.table.lock();
        let left = |key| table.records.get(&key)?.ban_left(now);
        left(Key::of_login(source, login, standing)).map(Banned::Login).or_else(|| {
            left(Key::of_source(source))
                .filter(|_| standing == Standing::Stranger)
                .map(Banned::Source)
        })
    }

    /// Counts a wrong answer. `response` tells a retransmission from another guess.
    pub fn fail(
        &self,
        now: Instant,
        guard: &GuardSettings,
        source: IpAddr,
        (login, standing): (&Aor, Standing),
        response: u64,
    ) {
        let name: String = login.as_str().chars().take(MOST_LETTERS).collect();
        let time = Duration::from_secs(guard.ban_time.into());
        let mut table = self.table.lock();
        let mut count = |key, name, item, limit| {
            self.record(&mut table, now, time, key, name);
            self.count(&mut table, now + time, key, item, limit)
        };
        let key = Key::of_login(source, login, standing);
        let login_banned = count(key, Some(&*name), response, guard.ban_after_failures as usize);
        let key = Key::of_source(source);
        // What members pass on has no address. A scan through one must not ban all that they send.
        let source_banned = !source.is_unspecified()
            && count(key, None, login.stable_hash(), guard.ban_after_logins as usize);
        drop(table);
        // The documented fail2ban filter depends on these two messages.
        let seconds = time.as_secs();
        if login_banned {
            tracing::warn!(login = ?name, "banned one login from {source} for {seconds} s");
        }
        if source_banned {
            tracing::warn!("banned source {source} for {seconds} s");
        }
    }

    pub fn list(&self, now: Instant) -> Vec<Ban> {
        let ban = |(key, record): (&Key, &Record)| {
            let seconds_left = whole_seconds(record.ban_left(now)?);
            Some(Ban { source: key.source, login: record.login.clone(), seconds_left })
        };
        self.table.lock().records.iter().filter_map(ban).collect()
    }

    /// Forgets a source's failures, and says whether that lifted a ban.
    pub fn lift(&self, source: IpAddr) -> bool {
        let mut table = self.table.lock();
        let keys: Vec<Key> = table.of_source(source).copied().collect();
        keys.into_iter().filter(|&key| self.remove(&mut table, key)).count() > 0
    }

    pub fn sweep(&self, now: Instant) {
        let mut table = self.table.lock();
        for _ in 0..SWEPT_AT_ONCE {
            match table.by_end.first() {
                Some(&(until, key)) if until <= now => self.remove(&mut table, key),
                _ => return,
            };
        }
    }

    /// Sees to it that `key` has a record that has not ended.
    fn record(
        &self,
        table: &mut Table,
        now: Instant,
        time: Duration,
        key: Key,
        name: Option<&str>,
    ) {
        if table.records.get(&key).is_some_and(|record| now < record.until) {
            return;
        }
        self.remove(table, key);
        if table.records.len() >= MOST_RECORDS
            && let Some(&(_, soonest)) = table.by_end.first()
        {
            self.remove(table, soonest);
            self.evictions.inc();
        }
        let (until, state) = (now + time, State::Counting(Vec::new()));
        table.records.insert(key, Record { until, login: name.map(str::to_owned), state });
        table.by_end.insert((until, key));
        self.records.inc();
    }

    /// Whether `item` is the one that earns a ban, which then lasts `until`.
    fn count(&self, table: &mut Table, until: Instant, key: Key, item: u64, limit: usize) -> bool {
        let Some(record) = table.records.get_mut(&key) else {
            return false;
        };
        match &mut record.state {
            State::Counting(items) if items.contains(&item) => false,
            State::Counting(items) if items.len() + 1 < limit => {
                items.push(item);
                false
            }
            State::Counting(_) => {
                table.by_end.remove(&(record.until, key));
                table.by_end.insert((until, key));
                (record.until, record.state) = (until, State::Banned);
                self.in_force.fetch_add(1, Ordering::Relaxed);
                self.bans.inc();
                true
            }
            State::Banned => false,
        }
    }

    /// Whether the record was a ban.
    fn remove(&self, table: &mut Table, key: Key) -> bool {
        let Some(record) = table.records.remove(&key) else {
            return false;
        };
        table.by_end.remove(&(record.until, key));
        self.records.dec();
        let banned = matches!(record.state, State::Banned);
        if banned {
            self.in_force.fetch_sub(1, Ordering::Relaxed);
            self.bans.dec();
        }
        banned
    }
}

impl Table {
    fn of_source(&self, source: IpAddr) -> impl Iterator<Item = &Key> {
        let first = Key::of_source(source);
        self.records
            .range(first..)
            .map(|(key, _)| key)
            .take_while(move |key| key.source == first.source)
    }
}

impl Record {
    fn ban_left(&self, now: Instant) -> Option<Duration> {
        (matches!(self.state, State::Banned) && now < self.until).then(|| self.until - now)
    }
}

/// Rounded up.
pub(super) fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}
