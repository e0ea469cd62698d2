//! `tandem user import`.

mod entry;
#[cfg(feature = "internals")]
pub mod fuzz;
mod sheet;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};

use self::entry::Reading;
use self::sheet::Sheet;
use super::output::{self, count};
use crate::admin::names;
use crate::auth::Hashes;
use crate::config::Settings;
use crate::store::{Imported, Store, StoreError};
use crate::text_file::{self, Decoded};

/// Between lines of progress, where there is no terminal to draw a bar on.
const REPORT_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Options {
    /// Has the columns username, domain and password (or ha1); `-` is standard input
    file: PathBuf,
    /// Check everything and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The domain of rows that name none
    #[arg(long)]
    domain: Option<String>,
    /// The names of the columns, for a file with no heading row or other headings
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    columns: Vec<String>,
    /// The code page of a file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("write a name such as windows-1251, iso-8859-2 or macintosh")
}

/// Returns what to report.
pub async fn run(options: &Options, settings: &Settings) -> Result<String> {
    let is_stdin = options.file == Path::new("-");
    let name = if is_stdin { "stdin".into() } else { options.file.display().to_string() };
    let bytes = if is_stdin { read_stdin() } else { std::fs::read(&options.file) };
    let decoded = bytes.map_err(Into::into).and_then(|b| text_file::decode(&b, options.encoding));
    let decoded = decoded.with_context(|| format!("cannot read {name}"))?;
    let reading = read(&name, &decoded, options, settings)?;

    let store = Store::open(settings).await?;
    let mut progress = Progress::new("Storing", reading.users.len());
    let outcome = store.import(&reading.users, options.dry_run, |done| progress.set(done)).await;
    let Imported { added, updated } = outcome.map_err(|error| {
        let place = match &error {
            StoreError::Exists(alias) | StoreError::AliasTaken { alias, .. } => {
                reading.places.get(alias)
            }
            _ => None,
        };
        match place {
            Some((line, _)) => anyhow!("{name}:{line}: {error}; nothing was imported"),
            None => anyhow!("the import failed: {error}"),
        }
    })?;
    let verb = if options.dry_run { "Would import" } else { "Imported" };
    Ok(format!("{verb} {}: {added} new, {updated} updated.", count(added + updated, "user")))
}

fn read_stdin() -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).map(|_| bytes)
}

fn read(name: &str, file: &Decoded, options: &Options, settings: &Settings) -> Result<Reading> {
    // What is wrong with every row is said once.
    if options.domain.is_some() || settings.domains.iter().next().is_none() {
        names::domain(settings, options.domain.as_deref())?;
    }
    let sheet = Sheet::find(&file.text, &options.columns).context(name.to_owned())?;
    if !sheet.ignored.is_empty() {
        output::note(format!("note: these columns are not used: {:?}", sheet.ignored));
    }
    if file.guessed {
        let (at, letter) =
            file.text.char_indices().find(|(_, c)| !c.is_ascii()).unwrap_or_default();
        output::note(format!(
            "note: {name} is not UTF-8, and was read as Windows-1252; \
             if line {} does not hold {letter:?}, use --encoding",
            text_file::line_at(&file.text, at)
        ));
    }
    let mut progress = Progress::new("Reading", text_file::line_at(&file.text, file.text.len()));
    let reading =
        Reading::of(&sheet, settings, options.domain.as_deref(), |line| progress.set(line));
    drop(progress);
    for (line, fault) in &reading.faults {
        output::note(format!("{name}:{line}: {fault}"));
    }
    if !reading.faults.is_empty() {
        bail!("{name} has {}; nothing was imported", count(reading.faults.len(), "bad row"));
    }
    ensure!(!reading.users.is_empty(), "{name} has no rows below its headings");
    let lacks_ha1 = |hashes: &Hashes| hashes.md5.is_none() && hashes.md5_at_domain.is_some();
    if let some @ 1.. = reading.users.iter().filter(|(_, user)| lacks_ha1(&user.hashes)).count() {
        let users = count(some, "user");
        output::note(format!("note: with ha1b but no ha1, {users} must log in as user@domain"));
    }
    Ok(reading)
}

struct Progress {
    task: &'static str,
    total: usize,
    display: Display,
}

enum Display {
    Bar(ProgressBar),
    Lines { last: Instant },
}

impl Progress {
    fn new(task: &'static str, total: usize) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}");
        let display = match style {
            Ok(style) if io::stderr().is_terminal() => {
                Display::Bar(ProgressBar::new(total as u64).with_style(style).with_message(task))
            }
            _ => Display::Lines { last: Instant::now() },
        };
        Self { task, total, display }
    }

    fn set(&mut self, done: usize) {
        match &mut self.display {
            Display::Bar(bar) => bar.set_position(done as u64),
            Display::Lines { last } if last.elapsed() >= REPORT_EVERY => {
                *last = Instant::now();
                output::note(format!("{}: {done} of {}", self.task, self.total));
            }
            Display::Lines { .. } => {}
        }
    }
}
