//! Challenges a request or checks its answer (RFC 3261 section 22), at a primary or a backup.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use smallvec::SmallVec;

use super::Subscribers;
use super::attempt::{Answer, Attempt, Authority, Check, Offer};
use super::bans::{Ban, Banned, Bans, whole_seconds};
use super::credentials::Credentials;
use super::digest::algorithm_name;
use super::pairs::{Holdings, Mint, Nonce};
use super::replay::Replays;
use super::ticket::{Scope, Serial, TICKET_LENGTH, Tickets};
use crate::config::{Domain, Settings};
use crate::journal::Journal;
use crate::location::{Aor, Location};
use crate::metrics::Registry;
use crate::net::Flow;
use crate::secret::{Secret, stable_hash};
use crate::sip::{Message, Name, Reply};
use crate::time::Now;

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With `commit_first`, the journal must be stored before the request succeeds.
    Accepted { user: Aor, commit_first: bool },
    /// To be sent without state.
    Refused(Reply),
}

enum Refusal {
    /// There was no answer, or none that could be tried.
    Unanswered,
    Stale,
    Replayed,
    Wrong,
    NotOwner,
    Banned(Banned),
    Malformed(&'static str),
    NoPair,
}

/// The values of the label `result`, in the order of [`Refusal::label`].
const REFUSALS: [&str; 8] =
    ["challenged", "stale", "replayed", "wrong", "not_owner", "banned", "malformed", "no_pair"];

impl Refusal {
    fn label(&self) -> usize {
        match self {
            Self::Unanswered => 0,
            Self::Stale => 1,
            Self::Replayed => 2,
            Self::Wrong => 3,
            Self::NotOwner => 4,
            Self::Banned(_) => 5,
            Self::Malformed(_) => 6,
            Self::NoPair => 7,
        }
    }
}

/// Shared by all workers.
pub struct Authenticator {
    subscribers: Arc<Subscribers>,
    location: Arc<Location>,
    holdings: Holdings,
    mint: Mint,
    tickets: Tickets,
    replays: Replays,
    bans: Bans,
    accepted: IntCounter,
    refused: [IntCounter; REFUSALS.len()],
}

impl Authenticator {
    /// `secret` lasts across restarts, and `boot` is fresh at each start.
    pub fn new(
        secret: &Secret,
        boot: &Secret,
        subscribers: Arc<Subscribers>,
        location: Arc<Location>,
        journal: Arc<Journal>,
        registry: &Registry,
    ) -> Self {
        let results =
            registry.counters("tandem_auth_total", "Requests to authenticate.", &["result"]);
        Self {
            holdings: Holdings::new(secret, journal),
            mint: Mint::new(secret, boot, subscribers.clone()),
            subscribers,
            location,
            tickets: Tickets::new(boot),
            replays: Replays::new(),
            bans: Bans::new(registry),
            accepted: results.with_label_values(&["accepted"]),
            refused: REFUSALS.map(|result| results.with_label_values(&[result])),
        }
    }

    /// `claimed` is the To of a REGISTER or the From of anything else. The login must be that
    /// user, or own it as an alias.
    pub fn authenticate(
        &self,
        now: Now,
        settings: &Settings,
        domain: &Domain,
        claimed: &Aor,
        request: &Message,
        source: &Flow,
    ) -> Outcome {
        let location = &self.location;
        let attempt = Attempt { now, settings, domain, claimed, request, source, location };
        if domain.is_primary(settings.node.name) {
            return self.decide(&attempt, &*self.subscribers);
        }
        self.holdings.with(&domain.name, |sets| self.decide(&attempt, sets))
    }

    /// The enabled user that `address` names, itself or as an alias.
    pub fn resolve(&self, address: &Aor) -> Option<Aor> {
        self.holdings.with(address.domain(), |sets| match sets.is_backup() {
            true => sets.resolve(address),
            false => self.subscribers.resolve(address),
        })
    }

    /// Ends bans and deletes used pairs. Call it ten times a second.
    pub fn sweep(&self, now: Now) {
        self.bans.sweep(now.instant);
        self.holdings.sweep(now.unix);
    }

    pub fn bans(&self, now: Now) -> Vec<Ban> {
        self.bans.list(now.instant)
    }

    /// Lifts every ban at `source`, and says whether there was one.
    pub fn unban(&self, source: IpAddr) -> bool {
        self.bans.lift(source.to_canonical())
    }

    /// The pairs that this node holds as a backup.
    pub fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    /// Makes the pairs that this node hands out as a primary.
    pub fn mint(&self) -> &Mint {
        &self.mint
    }

    fn decide(&self, attempt: &Attempt<'_>, authority: &impl Authority) -> Outcome {
        match self.verify(attempt, authority) {
            Ok((user, check)) => {
                self.accepted.inc();
                Outcome::Accepted { user, commit_first: check == Check::RightForPair }
            }
            Err(refusal) => Outcome::Refused(self.refuse(attempt, authority, refusal)),
        }
    }

