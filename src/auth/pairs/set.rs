//! The pairs of one set at a backup. Every change goes to the journal too.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::entry::{self, Entry, Held, Pairs};
use super::pool::Pool;
use super::terms::{MOST_PAIRS, Terms};
use crate::auth::directory::{BUCKETS, Directory, Listing, Span};
use crate::journal::Journal;
use crate::location::Aor;
use crate::node::NodeName;
use crate::time::UnixTime;

/// The journal's kind for a user's entry, whose key is `NUMBER USER@DOMAIN`.
pub(super) const ENTRY: &str = "pairs";

pub struct Set {
    /// Names it in this node's store. A primary may offer the same terms again while their
    /// earlier set is still being deleted.
    pub(super) number: u64,
    pub domain: String,
    pub primary: NodeName,
    pub terms: Terms,
    expires: AtomicU64,
    pub(super) users: Directory<Held>,
    /// Held throughout a change, so that the journal gets changes in their order.
    tally: Mutex<Tally>,
    journal: Arc<Journal>,
}

/// Sums and indexes over the users, kept up to date so that nothing has to scan them.
struct Tally {
    /// For each bucket, the XOR of its stamps.
    digests: Vec<u64>,
    /// How many users have each number of unused pairs.
    by_unused: [usize; MOST_PAIRS + 1],
    /// The users whose pools have been drawn below the threshold.
    low: BTreeSet<Aor>,
    /// When each user's next pair ends.
    ends: BTreeSet<(UnixTime, Aor)>,
}

/// How well a set could stand in for its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cover {
    pub users: usize,
    /// The users who have a pair that any source could use.
    pub covered: usize,
    /// Until the first of those could be turned away, if each keeps to one address.
    pub time: Duration,
}

impl Set {
    pub(super) fn new(
        number: u64,
        domain: &str,
        primary: NodeName,
        terms: Terms,
        journal: Arc<Journal>,
    ) -> Self {
        let tally = Tally {
            digests: vec![0; BUCKETS],
            by_unused: [0; _],
            low: BTreeSet::new(),
            ends: BTreeSet::new(),
        };
        Self {
            number,
            domain: domain.to_owned(),
            primary,
            terms,
            expires: AtomicU64::new(0),
            users: Directory::default(),
            tally: Mutex::new(tally),
            journal,
        }
    }

    pub fn expires(&self) -> UnixTime {
        UnixTime(self.expires.load(Ordering::Relaxed))
    }

    pub(super) fn set_expires(&self, expires: UnixTime) {
        self.expires.store(expires.0, Ordering::Relaxed);
    }

    pub fn digests(&self) -> Vec<u64> {
        self.tally.lock().digests.clone()
    }

    pub fn holds(&self, user: &Aor) -> bool {
        self.stamp(user).is_some()
    }

    pub fn count(&self) -> usize {
        self.tally.lock().by_unused.iter().sum()
    }

    pub fn cover(&self, now: UnixTime) -> Cover {
        let by_unused = self.tally.lock().by_unused;
        let (users, mut time) = (by_unused.iter().sum(), self.expires() - now);
        if let Some(pool) = self.terms.pool() {
            let fewest = (1..=pool.size).find(|&unused| by_unused[unused] > 0).unwrap_or(pool.size);
            time = time.min(pool.lifetime * fewest as u32);
        }
        Cover { users, covered: if time.is_zero() { 0 } else { users - by_unused[0] }, time }
    }

    /// Up to `most` users past `after` whose pools are low, and how many pairs each lacks.
    pub fn wants(&self, after: Option<&Aor>, most: usize) -> Vec<(Aor, usize)> {
        let range = (after.map_or(Unbounded, Excluded), Unbounded);
        let low: Vec<Aor> =
            self.tally.lock().low.range::<Aor, _>(range).take(most).cloned().collect();
        let size = self.terms.pool().map_or(0, |pool| pool.size);
        let lacking = |user: Aor| {
            let unused = self.users.read(&user, |listing| listing.value.unused())?;
            Some((user, size.saturating_sub(unused)))
        };
        low.into_iter().filter_map(lacking).collect()
    }

    /// Adds the pairs of `entry` to a pool, unless the user has changed since they were made.
    /// Says whether it did.
    pub fn top_up(&self, entry: Entry) -> bool {
        let (
            Some(terms),
            Some(Listing { value: Held { stamp, pairs: Pairs::Complete(more) }, .. }),
        ) = (self.terms.pool(), entry.listing)
        else {
            return false;
        };
        let fits = self.stamp(&entry.user) == Some(stamp) && more.unused() > 0;
        fits && self.edit_pool(&entry.user, |pool| pool.top_up(more, terms)).is_some()
    }

