//! Saving, restarts, retention and export. Whole calls are tested in `sim`.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::*;
use crate::config::Settings;
use crate::metrics::Registry;
use crate::proxy::{CallEvent, CallId, CallSink, Decided, Ended};
use crate::sip::{Message, Status};
use crate::time::UnixTime;

fn at(text: &str) -> Moment {
    text.parse().unwrap()
}

/// Holds what it was given, unless it is broken.
#[derive(Clone, Default)]
struct Shelf(Arc<Mutex<(Vec<Record>, bool)>>);

impl Archive for Shelf {
    fn save(&mut self, _: Moment, records: Vec<Record>) -> anyhow::Result<()> {
        let (kept, broken) = &mut *self.0.lock();
        anyhow::ensure!(!*broken, "broken");
        kept.extend(records);
        Ok(())
    }

    fn prune(&mut self, _: &str, _: Moment) -> anyhow::Result<bool> {
        Ok(true)
    }
}

struct Rig {
    folder: Arc<TempDir>,
    keys: &'static str,
    shelf: Shelf,
    now: UnixTime,
    registry: Registry,
    recorder: Arc<Recorder>,
    scribe: Scribe,
}

impl Rig {
    fn new(keys: &'static str) -> Self {
        Self::start(TempDir::new().unwrap().into(), keys, Shelf::default(), at("2030-01-31").0)
    }

    fn start(folder: Arc<TempDir>, keys: &'static str, shelf: Shelf, now: UnixTime) -> Self {
        let mut settings = Settings::of(&format!("[calls]\nrecords = 'store'\n{keys}"));
        settings.node.data_dir = folder.path().into();
        let registry = Registry::default();
        let recorder = Arc::new(Recorder::new(&settings, &registry));
        let scribe =
            Scribe::new(recorder.clone(), Box::new(shelf.clone()), &settings, now).unwrap();
        Self { folder, keys, shelf, now, registry, recorder, scribe }
    }

    fn crash(self) -> Self {
        Self::start(self.folder, self.keys, self.shelf, self.now)
    }

    fn stop_and_start(self) -> Self {
        self.scribe.finish(self.now);
        Self::start(self.folder, self.keys, self.shelf, self.now)
    }

    fn decide(&self, call_id: &str, status: u16) {
        let invite = format!(
            "INVITE sip:b@x SIP/2.0\r\nf: Ann <sip:a@x>;tag=1\r\nt: <sip:b@x>\r\ni: {call_id}\r\n\r\n"
        );
        let decided = Decided {
            invite: &Message::parse(invite.as_bytes()).unwrap(),
            callee_tag: b"2",
            account: None,
            trunk: None,
            source: &"udp 192.0.2.1:5060 198.51.100.7:4711".parse().unwrap(),
            started: self.now,
            status: Status(status),
            reason: b"Because",
            own: false,
            cancelled: false,
            demanded: true,
        };
        self.note(call_id, CallEvent::Decided(decided));
    }

    fn hang_up(&self, call_id: &str) {
        let bye = Ended {
            callee_tag: b"2",
            caller: b"",
            callee: b"",
            by_caller: true,
            standing_in: false,
        };
        self.note(call_id, CallEvent::Ended(bye));
    }

    fn note(&self, call_id: &str, event: CallEvent<'_>) {
        self.recorder.note(
            CallId { call_id: call_id.as_bytes(), caller_tag: b"1" },
            self.now,
            event,
        );
    }

    /// Lets a second pass, and returns the Call-IDs of all that is saved.
    fn tick(&mut self) -> Vec<String> {
        self.now = self.now + Duration::from_secs(1);
        self.scribe.run(self.now);
        self.shelf.0.lock().0.iter().map(|record| record.call_id.to_string()).collect()
    }

    fn saved(&self, index: usize) -> Record {
        self.shelf.0.lock().0[index].clone()
    }
}

#[test]
fn times_are_read_and_written_by_the_calendar() {
    let known = [
        (0, "1970-01-01T00:00:00.000Z"),
        (951_782_400_001, "2000-02-29T00:00:00.001Z"),
        (1_800_000_000_000, "2027-01-15T08:00:00.000Z"),
        (4_107_542_399_999, "2100-02-28T23:59:59.999Z"),
    ];
    for (millis, text) in known {
        assert_eq!(
            (Moment(UnixTime(millis)).to_string().as_str(), at(text).millis()),
            (text, millis)
        );
    }
    for same in ["2027-01-15 08:00", "2027-01-15T09:30:00+01:30", "2027-01-15t03:00:00.0004-05:00"]
    {
        assert_eq!(at(same).millis(), 1_800_000_000_000);
    }
    for bad in
        ["", "2027", "2100-02-29", "2027-13-01", "1969-12-31", "2027-01-15T24:00", "2027-1-5"]
    {
        assert!(bad.parse::<Moment>().is_err(), "{bad}");
    }
}

