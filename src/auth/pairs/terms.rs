//! What all the pairs of one set have in common. The primary chooses it.

use std::fmt;
use std::time::Duration;

use crate::auth::digest::{algorithm_name, prefix_length};
use crate::auth::fields::Fields;
use crate::config::{Algorithm, PairKind};
use crate::sip::text::Class;

/// A ticket has no dot, so no nonce of one kind starts like a nonce of another.
pub(super) const OPEN_MARK: &str = "o.";
pub(super) const COMPLETE_MARK: &str = "c.";
pub(super) static RANDOM: Class = Class::alphanumeric_and(b"-_");

pub(super) const MOST_PAIRS: usize = 64;
pub(super) const MOST_URIS: usize = 32;

/// Names the pairs of one domain, from one primary, for one backup and period.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SetId(pub u64);

impl fmt::Display for SetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub id: SetId,
    pub(super) algorithm: Algorithm,
    pub(super) kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Open { prefix: String },
    Complete(PoolTerms),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PoolTerms {
    pub size: usize,
    pub threshold: usize,
    pub lifetime: Duration,
    /// The spellings of the registrar's URI. Each nonce has a response for each.
    pub uris: Vec<String>,
}

impl Terms {
    pub fn kind(&self) -> PairKind {
        match self.kind {
            Kind::Open { .. } => PairKind::Open,
            Kind::Complete(_) => PairKind::Complete,
        }
    }

    pub(super) fn pool(&self) -> Option<&PoolTerms> {
        match &self.kind {
            Kind::Open { .. } => None,
            Kind::Complete(pool) => Some(pool),
        }
    }

    /// Reads what `Display` wrote.
    pub fn parse(fields: &Fields<'_>) -> Option<Self> {
        let name = fields.text("hash-algorithm")?;
        let known = [Algorithm::Md5, Algorithm::Sha256];
        let algorithm = known.into_iter().find(|&known| algorithm_name(known) == name)?;
        let kind = match fields.text("kind")? {
            "open" => {
                let prefix = fields.text("prefix")?;
                let plain = RANDOM.holds(prefix.strip_prefix(OPEN_MARK)?.as_bytes());
                let fits = plain && prefix.len() == prefix_length(algorithm);
                Kind::Open { prefix: fits.then(|| prefix.to_owned())? }
            }
            "complete" => Kind::Complete(PoolTerms::parse(fields)?),
            _ => return None,
        };
        Some(Self { id: SetId(fields.hex("set")?), algorithm, kind })
    }
}

impl PoolTerms {
    fn parse(fields: &Fields<'_>) -> Option<Self> {
        let up_to = |name, most| fields.number(name).filter(|number| (1..=most).contains(number));
        let size = up_to("pool", MOST_PAIRS as u64)?;
        let uris: Vec<String> = fields.words("uris").map(str::to_owned).collect();
        let plain = uris.iter().all(|uri| !uri.contains(['"', '\\']));
        (plain && (1..=MOST_URIS).contains(&uris.len())).then_some(Self {
            size: size as usize,
            threshold: up_to("threshold", size)? as usize,
            lifetime: Duration::from_secs(up_to("lifetime", 86_400)?),
            uris,
        })
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "set={}, hash-algorithm={}, ", self.id, algorithm_name(self.algorithm))?;
        match &self.kind {
            Kind::Open { prefix } => write!(f, "kind=open, prefix=\"{prefix}\""),
            Kind::Complete(PoolTerms { size, threshold, lifetime, uris }) => write!(
                f,
                "kind=complete, pool={size}, threshold={threshold}, lifetime={}, uris=\"{}\"",
                lifetime.as_secs(),
                uris.join(" ")
            ),
        }
    }
}
