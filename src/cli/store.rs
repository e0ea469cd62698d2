//! `tandem store`: move a store to another database, or back it up.

use std::path::PathBuf;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};

use super::output;
use crate::config::{Settings, StoreUrl};
use crate::store::Store;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy users, aliases, bindings, pairs and call records into an empty database
    Copy {
        /// postgres://USER@HOST/DATABASE or sqlite://PATH; PGPASSWORD can give the password
        #[arg(long, value_name = "URL")]
        to: String,
    },
    /// Write a consistent copy to a new SQLite file; the server may keep running
    Backup { file: PathBuf },
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    // Opening would create it, and an empty backup looks like a good one.
    if let Some(file) = Store::file(settings) {
        ensure!(
            file.exists(),
            "there is no store at {}; name the node's configuration with --config",
            file.display()
        );
    }
    let store = Store::open(settings).await?;
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{spinner} {human_pos} rows")?)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let progress = move |rows| bar.inc(rows as u64);
    let (copied, place) = match command {
        Command::Copy { to } => {
            let target = Store::open_url(&StoreUrl(to)).await?;
            (store.copy_to(&target, progress).await?, target.to_string())
        }
        Command::Backup { file } => {
            (store.backup(&file, progress).await?, file.display().to_string())
        }
    };
    output::line(format!("Copied {store} to {place}:"))?;
    copied.iter().try_for_each(|(table, rows)| output::line(format!("{rows:>9} {table}")))
}
