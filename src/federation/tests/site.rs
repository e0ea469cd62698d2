//! One member of a simulated federation: its configuration, its disk and, while it runs, its memory.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Settings;
use crate::federation::{Federation, Notice, Service, assign_replicas};
use crate::journal::{Journal, Record};
use crate::location::{Aor, Binding, BindingKey, Details, Location, Row, SHARDS};
use crate::members::{DomainKey, Members};
use crate::metrics::Registry;
use crate::node::NodeName;
use crate::registrar::Registration;
use crate::secret::Secret;
use crate::sip::{Message, Reply, text};
use crate::time::{Now, UnixTime};

pub const DOMAIN: &str = "example.test";

pub type Table = BTreeMap<(Aor, BindingKey), Binding>;

pub fn name(index: usize) -> NodeName {
    format!("{}", char::from(b'a' + index as u8)).parse().unwrap()
}

pub fn aor(user: &str) -> Aor {
    Aor::new(user.as_bytes(), DOMAIN)
}

/// `[[peer]]` blocks for the first `size` names.
pub fn cards(size: usize) -> String {
    (0..size).fold(String::new(), |mut text, index| {
        let pin = format!("{index:064x}");
        _ = writeln!(text, "[[peer]]\nname = '{}'\nfingerprint = 'sha256:{pin}'", name(index));
        text
    })
}

/// A `[[domain]]` with `a` as its primary and the rest of `size` as backups.
pub fn roles(size: usize) -> String {
    let backups: Vec<&str> = (1..size).map(|index| name(index).as_str()).collect();
    format!("[[domain]]\nname = '{DOMAIN}'\nprimary = 'a'\nbackups = {backups:?}\n")
}

/// A service that sends what a test gives it and writes down what it is told.
#[derive(Clone, Default)]
pub struct Diary {
    pub entries: Arc<Mutex<Vec<String>>>,
    pub notices: Arc<Mutex<Vec<Notice>>>,
}

impl Service for Diary {
    fn reload(&mut self, _: Now, _: &Arc<Settings>) {}

    fn handle_up(&mut self, _: Now, peer: NodeName, domains: &[String]) {
        self.entries.lock().push(format!("up {peer} {}", domains.join(" ")));
    }

    fn handle_down(&mut self, _: Now, peer: NodeName) {
        self.entries.lock().push(format!("down {peer}"));
    }

    fn handle_notify(
        &mut self,
        _: Now,
        peer: NodeName,
        domain: &str,
        request: &Message,
    ) -> (Reply, Vec<u8>) {
        self.entries.lock().push(format!("notify {peer} {domain}"));
        let status = request.named("Answer-With").next().and_then(text::number).unwrap_or(200);
        (Reply::new(status as u16), request.body().to_ascii_uppercase())
    }

    fn handle_response(&mut self, _: Now, peer: NodeName, id: u64, response: &Message) {
        self.entries
            .lock()
            .push(format!("response {peer} {id} {}", response.body().escape_ascii()));
    }

    fn poll(&mut self, _: Now, out: &mut Vec<Notice>) {
        out.append(&mut self.notices.lock());
    }
}

pub struct Process {
    pub federation: Federation,
    pub location: Arc<Location>,
    pub members: Arc<Members>,
    pub registry: Registry,
    pub journal: Arc<Journal>,
}

pub struct Site {
    pub settings: Arc<Settings>,
    /// Milliseconds by which its clock is ahead.
    pub skew: i64,
    pub rows: BTreeMap<(Aor, BindingKey), Row>,
    pub records: BTreeMap<String, Record>,
    pub diary: Diary,
    pub process: Option<Process>,
}

impl Site {
    pub fn new(index: usize, config: &str) -> Self {
        let settings = Arc::new(Settings::of(&format!("node.name = '{}'\n{config}", name(index))));
        let (rows, records, diary) = Default::default();
        Self { settings, skew: 0, rows, records, diary, process: None }
    }

    pub fn domain_key(&self) -> DomainKey {
        DomainKey::new(&self.secret(), &self.settings, self.settings.domains.get(DOMAIN).unwrap())
    }

