//! Writes what has changed in the location and the journal, in batches.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bulk::{BINDINGS, JOURNAL};
use super::codec;
use super::connection::{Connection, Value};
use super::error::{Result, StoreError};
use super::meters::Meters;
use super::open::{Line, Store};
use super::refused::Refused;
use crate::journal::{Journal, Record};
use crate::location::{Location, Row, SHARDS};
use crate::node::NodeName;

/// A transaction takes whole shards until it has this many rows.
const BATCH: usize = 8_192;
/// Rows that are encoded at a time.
const STATEMENT: usize = 1_024;
const OFFER_INTERVAL: Duration = Duration::from_secs(1);
/// An idle node writes this often to Postgres, to learn if it has lost commits.
const HEARTBEAT: Duration = Duration::from_secs(5);

enum Item {
    Binding(Row),
    Record(Record),
}

/// This node's count of transactions, as the `nodes` table has told it.
#[derive(Default)]
struct Batches {
    committed: i64,
    attempted: Option<i64>,
    warned_of_twin: bool,
}

pub(super) struct Writer {
    node: NodeName,
    line: Line,
    location: Arc<Location>,
    journal: Arc<Journal>,
    meters: Meters,
    pub refused: Arc<Mutex<Refused>>,
    /// Taken from their feeds and not known to be committed.
    in_flight: Vec<Item>,
    batches: Batches,
    last_offer: Instant,
    last_commit: Option<Instant>,
}

impl Writer {
    pub fn new(
        node: NodeName,
        store: Store,
        location: Arc<Location>,
        journal: Arc<Journal>,
        meters: Meters,
    ) -> Self {
        Self {
            node,
            line: Line::new(store),
            location,
            journal,
            meters,
            refused: Arc::default(),
            in_flight: Vec::new(),
            batches: Batches::default(),
            last_offer: Instant::now(),
            last_commit: None,
        }
    }

    /// Commits, or sets aside as refused, everything that changed before the call.
    /// It may be cancelled at any point.
    pub async fn round(&mut self) -> Result<()> {
        if self.last_offer.elapsed() >= OFFER_INTERVAL {
            self.offer_refused();
        }
        let was_connected = self.line.is_connected();
        match self.attempt().await {
            // Postgres may have restarted, or a firewall forgotten us, while we were idle.
            Err(error @ StoreError::Database(_)) if was_connected && !error.is_busy() => {
                self.attempt().await
            }
            outcome => outcome,
        }
    }

    fn offer_refused(&mut self) {
        self.last_offer = Instant::now();
        let keys = self.refused.lock().offer();
        keys.iter().for_each(|(aor, key)| self.location.give_back_unsaved(aor, *key));
    }

    pub async fn close(&mut self) {
        self.line.close().await;
    }

    async fn attempt(&mut self) -> Result<()> {
        self.give_back();
        let beat = self.line.is_postgres()
            && self.last_commit.is_none_or(|last| last.elapsed() >= HEARTBEAT);
        if !beat && self.location.unsaved_count() + self.journal.backlog() == 0 {
            return Ok(());
        }
        // Connecting first leaves the feeds alone during an outage.
        let mut connection = self.line.take().await?;
        // The journal goes in one transaction, so that its records never part company.
        self.in_flight.extend(self.journal.take(usize::MAX).into_iter().map(Item::Record));
        let mut shards = 0..SHARDS;
        while !shards.is_empty() {
            let mut rows = self.location.take_unsaved_from(&mut shards, BATCH);
            // In the order of the index, neighbours share the cost of finding and writing a page.
            rows.sort_unstable_by(|one, other| one.aor.cmp(&other.aor));
            self.in_flight.extend(rows.into_iter().map(Item::Binding));
            self.meters.in_flight.set(self.in_flight.len() as i64);
            self.write_in_flight(&mut connection).await?;
        }
        self.line.put_back(connection);
        Ok(())
    }

