//! The `calls` table.

use std::collections::BTreeMap;
use std::sync::Arc;

use sqlx::AssertSqlSafe;
use tokio::runtime::Handle;

use super::bulk::{Kind, Table};
use super::connection::{Answer, Value};
use super::error::Result;
use super::open::{Line, Store};
use crate::calls::{Archive, Connectivity, Moment, Outcome, Place, Query, Record, RecordId, Side};
use crate::time::UnixTime;

/// Rows removed in one transaction, so that bindings never wait long for SQLite's lock.
const PRUNED_AT_ONCE: u64 = 20_000;

/// The columns before those that many rows share.
const OWN_COLUMNS: usize = 15;

pub(super) const CALLS: Table = Table {
    name: "calls",
    columns: &[
        ("started", Kind::Integer),
        ("id", Kind::Text),
        ("call_id", Kind::Text),
        ("answered", Kind::Integer),
        ("ended", Kind::Integer),
        ("caller", Kind::Text),
        ("caller_name", Kind::Text),
        ("callee", Kind::Text),
        ("callee_name", Kind::Text),
        ("uri", Kind::Text),
        ("account", Kind::Text),
        ("trunk", Kind::Text),
        ("source", Kind::Text),
        ("status", Kind::Integer),
        ("reason", Kind::Text),
        ("node", Kind::Text),
        ("result", Kind::Text),
        ("ended_by", Kind::Text),
        ("connectivity", Kind::Text),
    ],
    key: 2,
};

/// Which way to read, and from where.
#[derive(Clone, Copy)]
pub enum Reading {
    Before(Option<Place>),
    After(Option<Place>),
}

impl Store {
    pub async fn calls(&self, query: &Query, reading: Reading, most: usize) -> Result<Vec<Record>> {
        let (mut tests, mut values) = (vec!["TRUE".to_owned()], Vec::new());
        let mut bind = |value| {
            values.push(value);
            format!("${}", values.len())
        };
        let (from, beyond, order) = match reading {
            Reading::Before(place) => (place, '<', "DESC"),
            Reading::After(place) => (place, '>', "ASC"),
        };
        tests.extend(from.map(|Place { started, id }| {
            format!("(started, id) {beyond} ({}, {})", bind(time(started)), bind(id_of(id)))
        }));
        tests.extend(query.since.map(|since| format!("started >= {}", bind(time(since)))));
        tests.extend(query.until.map(|until| format!("started < {}", bind(time(until)))));
        tests.extend(query.call_id.as_ref().map(|wanted| {
            format!("call_id = {}", bind(wanted.replace('\0', "\n").as_str().into()))
        }));
        tests.extend(query.user.as_ref().map(|user| {
            let at_any_host = format!("{}@", user.as_str());
            let length = at_any_host.chars().count();
            let (whole, start) = (bind(user.as_str().into()), bind(at_any_host.as_str().into()));
            let is = |party| format!("{party} = {whole} OR substr({party}, 1, {length}) = {start}");
            format!("({})", ["caller", "callee", "account"].map(is).join(" OR "))
        }));
        let sql = format!(
            "SELECT {} FROM calls WHERE {} ORDER BY started {order}, id {order} LIMIT {most}",
            CALLS.names(),
            tests.join(" AND ")
        );
        let mut command = self.command().await?;
        command.connection.begin_reading().await?;
        let rows = command.connection.all(AssertSqlSafe(sql), values).await?;
        command.finish().await?;
        rows.iter().map(read).collect()
    }
}

/// Writes records from a thread that is not the runtime's.
pub struct CallWriter {
    line: Line,
    runtime: Handle,
}

impl CallWriter {
    pub fn new(store: Store, runtime: Handle) -> Self {
        Self { line: Line::new(store), runtime }
    }
}

