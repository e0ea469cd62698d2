//! Digests of the bindings that two members share, and the answers to a peer's questions.
//!
//! Digests are computed when asked for, up to a horizon that the asker names. So they cost the
//! request path nothing, and do not depend on when each node's sweep frees what has expired.

use super::greeting::Agreed;
use super::intake::Refusal;
use super::register;
use crate::location::{Aor, Binding, Location, SHARDS};
use crate::secret::stable_hash;
use crate::sip::Reply;
use crate::time::UnixTime;

/// Part of the protocol. A bucket is a shard only for speed.
pub const BUCKETS: u16 = 1024;
const _: () = assert!(BUCKETS as usize == SHARDS);

const LEAVES: usize = 64;

/// Entries looked at in one turn: a few milliseconds.
pub const TURN: usize = 32_000;

pub const MOST_BUCKETS_SPLIT: usize = 64;

/// An answer with bindings ends once it is this long.
const FULL_ANSWER: usize = 256 * 1024;

/// The part of the table that one peer may see.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub location: &'a Location,
    pub agreed: &'a Agreed,
}

pub struct Item<'a> {
    pub leaf: usize,
    pub hash: u64,
    aor: &'a Aor,
    binding: &'a Binding,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Digest {
    pub count: u32,
    pub sum: u64,
}

/// Reads big-endian numbers off a body.
pub struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub fn bucket(&mut self) -> Option<u16> {
        self.take().map(u16::from_be_bytes).filter(|&bucket| bucket < BUCKETS)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_be_bytes)
    }
}

impl View<'_> {
    /// Shows what is kept beyond `horizon`, and returns how many entries it looked at.
    pub fn scan(self, bucket: u16, horizon: UnixTime, mut see: impl FnMut(Item<'_>)) -> usize {
        let mut looked_at = 0;
        self.location.visit(bucket.into(), |aor, binding| {
            looked_at += 1;
            let keep_until = binding.shared_until();
            if keep_until > horizon && self.agreed.contains(aor.domain()) {
                let (place, version) = (aor.stable_hash(), binding.version);
                let numbers = [place, binding.key.0, version.clock, keep_until.0];
                let numbers = numbers.map(u64::to_be_bytes);
                let hash = stable_hash(&[numbers.as_flattened(), version.node.as_str().as_bytes()]);
                see(Item {
                    leaf: (place / u64::from(BUCKETS)) as usize % LEAVES,
                    hash,
                    aor,
                    binding,
                });
            }
        });
        looked_at
    }

    pub fn digest(self, bucket: u16, horizon: UnixTime, work: &mut usize) -> Digest {
        let mut digest = Digest::default();
        *work += self.scan(bucket, horizon, |item| {
            digest = Digest { count: digest.count + 1, sum: digest.sum.wrapping_add(item.hash) };
        });
        digest
    }

    pub fn leaves(self, bucket: u16, horizon: UnixTime) -> [u64; LEAVES] {
        let mut sums = [0u64; LEAVES];
        self.scan(bucket, horizon, |item| {
            sums[item.leaf] = sums[item.leaf].wrapping_add(item.hash)
        });
        sums
    }

    /// `None` if `event` is not a question.
    pub fn answer(
        self,
        event: &[u8],
        body: &[u8],
        now: UnixTime,
    ) -> Option<Result<(Reply, Vec<u8>), Refusal>> {
        let answer = match event {
            b"tandem-buckets" => self.answer_buckets(Fields(body)),
            b"tandem-leaves" => self.answer_leaves(Fields(body)),
            b"tandem-fetch" => self.answer_fetch(Fields(body), now),
            _ => return None,
        };
        Some(answer.ok_or(Refusal::Malformed))
    }

    fn answer_buckets(self, mut question: Fields<'_>) -> Option<(Reply, Vec<u8>)> {
        let (horizon, first) = (UnixTime(question.u64()?), question.bucket()?);
        let (mut reply, mut body, mut work) = (numbers(), Vec::new(), 0);
        for bucket in first..BUCKETS {
            if work >= TURN {
                reply.add("Tandem-Resume", bucket.to_string().as_bytes());
                break;
            }
            let Digest { count, sum } = self.digest(bucket, horizon, &mut work);
            if count > 0 {
                register::put(
                    &mut body,
                    &[&bucket.to_be_bytes(), &count.to_be_bytes(), &sum.to_be_bytes()],
                );
            }
        }
        Some((reply, body))
    }

    fn answer_leaves(self, mut question: Fields<'_>) -> Option<(Reply, Vec<u8>)> {
        let (horizon, mut body) = (UnixTime(question.u64()?), Vec::new());
        for _ in 0..MOST_BUCKETS_SPLIT {
            if !question.0.is_empty() {
                body.extend(
                    self.leaves(question.bucket()?, horizon).map(u64::to_be_bytes).as_flattened(),
                );
            }
        }
        question.0.is_empty().then(|| (numbers(), body))
    }

    fn answer_fetch(self, mut question: Fields<'_>, now: UnixTime) -> Option<(Reply, Vec<u8>)> {
        let reply = Reply::new(200).with("Content-Type", "application/vnd.tandem.bindings");
        let (mut body, mut work) = (Vec::new(), 0);
        for done in 0.. {
            if question.0.is_empty() {
                break;
            }
            let (bucket, leaves, from) = (question.bucket()?, question.u64()?, question.u64()?);
            let mut known =
                (0..question.u32()?).map(|_| question.u64()).collect::<Option<Vec<_>>>()?;
            let resume =
                |reply: Reply, from| reply.with("Tandem-Resume", format!("{done};from={from:x}"));
            if work >= TURN {
                return Some((resume(reply, from), body));
            }
            known.sort_unstable();
            let mut lacking = Vec::new();
            work += 1 + self.scan(bucket, now, |Item { leaf, hash, aor, binding }| {
                if leaves >> leaf & 1 == 1 && hash >= from && known.binary_search(&hash).is_err() {
                    lacking.push((hash, aor.clone(), binding.clone()));
                }
            });
            lacking.sort_unstable_by_key(|(hash, ..)| *hash);
            for (hash, aor, binding) in lacking {
                if body.len() >= FULL_ANSWER {
                    return Some((resume(reply, hash), body));
                }
                if register::write(&mut body, &aor, &binding, now) {
                    body.extend_from_slice(b"\r\n");
                }
            }
        }
        Some((reply, body))
    }
}

fn numbers() -> Reply {
    Reply::new(200).with("Content-Type", "application/octet-stream")
}
