//! Seeded faults of every kind, after which all members must hold the same, right table.
//!
//! Changes are REGISTERs to the real registrar: refreshes, removals, wildcards and evictions.
//! `FEDERATION_SEEDS` sets how many seeds run, and `FEDERATION_SEED` picks a single one.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::mesh::Mesh;
use super::site::{Table, aor, cards, roles};
use crate::location::{Aor, Binding, BindingKey};
use crate::time::UnixTime;

const STEPS: usize = 40;

struct Run {
    mesh: Mesh,
    longest: u64,
    cseq: u32,
    /// Every acknowledged change, until a crash takes the last copy of it.
    acknowledged: BTreeMap<(Aor, BindingKey), Vec<Binding>>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (size, longest) = (3 + seed as usize % 3, [20, 3600][seed as usize % 2]);
        let limits = format!("min_expires = 1, max_expires = {longest}, max_contacts = 3");
        let config = format!("registrar = {{ {limits} }}\n{}{}", cards(size), roles(size));
        let mut mesh = Mesh::of(seed, &vec![config; size]);
        mesh.delay = *[2, 30, 150].choose(&mut mesh.random).unwrap();
        let skew = *[0, 300, 4_000].choose(&mut mesh.random).unwrap();
        mesh.sites.iter_mut().for_each(|site| site.skew = mesh.random.random_range(-skew..=skew));
        Self { mesh, longest, cseq: 0, acknowledged: BTreeMap::new() }
    }

    fn pick(&mut self, below: usize) -> usize {
        self.mesh.random.random_range(0..below)
    }

    fn step(&mut self) {
        let size = self.mesh.sites.len();
        let (one, other, contact) = (self.pick(size), self.pick(size), self.pick(16));
        match self.pick(20) {
            0..7 => self.change(one, contact),
            7 | 8 => [one, other].into_iter().for_each(|at| self.change(at, contact)),
            9 => (0..8).for_each(|more| self.change(one, (contact + more) % 16)),
            10 => self.mesh.cut(one, other),
            11 => (0..size).for_each(|other| self.mesh.cut(one, other)),
            // Requests arrive and their replies do not.
            12 => _ = self.mesh.cuts.insert((other, one)),
            13 => self.mesh.cuts.clear(),
            14 | 15 => self.crash(one),
            16 | 17 => self.restart(one),
            _ => (0..size).for_each(|at| self.mesh.sweep(at)),
        }
        self.mesh.sites[other].save();
        let pause = *[0, 3, 40, 120, 400, 400, 1_200, 3_500].choose(&mut self.mesh.random).unwrap();
        self.mesh.run(pause / if self.mesh.cuts.is_empty() { 3 } else { 1 });
    }

    fn change(&mut self, at: usize, contact: usize) {
        if self.mesh.sites[at].process.is_none() {
            return;
        }
        let (aor, now) = (aor(&format!("user{}", contact / 4)), self.mesh.now(at).unix);
        let seconds = [0, 0, 2, 8, self.longest, self.longest][self.pick(6)];
        let contact = match contact % 4 {
            _ if seconds == 0 && self.pick(8) == 0 => "*".into(),
            0 => format!("<sip:u@10.0.0.{}>;+sip.instance=\"<urn:x>\";reg-id=1", self.pick(9)),
            device => format!("<sip:u@192.0.2.{device}>;q=0.{device}"),
        };
        // Phones restart, and then begin a new Call-ID.
        self.cseq += 1;
        let (call, cseq) = (self.pick(2), self.cseq);
        let headers = format!(
            "Call-ID: {call}\r\nCSeq: {cseq} REGISTER\r\nContact: {contact}\r\nExpires: {seconds}"
        );
        for written in self.mesh.sites[at].serve(&aor, &headers, now).unwrap() {
            self.acknowledged.entry((aor.clone(), written.key)).or_default().push(written);
        }
    }

    fn crash(&mut self, at: usize) {
        let closes = self.mesh.random.random();
        self.mesh.crash(at, closes);
        if self.pick(3) == 0 {
            self.mesh.sites[at].rows.clear();
            self.mesh.sites[at].records.clear();
        }
        let mut survivors = BTreeMap::new();
        for site in &self.mesh.sites {
            let stored =
                site.rows.iter().map(|(key, row)| (key.clone(), row.binding.clone().unwrap()));
            for (key, Binding { version, .. }) in site.table(UnixTime(0)).into_iter().chain(stored)
            {
                let best = survivors.entry(key).or_insert(version);
                *best = version.max(*best);
            }
        }
        for (key, changes) in &mut self.acknowledged {
            changes.retain(|change| Some(&change.version) <= survivors.get(key));
        }
    }

    fn restart(&mut self, at: usize) {
        if self.mesh.sites[at].process.is_none() {
            self.mesh.start(at);
        }
    }

    /// Ends all faults, and waits far less than the time between routine checks.
    fn heal(&mut self) -> Result<Table, String> {
        self.mesh.cuts.clear();
        (0..self.mesh.sites.len()).for_each(|at| self.restart(at));
        for _ in 0..15 {
            self.mesh.run(1_000);
            if self.mesh.is_in_sync()
                && let Some(table) = self.mesh.common_table()
            {
                return Ok(table);
            }
        }
        Err(format!("no agreement; in sync: {}", self.mesh.is_in_sync()))
    }

    fn judge(&self, table: &Table) -> Result<(), String> {
        let horizon = self.mesh.horizon();
        for (key, changes) in &self.acknowledged {
            let Some(last) = changes.iter().max_by_key(|change| change.version) else {
                continue;
            };
            let found = table.get(key);
            let right = match found {
                Some(found) if found.version == last.version => {
                    *found == Binding { keep_until: found.keep_until, ..last.clone() }
                }
                Some(found) if found.version > last.version => true,
                _ if last.keep_until > horizon => false,
                // A short registration ran out before anyone saw both it and this longer one.
                Some(found) => !last.zombie || !found.is_live(horizon),
                None => true,
            };
            if !right {
                return Err(format!("{key:?} should be {last:?}, not {found:?}"));
            }
        }
        Ok(())
    }
}

#[test]
fn members_converge_whatever_befalls_them() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = match number("FEDERATION_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("FEDERATION_SEEDS").unwrap_or(400),
    };
    let run = |seed| {
        let mut run = Run::new(seed);
        (0..STEPS).for_each(|_| run.step());
        let verdict = run.heal().and_then(|table| run.judge(&table));
        verdict.err().map(|fault| format!("seed {seed}: {fault}"))
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let faults: Vec<String> = std::thread::scope(|scope| {
        let share = |first| seeds.clone().skip(first).step_by(threads).filter_map(run);
        let spawn = |first| scope.spawn(move || share(first).collect::<Vec<_>>());
        let running: Vec<_> = (0..threads).map(spawn).collect();
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
