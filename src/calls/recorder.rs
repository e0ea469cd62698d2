//! Where the workers leave their events, and where recent calls are read.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::call::{Call, CallKey, Fork};
use super::ledger::{Event, Ledger};
use super::meters::Meters;
use super::{Moment, Place, Query, Record, Side};
use crate::config::Settings;
use crate::metrics::Registry;
use crate::proxy::{CallEvent, CallId, CallSink};
use crate::time::UnixTime;

/// Seconds' worth at any rate that a server can carry. Past it new events are dropped.
const MOST_EVENTS: usize = 1 << 19;

pub struct Recorder {
    pub(super) node: Arc<str>,
    /// Held only to push or to take, so a worker never waits for the ledger.
    events: Mutex<Vec<Event>>,
    ledger: Mutex<Ledger>,
    pub(super) meters: Meters,
}

impl Recorder {
    pub fn new(settings: &Settings, registry: &Registry) -> Self {
        let meters = Meters::new(registry);
        Self {
            node: settings.node.name.as_str().into(),
            events: Mutex::default(),
            ledger: Mutex::new(Ledger::new(settings.calls.clone(), meters.clone())),
            meters,
        }
    }

    /// Works off the events and the deadlines. To be called a few times a second.
    pub fn catch_up(&self, now: UnixTime) {
        drop(self.ledger(now));
    }

    /// The ledger as of `now`.
    pub(super) fn ledger(&self, now: UnixTime) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        let events = {
            let mut queue = self.events.lock();
            // As many again are likely, and growing would copy them while the workers wait.
            let room = Vec::with_capacity(queue.len());
            std::mem::replace(&mut *queue, room)
        };
        events.into_iter().for_each(|event| ledger.handle(event));
        ledger.handle_timeout(now);
        ledger
    }

    /// Up to `most` of the calls in memory that stand before a place, newest first.
    pub fn find(
        &self,
        now: UnixTime,
        query: &Query,
        before: Option<Place>,
        most: usize,
    ) -> Vec<Record> {
        let ledger = self.ledger(now);
        let calls = ledger.recent().chain(ledger.open()).map(|call| (call.place(), call));
        let wanted =
            |place: Place| query.spans(place.started) && before.is_none_or(|end| place < end);
        let mut calls: Vec<_> =
            calls.filter(|found| wanted(found.0)).map(|(at, call)| (at, call.clone())).collect();
        drop(ledger);
        calls.sort_by_key(|(place, _)| *place);
        let records = calls.iter().rev().map(|(_, call)| call.record(&self.node));
        records.filter(|record| query.admits(record)).take(most).collect()
    }
}

impl CallSink for Recorder {
    fn note(&self, call: CallId<'_>, at: UnixTime, event: CallEvent<'_>) {
        let (key, at) = (CallKey::of(call), Moment(at));
        let event = match event {
            CallEvent::Decided(decided) => Event::Began(Arc::new(Call::decided(key, at, &decided))),
            CallEvent::Acknowledged { callee_tag } => {
                Event::Acknowledged(key, Fork::of(callee_tag), at)
            }
            CallEvent::Cancelled => Event::Cancelled(key),
            CallEvent::Ended(ended) => {
                let by = if ended.by_caller { Side::Caller } else { Side::Callee };
                if ended.standing_in {
                    Event::Began(Arc::new(Call::end_alone(call, at, &ended, by)))
                } else {
                    Event::Ended(key, Fork::of(ended.callee_tag), at, by)
                }
            }
        };
        let mut events = self.events.lock();
        if events.len() < MOST_EVENTS {
            events.push(event)
        } else {
            self.meters.events_dropped.inc()
        }
    }
}
