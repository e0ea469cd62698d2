//! Decides whether a peer's binding may enter the table.

use std::collections::HashMap;
use std::time::Duration;

use super::greeting::Agreed;
use super::local::Local;
use super::register;
use super::tally::Tally;
use crate::location::Aor;
use crate::node::NodeName;
use crate::sip::{Message, Method, Reply};
use crate::time::UnixTime;

/// How far ahead of our clock a version may be.
pub const MOST_SKEW: Duration = Duration::from_secs(60);

/// Bindings may name former members, but a name is never freed, so each peer has a quota.
const MOST_STRANGERS: usize = 256;

/// Room for the Via and the like around a binding.
const LINK_HEADERS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Domain,
    Malformed,
    Future,
    TooMuch,
    Unsupported,
}

impl Refusal {
    pub const ALL: [Self; 5] =
        [Self::Domain, Self::Malformed, Self::Future, Self::TooMuch, Self::Unsupported];

    pub fn label(self) -> &'static str {
        match self {
            Self::Domain => "domain",
            Self::Malformed => "malformed",
            Self::Future => "future",
            Self::TooMuch => "too_much",
            Self::Unsupported => "unsupported",
        }
    }

    pub fn reply(self) -> Reply {
        match self {
            Self::Domain => Reply::because(403, "Domain Not Shared"),
            Self::Malformed => Reply::because(400, "Malformed"),
            Self::Future => Reply::because(400, "Version In The Future"),
            Self::TooMuch => Reply::because(413, "Too Much"),
            Self::Unsupported => Reply::because(501, "Not In This Protocol Version"),
        }
    }
}

/// What became of the bindings in one message.
#[derive(Default)]
pub struct Outcome {
    pub changed: u64,
    pub refused: u64,
    pub first_refusal: Option<Refusal>,
}

impl Outcome {
    pub fn reply(&self) -> Reply {
        match self.first_refusal {
            Some(refusal) => refusal.reply().with("Tandem-Refused", self.refused.to_string()),
            None => Reply::new(200),
        }
    }
}

/// The node names that one peer has used.
#[derive(Default)]
pub struct Names(HashMap<Vec<u8>, NodeName>);

impl Names {
    fn get(&mut self, text: &[u8], local: &Local) -> Option<NodeName> {
        if let Some(name) = self.0.get(text) {
            return Some(*name);
        }
        let mut members = local.settings.peers.iter().map(|peer| peer.name).chain([local.name]);
        let name = members.find(|name| name.as_str().as_bytes() == text).or_else(|| {
            let room = self.0.len() < MOST_STRANGERS + local.settings.peers.len();
            str::from_utf8(text).ok().filter(|_| room)?.parse().ok()
        })?;
        self.0.insert(text.to_vec(), name);
        Some(name)
    }
}

pub struct Intake<'a> {
    pub now: UnixTime,
    pub local: &'a Local,
    pub agreed: &'a Agreed,
    pub names: &'a mut Names,
    pub tally: &'a mut Tally,
}

impl Intake<'_> {
    pub fn one(mut self, request: &Message) -> Outcome {
        let mut outcome = Outcome::default();
        self.take(Some(request), &mut outcome);
        outcome
    }

    /// `body` is REGISTERs, one after the other. Each stands or falls alone.
    pub fn many(mut self, body: &[u8]) -> Outcome {
        let (mut outcome, mut start) = (Outcome::default(), 0);
        for end in memchr::memmem::find_iter(body, b"\r\n\r\n").map(|at| at + 4) {
            self.take(Message::parse(&body[start..end]).as_ref(), &mut outcome);
            start = end;
        }
        if start < body.len() {
            self.take(None, &mut outcome);
        }
        outcome
    }

    fn take(&mut self, request: Option<&Message>, outcome: &mut Outcome) {
        let request = request.filter(|request| request.method() == Some(Method::Register));
        match request.ok_or(Refusal::Malformed).and_then(|request| self.merge(request)) {
            Ok(changed) => outcome.changed += u64::from(changed),
            Err(refusal) => {
                self.tally.refuse(refusal);
                outcome.refused += 1;
                outcome.first_refusal.get_or_insert(refusal);
            }
        }
    }

    fn merge(&mut self, request: &Message) -> Result<bool, Refusal> {
        let settings = &self.local.settings;
        let (user, domain) = register::read_owner(request).ok_or(Refusal::Malformed)?;
        if !self.agreed.contains(&domain) {
            return Err(Refusal::Domain);
        }
        let aor = Aor::new(&user, &domain);
        if aor.is_oversized() || request.bytes().len() > register::LARGEST + LINK_HEADERS {
            return Err(Refusal::TooMuch);
        }
        let binding = register::read(request, |name| self.names.get(name, self.local))
            .ok_or(Refusal::Malformed)?;
        if binding.version.time() > self.now + MOST_SKEW {
            return Err(Refusal::Future);
        }
        if binding.keep_until > binding.shared_until() || binding.details().is_oversized() {
            return Err(Refusal::TooMuch);
        }
        let capacity = settings.federation.max_bindings;
        self.local.location.merge(&aor, binding, self.now, capacity).ok_or(Refusal::TooMuch)
    }
}
