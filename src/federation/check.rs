//! One comparison with a peer, which fetches whatever the peer has and this node lacks.
//!
//! It narrows down from buckets to leaves to single bindings. The peer runs its own the other
//! way, so when a check ends this node knows that it is up to date, whatever the peer does.

use std::collections::VecDeque;

use super::digest::{BUCKETS, Digest, Fields, MOST_BUCKETS_SPLIT, TURN, View};
use super::link::{self, Awaited, Link};
use super::register::put;
use crate::sip::{Message, text};
use crate::time::UnixTime;

const WINDOW: usize = 6;

/// Up to here, listing a bucket's hashes is about as short as asking for its leaves.
const SMALL_BUCKET: u32 = 96;

/// Roughly as many bindings as fit in an answer.
const BINDINGS_ASKED: u32 = 600;

/// Leaving out a hash only makes the peer send a binding that we have.
const MOST_KNOWN: usize = 65_536;

pub enum Question {
    Buckets { first: u16, horizon: UnixTime },
    Leaves { wants: Vec<Want>, horizon: UnixTime },
    Fetch(Vec<Want>),
}

/// Where a difference lies.
pub struct Want {
    bucket: u16,
    leaves: u64,
    /// Bindings with lower hashes have been fetched.
    from: u64,
    /// How many entries the fuller end has in the bucket.
    size: usize,
    /// A guess at how many we lack.
    lacking: u32,
}

pub struct Check {
    /// The bucket to ask about next, unless that is being asked or all have been.
    next: Option<u16>,
    to_compare: VecDeque<(u16, Digest, UnixTime)>,
    to_split: VecDeque<Want>,
    to_fetch: VecDeque<Want>,
    in_flight: usize,
    /// Nothing that was fetched has been refused.
    pub clean: bool,
}

impl Check {
    pub fn new() -> Self {
        Self {
            next: Some(0),
            to_compare: VecDeque::new(),
            to_split: VecDeque::new(),
            to_fetch: VecDeque::new(),
            in_flight: 0,
            clean: true,
        }
    }

    pub fn is_done(&self) -> bool {
        self.in_flight == 0 && !self.has_work()
    }

    /// Whether [`Check::advance`] would do something.
    pub fn has_work(&self) -> bool {
        let asks = self.next.is_some() || !self.to_split.is_empty() || !self.to_fetch.is_empty();
        !self.to_compare.is_empty() || asks && self.in_flight < WINDOW
    }

    /// Does a bounded piece of work.
    pub fn advance(&mut self, view: View<'_>, horizon: UnixTime, link: &mut Link) {
        let mut work = 0;
        while work < TURN && self.has_work() {
            if let Some((bucket, theirs, horizon)) = self.to_compare.pop_front() {
                self.compare(bucket, view.digest(bucket, horizon, &mut work), theirs);
                continue;
            }
            let mut body = Vec::new();
            let (event, question) = if let Some(first) = self.next.take() {
                put(&mut body, &[&horizon.0.to_be_bytes(), &first.to_be_bytes()]);
                ("buckets", Question::Buckets { first, horizon })
            } else if !self.to_split.is_empty() {
                let wants = take_wants(&mut self.to_split, MOST_BUCKETS_SPLIT, u32::MAX);
                body.extend(horizon.0.to_be_bytes());
                body.extend(wants.iter().flat_map(|want| want.bucket.to_be_bytes()));
                ("leaves", Question::Leaves { wants, horizon })
            } else {
                let wants = take_wants(&mut self.to_fetch, BUCKETS.into(), BINDINGS_ASKED);
                work += wants.iter().map(|want| want.write(view, &mut body)).sum::<usize>();
                ("fetch", Question::Fetch(wants))
            };
            let headers =
                format!("Event: tandem-{event}\r\nContent-Type: application/octet-stream\r\n");
            link.request(("NOTIFY", None), headers.as_bytes(), &body, Awaited::Check(question));
            self.in_flight += 1;
        }
    }

    fn compare(&mut self, bucket: u16, ours: Digest, theirs: Digest) {
        if ours != theirs {
            let size = ours.count.max(theirs.count) as usize;
            let lacking = theirs.count.saturating_sub(ours.count).max(1);
            let queue =
                if ours.count <= SMALL_BUCKET { &mut self.to_fetch } else { &mut self.to_split };
            queue.push_back(Want { bucket, leaves: u64::MAX, from: 0, size, lacking });
        }
    }

    /// Takes in all of an answer but its bindings. `None` if it is malformed or gets no further.
    pub fn answered(&mut self, view: View<'_>, question: Question, answer: &Message) -> Option<()> {
        self.in_flight -= 1;
        let (mut body, resume) = (Fields(answer.body()), link::header(answer, "Tandem-Resume"));
        match question {
            Question::Buckets { mut first, horizon } => {
                if let Some((next, _)) = resume {
                    let next = u16::try_from(text::number(next)?).ok();
                    self.next = Some(next.filter(|next| (first + 1..BUCKETS).contains(next))?);
                }
                while !body.0.is_empty() {
                    let bucket = body
                        .bucket()
                        .filter(|b| (first..self.next.unwrap_or(BUCKETS)).contains(b))?;
                    let theirs = Digest { count: body.u32()?, sum: body.u64()? };
                    self.to_compare.push_back((bucket, theirs, horizon));
                    first = bucket + 1;
                }
            }
            Question::Leaves { wants, horizon } => {
                for want in wants {
                    let (ours, mut leaves) = (view.leaves(want.bucket, horizon), 0);
                    for (leaf, ours) in ours.into_iter().enumerate() {
                        leaves |= u64::from(![0, ours].contains(&body.u64()?)) << leaf;
                    }
                    self.to_fetch.extend((leaves != 0).then_some(Want { leaves, ..want }));
                }
            }
            Question::Fetch(mut wants) => {
                if let Some((done, params)) = resume {
                    let done = usize::try_from(text::number(done)?).ok()?;
                    let from = text::hex_number(params.get("from")?)?;
                    wants.get_mut(done).filter(|want| done > 0 || from > want.from)?.from = from;
                    self.to_fetch.extend(wants.drain(done..));
                }
            }
        }
        Some(())
    }
}

impl Want {
    /// Lists the hashes that we have, and returns how many entries that took looking at.
    fn write(&self, view: View<'_>, body: &mut Vec<u8>) -> usize {
        let mut known = Vec::new();
        let work = view.scan(self.bucket, UnixTime(0), |item| {
            if self.leaves >> item.leaf & 1 == 1 && item.hash >= self.from {
                known.push(item.hash.to_be_bytes());
            }
        });
        known.truncate(MOST_KNOWN);
        put(
            body,
            &[&self.bucket.to_be_bytes(), &self.leaves.to_be_bytes(), &self.from.to_be_bytes()],
        );
        put(body, &[&(known.len() as u32).to_be_bytes(), known.as_flattened()]);
        work
    }
}

/// At least one, and no more than fit in one turn and one answer.
fn take_wants(queue: &mut VecDeque<Want>, most: usize, most_lacking: u32) -> Vec<Want> {
    let (mut size, mut lacking) = (0usize, 0u32);
    let fits = |want: &&Want| {
        (size, lacking) = (size.saturating_add(want.size), lacking.saturating_add(want.lacking));
        size <= TURN && lacking <= most_lacking
    };
    let count = queue.iter().take(most).take_while(fits).count();
    queue.drain(..count.max(1)).collect()
}