    fn secret(&self) -> Secret {
        Secret::new([0; 32]).derive(&[self.settings.node.name.as_str()])
    }

    pub fn start(&mut self, now: Now) {
        let registry = Registry::default();
        let location = Arc::new(Location::new(self.settings.node.name, true, &registry));
        assign_replicas(&location, &self.settings);
        for row in self.rows.values() {
            location.load(&row.aor, row.binding.clone().unwrap(), &row.marks, now.unix);
        }
        let (members, journal) = (Arc::<Members>::default(), Arc::<Journal>::default());
        let federation = Federation::new(
            self.settings.clone(),
            &self.secret(),
            location.clone(),
            members.clone(),
            journal.clone(),
            &Vec::from_iter(self.records.values().cloned()),
            Box::new(self.diary.clone()),
            &registry,
            now,
        );
        self.process = Some(Process { federation, location, members, registry, journal });
    }

    /// Does what the store does now and then.
    pub fn save(&mut self) {
        let Some(process) = &self.process else {
            return;
        };
        for row in process.location.take_unsaved(usize::MAX) {
            let key = (row.aor.clone(), row.key);
            _ = if row.binding.is_some() {
                self.rows.insert(key, row)
            } else {
                self.rows.remove(&key)
            };
        }
        for record in process.journal.take(usize::MAX) {
            let key = record.key.clone();
            _ = match record.value {
                Some(_) => self.records.insert(key, record),
                None => self.records.remove(&key),
            };
        }
    }

    /// What is in memory and kept beyond `horizon`.
    pub fn table(&self, horizon: UnixTime) -> Table {
        let mut table = Table::new();
        for (process, shard) in self.process.iter().flat_map(|it| (0..SHARDS).map(move |n| (it, n)))
        {
            process.location.visit(shard, |aor, binding| {
                if binding.keep_until > horizon {
                    table.insert((aor.clone(), binding.key), binding.clone());
                }
            });
        }
        table
    }

    /// Puts in one binding, as `edit` leaves it, and returns it.
    pub fn write(
        &self,
        aor: &Aor,
        device: u64,
        now: UnixTime,
        edit: impl FnOnce(&mut Binding),
    ) -> Binding {
        let location = &self.process.as_ref().unwrap().location;
        let contact = format!("sip:{device}@192.0.2.1");
        let details =
            Details { contact: contact.as_bytes(), call_id: b"call", ..Details::default() };
        let written = location.change(aor, now, |change| {
            let mut binding = Binding {
                key: BindingKey(device),
                version: change.version(),
                zombie: false,
                expires: now,
                keep_until: now,
                holder: self.settings.node.name,
                flow_only: false,
                cseq: 1,
                q: None,
                reg_id: None,
                details: details.pack(),
            };
            edit(&mut binding);
            binding.keep_until = binding.expires;
            change.put(binding.clone());
            Ok::<_, ()>(binding)
        });
        written.unwrap().0
    }

    /// Has the real registrar handle a phone's REGISTER, and returns the bindings that it wrote.
    pub fn serve(&self, aor: &Aor, headers: &str, now: UnixTime) -> Result<Vec<Binding>, Reply> {
        let location = &self.process.as_ref().unwrap().location;
        let stored = || {
            let mut found = Vec::new();
            location.visit(aor.stable_hash() as usize % SHARDS, |owner, binding| {
                found.extend((owner == aor).then(|| binding.clone()));
            });
            found
        };
        let request = format!(
            "REGISTER sip:{DOMAIN} SIP/2.0\r\nVia: SIP/2.0/UDP 10.0.0.7;branch=z9hG4bK1\r\n\
             From: <sip:{aor}>;tag=1\r\nTo: <sip:{aor}>\r\n{headers}\r\n\r\n"
        );
        let before = stored();
        Registration {
            sender: Default::default(),
            request: &Message::parse(request.as_bytes()).unwrap(),
            source: &"udp 192.0.2.1:5060 198.51.100.7:4711".parse().unwrap(),
            aor,
            settings: &self.settings,
            key: &self.domain_key(),
            now,
        }
        .apply(location)?;
        Ok(stored().into_iter().filter(|binding| !before.contains(binding)).collect())
    }
}