    /// Says whether anything changed. A user who has not keeps the pool that is in use.
    pub(super) fn apply(&self, Entry { user, listing }: Entry) -> bool {
        let Some(listing) = listing else {
            return self.remove(&user);
        };
        if self.stamp(&user) == Some(listing.value.stamp) {
            return false;
        }
        let mut tally = self.tally.lock();
        self.store(&user, &listing);
        self.place(&mut tally, &user, listing);
        true
    }

    /// Like [`Set::apply`], for what came from the store.
    pub(super) fn restore(&self, Entry { user, listing }: Entry) {
        if let Some(listing) = listing {
            self.place(&mut self.tally.lock(), &user, listing);
        }
    }

    pub(super) fn remove(&self, user: &Aor) -> bool {
        let mut tally = self.tally.lock();
        let Some(old) = self.users.remove(user) else {
            return false;
        };
        tally.replace(user, Some(self.summary(&old.value)), None);
        self.journal.delete(ENTRY, &self.key(user));
        true
    }

    pub(super) fn store_all(&self) {
        for bucket in 0..BUCKETS {
            let _in_order = self.tally.lock();
            self.users.visit(bucket, |user, listing| self.store(user, listing));
        }
    }

    pub(super) fn users_in(&self, span: Span) -> Vec<Aor> {
        let mut users = Vec::new();
        for bucket in span.buckets() {
            self.users.visit(bucket, |user, _| {
                users.extend(span.contains(user.stable_hash()).then(|| user.clone()));
            });
        }
        users
    }

    pub(super) fn edit_pool<T>(&self, user: &Aor, edit: impl FnOnce(&mut Pool) -> T) -> Option<T> {
        let mut tally = self.tally.lock();
        self.users.write(user, |listing| {
            let old = self.summary(&listing.value);
            let Pairs::Complete(pool) = &mut listing.value.pairs else {
                return None;
            };
            let result = edit(pool);
            let new = self.summary(&listing.value);
            if new != old {
                tally.replace(user, Some(old), Some(new));
                self.store(user, listing);
            }
            Some(result)
        })?
    }

    /// Deletes the pairs that have ended, for up to `most` users. Returns for how many.
    pub(super) fn sweep(&self, now: UnixTime, most: usize) -> usize {
        let tally = self.tally.lock();
        let due = tally.ends.iter().take_while(|(end, _)| *end <= now).take(most);
        let due: Vec<Aor> = due.map(|(_, user)| user.clone()).collect();
        drop(tally);
        due.iter().for_each(|user| _ = self.edit_pool(user, |pool| pool.delete_ended(now)));
        due.len()
    }

    fn stamp(&self, user: &Aor) -> Option<u64> {
        self.users.read(user, |listing| listing.value.stamp)
    }

    fn place(&self, tally: &mut Tally, user: &Aor, listing: Listing<Held>) {
        let new = self.summary(&listing.value);
        let old = self.users.put(user, listing);
        tally.replace(user, old.map(|old| self.summary(&old.value)), Some(new));
    }

    fn store(&self, user: &Aor, listing: &Listing<Held>) {
        let mut value = Vec::with_capacity(192);
        entry::write(user, Some(listing), &self.terms, &mut value);
        self.journal.put(ENTRY, &self.key(user), value);
    }

    fn key(&self, user: &Aor) -> String {
        format!("{} {user}", self.number)
    }

    fn summary(&self, held: &Held) -> Summary {
        let pairs = held.pool().map_or(&[][..], |pool| &pool.0);
        let unused = held.unused();
        Summary {
            stamp: held.stamp,
            pairs: pairs.len(),
            unused,
            low: held.pool().and(self.terms.pool()).is_some_and(|pool| unused < pool.threshold),
            end: pairs.iter().filter_map(|pair| Some(pair.used?.until)).min(),
        }
    }
}

/// What one user adds to the [`Tally`].
#[derive(Clone, Copy, PartialEq, Eq)]
struct Summary {
    stamp: u64,
    pairs: usize,
    unused: usize,
    low: bool,
    end: Option<UnixTime>,
}

impl Tally {
    fn replace(&mut self, user: &Aor, old: Option<Summary>, new: Option<Summary>) {
        let digest = &mut self.digests[Span::bucket_of(user.stable_hash())];
        if let Some(old) = old {
            *digest ^= old.stamp;
            self.by_unused[old.unused] -= 1;
            self.low.remove(user);
            old.end.inspect(|&end| _ = self.ends.remove(&(end, user.clone())));
        }
        if let Some(new) = new {
            *digest ^= new.stamp;
            self.by_unused[new.unused] += 1;
            self.low.extend(new.low.then(|| user.clone()));
            self.ends.extend(new.end.map(|end| (end, user.clone())));
        }
    }
}
