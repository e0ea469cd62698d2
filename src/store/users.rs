//! Reads and changes subscribers and their aliases.

use sqlx::AssertSqlSafe;

use super::bulk::SUBSCRIBERS;
use super::connection::{Answer, Connection, Value};
use super::error::{Result, StoreError};
use super::open::Store;
use crate::auth::{Hashes, Subscriber};
use crate::location::Aor;
use crate::sip::text;

/// The `domain` and `username` columns. The name is stored as it is typed, without escapes.
pub(super) fn name_columns(user: &Aor) -> Result<[Value; 2]> {
    let name = text::unescape(user.user().as_bytes());
    match str::from_utf8(&name) {
        Ok(name) if (1..=Aor::LONGEST_USER).contains(&name.len()) && !name.contains('\0') => {
            Ok([user.domain().into(), name.into()])
        }
        _ => Err(StoreError::BadName(user.clone())),
    }
}

/// The name's columns and then the four hashes.
pub(super) fn hash_columns(user: &Aor, hashes: &Hashes) -> Result<[Value; 6]> {
    fn column<const N: usize>(hash: Option<[u8; N]>) -> Value {
        hash.map_or(Value::Null, |hash| hex::encode(hash).as_str().into())
    }
    let [domain, name] = name_columns(user)?;
    let Hashes { md5, md5_at_domain, sha256, sha256_at_domain } = *hashes;
    Ok([domain, name, column(md5), column(md5_at_domain), column(sha256), column(sha256_at_domain)])
}

/// The address whose domain is a row's first column and whose user is in `column`.
pub(super) fn address(row: &Answer, column: usize) -> Result<Aor> {
    Ok(Aor::new(row.get::<&str>(column)?.as_bytes(), row.get(0)?))
}

/// Reads the columns of [`SUBSCRIBERS`].
pub(super) fn subscriber(row: &Answer) -> Result<(Aor, Subscriber)> {
    fn hash<const N: usize>(text: Option<&str>) -> Option<[u8; N]> {
        let mut hash = [0; N];
        hex::decode_to_slice(text?, &mut hash).ok().map(|()| hash)
    }
    let hashes = Hashes {
        md5: hash(row.get(2)?),
        md5_at_domain: hash(row.get(3)?),
        sha256: hash(row.get(4)?),
        sha256_at_domain: hash(row.get(5)?),
    };
    Ok((address(row, 1)?, Subscriber { hashes, disabled: row.get(6)?, aliases: Vec::new() }))
}

impl Connection {
    /// The users that `choice`, the clauses after `FROM`, picks, with their aliases.
    pub(super) async fn users(
        &mut self,
        choice: &str,
        values: Vec<Value>,
    ) -> Result<Vec<(Aor, Subscriber)>> {
        let sql = format!(
            "SELECT chosen.*, alias FROM (SELECT {} FROM subscribers {choice}) AS chosen \
             LEFT JOIN aliases USING (domain, username) ORDER BY domain, username, alias",
            SUBSCRIBERS.names()
        );
        let mut users: Vec<(Aor, Subscriber)> = Vec::new();
        self.scan(AssertSqlSafe(sql), values, |row| {
            let (user, mut found) = subscriber(&row)?;
            if let Some((_, begun)) = users.pop_if(|(last, _)| *last == user) {
                found = begun;
            }
            if row.get::<Option<&str>>(7)?.is_some() {
                found.aliases.push(address(&row, 7)?);
            }
            users.push((user, found));
            Ok(())
        })
        .await?;
        Ok(users)
    }

    async fn has_user(&mut self, user: &Aor) -> Result<bool> {
        let sql = "SELECT 1 FROM subscribers WHERE domain = $1 AND username = $2";
        Ok(!self.all(sql, name_columns(user)?).await?.is_empty())
    }

    async fn owner(&mut self, alias: &Aor) -> Result<Option<Aor>> {
        let sql = "SELECT domain, username FROM aliases WHERE domain = $1 AND alias = $2";
        self.all(sql, name_columns(alias)?).await?.pop().map(|row| address(&row, 1)).transpose()
    }

    /// Giving a user an alias that it already has changes nothing.
    pub(super) async fn add_alias(&mut self, user: &Aor, alias: &Aor) -> Result<()> {
        if alias.domain() != user.domain() {
            return Err(StoreError::ForeignAlias { alias: alias.clone(), user: user.clone() });
        }
        if self.has_user(alias).await? {
            return Err(StoreError::Exists(alias.clone()));
        }
        let [_, name] = name_columns(user)?;
        let sql = "INSERT INTO aliases (domain, alias, username) SELECT domain, $2, username \
                   FROM subscribers WHERE domain = $1 AND username = $3 ON CONFLICT DO NOTHING";
        if self.execute(sql, name_columns(alias)?.into_iter().chain([name])).await? == 1 {
            return Ok(());
        }
        match self.owner(alias).await? {
            Some(owner) if owner == *user => Ok(()),
            Some(owner) => Err(StoreError::AliasTaken { alias: alias.clone(), owner }),
            None => Err(StoreError::NoSuchUser(user.clone())),
        }
    }
}

