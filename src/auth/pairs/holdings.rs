//! The sets that this node holds for the domains that it backs up, and their coming and going.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::fast::FixedState;
use parking_lot::Mutex;

use super::entry::Entry;
use super::set::{ENTRY, Set};
use super::terms::{SetId, Terms};
use crate::auth::Authenticator;
use crate::auth::directory::{BUCKETS, Span};
use crate::auth::fields::Fields;
use crate::config::Settings;
use crate::journal::{Journal, Record};
use crate::location::Aor;
use crate::node::NodeName;
use crate::secret::Secret;
use crate::time::UnixTime;

/// The journal's kind for a domain's list of sets, one to a line. It sorts after [`ENTRY`], so
/// the store has all of a set before it learns that the set is whole.
const SETS: &str = "pairs-sets";

/// How long answers to the last set's challenges are still checked.
const GRACE: Duration = Duration::from_secs(64);
const MOST_DRIFT_MS: u64 = 60_000;
const SWEPT_AT_ONCE: usize = 1024;
/// With so many of a domain's sets yet to be deleted, no other is begun.
const MOST_RETIRED: usize = 4;

/// One domain's sets.
#[derive(Clone, Default)]
pub struct Sets {
    /// The last that became whole.
    pub current: Option<Arc<Set>>,
    /// Still being filled.
    pub next: Option<Arc<Set>>,
    /// What `current` replaced, and until when it is honoured.
    pub(super) previous: Option<(Arc<Set>, UnixTime)>,
    /// Makes up nonces for users who do not exist. Only a domain that is backed up has it.
    pub(super) decoy: Option<Secret>,
}

pub struct Holdings {
    domains: ArcSwap<HashMap<String, Sets, FixedState>>,
    /// Also keeps the writers of `domains` apart.
    upkeep: Mutex<Upkeep>,
    decoy: Secret,
    journal: Arc<Journal>,
}

#[derive(Default)]
struct Upkeep {
    last_number: u64,
    retired: Vec<Retired>,
}

/// A set that is being deleted, some buckets at a time.
struct Retired {
    set: Arc<Set>,
    bucket: usize,
}

impl Sets {
    pub(in crate::auth) fn is_backup(&self) -> bool {
        self.decoy.is_some()
    }

    /// The one that the primary is keeping up to date.
    pub fn newest(&self) -> Option<&Arc<Set>> {
        self.next.as_ref().or(self.current.as_ref())
    }

    pub fn get(&self, primary: NodeName, id: SetId) -> Option<&Arc<Set>> {
        self.newest().filter(|set| set.primary == primary && set.terms.id == id)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Set>> {
        let previous = self.previous.as_ref().map(|(set, _)| set);
        self.current.iter().chain(&self.next).chain(previous)
    }

    /// Takes a user into the newest set. The older ones forget a user who has changed, so that
    /// an old password ends at once even in the middle of a renewal.
    pub fn apply(&self, entry: Entry, is_change: bool) {
        let (Some(newest), user) = (self.newest(), entry.user.clone()) else {
            return;
        };
        let mended = newest.apply(entry) && self.next.is_none();
        if is_change || mended {
            self.all()
                .filter(|set| !Arc::ptr_eq(set, newest))
                .for_each(|set| _ = set.remove(&user));
        }
    }

    /// Makes `entries` the only users in `span`.
    pub fn replace(&self, span: Span, entries: Vec<Entry>) {
        let mut gone = self.newest().map(|set| set.users_in(span)).unwrap_or_default();
        if !gone.is_empty() {
            let mut listed: Vec<&Aor> = entries.iter().map(|entry| &entry.user).collect();
            listed.sort_unstable();
            gone.retain(|user| listed.binary_search(&user).is_err());
        }
        entries.into_iter().for_each(|entry| self.apply(entry, false));
        gone.into_iter().for_each(|user| self.apply(Entry { user, listing: None }, true));
    }

    fn record(&self) -> Vec<u8> {
        let line = |(role, set): (&str, &Option<Arc<Set>>)| {
            let set = set.as_ref()?;
            let (number, primary, until) = (set.number, set.primary, set.expires().0);
            Some(format!(
                "role={role}, number={number}, primary={primary}, until={until}, {}\n",
                set.terms
            ))
        };
        let sets = [("current", &self.current), ("next", &self.next)];
        sets.into_iter().filter_map(line).collect::<String>().into()
    }
}

impl Holdings {
    pub(in crate::auth) fn new(secret: &Secret, journal: Arc<Journal>) -> Self {
        let decoy = secret.derive(&["decoy nonce"]);
        Self { domains: ArcSwap::default(), upkeep: Mutex::default(), decoy, journal }
    }

