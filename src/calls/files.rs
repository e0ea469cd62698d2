//! Records as JSON lines, in a file for each day.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Archive, Moment, Query, Record, spool};

pub struct Files {
    folder: PathBuf,
}

impl Files {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    /// Fails if records could not be written there.
    pub fn prepare(&self, now: Moment) -> Result<()> {
        self.append(now, &[]).with_context(|| {
            format!("cannot write to {}; check calls.folder", self.folder.display())
        })
    }

    /// Shows the records that `query` admits, in the order they were written. Returns the number
    /// of lines that were no record.
    pub fn read(&self, query: &Query, mut see: impl FnMut(Record) -> Result<()>) -> Result<usize> {
        let mut damaged = 0;
        for (day, path) in self.days()? {
            // A record is never written before its call starts.
            if query.since.is_some_and(|since| day <= since.days_before(1)) {
                continue;
            }
            let file =
                File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
            for line in BufReader::new(file).split(b'\n') {
                match serde_json::from_slice(&line?) {
                    Ok(record) if query.admits(&record) => see(record)?,
                    Ok(_) => {}
                    Err(_) => damaged += 1,
                }
            }
        }
        Ok(damaged)
    }

    /// Our files, oldest first. Whatever else is in the folder is left alone.
    fn days(&self) -> Result<Vec<(Moment, PathBuf)>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            read => read.with_context(|| format!("cannot read {}", self.folder.display()))?,
        };
        let dated = |path: PathBuf| {
            let date =
                path.file_name()?.to_str()?.strip_prefix("calls-")?.strip_suffix(".jsonl")?;
            Some((date.parse().ok().filter(|_| date.len() == 10)?, path))
        };
        let mut days: Vec<_> = entries.flatten().filter_map(|entry| dated(entry.path())).collect();
        days.sort();
        Ok(days)
    }

    /// Opens the file each time, so that an operator may move it away.
    fn append(&self, now: Moment, records: &[Record]) -> io::Result<()> {
        let mut file = private_file(&self.folder.join(format!("calls-{}.jsonl", now.date())))?;
        let (length, mut last) = (file.metadata()?.len(), *b"\n");
        file.read_at(&mut last, length.saturating_sub(1))?;
        // A crash has left half a line, which must not swallow the next record.
        if last != *b"\n" {
            file.write_all(b"\n")?;
        }
        spool::write(&file, records).inspect_err(|_| _ = file.set_len(length))
    }
}

impl Archive for Files {
    fn save(&mut self, now: Moment, records: Vec<Record>) -> Result<()> {
        self.append(now, &records).with_context(|| self.folder.display().to_string())
    }

    fn prune(&mut self, _: &str, before: Moment) -> Result<bool> {
        for (_, path) in self.days()?.iter().filter(|(day, _)| *day <= before.days_before(1)) {
            fs::remove_file(path).with_context(|| path.display().to_string())?;
        }
        Ok(true)
    }
}

/// Opens a file for appending. Who called whom is for the owner's and the group's eyes only.
pub(super) fn private_file(path: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o750).create(path.parent().unwrap_or(path))?;
    File::options().read(true).append(true).create(true).mode(0o640).open(path)
}