    fn verify(
        &self,
        attempt: &Attempt<'_>,
        authority: &impl Authority,
    ) -> Result<(Aor, Check), Refusal> {
        let (credentials, serial) = self.find_answer(attempt)?;
        let count = credentials.validate().map_err(Refusal::Malformed)?;
        let login = credentials.login(&attempt.domain.name, attempt.claimed);
        let (now, guard) = (attempt.now.instant, &attempt.settings.guard);
        let source = attempt.source.remote.ip();
        let guarded = !guard.exempt.contains(source);
        let standing = || attempt.standing(&login.user);
        if guarded && let Some(banned) = self.bans.check(now, source, &login.user, standing) {
            return Err(Refusal::Banned(banned));
        }
        let answer =
            Answer { credentials: &credentials, login: &login, prefix: split(&credentials).0 };
        let check = authority.check(attempt, &answer);
        match check {
            Check::Right if !self.replays.admit(serial, count) => return Err(Refusal::Replayed),
            Check::Right | Check::RightForPair => {}
            Check::Wrong => {
                if guarded {
                    let response = stable_hash(&[&credentials.response]);
                    self.bans.fail(now, guard, source, (&login.user, standing()), response);
                }
                return Err(Refusal::Wrong);
            }
            Check::OtherAlgorithm => return Err(Refusal::Unanswered),
            Check::Stale => return Err(Refusal::Stale),
            Check::NoPair => return Err(Refusal::NoPair),
        }
        let owns = login.user == *attempt.claimed
            || authority.resolve(attempt.claimed).is_some_and(|owner| owner == login.user);
        owns.then_some((login.user, check)).ok_or(Refusal::NotOwner)
    }

    /// Some phones keep their old credentials beside the new. Only the newest are tried, so that
    /// a request is one guess.
    ///
    /// An answer to a nonce that is old or not ours is called stale without being checked, though
    /// RFC 7616 section 3.3 would check it. A backup cannot; a phone that is not told "stale"
    /// gives up; and checking would tell right from wrong to a source that no ban can reach.
    fn find_answer<'a>(&self, attempt: &Attempt<'a>) -> Result<(Credentials<'a>, Serial), Refusal> {
        let name =
            if attempt.is_register() { Name::Authorization } else { Name::ProxyAuthorization };
        let lifetime = Duration::from_secs(attempt.settings.auth.nonce_lifetime.into());
        let mut best = Err(Refusal::Unanswered);
        for value in attempt.request.all(name) {
            let Some(credentials) = Credentials::parse(value, &attempt.domain.name) else {
                continue;
            };
            let credentials = credentials.map_err(Refusal::Malformed)?;
            let (prefix, ticket) = split(&credentials);
            let serial =
                self.tickets.check(attempt.now.instant, lifetime, scope(attempt, prefix), ticket);
            match (serial, &best) {
                (Some(serial), Ok((_, newest))) if serial < *newest => {}
                (Some(serial), _) => best = Ok((credentials, serial)),
                (None, Err(_)) if !credentials.nonce.is_empty() => best = Err(Refusal::Stale),
                (None, _) => {}
            }
        }
        best
    }

    fn refuse(&self, attempt: &Attempt<'_>, authority: &impl Authority, refusal: Refusal) -> Reply {
        let retry = |reply: Reply, seconds: u64| {
            reply.with("Retry-After", itoa::Buffer::new().format(seconds))
        };
        let reply = match refusal {
            Refusal::Unanswered | Refusal::Wrong | Refusal::Stale | Refusal::Replayed => {
                let Some(offer) = authority.offer(attempt) else {
                    return self.refuse(attempt, authority, Refusal::NoPair);
                };
                self.challenge(
                    attempt,
                    &offer,
                    matches!(refusal, Refusal::Stale | Refusal::Replayed),
                )
            }
            Refusal::NotOwner => Reply::because(403, "Login Does Not Own This Address"),
            Refusal::Banned(Banned::Login(left)) => {
                retry(Reply::because(403, "Too Many Wrong Passwords"), whole_seconds(left))
            }
            // This may be an innocent neighbour, and a 403 would make it give up for good.
            Refusal::Banned(Banned::Source(left)) => {
                retry(Reply::because(503, "Too Many Failed Logins"), whole_seconds(left))
            }
            Refusal::Malformed(reason) => Reply::because(400, reason),
            // Spread, so that the phones that were turned away do not all return together.
            Refusal::NoPair => retry(
                Reply::because(503, "Backup Cannot Authenticate"),
                15 + attempt.claimed.stable_hash() % 30,
            ),
        };
        self.refused[refusal.label()].inc();
        reply
    }

    fn challenge(&self, attempt: &Attempt<'_>, offer: &Offer<'_>, stale: bool) -> Reply {
        let (algorithm, prefix, between, qop): (_, &[u8], &[u8], &[u8]) = match offer {
            Offer::Prefix(algorithm, prefix) => (algorithm, prefix, b"", b", qop=\"auth\""),
            Offer::Whole(algorithm, nonce) => (algorithm, nonce.text(), b"\", opaque=\"", b""),
        };
        let mut value = SmallVec::<[u8; 256]>::new();
        for part in [
            b"Digest realm=\"".as_slice(),
            attempt.domain.name.as_bytes(),
            b"\", nonce=\"",
            prefix,
            between,
            &self.tickets.issue(attempt.now.instant, scope(attempt, prefix)),
            b"\", algorithm=",
            algorithm_name(*algorithm).as_bytes(),
            qop,
            if stale { b", stale=true" } else { b"" },
        ] {
            value.extend_from_slice(part);
        }
        match attempt.is_register() {
            true => Reply::new(401).with(Name::WwwAuthenticate.as_str(), value),
            false => Reply::new(407).with(Name::ProxyAuthenticate.as_str(), value),
        }
    }
}

fn scope<'a>(attempt: &Attempt<'a>, prefix: &'a [u8]) -> Scope<'a> {
    Scope { realm: &attempt.domain.name, source: attempt.source.remote.ip(), prefix }
}

/// The nonce without its ticket, and the ticket.
fn split<'a>(credentials: &'a Credentials<'_>) -> (&'a [u8], &'a [u8]) {
    match Nonce::parse(&credentials.nonce) {
        Some(_) => (&credentials.nonce, &credentials.opaque),
        None => credentials.nonce.split_at(credentials.nonce.len().saturating_sub(TICKET_LENGTH)),
    }
}
