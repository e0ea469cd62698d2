//! One request that is to be authenticated, and the authorities that can check its answer.

use super::Subscribers;
use super::bans::{Standing, network};
use super::credentials::{Credentials, Login};
use super::digest::{Hash, Response};
use super::pairs::Nonce;
use crate::config::{Algorithm, Domain, Settings};
use crate::location::{Aor, Binding, Location};
use crate::net::Flow;
use crate::sip::{Message, Method};
use crate::time::Now;

pub(super) struct Attempt<'a> {
    pub now: Now,
    pub settings: &'a Settings,
    pub domain: &'a Domain,
    pub claimed: &'a Aor,
    pub request: &'a Message,
    pub source: &'a Flow,
    pub location: &'a Location,
}

/// Credentials whose nonce this node issued to this source, and not long ago.
pub(super) struct Answer<'a> {
    pub credentials: &'a Credentials<'a>,
    pub login: &'a Login,
    /// The nonce without its ticket.
    pub prefix: &'a [u8],
}

/// What goes into a challenge besides its ticket.
pub(super) enum Offer<'a> {
    /// The nonce is this prefix and the ticket.
    Prefix(Algorithm, &'a [u8]),
    /// A complete pair's nonce.
    Whole(Algorithm, Nonce),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Check {
    Right,
    /// Right for a complete pair, which has no nonce count and whose use must be stored.
    RightForPair,
    Wrong,
    /// Made with an algorithm that was not offered, so no guess was tried.
    OtherAlgorithm,
    /// The nonce is no longer one that can be checked.
    Stale,
    NoPair,
}

/// A domain's users, as a primary or a backup knows them.
pub(super) trait Authority {
    /// `None` if no answer could be checked.
    fn offer(&self, attempt: &Attempt<'_>) -> Option<Offer<'_>>;

    fn check(&self, attempt: &Attempt<'_>, answer: &Answer<'_>) -> Check;

    fn resolve(&self, address: &Aor) -> Option<Aor>;
}

impl Attempt<'_> {
    pub fn is_register(&self) -> bool {
        self.request.method() == Some(Method::Register)
    }

    /// Whether `binding` was made from the socket that this request came from.
    pub fn shares_socket(&self, binding: &Binding) -> bool {
        let same = |flow: Flow| {
            flow.remote == self.source.remote && flow.transport == self.source.transport
        };
        binding.details().flow().is_some_and(same)
    }

    pub fn standing(&self, user: &Aor) -> Standing {
        let here = network(self.source.remote.ip());
        let standing = |binding: &Binding| match binding.details().flow() {
            _ if self.shares_socket(binding) => {
                Standing::SameSocket { port: self.source.remote.port() }
            }
            Some(flow) if network(flow.remote.ip()) == here => Standing::SameAddress,
            _ => Standing::Stranger,
        };
        let bindings = self.location.lookup(user, self.now.unix);
        bindings.iter().map(standing).max().unwrap_or(Standing::Stranger)
    }
}

impl Answer<'_> {
    /// The response that was sent, if it is one of `algorithm`.
    pub fn response(&self, algorithm: Algorithm) -> Option<Hash> {
        let sent = Hash::from_hex(algorithm, &self.credentials.response);
        sent.filter(|_| self.credentials.may_use(algorithm))
    }

    /// Finishes the response that `start` begins from `secret`, and compares it. The work is the
    /// same without a secret, so that an unknown user takes as long as a wrong password.
    pub fn compare(
        &self,
        attempt: &Attempt<'_>,
        algorithm: Algorithm,
        secret: Option<Hash>,
        start: fn(&Hash) -> Response,
    ) -> Check {
        let Some(sent) = self.response(algorithm) else {
            return Check::OtherAlgorithm;
        };
        let ticket = &self.credentials.nonce[self.prefix.len()..];
        let response = start(&secret.unwrap_or(Hash::zero(algorithm)));
        let expected = response.finish(ticket, attempt.request.method_text(), self.credentials);
        if expected.equals(sent.bytes()) & secret.is_some() { Check::Right } else { Check::Wrong }
    }
}

impl Authority for Subscribers {
    fn offer(&self, attempt: &Attempt<'_>) -> Option<Offer<'_>> {
        Some(Offer::Prefix(attempt.domain.digest, b""))
    }

    fn check(&self, attempt: &Attempt<'_>, answer: &Answer<'_>) -> Check {
        // From a time before a reload, when this node was the domain's backup.
        if !answer.prefix.is_empty() {
            return Check::Stale;
        }
        let (algorithm, Login { user, form }) = (attempt.domain.digest, answer.login);
        let ha1 = self.read(user, |listing| listing.value.hashes.get(algorithm, *form));
        answer.compare(attempt, algorithm, ha1.flatten(), Response::start)
    }

    fn resolve(&self, address: &Aor) -> Option<Aor> {
        Subscribers::resolve(self, address)
    }
}
