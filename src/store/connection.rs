//! One connection to either database, on which nothing waits for ever.
//!
//! A connection that gave an error is dropped, which rolls its transaction back. There is no pool:
//! sqlx's would wait without limit for a hung connection to come back to it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{
    AssertSqlSafe, Connection as _, Decode, PgConnection, Postgres, Row as _, SqlSafeStr, Sqlite,
    SqliteConnection, Type,
};

use super::error::{Result, StoreError};

pub(super) enum Link {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

pub(super) struct Connection {
    pub link: Link,
    /// How long the database may stay silent.
    pub patience: Duration,
}

/// Compiles `$body` once for each database.
macro_rules! on_either {
    ($link:expr, |$connection:ident| $body:expr) => {
        match $link {
            Link::Sqlite($connection) => $body,
            Link::Postgres($connection) => $body,
        }
    };
}

#[derive(Clone)]
pub(super) enum Value {
    Null,
    Flag(bool),
    Integer(i64),
    Text(Arc<str>),
    Bytes(Vec<u8>),
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// A query with its arguments bound.
macro_rules! bound {
    ($sql:expr, $values:expr) => {
        $values.into_iter().fold(sqlx::query($sql), |query, value| match value {
            Value::Null => query.bind(None::<&str>),
            Value::Flag(flag) => query.bind(flag),
            Value::Integer(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
            Value::Bytes(bytes) => query.bind(bytes),
        })
    };
}

pub(super) enum Answer {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Answer {
    pub fn get<'a, T>(&'a self, column: usize) -> Result<T>
    where
        T: Decode<'a, Sqlite> + Type<Sqlite> + Decode<'a, Postgres> + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }
}

impl From<SqliteRow> for Answer {
    fn from(row: SqliteRow) -> Self {
        Self::Sqlite(row)
    }
}

impl From<PgRow> for Answer {
    fn from(row: PgRow) -> Self {
        Self::Postgres(row)
    }
}

pub(super) async fn within<T>(
    patience: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    Ok(tokio::time::timeout(patience, work).await.map_err(|_| StoreError::Timeout(patience))??)
}

impl Connection {
    pub fn is_postgres(&self) -> bool {
        matches!(self.link, Link::Postgres(_))
    }

    /// Runs statements that take no arguments.
    pub async fn script(&mut self, sql: impl SqlSafeStr) -> Result<()> {
        on_either!(&mut self.link, |link| {
            within(self.patience, sqlx::Executor::execute(link, sqlx::raw_sql(sql))).await?;
        });
        Ok(())
    }

    /// Returns the number of rows changed.
    pub async fn execute(
        &mut self,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = Value>,
    ) -> Result<u64> {
        on_either!(&mut self.link, |link| {
            Ok(within(self.patience, bound!(sql, values).execute(link)).await?.rows_affected())
        })
    }

    /// Shows each row of an answer of any length.
    pub async fn scan(
        &mut self,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = Value>,
        mut see: impl FnMut(Answer) -> Result<()>,
    ) -> Result<()> {
        on_either!(&mut self.link, |link| {
            let mut chunks = bound!(sql, values).fetch(link).ready_chunks(256);
            while let Some(rows) = within(self.patience, async { Ok(chunks.next().await) }).await? {
                rows.into_iter().try_for_each(|row| see(row?.into()))?;
                tokio::task::coop::consume_budget().await;
            }
        });
        Ok(())
    }

    pub async fn all(
        &mut self,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = Value>,
    ) -> Result<Vec<Answer>> {
        let mut rows = Vec::new();
        let keep = |row| {
            rows.push(row);
            Ok(())
        };
        self.scan(sql, values, keep).await?;
        Ok(rows)
    }

    pub async fn one(
        &mut self,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = Value>,
    ) -> Result<Answer> {
        Ok(self.all(sql, values).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
    }

    /// Begins a transaction that reads one snapshot.
    pub async fn begin_reading(&mut self) -> Result<()> {
        match self.link {
            Link::Sqlite(_) => self.script("BEGIN").await,
            Link::Postgres(_) => self.begin_postgres("REPEATABLE READ READ ONLY").await,
        }
    }

    pub async fn begin_writing(&mut self) -> Result<()> {
        match self.link {
            Link::Sqlite(_) => self.script("BEGIN IMMEDIATE").await,
            Link::Postgres(_) => self.begin_postgres("READ COMMITTED").await,
        }
    }

    /// The timeouts make Postgres free the locks of a connection that we gave up on. The tables
    /// grow faster than their statistics, so no plan is kept.
    async fn begin_postgres(&mut self, isolation: &str) -> Result<()> {
        let limit = self.patience.as_millis();
        self.script(AssertSqlSafe(format!(
            "BEGIN ISOLATION LEVEL {isolation}; SET LOCAL lock_timeout = {limit}; \
             SET LOCAL idle_in_transaction_session_timeout = {limit}; \
             SET LOCAL plan_cache_mode = force_custom_plan; SET LOCAL jit = off"
        )))
        .await
    }

    pub async fn commit(&mut self) -> Result<()> {
        self.script("COMMIT").await
    }

    pub async fn roll_back(&mut self) -> Result<()> {
        match self.script("ROLLBACK").await {
            // After some errors SQLite has rolled back already, and objects.
            Err(StoreError::Database(sqlx::Error::Database(_))) if !self.is_postgres() => Ok(()),
            outcome => outcome,
        }
    }

    /// Says goodbye, so that Postgres logs no complaint and SQLite folds its log into the file.
    pub async fn close(self) {
        on_either!(self.link, |link| _ = within(self.patience, link.close()).await);
    }
}
