//! `tandem reload`, `tandem drain` and `tandem ban`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::client::{Client, escape};
use super::output;
use crate::auth::Ban;
use crate::config::Settings;

/// For the server to flush and end once its own deadline has passed.
const GRACE: Duration = Duration::from_secs(15);

#[derive(clap::Subcommand)]
pub enum BanCommand {
    /// List the bans in force
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Lift every ban at an address
    Remove {
        /// An IP address, or a source as `ban list` shows it
        source: String,
    },
}

pub fn reload(settings: &Settings) -> Result<()> {
    #[derive(Deserialize)]
    struct Reloaded {
        warnings: Vec<String>,
    }
    let reloaded: Reloaded = Client::new(settings)?.ask("POST", "/reload")?;
    output::warnings(&reloaded.warnings);
    output::line("Reloaded.")
}

pub fn drain(settings: &Settings, wait: bool) -> Result<()> {
    #[derive(Deserialize)]
    struct Draining {
        timeout: u64,
    }
    let client = Client::new(settings)?;
    let Draining { timeout } = client.ask("POST", "/drain")?;
    if !wait {
        return output::line(format!("Draining, for at most {timeout} s."));
    }
    let deadline = Instant::now() + Duration::from_secs(timeout) + GRACE;
    while client.is_listening() {
        ensure!(Instant::now() < deadline, "the server is still running; see its log");
        std::thread::sleep(Duration::from_millis(50));
    }
    output::line("Drained; the server has stopped.")
}

pub fn ban(command: BanCommand, settings: &Settings) -> Result<()> {
    let client = Client::new(settings)?;
    match command {
        BanCommand::List { json: true } => output::json(&client.list::<Ban>("/bans", &[])?),
        BanCommand::List { json: false } => {
            let row = |ban: Ban| {
                let left = format!("{}s", ban.seconds_left);
                [ban.source.to_string(), ban.login.unwrap_or_default(), left]
            };
            let bans = client.list("/bans", &[])?;
            output::table(["SOURCE", "LOGIN", "LEFT"], bans.into_iter().map(row))
        }
        BanCommand::Remove { source } => {
            client.ask::<()>("DELETE", &format!("/bans/{}", escape(&source)))?;
            output::line(format!("Lifted the bans at {source}."))
        }
    }
}
