//! Reads a node's bindings and journal at start.

use super::bulk::BINDINGS;
use super::codec;
use super::connection::{Connection, Value};
use super::error::Result;
use crate::journal::Record;
use crate::location::{Aor, BindingKey, Location};
use crate::node::NodeName;
use crate::time::UnixTime;

impl Connection {
    /// Waits for a commit of this node's last run that Postgres may still be working on.
    pub(super) async fn await_own_writes(&mut self, node: NodeName) -> Result<()> {
        if self.is_postgres() {
            self.begin_writing().await?;
            let sql = "INSERT INTO nodes VALUES ($1, 0) ON CONFLICT (node) DO UPDATE SET batch = nodes.batch";
            self.execute(sql, [node.as_str().into()]).await?;
            self.commit().await?;
        }
        Ok(())
    }

    /// Returns the number of damaged rows, which it deletes.
    pub(super) async fn load_bindings(
        &mut self,
        node: NodeName,
        location: &Location,
        now: UnixTime,
    ) -> Result<u64> {
        let name = Value::from(node.as_str());
        self.adopt_bindings(&name).await?;
        let mut damaged = Vec::new();
        self.scan("SELECT aor, key, data FROM bindings WHERE node = $1", [name.clone()], |row| {
            let (text, key): (&str, i64) = (row.get(0)?, row.get(1)?);
            let aor = Aor::parse(text).filter(|aor| aor.as_str() == text);
            match aor.zip(codec::decode(node, BindingKey(key.cast_unsigned()), row.get(2)?)) {
                Some((aor, (binding, marks))) => location.load(&aor, binding, &marks, now),
                None => damaged.extend([name.clone(), text.into(), Value::Integer(key)]),
            }
            Ok(())
        })
        .await?;
        let count = damaged.len() / BINDINGS.key;
        self.delete(BINDINGS, damaged).await?;
        Ok(count as u64)
    }

    /// Rows from before a spell in `memory` mode would later bring back phones that have left.
    pub(super) async fn forget_bindings(&mut self, node: NodeName) -> Result<()> {
        let name = Value::from(node.as_str());
        self.adopt_bindings(&name).await?;
        self.execute("DELETE FROM bindings WHERE node = $1", [name]).await.map(drop)
    }

    /// An SQLite file serves one node, so rows under another name are from before it was renamed.
    async fn adopt_bindings(&mut self, name: &Value) -> Result<()> {
        let any = "SELECT 1 FROM bindings WHERE node < $1 OR node > $1 LIMIT 1";
        if !self.is_postgres() && !self.all(any, [name.clone()]).await?.is_empty() {
            let sql = "UPDATE OR REPLACE bindings SET node = $1 WHERE node <> $1";
            self.execute(sql, [name.clone()]).await?;
        }
        Ok(())
    }

    /// The kind and key of each record.
    pub(super) async fn list_journal(&mut self, node: NodeName) -> Result<Vec<(String, String)>> {
        let mut keys = Vec::new();
        self.scan("SELECT kind, key FROM journal WHERE node = $1", [node.as_str().into()], |row| {
            keys.push((row.get(0)?, row.get(1)?));
            Ok(())
        })
        .await?;
        Ok(keys)
    }

    pub(super) async fn load_journal(&mut self, node: NodeName) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        let sql = "SELECT kind, key, value FROM journal WHERE node = $1 ORDER BY kind, key";
        self.scan(sql, [node.as_str().into()], |row| {
            records.push(Record { kind: row.get(0)?, key: row.get(1)?, value: Some(row.get(2)?) });
            Ok(())
        })
        .await?;
        Ok(records)
    }
}
