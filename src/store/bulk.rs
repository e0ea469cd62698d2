//! Writes many rows with few statements: arrays for Postgres, long `VALUES` lists for SQLite.

use sqlx::AssertSqlSafe;

use super::connection::{Answer, Connection, Link, Value, within};
use super::error::Result;

/// Rows in one statement.
const POSTGRES_ROWS: usize = 5_000;
/// Few sizes, so that each statement is prepared once.
const SQLITE_ROWS: [usize; 4] = [512, 64, 8, 1];

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Flag,
    Integer,
    Text,
    Bytes,
}

type Column = (&'static str, Kind);

/// Some or all columns of a table, of which the first `key` are its primary key.
#[derive(Clone, Copy)]
pub(super) struct Table {
    pub name: &'static str,
    pub columns: &'static [Column],
    pub key: usize,
}

pub(super) const SUBSCRIBERS: Table = Table {
    name: "subscribers",
    columns: &[
        ("domain", Kind::Text),
        ("username", Kind::Text),
        ("ha1", Kind::Text),
        ("ha1b", Kind::Text),
        ("ha1_sha256", Kind::Text),
        ("ha1b_sha256", Kind::Text),
        ("disabled", Kind::Flag),
    ],
    key: 2,
};

pub(super) const ALIASES: Table = Table {
    name: "aliases",
    columns: &[("domain", Kind::Text), ("alias", Kind::Text), ("username", Kind::Text)],
    key: 2,
};

pub(super) const REMOVALS: Table = Table {
    name: "subscriber_removals",
    columns: &[("domain", Kind::Text), ("username", Kind::Text), ("removed_at", Kind::Integer)],
    key: 2,
};

pub(super) const BINDINGS: Table = Table {
    name: "bindings",
    columns: &[
        ("node", Kind::Text),
        ("aor", Kind::Text),
        ("key", Kind::Integer),
        ("live_until", Kind::Integer),
        ("data", Kind::Bytes),
    ],
    key: 3,
};

pub(super) const JOURNAL: Table = Table {
    name: "journal",
    columns: &[
        ("node", Kind::Text),
        ("kind", Kind::Text),
        ("key", Kind::Text),
        ("value", Kind::Bytes),
    ],
    key: 3,
};

impl Table {
    /// The same table with only its first `count` columns.
    pub fn first(self, count: usize) -> Self {
        Self { columns: &self.columns[..count], ..self }
    }

    pub fn names(self) -> String {
        list(self.columns, |(name, _)| name.to_string())
    }

    /// Reads a row that was selected by [`Table::names`].
    pub fn values(self, row: &Answer) -> impl Iterator<Item = Result<Value>> {
        self.columns.iter().enumerate().map(|(index, (_, kind))| {
            Ok(match kind {
                Kind::Flag => Value::Flag(row.get(index)?),
                Kind::Integer => row.get::<Option<i64>>(index)?.map_or(Value::Null, Value::Integer),
                Kind::Text => row.get::<Option<&str>>(index)?.map_or(Value::Null, Value::from),
                Kind::Bytes => Value::Bytes(row.get(index)?),
            })
        })
    }
}

fn list<T>(items: impl IntoIterator<Item = T>, write: impl FnMut(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(",")
}

impl Connection {
    /// Adds or overwrites rows, given one after another in `values`. No key may come twice.
    pub async fn upsert(&mut self, table: Table, values: Vec<Value>) -> Result<()> {
        let rest = list(&table.columns[table.key..], |(name, _)| format!("{name}=excluded.{name}"));
        let before = format!("INSERT INTO {} ({})", table.name, table.names());
        let after =
            format!("ON CONFLICT ({}) DO UPDATE SET {rest}", table.first(table.key).names());
        self.with_rows(&before, table.columns, values, &after).await
    }

    /// Deletes the rows whose keys stand one after another in `keys`.
    pub async fn delete(&mut self, table: Table, keys: Vec<Value>) -> Result<()> {
        let key = table.first(table.key);
        // SQLite uses the index for a subquery, but not for a bare list.
        let before =
            format!("DELETE FROM {} WHERE ({}) IN (SELECT * FROM (", key.name, key.names());
        self.with_rows(&before, key.columns, keys, ") AS given)").await
    }

    /// Runs `before`, a query that yields the rows, and `after`, as often as it takes.
    pub async fn with_rows(
        &mut self,
        before: &str,
        columns: &[Column],
        values: Vec<Value>,
        after: &str,
    ) -> Result<()> {
        let width = columns.len();
        if let Link::Postgres(link) = &mut self.link {
            let arrays = list(1..=width, |number| format!("${number}"));
            let sql = format!("{before} SELECT * FROM unnest({arrays}) {after}");
            for rows in values.chunks(POSTGRES_ROWS * width) {
                let mut query = sqlx::query(AssertSqlSafe(sql.as_str()));
                for (index, (_, kind)) in columns.iter().enumerate() {
                    macro_rules! array {
                        ($variant:pat => $item:expr) => {{
                            let column = rows[index..].iter().step_by(width);
                            let items = column
                                .map(|value| if let $variant = value { Some($item) } else { None });
                            query.bind(items.collect::<Vec<_>>())
                        }};
                    }
                    query = match kind {
                        Kind::Flag => array!(Value::Flag(flag) => *flag),
                        Kind::Integer => array!(Value::Integer(number) => *number),
                        Kind::Text => array!(Value::Text(text) => &**text),
                        Kind::Bytes => array!(Value::Bytes(bytes) => bytes.as_slice()),
                    };
                }
                within(self.patience, query.execute(&mut *link)).await?;
            }
            return Ok(());
        }
        let row = format!("({})", list(columns, |_| "?".into()));
        let mut values = values.into_iter();
        for count in SQLITE_ROWS {
            while values.len() >= count * width {
                let sql =
                    format!("{before} VALUES {}{row} {after}", format!("{row},").repeat(count - 1));
                self.execute(AssertSqlSafe(sql), values.by_ref().take(count * width)).await?;
            }
        }
        Ok(())
    }
}
