//! The primary's side: choosing prefixes and nonces, and calculating pairs for them.
//!
//! Nothing here is stored. A set's prefix is derived from the node's random secret, the names
//! of both nodes, the backup's key and the period. So a restart or a wiped database changes
//! nothing, and no accident can give two nodes one prefix. No input comes from a peer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::entry::{Entry, Held, Pairs};
use super::pool::{Nonce, Pair, Pool};
use super::terms::{Kind, MOST_URIS, OPEN_MARK, PoolTerms, SetId, Terms};
use crate::auth::Subscribers;
use crate::auth::digest::{Form, Hash, Response, prefix_length};
use crate::auth::directory::Listing;
use crate::auth::subscribers::Account;
use crate::config::{Domain, PairKind, Settings};
use crate::location::Aor;
use crate::node::NodeName;
use crate::secret::Secret;
use crate::time::UnixTime;

const DAY: u64 = 24 * 60 * 60 * 1000;
const PERIOD: u64 = 7 * DAY;
const VALIDITY: u64 = 30 * DAY;

pub struct Mint {
    secret: Secret,
    boot: Secret,
    subscribers: Arc<Subscribers>,
    /// Counts complete pairs, so that none is made twice.
    minted: Arc<AtomicU64>,
}

/// Makes the pairs of one set.
pub struct Issuer {
    pub terms: Terms,
    /// While this is the set to hand out.
    pub period: Range<UnixTime>,
    pub expires: UnixTime,
    domain: String,
    stamp_key: Secret,
    nonce_key: Secret,
    /// H(A2) for each of a pool's URIs.
    ha2: Vec<Hash>,
    subscribers: Arc<Subscribers>,
    minted: Arc<AtomicU64>,
}

impl Mint {
    pub(in crate::auth) fn new(
        secret: &Secret,
        boot: &Secret,
        subscribers: Arc<Subscribers>,
    ) -> Self {
        let (secret, boot) = (secret.derive(&["pairs"]), boot.derive(&["pairs"]));
        Self { secret, boot, subscribers, minted: Arc::default() }
    }

    pub fn subscribers(&self) -> &Subscribers {
        &self.subscribers
    }

    /// For the set that `backup` should hold now.
    pub fn issuer(
        &self,
        now: UnixTime,
        settings: &Settings,
        domain: &Domain,
        backup: NodeName,
    ) -> Issuer {
        // Another operator's node may come to bear the same name, but not the same key.
        let peer = settings.peers.iter().find(|peer| peer.name == backup);
        let key = peer.and_then(|peer| peer.fingerprint.as_ref()).map(ToString::to_string);
        let ends =
            [settings.node.name.as_str(), backup.as_str(), &key.unwrap_or_default(), &domain.name];
        let link = self.secret.derive(&ends);
        // Sets are renewed at different moments, not all at once.
        let age = (now.0 % PERIOD + link.tag(&[b"phase"]) % PERIOD) % PERIOD;
        let start = now.0.wrapping_sub(age);
        let pool = (domain.pairs == PairKind::Complete).then(|| pool_terms(settings, domain));
        let shape = Terms {
            id: SetId(start),
            algorithm: domain.digest,
            kind: pool.map_or(Kind::Open { prefix: String::new() }, Kind::Complete),
        };
        let seed = link.derive(&[&shape.to_string()]);
        let mut terms = Terms { id: SetId(seed.tag(&[b"id"])), ..shape };
        if let Kind::Open { prefix } = &mut terms.kind {
            let random = ["1", "2"].map(|half| *seed.derive(&["prefix", half]).expose());
            *prefix = format!("{OPEN_MARK}{}", URL_SAFE_NO_PAD.encode(random.as_flattened()));
            prefix.truncate(prefix_length(terms.algorithm));
        }
        let uris = terms.pool().into_iter().flat_map(|pool| &pool.uris);
        Issuer {
            ha2: uris
                .map(|uri| Response::ha2(terms.algorithm, b"REGISTER", uri.as_bytes()))
                .collect(),
            period: UnixTime(now.0.saturating_sub(age))..UnixTime(start.wrapping_add(PERIOD)),
            expires: UnixTime(start.wrapping_add(VALIDITY)),
            domain: domain.name.clone(),
            stamp_key: seed.derive(&["stamp"]),
            nonce_key: self.boot.derive(&[&terms.id.to_string()]),
            terms,
            subscribers: self.subscribers.clone(),
            minted: self.minted.clone(),
        }
    }
}

