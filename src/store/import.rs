//! Adds many users at once: all of them or none.

use super::bulk::SUBSCRIBERS;
use super::changes::MOST_CHANGES;
use super::connection::{Connection, Value};
use super::error::{Result, StoreError};
use super::open::Store;
use super::users::{address, hash_columns, name_columns};
use crate::auth::Subscriber;
use crate::location::Aor;

/// Users between two reports of progress.
const STEP: usize = 4_096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Imported {
    pub added: usize,
    /// Those who were there already.
    pub updated: usize,
}

impl Store {
    /// A user who exists gets the new hashes, keeps its aliases, and stays disabled if it was.
    /// `progress` is told how many are done. A dry run does everything but commit.
    pub async fn import(
        &self,
        users: &[(Aor, Subscriber)],
        dry_run: bool,
        mut progress: impl FnMut(usize),
    ) -> Result<Imported> {
        // In the order of the index, each page is written once.
        let mut sorted: Vec<&(Aor, Subscriber)> = users.iter().collect();
        sorted.sort_by_cached_key(|(user, _)| (user.domain(), user.user()));
        if let Some(twice) = sorted.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(StoreError::Exists(twice[0].0.clone()));
        }

        let mut command = self.command().await?;
        let connection = &mut command.connection;
        connection.begin_writing().await?;
        let before = connection.count_users().await?;
        for (step, chunk) in sorted.chunks(STEP).enumerate() {
            let mut values = Vec::with_capacity(chunk.len() * 6);
            for (user, subscriber) in chunk {
                values.extend(hash_columns(user, &subscriber.hashes)?);
            }
            connection.upsert(SUBSCRIBERS.first(6), values).await?;
            progress(step * STEP + chunk.len());
        }
        connection.import_the_rest(&sorted).await?;
        if users.len() > MOST_CHANGES {
            connection.note_all_changed().await?;
        }
        let added = connection.count_users().await?.saturating_sub(before).min(users.len());
        if dry_run {
            connection.roll_back().await?;
            command.connection.close().await;
        } else {
            command.finish().await?;
        }
        Ok(Imported { added, updated: users.len() - added })
    }
}

impl Connection {
    async fn count_users(&mut self) -> Result<usize> {
        Ok(self.one("SELECT count(*) FROM subscribers", []).await?.get::<i64>(0)? as usize)
    }

    async fn import_the_rest(&mut self, sorted: &[&(Aor, Subscriber)]) -> Result<()> {
        let sql = "SELECT aliases.domain, alias, aliases.username FROM aliases JOIN subscribers \
                   ON subscribers.domain = aliases.domain AND subscribers.username = alias";
        for clash in self.all(sql, []).await? {
            let (alias, owner) = (address(&clash, 1)?, address(&clash, 2)?);
            let sought = (alias.domain(), alias.user());
            if sorted
                .binary_search_by_key(&sought, |(user, _)| (user.domain(), user.user()))
                .is_ok()
            {
                return Err(StoreError::AliasTaken { alias, owner });
            }
        }
        for (user, subscriber) in sorted {
            if subscriber.disabled {
                let sql =
                    "UPDATE subscribers SET disabled = $3 WHERE domain = $1 AND username = $2";
                let [domain, name] = name_columns(user)?;
                self.execute(sql, [domain, name, Value::Flag(true)]).await?;
            }
            for alias in &subscriber.aliases {
                self.add_alias(user, alias).await?;
            }
        }
        Ok(())
    }
}