    /// Halves a batch that is refused until the rows at fault stand alone.
    async fn write_in_flight(&mut self, connection: &mut Connection) -> Result<()> {
        let mut parts = vec![];
        let mut refused_records = Vec::new();
        parts.push(0..self.in_flight.len());
        while let Some(part) = parts.pop() {
            let error = match self.transact(connection, part.clone()).await {
                Ok(()) => continue,
                Err(error) if error.blames_a_row() && !part.is_empty() => error,
                Err(error) => return Err(error),
            };
            connection.roll_back().await?;
            if part.len() > 1 {
                let middle = part.start.midpoint(part.end);
                parts.extend([middle..part.end, part.start..middle]);
                continue;
            }
            match &self.in_flight[part.start] {
                Item::Binding(Row { aor, key, .. }) => {
                    if self.refused.lock().add(aor, *key) {
                        tracing::warn!(?aor, %error, "a binding is kept in memory only");
                    }
                }
                Item::Record(record) => {
                    if self.refused.lock().records == 0 {
                        tracing::warn!(kind = record.kind, %error, "a record is kept in memory only");
                    }
                    refused_records.push(record.clone());
                }
            }
        }
        let mut refused = self.refused.lock();
        if matches!(self.in_flight.first(), Some(Item::Record(_))) {
            refused.records = refused_records.len();
        }
        self.meters.refused.set(refused.count() as i64);
        drop(refused);
        self.journal.give_back(refused_records);
        self.in_flight = Vec::new();
        self.meters.in_flight.set(0);
        Ok(())
    }

    async fn transact(&mut self, connection: &mut Connection, part: Range<usize>) -> Result<()> {
        let began = Instant::now();
        connection.begin_writing().await?;
        let batch = self.count_batch(connection).await?;
        let items = &self.in_flight[part];
        for chunk in items.chunks(STATEMENT) {
            write(connection, self.node, chunk).await?;
        }
        connection.commit().await?;
        self.batches.committed = batch;
        self.last_commit = Some(Instant::now());
        self.meters.commit_time.observe(began.elapsed().as_secs_f64());
        self.meters.written.inc_by(items.len() as u64);
        let mut refused = self.refused.lock();
        for item in items {
            if let Item::Binding(row) = item {
                refused.remove(&row.aor, row.key);
            }
        }
        Ok(())
    }

    /// The lock on this node's row also makes us wait for a transaction that we gave up on, which
    /// could otherwise commit late, over newer rows.
    async fn count_batch(&mut self, connection: &mut Connection) -> Result<i64> {
        let sql = "INSERT INTO nodes VALUES ($1, 1) \
                   ON CONFLICT (node) DO UPDATE SET batch = nodes.batch + 1 RETURNING batch";
        let batch: i64 = connection.one(sql, [self.node.as_str().into()]).await?.get(0)?;
        let batches = &mut self.batches;
        if batch <= batches.committed {
            let stored = connection.list_journal(self.node).await?;
            tracing::warn!(
                "the store has lost commits, as after a failover; writing everything again"
            );
            batches.committed = 0;
            self.location.unsave_all();
            self.journal.rewrite(stored);
        }
        if batches.attempted.replace(batch).is_some_and(|last| batch > last + 1)
            && !std::mem::replace(&mut batches.warned_of_twin, true)
        {
            tracing::error!(node = %self.node, "another node uses this name in the store; give each its own node.name");
        }
        Ok(batch)
    }

    fn give_back(&mut self) {
        let mut records = Vec::new();
        for item in std::mem::take(&mut self.in_flight) {
            match item {
                Item::Binding(row) => self.location.give_back_unsaved(&row.aor, row.key),
                Item::Record(record) => records.push(record),
            }
        }
        self.journal.give_back(records);
        self.meters.in_flight.set(0);
    }
}

async fn write(connection: &mut Connection, node: NodeName, items: &[Item]) -> Result<()> {
    let name = Value::from(node.as_str());
    let mut bindings = Vec::with_capacity(items.len() * BINDINGS.columns.len());
    let (mut gone_bindings, mut records, mut gone_records) = (Vec::new(), Vec::new(), Vec::new());
    for item in items {
        match item {
            Item::Binding(Row { aor, key, binding, marks }) => {
                let key = [name.clone(), aor.as_str().into(), Value::Integer(key.0.cast_signed())];
                let Some(binding) = binding else {
                    gone_bindings.extend(key);
                    continue;
                };
                let live_until = if binding.zombie { 0 } else { binding.expires.0.cast_signed() };
                bindings.extend(key);
                bindings.push(Value::Integer(live_until));
                bindings.push(Value::Bytes(codec::encode(node, binding, marks)));
            }
            Item::Record(Record { kind, key, value }) => {
                let key = [name.clone(), kind.as_str().into(), key.as_str().into()];
                match value {
                    Some(value) => {
                        records.extend(key.into_iter().chain([Value::Bytes(value.clone())]))
                    }
                    None => gone_records.extend(key),
                }
            }
        }
    }
    connection.upsert(BINDINGS, bindings).await?;
    connection.delete(BINDINGS, gone_bindings).await?;
    connection.upsert(JOURNAL, records).await?;
    connection.delete(JOURNAL, gone_records).await
}