/// Most phones sign `sip:DOMAIN`, and some add the transport.
fn pool_terms(settings: &Settings, domain: &Domain) -> PoolTerms {
    let aliases = domain.aliases.iter().map(|alias| match alias.port {
        Some(port) => format!("{}:{port}", alias.host),
        None => alias.host.clone(),
    });
    let spellings = |host: String| {
        let transports = ["", ";transport=udp", ";transport=tcp", ";transport=tls"];
        let plain = transports.map(|transport| format!("sip:{host}{transport}"));
        plain.into_iter().chain([format!("sips:{host}")])
    };
    let hosts = [domain.name.clone()].into_iter().chain(aliases);
    let size = settings.auth.pair_pool as usize;
    PoolTerms {
        size,
        threshold: size.min(settings.auth.pair_threshold as usize),
        lifetime: Duration::from_secs(settings.auth.pair_lifetime.into()),
        uris: hosts.flat_map(spellings).take(MOST_URIS).collect(),
    }
}

impl Issuer {
    /// The XOR of the stamps in one bucket, and how many there are.
    pub fn digest(&self, bucket: usize) -> (u64, usize) {
        let (mut digest, mut count) = (0, 0);
        self.subscribers.visit(&self.domain, bucket, |user, listing| {
            digest ^= self.stamp(user, listing);
            count += 1;
        });
        (digest, count)
    }

    /// The users of one bucket, each after its hash, in that order.
    pub fn users(&self, bucket: usize) -> Vec<(u64, Aor)> {
        let mut users = Vec::new();
        self.subscribers.visit(&self.domain, bucket, |user, _| {
            users.push((user.stable_hash(), user.clone()));
        });
        users.sort_unstable();
        users
    }

    /// The user as of now, with at most `most` complete pairs; a removal if there is no such
    /// user or the user is disabled.
    pub fn entry(&self, user: &Aor, most: usize) -> Entry {
        let listing = self.subscribers.read(user, Listing::clone).map(|listing| {
            let hashes = self.hashes(&listing);
            let pairs = match &self.terms.kind {
                _ if hashes.iter().all(Option::is_none) => Pairs::Missing,
                Kind::Open { prefix } => Pairs::Open(
                    hashes.map(|ha1| ha1.map(|ha1| Response::open(&ha1, prefix.as_bytes()))),
                ),
                Kind::Complete(pool) => Pairs::Complete(Pool(
                    (0..pool.size.min(most)).map(|_| self.pair(&hashes)).collect(),
                )),
            };
            Listing::new(
                Held { stamp: self.stamp(user, &listing), pairs },
                listing.aliases().to_vec(),
            )
        });
        Entry { user: user.clone(), listing }
    }

    fn pair(&self, hashes: &[Option<Hash>; 2]) -> Pair {
        let serial = self.minted.fetch_add(1, Ordering::Relaxed);
        let nonce = Nonce::derive(&self.nonce_key, &serial.to_le_bytes());
        let responses = hashes.map(|ha1| {
            let mut responses = Vec::new();
            for (ha1, ha2) in ha1.iter().cycle().zip(&self.ha2) {
                responses.extend_from_slice(Response::complete(ha1, nonce.text(), ha2).bytes());
            }
            responses.into()
        });
        Pair { nonce, responses, used: None }
    }

    fn hashes(&self, listing: &Listing<Account>) -> [Option<Hash>; 2] {
        Form::BOTH.map(|form| listing.value.hashes.get(self.terms.algorithm, form))
    }

    /// Its key never leaves this node, so a stamp does not even help to test a guess.
    fn stamp(&self, user: &Aor, listing: &Listing<Account>) -> u64 {
        let hashes = self.hashes(listing);
        let [plain, at_domain] =
            hashes.each_ref().map(|ha1| ha1.as_ref().map_or(&[][..], Hash::bytes));
        let stamp = self.stamp_key.tag(&[user.as_str().as_bytes(), plain, at_domain]);
        let chain = |stamp: u64, alias: &Aor| {
            self.stamp_key.tag(&[&stamp.to_le_bytes(), alias.as_str().as_bytes()])
        };
        listing.aliases().iter().fold(stamp, chain)
    }
}
