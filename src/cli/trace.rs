//! `tandem trace`.

mod ladder;

use anyhow::{Context, Result};

use self::ladder::Ladder;
use super::client::{Client, escape};
use super::output;
use crate::config::Settings;
use crate::trace::Seen;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Command {
    /// A name or number, or name@domain
    #[arg(group = "what")]
    user: Option<String>,
    /// Follow this Call-ID
    #[arg(long, group = "what")]
    call_id: Option<String>,
    /// Print each message under its arrow
    #[arg(long)]
    full: bool,
    /// Print a line of JSON for each message
    #[arg(long, conflicts_with = "full")]
    json: bool,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    let (key, wanted) = match command.user {
        Some(user) => ("user", user),
        None => ("call_id", command.call_id.unwrap_or_default()),
    };
    let mut lines = Client::new(settings)?.lines(&format!("/trace?{key}={}", escape(&wanted)))?;
    output::note(format!("Tracing {wanted}. Ctrl-C ends it."));
    let mut ladder = Ladder::default();
    for _ in 0..command.count.unwrap_or(usize::MAX) {
        let line = lines.find(|line| !line.as_ref().is_ok_and(String::is_empty));
        let line = line.context("the server has stopped")?.context("the server went silent")?;
        if command.json {
            output::line(line)?;
            continue;
        }
        let seen: Seen = serde_json::from_str(&line).context("the server has stopped")?;
        output::line(ladder.rung(&seen))?;
        if command.full {
            output::line(indented(&seen.message) + "\n")?;
        }
    }
    Ok(())
}

/// A whole message, safe for a terminal.
pub fn indented(message: &str) -> String {
    let line = |line: &str| match line {
        "" => String::new(),
        _ => format!("    {}", output::printable(line)),
    };
    message.trim_end().lines().map(line).collect::<Vec<_>>().join("\n")
}
