//! The log of changed subscribers that the schema's triggers write: reading it, and pruning it.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::AssertSqlSafe;

use super::connection::{Connection, Value};
use super::error::Result;
use super::users::address;
use crate::auth::Subscriber;
use crate::location::Aor;
use crate::time::UnixTime;

/// Past this many changes, reading every user is the quicker way to follow them.
pub(super) const MOST_CHANGES: usize = 20_000;
/// Longer than a binding of a removed user can have left to live.
pub(super) const REMOVALS_LAST: Duration = Duration::from_secs(30 * 24 * 3600);

/// How much of the log one snapshot sees: all below `next`, but for `open`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    next: i64,
    /// Postgres transactions that had not ended.
    open: Vec<i64>,
    pruned: i64,
    /// When the server started. After a restore or a failover, positions are used again.
    era: String,
}

impl Cursor {
    /// Everything below this has been seen.
    pub fn floor(&self) -> i64 {
        self.open.iter().copied().fold(self.next, i64::min)
    }

    /// Whether the log still holds all that happened between `earlier` and this.
    fn follows(&self, earlier: &Self) -> bool {
        let missed = self.pruned != earlier.pruned && self.pruned >= earlier.floor();
        self.era == earlier.era && self.next >= earlier.next && !missed
    }
}

pub(super) struct Changes {
    pub present: Vec<(Aor, Subscriber)>,
    /// Each with whether a statement removed it by name.
    pub absent: Vec<(Aor, bool)>,
}

impl Connection {
    pub(super) async fn cursor(&mut self) -> Result<Cursor> {
        let sql = if self.is_postgres() {
            "SELECT pg_snapshot_xmax(seen)::text::bigint, split_part(seen::text, ':', 3), \
             (SELECT coalesce(max(position), -1) FROM subscriber_changes_pruned), \
             pg_postmaster_start_time()::text FROM pg_current_snapshot() AS seen"
        } else {
            "SELECT coalesce(max(seq), 0) + 1, '', \
             (SELECT coalesce(max(position), -1) FROM subscriber_changes_pruned), \
             '' FROM sqlite_sequence WHERE name = 'subscriber_changes'"
        };
        let row = self.one(sql, []).await?;
        let open = row.get::<&str>(1)?.split(',').filter_map(|id| id.parse().ok()).collect();
        Ok(Cursor { next: row.get(0)?, open, pruned: row.get(2)?, era: row.get(3)? })
    }

    /// The users that changed after `from`, or `None` if all must be read.
    /// `to` is the cursor of the transaction that this runs in.
    pub(super) async fn changes(&mut self, from: &Cursor, to: &Cursor) -> Result<Option<Changes>> {
        if !to.follows(from) {
            return Ok(None);
        }
        let mut unseen = "position >= $1 AND position < $2".to_owned();
        let mut values = vec![Value::Integer(from.next), Value::Integer(to.next)];
        if !from.open.is_empty() {
            unseen += " OR position = ANY(string_to_array($3, ',')::bigint[])";
            values.push(
                from.open.iter().map(i64::to_string).collect::<Vec<_>>().join(",").as_str().into(),
            );
        }
        let sql = format!(
            "SELECT log.domain, log.username, removed_at FROM subscriber_changes AS log \
             LEFT JOIN subscriber_removals USING (domain, username) WHERE {unseen} LIMIT {}",
            MOST_CHANGES + 1
        );
        let rows = self.all(AssertSqlSafe(sql), values.clone()).await?;
        let mut absent = BTreeSet::new();
        for row in &rows {
            if rows.len() > MOST_CHANGES || row.get::<Option<&str>>(1)?.is_none() {
                return Ok(None);
            }
            absent.insert((address(row, 1)?, row.get::<Option<i64>>(2)?.is_some()));
        }
        let mut present = Vec::new();
        if !absent.is_empty() {
            let choice = format!(
                "WHERE (domain, username) IN (SELECT domain, username FROM subscriber_changes WHERE {unseen})"
            );
            present = self.users(&choice, values).await?;
        }
        for (user, _) in &present {
            absent.remove(&(user.clone(), false));
            absent.remove(&(user.clone(), true));
        }
        Ok(Some(Changes { present, absent: absent.into_iter().collect() }))
    }

    /// Puts one entry that stands for every user in place of the whole log.
    pub(super) async fn note_all_changed(&mut self) -> Result<()> {
        self.script("DELETE FROM subscriber_changes; INSERT INTO subscriber_changes DEFAULT VALUES")
            .await
    }

    /// Deletes the log below `floor`. A reader that had not come so far will read every user.
    pub(super) async fn prune(&mut self, floor: i64, now: UnixTime) -> Result<()> {
        let last = "SELECT max(position) FROM subscriber_changes WHERE position < $1";
        if self.one(last, [Value::Integer(floor)]).await?.get::<Option<i64>>(0)?.is_none() {
            return Ok(());
        }
        self.begin_writing().await?;
        // Other nodes prune too. This makes them take turns.
        self.script("UPDATE subscriber_changes_pruned SET position = position").await?;
        let sql =
            format!("UPDATE subscriber_changes_pruned SET position = coalesce(({last}), position)");
        self.execute(AssertSqlSafe(sql), [Value::Integer(floor)]).await?;
        self.execute("DELETE FROM subscriber_changes WHERE position < $1", [Value::Integer(floor)])
            .await?;
        if self.is_postgres() {
            // Entries that a dump brought from a cluster with higher transaction ids.
            let foreign = "DELETE FROM subscriber_changes \
                           WHERE position >= pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
            self.script(foreign).await?;
        }
        // The age also spares the record of a user whom another transaction is removing again.
        let stale = "DELETE FROM subscriber_removals AS gone WHERE removed_at < $1 \
                     OR removed_at < $2 AND EXISTS (SELECT 1 FROM subscribers \
                     WHERE domain = gone.domain AND username = gone.username)";
        let ago = |age: Duration| {
            Value::Integer((now.0 / 1000).saturating_sub(age.as_secs()).cast_signed())
        };
        self.execute(stale, [ago(REMOVALS_LAST), ago(Duration::from_secs(60))]).await?;
        self.commit().await
    }
}
