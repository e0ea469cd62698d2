//! Challenging and checking with pairs instead of hashes.

use std::ptr;

use super::entry::Pairs;
use super::holdings::Sets;
use super::pool::{Nonce, Use};
use super::set::Set;
use super::terms::{Kind, PoolTerms};
use crate::auth::attempt::{Answer, Attempt, Authority, Check, Offer};
use crate::auth::digest::{Response, hash_length};
use crate::location::{Aor, Binding};
use crate::sip::Name;

impl Sets {
    /// The set to challenge from. An unfinished one serves only the users whom the current one
    /// lacks, because they are new or have changed.
    fn choose(&self, attempt: &Attempt<'_>) -> Option<&Set> {
        let [current, next] = [&self.current, &self.next]
            .map(|set| set.as_deref().filter(|set| attempt.now.unix < set.expires()));
        let knows = |set: &Set| set.owner(attempt.claimed).is_some();
        next.filter(|next| knows(next) && !current.is_some_and(knows)).or(current)
    }

    fn check_open(&self, attempt: &Attempt<'_>, answer: &Answer<'_>, set: &Set) -> Check {
        let words = set.users.read(&answer.login.user, |listing| match listing.value.pairs {
            Pairs::Open(words) => words[answer.login.form as usize],
            _ => None,
        });
        match words {
            Some(None) => Check::NoPair,
            None if !self.chose(attempt, set) => Check::Stale,
            _ => answer.compare(attempt, set.terms.algorithm, words.flatten(), Response::resume),
        }
    }

    fn chose(&self, attempt: &Attempt<'_>, set: &Set) -> bool {
        self.choose(attempt).is_some_and(|chosen| ptr::eq(chosen, set))
    }
}

impl Authority for Sets {
    fn offer(&self, attempt: &Attempt<'_>) -> Option<Offer<'_>> {
        let set = self.choose(attempt)?;
        let algorithm = set.terms.algorithm;
        match &set.terms.kind {
            Kind::Open { prefix } => Some(Offer::Prefix(algorithm, prefix.as_bytes())),
            Kind::Complete(_) if !attempt.is_register() => Some(Offer::Prefix(algorithm, b"")),
            Kind::Complete(_) => {
                let source = attempt.source.remote.ip();
                let nonce = match set.owner(attempt.claimed) {
                    Some(user) => set.users.read(&user, |listing| {
                        listing.value.pool()?.offer(source, attempt.now.unix)
                    })??,
                    // As steady as the nonce of a user who exists and has not been here.
                    None => {
                        let seed =
                            [&set.terms.id.0.to_le_bytes(), attempt.claimed.as_str().as_bytes()];
                        Nonce::derive(self.decoy.as_ref()?, &seed.concat())
                    }
                };
                Some(Offer::Whole(algorithm, nonce))
            }
        }
    }

    fn check(&self, attempt: &Attempt<'_>, answer: &Answer<'_>) -> Check {
        let nonce = Nonce::parse(answer.prefix).filter(|_| attempt.is_register());
        let check = |set: &Set| match (&set.terms.kind, nonce) {
            (Kind::Open { prefix }, _) if prefix.as_bytes() == answer.prefix => {
                self.check_open(attempt, answer, set)
            }
            (Kind::Complete(terms), Some(nonce)) => match set.owner(attempt.claimed) {
                Some(user) => set.check_complete(attempt, answer, terms, (&user, nonce)),
                None if self.chose(attempt, set) => set.check_unknown(answer, terms),
                None => Check::Stale,
            },
            (Kind::Complete(_), None)
                if answer.prefix.is_empty()
                    && !attempt.is_register()
                    && self.chose(attempt, set) =>
            {
                set.check_flow(attempt, answer)
            }
            _ => Check::Stale,
        };
        let mut checks =
            self.all().filter(|set| attempt.now.unix < set.expires()).map(|set| check(set));
        checks.find(|&check| check != Check::Stale).unwrap_or(Check::Stale)
    }

    /// Expired pairs still say who the users are.
    fn resolve(&self, address: &Aor) -> Option<Aor> {
        self.next.iter().chain(&self.current).find_map(|set| set.owner(address))
    }
}

impl Set {
    fn owner(&self, address: &Aor) -> Option<Aor> {
        self.users.resolve(address, |_| true)
    }

    fn check_complete(
        &self,
        attempt: &Attempt<'_>,
        answer: &Answer<'_>,
        terms: &PoolTerms,
        (user, nonce): (&Aor, Nonce),
    ) -> Check {
        let (now, source) = (attempt.now.unix, attempt.source.remote.ip());
        let check = self.edit_pool(user, |pool| {
            let pair =
                pool.0.iter_mut().find(|pair| pair.nonce == nonce && pair.serves(source, now))?;
            let Some(sent) = answer.response(self.terms.algorithm) else {
                return Some(Check::OtherAlgorithm);
            };
            let mut responses = pair.responses[answer.login.form as usize]
                .chunks(hash_length(self.terms.algorithm));
            let Some(expected) = terms.spelling(answer).and_then(|at| responses.nth(at)) else {
                return Some(Check::NoPair);
            };
            if !(sent.equals(expected) & (answer.login.user == *user)) {
                return Some(Check::Wrong);
            }
            pair.used.get_or_insert(Use { source, until: now + terms.lifetime });
            Some(Check::RightForPair)
        });
        check.flatten().unwrap_or(Check::Stale)
    }

    /// What [`Set::check_complete`] says to a wrong password.
    fn check_unknown(&self, answer: &Answer<'_>, terms: &PoolTerms) -> Check {
        match (answer.response(self.terms.algorithm), terms.spelling(answer)) {
            (None, _) => Check::OtherAlgorithm,
            (_, None) => Check::NoPair,
            _ => Check::Wrong,
        }
    }

    /// No complete pair fits a request other than REGISTER. The ticket has shown that its source
    /// is real, so it is admitted if the user is registered from there. Behind a proxy, many
    /// users have the same source, and it shows nothing.
    fn check_flow(&self, attempt: &Attempt<'_>, answer: &Answer<'_>) -> Check {
        let user = &answer.login.user;
        let own =
            |binding: &Binding| attempt.shares_socket(binding) && binding.details().path.is_empty();
        let admitted = attempt.request.list(Name::Via).nth(1).is_none()
            && self.holds(user)
            && attempt.location.lookup(user, attempt.now.unix).iter().any(own);
        if admitted { Check::Right } else { Check::NoPair }
    }
}

impl PoolTerms {
    fn spelling(&self, answer: &Answer<'_>) -> Option<usize> {
        self.uris.iter().position(|uri| *uri.as_bytes() == *answer.credentials.uri)
    }
}
