//! Random registrations, flushes, faults and restarts, against a map of what phones were told.

use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

on_both!(the_store_agrees_with_a_simple_model);

const SEEDS: u64 = 10;
const STEPS: usize = 120;

/// For each contact: its Call-ID and when it expires. For each journal key: its value.
#[derive(Clone, Default)]
struct Model {
    contacts: BTreeMap<(Aor, BindingKey), (String, UnixTime)>,
    records: BTreeMap<String, Vec<u8>>,
}

struct World {
    random: StdRng,
    now: UnixTime,
    memory: Memory,
    model: Model,
    /// Each state since the last flush that was acknowledged, that one included.
    history: Vec<Model>,
}

impl World {
    /// Few users, few contacts and short lives, so that keys collide and expiry races a refresh.
    fn act(&mut self) {
        let (random, now) = (&mut self.random, self.now);
        let user = aor(&format!("user{}", random.random_range(0..3)));
        let key = BindingKey(random.random_range(0..2));
        let location = &self.memory.location;
        match random.random_range(0..12) {
            0..5 => {
                let call_id = random.random::<u32>().to_string();
                let expires = now + Duration::from_secs(random.random_range(1..6));
                self.memory.put(&user, binding(self.memory.node, key.0, &call_id, expires), now);
                self.model.contacts.insert((user, key), (call_id, expires));
            }
            5 | 6 => {
                location.remove(&user, now, |binding| binding.key == key);
                self.model.contacts.remove(&(user, key));
            }
            7 => {
                location.remove(&user, now, |_| true);
                self.model.contacts.retain(|(other, _), _| *other != user);
            }
            8 => {
                let value = vec![random.random()];
                self.memory.journal.put("kind", user.as_str(), value.clone());
                self.model.records.insert(user.to_string(), value);
            }
            9 => {
                self.memory.journal.delete("kind", user.as_str());
                self.model.records.remove(user.as_str());
            }
            _ => {
                self.now = now + Duration::from_millis(random.random_range(0..3000));
                (0..random.random_range(0..6)).for_each(|_| location.sweep(self.now));
            }
        }
        self.history.push(self.model.clone());
    }

    fn live(&self, mut model: Model) -> BTreeMap<(Aor, BindingKey), (String, UnixTime)> {
        model.contacts.retain(|_, (_, expires)| self.now < *expires);
        model.contacts
    }

    /// What the node would now tell phones.
    fn observe(&self, records: Vec<Record>) -> Model {
        let live = self.memory.table().into_iter().filter(|(_, found)| found.is_live(self.now));
        let told = |found: Binding| {
            (String::from_utf8_lossy(found.details().call_id).into(), found.expires)
        };
        Model {
            contacts: live.map(|(key, found)| (key, told(found))).collect(),
            records: records
                .into_iter()
                .map(|record| (record.key, record.value.unwrap()))
                .collect(),
        }
    }

    /// Phones act while the batch is on its way. `cut` abandons it there, as a timeout would.
    async fn flush(&mut self, writer: &mut Writer, cut: bool) {
        let began = self.history.len() - 1;
        let mut round = std::pin::pin!(writer.round());
        let mut outcome = round.as_mut().now_or_never();
        (0..self.random.random_range(0..4)).for_each(|_| self.act());
        let patience = Duration::from_micros(self.random.random_range(0..1500));
        if outcome.is_none() && cut {
            outcome = tokio::time::timeout(patience, round).await.ok();
        } else if outcome.is_none() {
            outcome = Some(round.await);
        }
        if let Some(Ok(())) = outcome {
            self.history.drain(..began);
        }
    }

    /// Loses memory. What comes back must be a state that there was since the last good flush.
    async fn crash(&mut self, connection: &mut Connection, seed: u64) {
        let node = self.memory.node;
        self.memory = Memory::new(node, true);
        // Waits for a commit that was abandoned.
        connection.begin_writing().await.unwrap();
        connection.commit().await.unwrap();
        connection.await_own_writes(node).await.unwrap();
        connection.load_bindings(node, &self.memory.location, self.now).await.unwrap();
        let found = self.observe(connection.load_journal(node).await.unwrap());
        let history = std::mem::replace(&mut self.history, vec![found.clone()]);
        assert!(history.iter().any(|past| past.records == found.records), "seed {seed}");
        assert!(history.into_iter().any(|past| self.live(past) == found.contacts), "seed {seed}");
        self.model = found;
    }
}

async fn the_store_agrees_with_a_simple_model(database: Database) {
    let (store, mut admin) = (database.open().await, database.connect().await);
    for seed in 0..SEEDS {
        admin.run("DELETE FROM bindings; DELETE FROM journal").await;
        let mut world = World {
            random: StdRng::seed_from_u64(seed),
            now: UnixTime(1 << 40),
            memory: Memory::new(name("a"), true),
            model: Model::default(),
            history: vec![Model::default()],
        };
        let mut writer = world.memory.writer(store.clone());
        for _ in 0..STEPS {
            match world.random.random_range(0..24) {
                0 | 1 => world.flush(&mut writer, false).await,
                2 | 3 => world.flush(&mut writer, true).await,
                4 => {
                    let table = ["bindings", "journal"][world.random.random_range(0..2)];
                    admin.run(&format!("ALTER TABLE {table} RENAME TO away")).await;
                    world.flush(&mut writer, false).await;
                    admin.run(&format!("ALTER TABLE away RENAME TO {table}")).await;
                }
                5 => {
                    world.crash(&mut admin, seed).await;
                    writer = world.memory.writer(store.clone());
                }
                6 | 7 => {
                    writer.round().await.unwrap();
                    world.history = vec![world.model.clone()];
                    // Rows that had expired at the last start are deleted too.
                    assert_eq!(admin.stored("a").await, world.memory.table(), "seed {seed}");
                    let found = world.observe(admin.load_journal(name("a")).await.unwrap());
                    assert_eq!(found.contacts, world.live(world.model.clone()), "seed {seed}");
                    assert_eq!(found.records, world.model.records, "seed {seed}");
                }
                _ => world.act(),
            }
            assert!(world.memory.location.unsaved_count() <= 6, "seed {seed}");
        }
        writer.round().await.unwrap();
    }
}
