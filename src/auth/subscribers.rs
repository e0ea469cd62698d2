//! The users that this node holds hashes for, and their aliases.

use std::fmt;

use dashmap::DashMap;
use md5::{Digest, Md5};
use sha2::Sha256;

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

/// The store's subscribers, in memory.
#[derive(Default)]
pub struct Subscribers {
    users: DashMap<Aor, Box<Subscriber>>,
    aliases: DashMap<Aor, Aor>,
}

impl Subscribers {
    /// Adds or replaces a user.
    pub fn put(&self, user: Aor, subscriber: Subscriber) {
        let aliases = subscriber.aliases.clone();
        aliases.iter().for_each(|alias| _ = self.aliases.insert(alias.clone(), user.clone()));
        let old = self.users.insert(user.clone(), Box::new(subscriber));
        for alias in
            old.iter().flat_map(|old| &old.aliases).filter(|alias| !aliases.contains(alias))
        {
            self.aliases.remove_if(alias, |_, owner| *owner == user);
        }
    }

    pub fn remove(&self, user: &Aor) {
        for alias in self.users.remove(user).iter().flat_map(|(_, old)| &old.aliases) {
            self.aliases.remove_if(alias, |_, owner| owner == user);
        }
    }

    pub fn get(&self, user: &Aor) -> Option<Subscriber> {
        self.users.get(user).map(|found| (**found).clone())
    }

    /// Every user's address, in no order.
    pub fn addresses(&self) -> Vec<Aor> {
        self.users.iter().map(|user| user.key().clone()).collect()
    }

    /// The enabled user that `address` names, itself or as an alias.
    pub fn resolve(&self, address: &Aor) -> Option<Aor> {
        if let Some(user) = self.users.get(address) {
            return (!user.disabled).then(|| user.key().clone());
        }
        let owner = self.aliases.get(address)?.clone();
        self.users.get(&owner).is_some_and(|user| !user.disabled).then_some(owner)
    }
}