impl Store {
    /// Fails if the name is taken, by a user or an alias.
    pub async fn add_user(&self, user: &Aor, hashes: &Hashes) -> Result<()> {
        let mut command = self.command().await?;
        command.connection.begin_writing().await?;
        if let Some(owner) = command.connection.owner(user).await? {
            return Err(StoreError::AliasTaken { alias: user.clone(), owner });
        }
        let sql = "INSERT INTO subscribers (domain, username, ha1, ha1b, ha1_sha256, ha1b_sha256) \
                   VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        if command.connection.execute(sql, hash_columns(user, hashes)?).await? == 0 {
            return Err(StoreError::Exists(user.clone()));
        }
        command.finish().await
    }

    pub async fn set_hashes(&self, user: &Aor, hashes: &Hashes) -> Result<()> {
        let sql = "UPDATE subscribers SET ha1 = $3, ha1b = $4, ha1_sha256 = $5, ha1b_sha256 = $6 \
                   WHERE domain = $1 AND username = $2";
        self.change(sql, hash_columns(user, hashes)?.into(), StoreError::NoSuchUser(user.clone()))
            .await
    }

    pub async fn set_disabled(&self, user: &Aor, disabled: bool) -> Result<()> {
        let sql = "UPDATE subscribers SET disabled = $3 WHERE domain = $1 AND username = $2";
        let [domain, name] = name_columns(user)?;
        self.change(
            sql,
            vec![domain, name, Value::Flag(disabled)],
            StoreError::NoSuchUser(user.clone()),
        )
        .await
    }

    /// Its aliases go with it.
    pub async fn remove_user(&self, user: &Aor) -> Result<()> {
        let sql = "DELETE FROM subscribers WHERE domain = $1 AND username = $2";
        self.change(sql, name_columns(user)?.into(), StoreError::NoSuchUser(user.clone())).await
    }

    pub async fn add_alias(&self, user: &Aor, alias: &Aor) -> Result<()> {
        let mut command = self.command().await?;
        command.connection.begin_writing().await?;
        command.connection.add_alias(user, alias).await?;
        command.finish().await
    }

    /// Fails unless `alias` belongs to `user`.
    pub async fn remove_alias(&self, user: &Aor, alias: &Aor) -> Result<()> {
        let sql = "DELETE FROM aliases WHERE domain = $1 AND alias = $2 AND domain = $3 AND username = $4";
        let values = [name_columns(alias)?, name_columns(user)?].concat();
        self.change(sql, values, StoreError::NoSuchAlias(alias.clone())).await
    }

    pub async fn user(&self, user: &Aor) -> Result<Option<Subscriber>> {
        let found = self.read("WHERE domain = $1 AND username = $2", name_columns(user)?.into());
        Ok(found.await?.pop().map(|(_, subscriber)| subscriber))
    }

    /// One page, in order of domain and then name. `after` is the last user of the page before.
    pub async fn users(
        &self,
        domain: Option<&str>,
        after: Option<&Aor>,
        most: u32,
    ) -> Result<Vec<(Aor, Subscriber)>> {
        let (last_domain, last) = after.map_or(("", ""), |last| (last.domain(), last.user()));
        let last = Value::from(&*String::from_utf8_lossy(&text::unescape(last.as_bytes())));
        let (range, from) = match domain {
            Some(domain) => ("domain = $1 AND username > $2", domain),
            None => ("(domain, username) > ($1, $2)", last_domain),
        };
        let choice = format!("WHERE {range} ORDER BY domain, username LIMIT $3");
        self.read(&choice, vec![from.into(), last, Value::Integer(most.into())]).await
    }

    async fn read(&self, choice: &str, values: Vec<Value>) -> Result<Vec<(Aor, Subscriber)>> {
        let mut command = self.command().await?;
        let users = command.connection.users(choice, values).await?;
        command.connection.close().await;
        Ok(users)
    }

    /// Runs a statement that must change a row.
    async fn change(
        &self,
        sql: &'static str,
        values: Vec<Value>,
        absent: StoreError,
    ) -> Result<()> {
        let mut command = self.command().await?;
        command.connection.begin_writing().await?;
        if command.connection.execute(sql, values).await? == 0 {
            return Err(absent);
        }
        command.finish().await
    }
}
