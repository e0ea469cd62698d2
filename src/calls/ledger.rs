//! Joins events into calls. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::call::{Call, CallKey, Fork, Media};
use super::meters::Meters;
use super::{Moment, Outcome, Place, RecordId, Side};
use crate::config::CallSettings;
use crate::time::UnixTime;
use crate::transaction::TIMEOUT;

/// Refusals remembered at once. Past it the oldest is forgotten, and may be recorded twice.
const MOST_REPEATABLE: usize = 100_000;

pub(super) enum Event {
    /// Answered, or already over.
    Began(Arc<Call>),
    Acknowledged(CallKey, Fork, Moment),
    Cancelled(CallKey),
    Ended(CallKey, Fork, Moment, Side),
}

pub(super) struct Ledger {
    settings: CallSettings,
    meters: Meters,
    open: BTreeMap<Place, Arc<Call>>,
    places: HashMap<(CallKey, Fork), Place>,
    /// Open calls whose ACK is awaited, and the same by when they were answered.
    awaiting: HashMap<CallKey, Place>,
    deadlines: BTreeSet<(Moment, Place)>,
    /// Open calls that the spool does not have as they are now.
    changed: HashSet<Place>,
    recent: VecDeque<Arc<Call>>,
    pub unsaved: VecDeque<Arc<Call>>,
    /// Calls that a retransmission could report again, and until when.
    repeatable: (HashSet<RecordId>, VecDeque<(UnixTime, RecordId)>),
}

