//! The users that this node holds hashes for, and their aliases.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use foldhash::fast::FixedState;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use sha2::Sha256;

use super::digest::{Form, Hash};
use super::directory::{BUCKETS, Directory, Listing};
use crate::config::Algorithm;
use crate::location::Aor;

/// H(A1) for each algorithm, for the logins `user` and `user@domain`. The realm is the domain.
/// An import from another server may bring only some.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Hashes {
    pub md5: Option<[u8; 16]>,
    pub md5_at_domain: Option<[u8; 16]>,
    pub sha256: Option<[u8; 32]>,
    pub sha256_at_domain: Option<[u8; 32]>,
}

impl Hashes {
    pub fn of(user: &str, domain: &str, password: &str) -> Self {
        let plain = format!("{user}:{domain}:{password}");
        let at_domain = format!("{user}@{domain}:{domain}:{password}");
        Self {
            md5: Some(Md5::digest(&plain).into()),
            md5_at_domain: Some(Md5::digest(&at_domain).into()),
            sha256: Some(Sha256::digest(&plain).into()),
            sha256_at_domain: Some(Sha256::digest(&at_domain).into()),
        }
    }

    pub(super) fn get(&self, algorithm: Algorithm, form: Form) -> Option<Hash> {
        match (algorithm, form) {
            (Algorithm::Md5, Form::Plain) => self.md5.map(Hash::Md5),
            (Algorithm::Md5, Form::AtDomain) => self.md5_at_domain.map(Hash::Md5),
            (Algorithm::Sha256, Form::Plain) => self.sha256.map(Hash::Sha256),
            (Algorithm::Sha256, Form::AtDomain) => self.sha256_at_domain.map(Hash::Sha256),
        }
    }
}

impl fmt::Debug for Hashes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Hashes(..)")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subscriber {
    pub hashes: Hashes,
    pub disabled: bool,
    /// Other addresses in the same domain that ring this user, in order.
    pub aliases: Vec<Aor>,
}

/// A [`Subscriber`] as it is kept.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Account {
    pub hashes: Hashes,
    pub disabled: bool,
}

/// The users that a reader has yet to see.
#[derive(Debug, PartialEq, Eq)]
pub enum Changes {
    These(BTreeSet<Aor>),
    /// More than are worth listing: the reader has to look at everyone.
    TooMany,
}

impl Default for Changes {
    fn default() -> Self {
        Self::These(BTreeSet::new())
    }
}

impl Changes {
    pub const MOST: usize = 8192;

    fn add(&mut self, user: &Aor) {
        if let Self::These(users) = self
            && users.insert(user.clone())
            && users.len() > Self::MOST
        {
            *self = Self::TooMany;
        }
    }
}

#[derive(Default)]
struct Realm {
    directory: Directory<Account>,
    enabled: AtomicUsize,
}

/// The store's subscribers, in memory.
#[derive(Default)]
pub struct Subscribers {
    realms: ArcSwap<HashMap<Arc<str>, Arc<Realm>, FixedState>>,
    /// `None` until someone reads the feed. Its lock also keeps writers apart.
    changes: Mutex<Option<Changes>>,
}

impl Subscribers {
    /// Adds or replaces a user.
    pub fn put(&self, user: Aor, subscriber: Subscriber) {
        let Subscriber { hashes, disabled, aliases } = subscriber;
        self.replace(&user, Some(Listing::new(Account { hashes, disabled }, aliases)));
    }

    pub fn remove(&self, user: &Aor) {
        self.replace(user, None);
    }

    pub fn get(&self, user: &Aor) -> Option<Subscriber> {
        self.realms.load().get(user.domain())?.directory.read(user, |listing| {
            let Account { hashes, disabled } = listing.value;
            Subscriber { hashes, disabled, aliases: listing.aliases().to_vec() }
        })
    }

    /// Every user's address, in no order.
    pub fn addresses(&self) -> Vec<Aor> {
        let mut all = Vec::new();
        for realm in self.realms.load_full().values() {
            for bucket in 0..BUCKETS {
                realm.directory.visit(bucket, |user, _| all.push(user.clone()));
            }
        }
        all
    }

    /// The enabled user that `address` names, itself or as an alias.
    pub fn resolve(&self, address: &Aor) -> Option<Aor> {
        let realms = self.realms.load();
        realms.get(address.domain())?.directory.resolve(address, |account| !account.disabled)
    }

    /// How many of a domain's users are enabled.
    pub fn enabled(&self, domain: &str) -> usize {
        self.realms.load().get(domain).map_or(0, |realm| realm.enabled.load(Ordering::Relaxed))
    }

    /// Who was added, changed or removed since the last call. The feed has one reader, and
    /// starts with its first call.
    pub fn take_changes(&self) -> Changes {
        self.changes.lock().replace(Changes::default()).unwrap_or_default()
    }

    /// Shows a user who is enabled.
    pub(super) fn read<T>(
        &self,
        user: &Aor,
        see: impl FnOnce(&Listing<Account>) -> T,
    ) -> Option<T> {
        let see = |listing: &Listing<Account>| (!listing.value.disabled).then(|| see(listing));
        self.realms.load().get(user.domain())?.directory.read(user, see)?
    }

    /// Shows the enabled users of one bucket.
    pub(super) fn visit(
        &self,
        domain: &str,
        bucket: usize,
        mut see: impl FnMut(&Aor, &Listing<Account>),
    ) {
        if let Some(realm) = self.realms.load().get(domain) {
            realm.directory.visit(bucket, |user, listing| {
                if !listing.value.disabled {
                    see(user, listing);
                }
            });
        }
    }

    fn replace(&self, user: &Aor, new: Option<Listing<Account>>) {
        let mut changes = self.changes.lock();
        let realm = self.realm(user.domain());
        if realm.directory.read(user, |old| Some(old) == new.as_ref()).unwrap_or(new.is_none()) {
            return;
        }
        if new.as_ref().is_some_and(|new| !new.value.disabled) {
            realm.enabled.fetch_add(1, Ordering::Relaxed);
        }
        let old = match new {
            Some(new) => realm.directory.put(user, new),
            None => realm.directory.remove(user),
        };
        if old.is_some_and(|old| !old.value.disabled) {
            realm.enabled.fetch_sub(1, Ordering::Relaxed);
        }
        if let Some(changes) = &mut *changes {
            changes.add(user);
        }
    }

    /// Only for the one writer.
    fn realm(&self, domain: &str) -> Arc<Realm> {
        let realms = self.realms.load();
        realms.get(domain).cloned().unwrap_or_else(|| {
            let (realm, mut realms) = (Arc::<Realm>::default(), HashMap::clone(&realms));
            realms.insert(domain.into(), realm.clone());
            self.realms.store(Arc::new(realms));
            realm
        })
    }
}