#[test]
fn a_call_outlives_a_crash_and_a_stop_and_is_saved_once() {
    let mut rig = Rig::new("");
    rig.decide("long", 200);
    rig.tick();
    rig.note("long", CallEvent::Acknowledged { callee_tag: b"2" });
    rig.tick();
    rig = rig.crash();
    rig.decide("late", 200);
    rig = rig.stop_and_start();
    rig.hang_up("long");
    rig.hang_up("late");
    assert_eq!(rig.tick(), ["long", "late"]);
    let (long, late) = (rig.saved(0), rig.saved(1));
    assert_eq!((long.duration_ms, long.caller_name.as_deref()), (Some(2000), Some("Ann")));
    assert_eq!(
        [long.connectivity, late.connectivity],
        [Connectivity::Connected, Connectivity::Unknown]
    );
    rig = rig.crash();
    rig.now = rig.now + Duration::from_secs(100_000);
    assert_eq!(rig.tick().len(), 2);
}

#[test]
fn records_wait_through_an_outage_and_a_crash_up_to_their_limit() {
    let mut rig = Rig::new("max_unsaved = 2");
    rig.tick();
    rig.shelf.0.lock().1 = true;
    for call in ["1", "2", "3"] {
        rig.decide(call, 486);
        assert_eq!(rig.tick().len(), 0);
    }
    assert_eq!(rig.registry.value("tandem_call_records_dropped_total{queue=\"unsaved\"}"), 1.0);
    assert_eq!(rig.registry.value("tandem_call_record_errors_total"), 3.0);
    let spool = rig.folder.path().join("open-calls.jsonl");
    std::fs::write(&spool, std::fs::read_to_string(&spool).unwrap() + "{\"call\":{\"id").unwrap();
    rig.shelf.0.lock().1 = false;
    rig = rig.crash();
    assert_eq!(rig.tick(), ["1", "2"]);
    assert_eq!(rig.crash().tick(), ["1", "2"]);
}

#[test]
fn the_oldest_open_call_makes_room_and_failures_can_be_left_out() {
    let mut rig = Rig::new("max_open = 2\nanswered_only = true");
    for (call, status) in [("1", 200), ("busy", 486), ("2", 200), ("3", 200)] {
        rig.decide(call, status);
        rig.tick();
    }
    assert_eq!(rig.tick(), ["1"]);
    assert_eq!((rig.saved(0).ended, rig.saved(0).ended_by), (None, Some(Side::Unknown)));
    assert_eq!(rig.registry.value("tandem_calls_abandoned_total{limit=\"max_open\"}"), 1.0);
}

#[test]
fn files_mend_a_torn_line_and_go_when_their_last_record_is_too_old() {
    let mut rig = Rig::new("");
    rig.decide("1", 486);
    rig.tick();
    let folder = rig.folder.path();
    let mut files = Files::new(folder.into());
    std::fs::write(folder.join("calls-2030-01-31.jsonl"), "{\"id\":").unwrap();
    std::fs::write(folder.join("calls-notes.jsonl"), "").unwrap();
    for day in ["2030-01-31T23:59", "2030-02-01"] {
        files.save(at(day), vec![rig.saved(0)]).unwrap();
    }
    let count = |files: &Files| {
        let mut found = Vec::new();
        let keep = |record| {
            found.push(record);
            Ok(())
        };
        let damaged = files.read(&Query::default(), keep).unwrap();
        assert!(found.iter().all(|record| *record == rig.saved(0)));
        (found.len(), damaged)
    };
    files.prune("a", at("2030-01-31T23:59")).unwrap();
    assert_eq!(count(&files), (2, 1));
    files.prune("a", at("2030-02-01")).unwrap();
    assert_eq!(count(&files), (1, 0));
    assert!(folder.join("calls-notes.jsonl").exists());
}

#[test]
fn the_export_has_every_field_and_no_formula() {
    let mut rig = Rig::new("");
    rig.decide("1", 486);
    rig.tick();
    let names = [
        ("=1+1", "'=1+1"),
        (" \t@SUM(A1)", "'  @SUM(A1)"),
        ("a;-2;\"+3", "a;'-2;'\"+3"),
        ("two\r\nlines, \"quoted\"", "two  lines, \"quoted\""),
        ("<b>a-b</b>", "<b>a-b</b>"),
    ];
    for (name, cell) in names {
        let (record, mut bytes) =
            (Record { caller_name: Some(name.into()), ..rig.saved(0) }, Vec::new());
        let mut csv = Csv::new(&mut bytes).unwrap();
        csv.write(&record).and(csv.finish()).unwrap();
        let mut reader = csv::Reader::from_reader(&bytes[..]);
        let row: std::collections::BTreeMap<String, String> =
            reader.deserialize().next().unwrap().unwrap();
        assert_eq!((row["caller_name"].as_str(), row["status"].as_str()), (cell, "486"));
        assert!(
            serde_json::to_value(&record)
                .unwrap()
                .as_object()
                .unwrap()
                .keys()
                .all(|key| row.contains_key(key))
        );
    }
}
