//! One pass over a domain's buckets, which finds where a backup differs from its primary.

use prometheus::IntCounter;

use super::wire::{self, BATCH_BYTES};
use crate::auth::Span;
use crate::auth::pairs::Issuer;

/// What looking at a bucket costs beyond its users, counted in users.
const BUCKET_COST: usize = 2;

pub struct Comparison {
    /// The backup's digest of each bucket.
    theirs: Vec<u64>,
    /// The first hash that has not been dealt with.
    next: Option<u64>,
}

impl Comparison {
    pub fn new(theirs: Vec<u64>) -> Self {
        Self { theirs, next: Some(0) }
    }

    pub fn is_done(&self) -> bool {
        self.next.is_none()
    }

    /// The next stretch of hashes over which the two ends differ, and the header lines for all
    /// its users. `None` if the pass or the budget ends first.
    pub fn next_span(
        &mut self,
        issuer: &Issuer,
        budget: &mut usize,
        sent: &IntCounter,
    ) -> Option<(Span, Vec<u8>)> {
        let (mut span, mut lines) = (None::<Span>, Vec::new());
        while *budget > 0
            && lines.len() < BATCH_BYTES
            && let Some(first) = self.next
        {
            let (mut part, bucket) = (Span::rest_of_bucket(first), Span::bucket_of(first));
            let (digest, count) = issuer.digest(bucket);
            *budget = budget.saturating_sub(count + BUCKET_COST);
            self.next = part.last.checked_add(1);
            if digest == self.theirs[bucket] && part == Span::bucket(bucket) {
                match span {
                    None => continue,
                    // It runs on through empty buckets, or a small domain would take many messages.
                    Some(_) if count == 0 => {}
                    Some(_) => break,
                }
            }
            let mut reached = None;
            for (hash, user) in issuer.users(bucket).into_iter().filter(|(hash, _)| *hash >= first)
            {
                if lines.len() >= BATCH_BYTES
                    && let Some(last) = reached.filter(|&last| last < hash)
                {
                    (part.last, self.next) = (last, Some(last + 1));
                    break;
                }
                wire::push_entry(&mut lines, issuer, &user);
                sent.inc();
                reached = Some(hash);
            }
            span = Some(Span { first: span.map_or(first, |span| span.first), last: part.last });
        }
        Some((span?, lines))
    }
}