impl Ledger {
    pub fn new(mut settings: CallSettings, meters: Meters) -> Self {
        // With nowhere to save it, a call is worth its memory only while it is recent.
        if !settings.records.are_durable() {
            settings.max_open = settings.max_open.min(settings.recent);
        }
        Self {
            settings,
            meters,
            open: BTreeMap::new(),
            places: HashMap::default(),
            awaiting: HashMap::default(),
            deadlines: BTreeSet::new(),
            changed: HashSet::default(),
            recent: VecDeque::new(),
            unsaved: VecDeque::new(),
            repeatable: Default::default(),
        }
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Began(call) if call.ended_by.is_none() => self.begin(call),
            Event::Began(call) => self.note_over(call),
            Event::Acknowledged(key, fork, at) => {
                let in_time = |answered: Moment| at.0 <= answered.0 + TIMEOUT;
                let call = self.places.get(&(key, fork)).and_then(|place| self.open.get(place));
                if let Some(call) = call.filter(|call| call.answered.is_some_and(in_time)) {
                    self.settle_media(call.place(), Media::Connected);
                }
            }
            Event::Cancelled(key) => {
                if let Some(&place) = self.awaiting.get(&key) {
                    self.settle_media(place, Media::NotConnected);
                }
            }
            Event::Ended(key, fork, at, by) => {
                if let Some(&place) = self.places.get(&(key, fork)) {
                    self.close(place, Some(at), by);
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: UnixTime) {
        while let Some(&(_, place)) = self.deadlines.first().filter(|due| due.0.0 + TIMEOUT < now) {
            self.deadlines.pop_first();
            self.settle_media(place, Media::NotConnected);
        }
        let longest = Duration::from_secs(self.settings.max_duration.into());
        while let Some(place) = self.oldest().filter(|place| place.started.0 + longest <= now) {
            self.meters.timed_out.inc();
            self.close(place, None, Side::Unknown);
        }
        let (ids, order) = &mut self.repeatable;
        while let Some((_, id)) = order.pop_front_if(|(until, _)| *until < now) {
            ids.remove(&id);
        }
        self.meters.open.set(self.open.len() as i64);
        self.meters.unsaved.set(self.unsaved.len() as i64);
    }

    /// Takes back a call from before a restart.
    pub fn restore(&mut self, mut call: Call) {
        if call.ended_by.is_some() {
            return self.finish(Arc::new(call));
        }
        // Its ACK may have passed another member meanwhile.
        if call.media == Media::AwaitingAck {
            call.media = Media::Unknown;
        }
        self.hold(Arc::new(call));
    }

    pub fn open(&self) -> impl ExactSizeIterator<Item = &Arc<Call>> {
        self.open.values()
    }

    pub fn recent(&self) -> impl Iterator<Item = &Arc<Call>> {
        self.recent.iter()
    }

    pub fn take_changed(&mut self) -> Vec<Arc<Call>> {
        self.changed.drain().filter_map(|place| self.open.get(&place).cloned()).collect()
    }

    fn oldest(&self) -> Option<Place> {
        self.open.keys().next().copied()
    }

    fn begin(&mut self, call: Arc<Call>) {
        match self.places.get(&(call.key, call.fork)).copied() {
            // A spiral. The leg that is answered last is the one that came from the caller.
            Some(earlier) if earlier.id == call.id => _ = self.release(earlier),
            Some(earlier) => {
                self.close(earlier, None, Side::Unknown);
                self.meters.count(call.result);
            }
            None => self.meters.count(call.result),
        }
        self.hold(call);
    }

    fn hold(&mut self, call: Arc<Call>) {
        let place = call.place();
        self.places.insert((call.key, call.fork), place);
        if let (Media::AwaitingAck, Some(answered)) = (call.media, call.answered) {
            self.awaiting.insert(call.key, place);
            self.deadlines.insert((answered, place));
        }
        self.open.insert(place, call);
        self.note_change(place);
        if let Some(oldest) = self.oldest().filter(|_| self.open.len() > self.settings.max_open) {
            self.meters.crowded_out.inc();
            self.close(oldest, None, Side::Unknown);
        }
    }

    fn note_change(&mut self, place: Place) {
        if self.settings.records.are_durable() {
            self.changed.insert(place);
        }
    }

    fn release(&mut self, place: Place) -> Option<Arc<Call>> {
        let call = self.open.remove(&place)?;
        self.stop_awaiting(&call);
        self.places.remove(&(call.key, call.fork));
        self.changed.remove(&place);
        Some(call)
    }

    fn stop_awaiting(&mut self, call: &Call) {
        if let (Media::AwaitingAck, Some(answered)) = (call.media, call.answered) {
            self.awaiting.remove(&call.key);
            self.deadlines.remove(&(answered, call.place()));
        }
    }

    fn settle_media(&mut self, place: Place, media: Media) {
        let call = self.open.get_mut(&place).filter(|call| call.media == Media::AwaitingAck);
        let Some(call) = call.map(Arc::make_mut) else { return };
        call.media = media;
        self.awaiting.remove(&call.key);
        self.deadlines.remove(&(call.answered.unwrap_or(call.started), place));
        self.note_change(place);
    }

    fn close(&mut self, place: Place, at: Option<Moment>, by: Side) {
        let Some(mut call) = self.release(place) else { return };
        let closed = Arc::make_mut(&mut call);
        (closed.ended, closed.ended_by) = (at, Some(by));
        if closed.media == Media::AwaitingAck && at.is_some() {
            closed.media = Media::NotConnected;
        }
        self.finish(call);
    }

    /// A call that failed, or the end alone of another member's.
    fn note_over(&mut self, call: Arc<Call>) {
        let (ids, order) = &mut self.repeatable;
        if !ids.insert(call.id) {
            return;
        }
        order.push_back((call.ended.unwrap_or(call.started).0 + TIMEOUT, call.id));
        if order.len() > MOST_REPEATABLE {
            order.pop_front().into_iter().for_each(|(_, id)| _ = ids.remove(&id));
        }
        if call.result != Outcome::Answered {
            self.meters.count(call.result);
        }
        self.finish(call);
    }

    fn finish(&mut self, call: Arc<Call>) {
        let wanted = call.result == Outcome::Answered || !self.settings.answered_only;
        if wanted && self.settings.records.are_durable() {
            if self.unsaved.len() < self.settings.max_unsaved {
                self.unsaved.push_back(call.clone());
            } else {
                self.meters.records_dropped.inc();
            }
        }
        if self.recent.len() >= self.settings.recent {
            self.recent.pop_front();
        }
        self.recent.push_back(call);
    }
}
