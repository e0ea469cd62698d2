//! One domain's users and their aliases, in buckets that are the same on every node.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use foldhash::fast::FixedState;
use parking_lot::RwLock;

use crate::location::Aor;

/// Enough that rehashing or visiting one, with a million users, takes well under a millisecond.
pub const BUCKETS: usize = 1024;

const SHIFT: u32 = u64::BITS - BUCKETS.ilog2();

/// The users whose [`Aor::stable_hash`] lies between two values, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub fn bucket_of(hash: u64) -> usize {
        (hash >> SHIFT) as usize
    }

    /// From `first` to the end of its bucket.
    pub fn rest_of_bucket(first: u64) -> Self {
        Self { first, last: first | ((1 << SHIFT) - 1) }
    }

    pub fn bucket(index: usize) -> Self {
        Self::rest_of_bucket((index as u64) << SHIFT)
    }

    pub fn buckets(self) -> RangeInclusive<usize> {
        Self::bucket_of(self.first)..=Self::bucket_of(self.last)
    }

    pub fn contains(self, hash: u64) -> bool {
        (self.first..=self.last).contains(&hash)
    }
}

type Map<V> = HashMap<Aor, V, FixedState>;

/// An empty bucket takes two words, since a server may have thousands of small domains.
struct Buckets<V>(Box<[Bucket<V>]>);

type Bucket<V> = RwLock<Option<Box<Map<V>>>>;

impl<V> Buckets<V> {
    fn new() -> Self {
        Self((0..BUCKETS).map(|_| RwLock::new(None)).collect())
    }

    fn of(&self, key: &Aor) -> &Bucket<V> {
        &self.0[Span::bucket_of(key.stable_hash())]
    }

    fn insert(&self, key: Aor, value: V) -> Option<V> {
        self.of(&key).write().get_or_insert_default().insert(key, value)
    }

    fn remove_if(&self, key: &Aor, unwanted: impl FnOnce(&V) -> bool) -> Option<V> {
        let mut bucket = self.of(key).write();
        let map = bucket.as_mut()?;
        let old = unwanted(map.get(key)?).then(|| map.remove(key))?;
        bucket.take_if(|map| map.is_empty());
        old
    }
}

/// What is known of one user.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Listing<V> {
    pub value: V,
    /// Few users have any, so they cost the others one word.
    aliases: Option<Box<Aliases>>,
}

#[derive(Clone, PartialEq, Eq)]
struct Aliases(Box<[Aor]>);

impl<V> Listing<V> {
    pub fn new(value: V, aliases: Vec<Aor>) -> Self {
        Self { value, aliases: (!aliases.is_empty()).then(|| Box::new(Aliases(aliases.into()))) }
    }

    pub fn aliases(&self) -> &[Aor] {
        self.aliases.as_ref().map_or(&[], |aliases| &aliases.0)
    }
}

pub(super) struct Directory<V> {
    users: Buckets<Box<Listing<V>>>,
    owners: Buckets<Aor>,
}

impl<V> Default for Directory<V> {
    fn default() -> Self {
        Self { users: Buckets::new(), owners: Buckets::new() }
    }
}

impl<V> Directory<V> {
    /// Returns what it replaced. An alias that stays is never missing meanwhile.
    pub fn put(&self, user: &Aor, listing: Listing<V>) -> Option<Box<Listing<V>>> {
        let mut kept = listing.aliases().to_vec();
        kept.iter().for_each(|alias| _ = self.owners.insert(alias.clone(), user.clone()));
        let old = self.users.insert(user.clone(), Box::new(listing))?;
        kept.sort_unstable();
        self.release(user, old.aliases().iter().filter(|alias| kept.binary_search(alias).is_err()));
        Some(old)
    }

    pub fn remove(&self, user: &Aor) -> Option<Box<Listing<V>>> {
        let old = self.users.remove_if(user, |_| true)?;
        self.release(user, old.aliases().iter());
        Some(old)
    }

    /// An alias that has moved on to another user stays theirs.
    fn release<'a>(&self, user: &Aor, aliases: impl Iterator<Item = &'a Aor>) {
        aliases.for_each(|alias| _ = self.owners.remove_if(alias, |owner| owner == user));
    }

    pub fn read<T>(&self, user: &Aor, see: impl FnOnce(&Listing<V>) -> T) -> Option<T> {
        Some(see(self.users.of(user).read().as_ref()?.get(user)?))
    }

    pub fn write<T>(&self, user: &Aor, edit: impl FnOnce(&mut Listing<V>) -> T) -> Option<T> {
        Some(edit(self.users.of(user).write().as_mut()?.get_mut(user)?))
    }

    /// The user that `address` names, itself or as an alias, if that user is `wanted`.
    pub fn resolve(&self, address: &Aor, wanted: impl Fn(&V) -> bool) -> Option<Aor> {
        let is_wanted = |user| self.read(user, |listing| wanted(&listing.value));
        if is_wanted(address) == Some(true) {
            return Some(address.clone());
        }
        let owner = self.owners.of(address).read().as_ref()?.get(address)?.clone();
        is_wanted(&owner)?.then(|| owner.clone())
    }

    /// Shows each user of one bucket, which stays locked against writers meanwhile.
    pub fn visit(&self, bucket: usize, mut see: impl FnMut(&Aor, &Listing<V>)) {
        for (user, listing) in self.users.0[bucket].read().iter().flat_map(|map| map.iter()) {
            see(user, listing);
        }
    }
}