    pub fn with<T>(&self, domain: &str, see: impl FnOnce(&Sets) -> T) -> T {
        see(self.domains.load().get(domain).unwrap_or(&Sets::default()))
    }

    /// Reads what was stored. [`Holdings::configure`] must follow.
    pub fn restore(&self, records: &[Record]) {
        let mut upkeep = self.upkeep.lock();
        let of_kind = |kind| {
            let records = records.iter().filter(move |record| record.kind == kind);
            records.filter_map(|record| Some((&record.key, record.value.as_deref()?)))
        };
        let mut domains = HashMap::<String, Sets, FixedState>::default();
        for (domain, value) in of_kind(SETS) {
            let sets = domains.entry(domain.clone()).or_default();
            for (is_current, set) in
                value.split(|&byte| byte == b'\n').filter_map(|line| self.read_set(domain, line))
            {
                upkeep.last_number = upkeep.last_number.max(set.number);
                *if is_current { &mut sets.current } else { &mut sets.next } = Some(Arc::new(set));
            }
        }
        for (key, value) in of_kind(ENTRY) {
            let mut restore = || {
                let (number, user) = key.split_once(' ')?;
                let (number, domain) = (number.parse().ok()?, user.rsplit_once('@')?.1);
                upkeep.last_number = upkeep.last_number.max(number);
                let set = domains.get(domain)?.all().find(|set| set.number == number)?;
                Entry::parse(value, domain, &set.terms).map(|entry| set.restore(entry))
            };
            // The rest of a set that was being deleted, or one that was never listed.
            if restore().is_none() {
                self.journal.delete(ENTRY, key);
            }
        }
        self.domains.store(Arc::new(domains));
    }

    /// Has the journal turn to `auth`'s holdings when the store has lost commits.
    pub fn enrol(auth: &Arc<Authenticator>) {
        auth.holdings().journal.enrol(&[ENTRY, SETS], auth, |auth, _| auth.holdings().store_all());
    }

    fn store_all(&self) {
        let upkeep = self.upkeep.lock();
        let domains = self.domains.load_full();
        for (domain, sets) in domains.iter().filter(|(_, sets)| sets.newest().is_some()) {
            self.journal.put(SETS, domain, sets.record());
        }
        // The users take long, and a worker needs this lock for its sweep.
        drop(upkeep);
        let listed = domains.values().flat_map(|sets| sets.current.iter().chain(&sets.next));
        listed.for_each(|set| set.store_all());
    }

    fn read_set(&self, domain: &str, line: &[u8]) -> Option<(bool, Set)> {
        let fields = Fields::parse(line)?;
        let (number, primary) = (fields.number("number")?, fields.text("primary")?.parse().ok()?);
        let set = Set::new(number, domain, primary, Terms::parse(&fields)?, self.journal.clone());
        set.set_expires(UnixTime(fields.number("until")?));
        Some((fields.text("role")? == "current", set))
    }

    /// Keeps only the sets of the domains that this node backs up, from their present primaries.
    pub fn configure(&self, settings: &Settings) {
        let mut upkeep = self.upkeep.lock();
        let (node, old) = (settings.node.name, self.domains.load_full());
        let mut domains = HashMap::default();
        for domain in settings.domains.iter().filter(|domain| !domain.is_primary(node)) {
            let mut sets = old.get(&domain.name).cloned().unwrap_or_default();
            let foreign = |set: &mut Arc<Set>| !domain.primary.contains(&set.primary);
            sets.current.take_if(foreign);
            sets.next.take_if(foreign);
            sets.previous.take_if(|(set, _)| foreign(set));
            sets.decoy = Some(self.decoy.clone());
            domains.insert(domain.name.clone(), sets);
        }
        for (name, sets) in old.iter() {
            self.note(&mut upkeep, name, sets, domains.get(name).unwrap_or(&Sets::default()));
        }
        self.domains.store(Arc::new(domains));
    }

