//! Keeps the subscribers in memory equal to the stored ones, and evicts those who must go.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use prometheus::IntCounter;
use sqlx::AssertSqlSafe;

use super::bulk::SUBSCRIBERS;
use super::changes::{Changes, Cursor, REMOVALS_LAST};
use super::connection::Connection;
use super::error::Result;
use super::open::{Line, Store};
use super::users::{address, subscriber};
use crate::auth::{Subscriber, Subscribers};
use crate::config::Domains;
use crate::location::{Aor, Location};
use crate::node::NodeName;
use crate::time::{Now, UnixTime};

pub(super) struct Follower {
    line: Line,
    subscribers: Arc<Subscribers>,
    reloads: IntCounter,
    /// `None` until every user has been read.
    cursor: Option<Cursor>,
    /// Users found removed or disabled since [`Evictor::evict`] last ran.
    unwanted: Vec<Aor>,
    /// The users that were removed by name and are not back, and when.
    removed: HashMap<Aor, UnixTime>,
}

impl Follower {
    pub fn new(store: Store, subscribers: Arc<Subscribers>, reloads: IntCounter) -> Self {
        Self {
            line: Line::new(store),
            subscribers,
            reloads,
            cursor: None,
            unwanted: Vec::new(),
            removed: HashMap::new(),
        }
    }

    /// Applies every change that was committed before the call.
    pub async fn round(&mut self) -> Result<()> {
        let mut connection = self.line.take().await?;
        if self.cursor.as_ref() != Some(&connection.cursor().await?) {
            connection.begin_reading().await?;
            let now = connection.cursor().await?;
            let changes = match &self.cursor {
                Some(before) => connection.changes(before, &now).await?,
                None => None,
            };
            match changes {
                Some(changes) => self.apply(changes),
                None => self.reload(&mut connection).await?,
            }
            self.cursor = Some(now);
            connection.commit().await?;
        }
        self.line.put_back(connection);
        Ok(())
    }

    pub async fn close(&mut self) {
        self.line.close().await;
    }

    fn apply(&mut self, changes: Changes) {
        changes.present.into_iter().for_each(|(user, subscriber)| self.put(user, subscriber));
        let now = Now::read().unix;
        if !changes.absent.is_empty() {
            self.removed.retain(|_, when| now < *when + REMOVALS_LAST);
        }
        for (user, removed) in changes.absent {
            self.subscribers.remove(&user);
            if removed {
                self.removed.insert(user.clone(), now);
                self.unwanted.push(user);
            }
        }
    }

    fn put(&mut self, user: Aor, subscriber: Subscriber) {
        if subscriber.disabled {
            self.unwanted.push(user.clone());
        }
        self.removed.remove(&user);
        self.subscribers.put(user, subscriber);
    }

    /// A user who is merely unknown is not: this node may have lost its disk.
    fn is_barred(&self, user: &Aor) -> bool {
        let removed =
            || self.removed.get(user).is_some_and(|&when| Now::read().unix < when + REMOVALS_LAST);
        self.subscribers.get(user).map_or_else(removed, |found| found.disabled)
    }

    /// Changes users in place, so that none is missing meanwhile.
    async fn reload(&mut self, connection: &mut Connection) -> Result<()> {
        // If this is cut short, only another whole reading can mend it.
        self.cursor = None;
        let mut aliases: HashMap<Aor, Vec<Aor>> = HashMap::new();
        let sql = "SELECT domain, username, alias FROM aliases ORDER BY domain, alias";
        connection
            .scan(sql, [], |row| {
                aliases.entry(address(&row, 1)?).or_default().push(address(&row, 2)?);
                Ok(())
            })
            .await?;

        let mut vanished: HashSet<Aor, foldhash::fast::RandomState> =
            self.subscribers.addresses().into_iter().collect();
        let sql = format!("SELECT {} FROM subscribers", SUBSCRIBERS.names());
        connection
            .scan(AssertSqlSafe(sql), [], |row| {
                let (user, mut subscriber) = subscriber(&row)?;
                if !aliases.is_empty() {
                    subscriber.aliases = aliases.remove(&user).unwrap_or_default();
                }
                vanished.remove(&user);
                self.put(user, subscriber);
                Ok(())
            })
            .await?;

        // A user's absence alone may mean a lost disk, and an eviction would reach every peer.
        let sql = "SELECT domain, username, removed_at FROM subscriber_removals AS gone WHERE NOT EXISTS \
                   (SELECT 1 FROM subscribers WHERE domain = gone.domain AND username = gone.username)";
        let removed = connection.all(sql, []).await?;
        vanished.iter().for_each(|user| self.subscribers.remove(user));
        self.removed.clear();
        for row in removed {
            let (user, seconds) = (address(&row, 1)?, row.get::<i64>(2)?.cast_unsigned());
            self.removed.insert(user.clone(), UnixTime(seconds.saturating_mul(1000)));
            self.unwanted.push(user);
        }
        self.reloads.inc();
        Ok(())
    }
}

/// Removes the bindings of removed and disabled users.
pub(super) struct Evictor {
    pub node: NodeName,
    pub location: Arc<Location>,
    pub domains: Arc<ArcSwap<Domains>>,
    /// Looked at twice, for a REGISTER that was authenticated just before the change.
    pub recent: Vec<Aor>,
}

impl Evictor {
    /// `arrivals` are the users whose bindings came from peers, which may not have heard of a
    /// removal. Take them before the follower's round, so that it knows of any who are back.
    pub fn evict(&mut self, follower: &mut Follower, arrivals: &[Aor]) {
        let earlier = std::mem::replace(&mut self.recent, std::mem::take(&mut follower.unwanted));
        let (domains, now) = (self.domains.load(), Now::read().unix);
        for user in earlier.iter().chain(&self.recent).chain(arrivals) {
            let ours =
                domains.get(user.domain()).is_some_and(|domain| domain.is_primary(self.node));
            if ours && follower.is_barred(user) {
                self.location.remove(user, now, |_| true);
            }
        }
    }
}
