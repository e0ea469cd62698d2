//! All that a backup knows of one user, and its text: the value of `User-Nonce-Responses`, which
//! is also how it is stored.

use std::io::Write;

use super::pool::{Nonce, Pair, Pool, Use};
use super::terms::{Kind, PoolTerms, Terms};
use crate::auth::digest::{Form, Hash, hash_length, to_hex};
use crate::auth::directory::Listing;
use crate::auth::fields::Fields;
use crate::location::Aor;
use crate::sip::text;
use crate::time::UnixTime;

/// The field with the responses, for each [`Form`].
const RESPONSES: [&str; 2] = ["response", "domain-response"];

/// Keeps one user within one message. Aliases past it do not travel.
const MOST_ALIAS_BYTES: usize = 256 * 1024;

pub(super) struct Held {
    /// Changes with the user's hashes and aliases. Only the primary can calculate it.
    pub stamp: u64,
    pub pairs: Pairs,
}

pub(super) enum Pairs {
    /// The chaining words for each [`Form`].
    Open([Option<Hash>; 2]),
    Complete(Pool),
    /// The user has no hash for the set's algorithm: calls reach it, but it cannot log in.
    Missing,
}

pub struct Entry {
    pub user: Aor,
    /// `None` removes the user.
    pub(super) listing: Option<Listing<Held>>,
}

impl Held {
    pub fn pool(&self) -> Option<&Pool> {
        match &self.pairs {
            Pairs::Complete(pool) => Some(pool),
            Pairs::Open(_) | Pairs::Missing => None,
        }
    }

    /// How many pairs are ready for any source. An open pair never runs out, and counts as one.
    pub fn unused(&self) -> usize {
        match &self.pairs {
            Pairs::Open(_) => 1,
            Pairs::Complete(pool) => pool.unused(),
            Pairs::Missing => 0,
        }
    }
}

/// Writes a user's name as in a SIP URI.
pub fn push_user(out: &mut Vec<u8>, user: &Aor) {
    text::push_escaped(out, &text::unescape(user.user().as_bytes()), &text::USER);
}

pub fn read_user(name: &str, domain: &str) -> Option<Aor> {
    (!name.is_empty()).then(|| Aor::new(&text::unescape(name.as_bytes()), domain))
}

impl Entry {
    pub fn is_removal(&self) -> bool {
        self.listing.is_none()
    }

    pub fn write(&self, terms: &Terms, out: &mut Vec<u8>) {
        write(&self.user, self.listing.as_ref(), terms, out);
    }

    /// Every name in `value` is taken to be within `domain`.
    pub fn parse(value: &[u8], domain: &str, terms: &Terms) -> Option<Self> {
        let fields = Fields::parse(value)?;
        let user = read_user(fields.text("username")?, domain)?;
        let nonce = fields.text("nonce");
        if fields.text("stamp").is_none() {
            return nonce?.is_empty().then_some(Self { user, listing: None });
        }
        let pairs = match &terms.kind {
            _ if nonce.is_none() => Pairs::Missing,
            Kind::Open { prefix } => {
                let words = |name| match fields.text(name).unwrap_or_default() {
                    "" => Some(None),
                    digits => Hash::from_hex(terms.algorithm, digits.as_bytes()).map(Some),
                };
                let words = [words(RESPONSES[0])?, words(RESPONSES[1])?];
                (nonce? == prefix).then_some(Pairs::Open(words))?
            }
            Kind::Complete(pool) => Pairs::Complete(parse_pool(&fields, terms, pool)?),
        };
        let aliases = fields.words("aliases").filter_map(|name| read_user(name, domain)).collect();
        let held = Held { stamp: fields.hex("stamp")?, pairs };
        Some(Self { user, listing: Some(Listing::new(held, aliases)) })
    }
}

fn parse_pool(fields: &Fields<'_>, terms: &Terms, pool: &PoolTerms) -> Option<Pool> {
    let nonces = fields.words("nonce").map(|nonce| Nonce::parse(nonce.as_bytes()));
    let pair = |nonce| Some(Pair { nonce: nonce?, responses: Default::default(), used: None });
    let mut pairs: Vec<Pair> = nonces.map(pair).collect::<Option<_>>()?;
    pairs.shrink_to_fit();
    for form in Form::BOTH.map(|form| form as usize) {
        let mut words = fields.words(RESPONSES[form]).peekable();
        if words.peek().is_none() {
            continue;
        }
        for pair in &mut pairs {
            let length = hash_length(terms.algorithm);
            let mut responses = vec![0; pool.uris.len() * length];
            for response in responses.chunks_mut(length) {
                hex::decode_to_slice(words.next()?, response).ok()?;
            }
            pair.responses[form] = responses.into();
        }
        words.next().is_none().then_some(())?;
    }
    for (pair, word) in pairs.iter_mut().zip(fields.words("used")) {
        if let Some((source, until)) = word.split_once('/') {
            pair.used =
                Some(Use { source: source.parse().ok()?, until: UnixTime(until.parse().ok()?) });
        }
    }
    let parsed = Pool(pairs);
    (parsed.unused() <= pool.size).then_some(parsed)
}

pub(super) fn write(user: &Aor, listing: Option<&Listing<Held>>, terms: &Terms, out: &mut Vec<u8>) {
    out.extend_from_slice(b"username=\"");
    push_user(out, user);
    let Some(listing) = listing else {
        return out.extend_from_slice(b"\", nonce=\"\", response=\"\"");
    };
    _ = write!(out, "\", stamp={:016x}", listing.value.stamp);
    let hex = |out: &mut Vec<u8>, bytes: &[u8]| out.extend_from_slice(to_hex(bytes, &mut [0; 64]));
    match (&listing.value.pairs, &terms.kind) {
        (Pairs::Open(words), Kind::Open { prefix }) => {
            push_list(out, "nonce", [prefix.as_bytes()], Vec::extend_from_slice);
            for (name, words) in RESPONSES.into_iter().zip(words) {
                push_list(out, name, words.as_ref().map(Hash::bytes), hex);
            }
        }
        (Pairs::Complete(Pool(pairs)), _) => {
            push_list(
                out,
                "nonce",
                pairs.iter().map(|pair| pair.nonce.text()),
                Vec::extend_from_slice,
            );
            let length = hash_length(terms.algorithm);
            for (form, name) in RESPONSES.into_iter().enumerate() {
                push_list(
                    out,
                    name,
                    pairs.iter().flat_map(|pair| pair.responses[form].chunks(length)),
                    hex,
                );
            }
            if pairs.iter().any(|pair| pair.used.is_some()) {
                push_list(out, "used", pairs, |out, pair| match pair.used {
                    Some(Use { source, until }) => _ = write!(out, "{source}/{}", until.0),
                    None => out.push(b'-'),
                });
            }
        }
        _ => {}
    }
    if !listing.aliases().is_empty() {
        let mut bytes = 0;
        let fitting = listing.aliases().iter().take_while(|alias| {
            bytes += 3 * alias.user().len() + 1;
            bytes <= MOST_ALIAS_BYTES
        });
        push_list(out, "aliases", fitting, push_user);
    }
}

fn push_list<T>(
    out: &mut Vec<u8>,
    name: &str,
    items: impl IntoIterator<Item = T>,
    push: impl Fn(&mut Vec<u8>, T),
) {
    [b", ", name.as_bytes(), b"=\""].into_iter().for_each(|part| out.extend_from_slice(part));
    for (at, item) in items.into_iter().enumerate() {
        out.extend((at > 0).then_some(b' '));
        push(out, item);
    }
    out.push(b'"');
}