    /// Makes the set with these terms the newest, and begins it if need be. `None` if it is too
    /// soon for another set.
    pub fn open(
        &self,
        domain: &str,
        primary: NodeName,
        terms: Terms,
        expires: UnixTime,
    ) -> Option<Arc<Set>> {
        self.edit(domain, |upkeep, sets| {
            let same = |set: &Arc<Set>| set.primary == primary && set.terms == terms;
            if sets.current.as_ref().is_some_and(same) {
                sets.next = None;
            } else if !sets.next.as_ref().is_some_and(same) {
                let waiting = upkeep.retired.iter().filter(|old| old.set.domain == domain);
                (waiting.count() < MOST_RETIRED).then_some(())?;
                upkeep.last_number += 1;
                let set =
                    Set::new(upkeep.last_number, domain, primary, terms, self.journal.clone());
                set.set_expires(expires);
                sets.next = Some(Arc::new(set));
            }
            // This node's clock has been set since the set was begun.
            let set = sets.newest()?;
            if set.expires().0.abs_diff(expires.0) > MOST_DRIFT_MS {
                set.set_expires(expires);
                self.journal.put(SETS, domain, sets.record());
            }
            Some(set.clone())
        })?
    }

    /// Moves to the set that was being filled.
    pub fn finish(&self, now: UnixTime, domain: &str) {
        self.edit(domain, |_, sets| {
            if let Some(whole) = sets.next.take() {
                sets.previous = sets.current.replace(whole).map(|old| (old, now + GRACE));
            }
        });
    }

    pub(in crate::auth) fn sweep(&self, now: UnixTime) {
        let mut budget = SWEPT_AT_ONCE;
        for (domain, sets) in self.domains.load_full().iter() {
            if sets.previous.as_ref().is_some_and(|(_, until)| *until <= now) {
                self.edit(domain, |_, sets| sets.previous.take_if(|(_, until)| *until <= now));
            }
            for set in sets.all().filter(|set| set.terms.pool().is_some()) {
                budget -= set.sweep(now, budget);
            }
        }
        let mut upkeep = self.upkeep.lock();
        // Deleting waits for the store, which might not have the set's successor yet. It does
        // not wait for ever, or a dead store would keep new sets out.
        if self.journal.backlog() > 0 && upkeep.retired.len() < MOST_RETIRED {
            return;
        }
        while budget > 0
            && let Some(old) = upkeep.retired.first_mut()
        {
            let users = old.set.users_in(Span::bucket(old.bucket));
            users.iter().for_each(|user| _ = old.set.remove(user));
            budget = budget.saturating_sub(users.len());
            old.bucket += 1;
            if old.bucket == BUCKETS {
                upkeep.retired.remove(0);
            }
        }
    }

    fn edit<T>(&self, domain: &str, change: impl FnOnce(&mut Upkeep, &mut Sets) -> T) -> Option<T> {
        let mut upkeep = self.upkeep.lock();
        let domains = self.domains.load_full();
        let old = domains.get(domain)?;
        let mut new = old.clone();
        let result = change(&mut upkeep, &mut new);
        if self.note(&mut upkeep, domain, old, &new) {
            let mut domains = HashMap::clone(&domains);
            domains.insert(domain.to_owned(), new);
            self.domains.store(Arc::new(domains));
        }
        Some(result)
    }

    /// Retires the sets that a change dropped and stores the new list. Says whether it differs.
    fn note(&self, upkeep: &mut Upkeep, domain: &str, old: &Sets, new: &Sets) -> bool {
        let dropped = old.all().filter(|set| new.all().all(|kept| !Arc::ptr_eq(kept, set)));
        upkeep.retired.extend(dropped.map(|set| Retired { set: set.clone(), bucket: 0 }));
        let record = new.record();
        if record == old.record() {
            return old.previous.is_some() != new.previous.is_some();
        }
        match record.is_empty() {
            true => self.journal.delete(SETS, domain),
            false => self.journal.put(SETS, domain, record),
        }
        true
    }
}
