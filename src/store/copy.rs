//! Copies a whole store: into another database, or into a backup file.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use sqlx::AssertSqlSafe;

use super::bulk::{ALIASES, BINDINGS, JOURNAL, REMOVALS, SUBSCRIBERS, Table};
use super::calls::CALLS;
use super::connection::{Connection, Value};
use super::error::Result;
use super::open::{Store, create_private};

const PAGE: usize = 5_000;
/// An alias comes after its user.
const TABLES: [Table; 6] = [SUBSCRIBERS, ALIASES, REMOVALS, BINDINGS, JOURNAL, CALLS];

/// The number of rows for each table's name.
pub type Copied = Vec<(&'static str, usize)>;

impl Store {
    /// Copies one snapshot into `target`, which must be empty: all of it or nothing.
    /// `progress` is told how many rows each step adds.
    pub async fn copy_to(
        &self,
        target: &Self,
        mut progress: impl FnMut(usize),
    ) -> anyhow::Result<Copied> {
        let (mut from, mut to) = (self.command().await?, target.command().await?);
        from.connection.begin_reading().await?;
        to.connection.begin_writing().await?;
        for Table { name, .. } in [SUBSCRIBERS, BINDINGS, JOURNAL] {
            let any = to.connection.all(AssertSqlSafe(format!("SELECT 1 FROM {name} LIMIT 1")), []);
            ensure!(
                any.await?.is_empty(),
                "{target} already has rows in `{name}`; copy into an empty database"
            );
        }
        let mut copied = Vec::new();
        for table in TABLES {
            let rows =
                copy_table(&mut from.connection, &mut to.connection, table, &mut progress).await;
            let rows =
                rows.map_err(|error| anyhow!("nothing was copied: in `{}`, {error}", table.name))?;
            copied.push((table.name, rows));
        }
        to.connection.note_all_changed().await?;
        from.finish().await?;
        to.finish().await?;
        Ok(copied)
    }

    /// Writes a new SQLite file that can serve as `tandem.db`, whichever database this is.
    /// The file gets its name only once it is whole.
    pub async fn backup(&self, path: &Path, progress: impl FnMut(usize)) -> anyhow::Result<Copied> {
        ensure!(!path.exists(), "{} exists; choose another name or remove it", path.display());
        let beside =
            |suffix: &str| path.with_added_extension(format!("{}.{suffix}", std::process::id()));
        let partial = beside("partial");
        if let Err(error) = create_private(&partial) {
            bail!("cannot create {}: {error}", path.display());
        }
        let work = async {
            let file = Self::open_file(&partial).await?;
            let copied = self.copy_to(&file, progress).await?;
            // Leaving WAL mode folds the log into the file, and fails if it cannot.
            let mut command = file.command().await?;
            command.connection.script("PRAGMA journal_mode = DELETE").await?;
            command.connection.close().await;
            fs::rename(&partial, path)?;
            File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?;
            Ok(copied)
        };
        let outcome = work.await;
        for suffix in ["partial", "partial-wal", "partial-shm"] {
            _ = fs::remove_file(beside(suffix));
        }
        outcome
    }
}

async fn copy_table(
    from: &mut Connection,
    to: &mut Connection,
    table: Table,
    progress: &mut impl FnMut(usize),
) -> Result<usize> {
    let (name, columns, key) = (table.name, table.names(), table.first(table.key).names());
    let last_key = (1..=table.key).map(|number| format!("${number}")).collect::<Vec<_>>().join(",");
    let (mut count, mut last) = (0, Vec::<Value>::new());
    loop {
        let rest =
            if last.is_empty() { String::new() } else { format!("WHERE ({key}) > ({last_key})") };
        let sql = format!("SELECT {columns} FROM {name} {rest} ORDER BY {key} LIMIT {PAGE}");
        let rows = from.all(AssertSqlSafe(sql), last).await?;
        let Some(end) = rows.last() else { return Ok(count) };
        last = table.first(table.key).values(end).collect::<Result<_>>()?;
        let values = rows.iter().flat_map(|row| table.values(row)).collect::<Result<_>>()?;
        to.upsert(table, values).await?;
        count += rows.len();
        progress(rows.len());
    }
}