impl Archive for CallWriter {
    fn save(&mut self, _: Moment, records: Vec<Record>) -> anyhow::Result<()> {
        let Some(node) = records.first().map(|record| record.node.clone()) else { return Ok(()) };
        // What many rows have in common goes in the statement: binding a text is the main cost.
        let (mut groups, own) = (BTreeMap::<_, Vec<Value>>::new(), CALLS.first(OWN_COLUMNS));
        for record in records {
            let side = record.ended_by.unwrap_or(Side::Unknown);
            let words = [record.result.word(), side.word(), record.connectivity.word()];
            groups.entry(words).or_default().extend(row(record));
        }
        self.runtime.block_on(async {
            let mut connection = self.line.take().await?;
            connection.begin_writing().await?;
            for (words, values) in groups {
                let before = format!(
                    "INSERT INTO calls ({}) SELECT *, '{}', '{}' FROM (",
                    CALLS.names(),
                    node.replace('\'', "''"),
                    words.join("', '")
                );
                // After a crash a call may be closed again, with less known of it than before.
                let after = ") AS given WHERE TRUE ON CONFLICT DO NOTHING";
                connection.with_rows(&before, own.columns, values, after).await?;
            }
            connection.commit().await?;
            self.line.put_back(connection);
            Ok(())
        })
    }

    /// Only this node's rows: another that shares the database may keep its own for longer.
    fn prune(&mut self, node: &str, before: Moment) -> anyhow::Result<bool> {
        let sql = format!(
            "DELETE FROM calls WHERE (started, id) IN (SELECT started, id FROM calls \
             WHERE started < $1 AND node = $2 ORDER BY started, id LIMIT {PRUNED_AT_ONCE})"
        );
        self.runtime.block_on(async {
            let mut connection = self.line.take().await?;
            connection.begin_writing().await?;
            let removed =
                connection.execute(AssertSqlSafe(sql), [time(before), node.into()]).await?;
            connection.commit().await?;
            self.line.put_back(connection);
            Ok(removed < PRUNED_AT_ONCE)
        })
    }
}

impl Drop for CallWriter {
    fn drop(&mut self) {
        if self.line.is_connected() {
            self.runtime.block_on(self.line.close());
        }
    }
}

fn time(moment: Moment) -> Value {
    Value::Integer(moment.millis() as i64)
}

fn id_of(id: RecordId) -> Value {
    str::from_utf8(&id.digits()).unwrap_or_default().into()
}

fn row(record: Record) -> [Value; OWN_COLUMNS] {
    let text = |text: Option<Arc<str>>| text.map_or(Value::Null, Value::Text);
    [
        time(record.started),
        id_of(record.id),
        Value::Text(record.call_id),
        record.answered.map_or(Value::Null, time),
        record.ended.map_or(Value::Null, time),
        Value::Text(record.caller),
        text(record.caller_name),
        Value::Text(record.callee),
        text(record.callee_name),
        text(record.uri),
        text(record.account),
        text(record.trunk),
        text(record.source),
        record.status.map_or(Value::Null, |status| Value::Integer(status.into())),
        text(record.reason),
    ]
}

/// A word that a later version wrote reads as the vaguest that this one has.
fn read(row: &Answer) -> Result<Record> {
    let text = |column| row.get::<&str>(column).map(Arc::from);
    let optional = |column| row.get::<Option<&str>>(column).map(|text| text.map(Arc::from));
    let moment = |millis: i64| Moment(UnixTime(millis.max(0) as u64));
    let time = |column| row.get::<Option<i64>>(column).map(|millis| millis.map(moment));
    let (answered, ended) = (time(3)?, time(4)?);
    Ok(Record {
        started: moment(row.get(0)?),
        id: RecordId::parse(row.get(1)?).unwrap_or(RecordId(0)),
        node: text(15)?,
        call_id: text(2)?,
        answered,
        ended,
        duration_ms: Record::duration(answered, ended),
        caller: text(5)?,
        caller_name: optional(6)?,
        callee: text(7)?,
        callee_name: optional(8)?,
        uri: optional(9)?,
        account: optional(10)?,
        trunk: optional(11)?,
        source: optional(12)?,
        status: row.get::<Option<i64>>(13)?.and_then(|status| status.try_into().ok()),
        reason: optional(14)?,
        result: Outcome::parse(row.get(16)?).unwrap_or(Outcome::Failed),
        ended_by: Side::parse(row.get(17)?).or(Some(Side::Unknown)),
        connectivity: Connectivity::parse(row.get(18)?).unwrap_or(Connectivity::Unknown),
    })
}
