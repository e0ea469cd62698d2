//! Carries calls in progress, and records not yet saved, across a restart.
//!
//! A file of JSON lines that is appended to, and written afresh when most of it is out of date.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::RecordId;
use super::call::Call;
use super::files::private_file;

/// Out-of-date lines that are not worth a rewrite.
const SLACK: usize = 20_000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Line<C> {
    /// Replaces an earlier line for the same call.
    Call(C),
    Saved(RecordId),
}

pub(super) struct Spool {
    path: PathBuf,
    /// `None` until the first rewrite, and after a failure, which may have left half a line.
    file: Option<File>,
    held: HashSet<RecordId>,
    lines: usize,
}

impl Spool {
    /// Also returns the calls that it holds, oldest first.
    pub fn open(path: PathBuf) -> io::Result<(Self, Vec<Call>)> {
        let (mut calls, mut damaged) = (HashMap::default(), 0);
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        for line in file.into_iter().flat_map(|file| BufReader::new(file).split(b'\n')) {
            match serde_json::from_slice::<Line<Call>>(&line?) {
                Ok(Line::Call(call)) => _ = calls.insert(call.id, call),
                Ok(Line::Saved(id)) => _ = calls.remove(&id),
                Err(_) => damaged += 1,
            }
        }
        if damaged > 0 {
            tracing::warn!(file = ?path, lines = damaged, "passed over damaged lines");
        }
        let mut calls: Vec<Call> = calls.into_values().collect();
        calls.sort_by_key(Call::place);
        Ok((Self { path, file: None, held: HashSet::default(), lines: 0 }, calls))
    }

    /// `live` is how many calls a rewrite would hold.
    pub fn needs_rewrite(&self, live: usize) -> bool {
        self.file.is_none() || self.lines > 4 * live + SLACK
    }

    pub fn rewrite(&mut self, calls: &[Arc<Call>]) -> io::Result<()> {
        self.file = None;
        let fresh = self.path.with_added_extension("new");
        let file = private_file(&fresh)?;
        file.set_len(0)?;
        write(&file, calls.iter().map(Line::Call))?;
        fs::rename(&fresh, &self.path)?;
        (self.file, self.lines) = (Some(file), calls.len());
        self.held = calls.iter().map(|call| call.id).collect();
        Ok(())
    }

    pub fn keep(&mut self, calls: &[Arc<Call>]) -> io::Result<()> {
        self.held.extend(calls.iter().map(|call| call.id));
        self.append(calls.iter().map(Line::Call).collect())
    }

    pub fn forget(&mut self, saved: &[Arc<Call>]) -> io::Result<()> {
        let held = saved.iter().filter(|call| self.held.remove(&call.id));
        let lines = held.map(|call| Line::Saved(call.id)).collect();
        self.append(lines)
    }

    fn append(&mut self, lines: Vec<Line<&Arc<Call>>>) -> io::Result<()> {
        if let Some(file) = self.file.take_if(|_| !lines.is_empty()) {
            self.lines += lines.len();
            write(&file, lines)?;
            self.file = Some(file);
        }
        Ok(())
    }
}

/// Appends JSON lines, and returns once they are on the disk.
pub(super) fn write(file: &File, lines: impl IntoIterator<Item: Serialize>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 18, file);
    for line in lines {
        serde_json::to_writer(&mut out, &line)?;
        out.write_all(b"\n")?;
    }
    out.flush()?;
    file.sync_data()
}
