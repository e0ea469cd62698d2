//! `tandem call`.

use std::io::{self, ErrorKind};

use anyhow::{Result, bail};

use super::client::Client;
use super::{block_on, output};
use crate::calls::{Csv, Files, Query, Record};
use crate::config::{Records, Settings};
use crate::store::{Reading, Store};

const PAGE: usize = 10_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the running server's calls, newest first
    List {
        #[command(flatten)]
        query: Query,
        /// How many at most
        #[arg(long, default_value_t = 50)]
        limit: usize,
        /// Print JSON, with every field
        #[arg(long)]
        json: bool,
    },
    /// Print the records of finished calls as CSV
    Export {
        #[command(flatten)]
        query: Query,
    },
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    if settings.calls.records == Records::Off {
        bail!("calls.records is \"off\"; set it to \"memory\", \"store\" or \"file\"");
    }
    match command {
        Command::List { query, limit, json } => {
            let records = ask(settings, &query, limit)?;
            if json { output::json(&records) } else { table(records) }
        }
        Command::Export { query } => export(settings, &query).map_err(|error| {
            let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if kind == Some(ErrorKind::BrokenPipe) { output::Closed.into() } else { error }
        }),
    }
}

fn ask(settings: &Settings, query: &Query, most: usize) -> Result<Vec<Record>> {
    let filters = [
        ("user", query.user.as_ref().map(|user| user.as_str().to_owned())),
        ("call_id", query.call_id.clone()),
        ("since", query.since.map(|since| since.to_string())),
        ("until", query.until.map(|until| until.to_string())),
    ];
    let given = filters.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
    Client::new(settings)?.list_up_to(most, "/calls", &given.collect::<Vec<_>>())
}

fn export(settings: &Settings, query: &Query) -> Result<()> {
    let start = || Csv::new(io::stdout().lock());
    let csv = match settings.calls.records {
        Records::Store => block_on(async {
            let (store, mut after) = (Store::open(settings).await?, None);
            let mut csv = start()?;
            loop {
                let records = store.calls(query, Reading::After(after), PAGE).await?;
                records.iter().try_for_each(|record| csv.write(record))?;
                match records.get(PAGE - 1) {
                    Some(last) => after = Some(last.place()),
                    None => return Ok(csv),
                }
            }
        })?,
        Records::File => {
            let (files, mut csv) = (Files::new(settings.calls_folder()), start()?);
            let damaged = files.read(query, |record| Ok(csv.write(&record)?))?;
            if damaged > 0 {
                output::warnings(&[format!(
                    "passed over {}",
                    output::count(damaged, "damaged line")
                )]);
            }
            csv
        }
        Records::Memory | Records::Off => {
            let (records, mut csv) = (ask(settings, query, usize::MAX)?, start()?);
            let mut finished = records.iter().rev().filter(|record| record.ended_by.is_some());
            finished.try_for_each(|record| csv.write(record))?;
            csv
        }
    };
    Ok(csv.finish()?)
}

fn table(records: Vec<Record>) -> Result<()> {
    let clock = |seconds: u64| format!("{}:{:02}", seconds / 60, seconds % 60);
    let row = |record: Record| {
        [
            format!("{:.19}Z", record.started),
            record.caller.to_string(),
            record.callee.to_string(),
            record.result.word().to_owned(),
            record.status.map(|status| status.to_string()).unwrap_or_default(),
            record.duration_ms.map(|millis| clock(millis / 1000)).unwrap_or_default(),
            record.ended_by.map(|side| side.word().to_owned()).unwrap_or_default(),
            record.call_id.to_string(),
            record.reason.as_deref().unwrap_or_default().to_owned(),
        ]
    };
    let heads = [
        "STARTED", "CALLER", "CALLEE", "RESULT", "STATUS", "TALK", "ENDED-BY", "CALL-ID", "REASON",
    ];
    output::table(heads, records.into_iter().map(row))
}
