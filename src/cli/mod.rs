//! The commands and their output.

mod calls;
mod client;
mod contact;
mod control;
mod demo;
mod dns;
pub(crate) mod import;
mod logging;
mod output;
mod password;
mod peer;
mod route;
mod serve;
mod store;
mod trace;
mod user;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Settings;

/// A stateful SIP proxy and registrar whose servers back each other up
#[derive(Parser)]
#[command(name = "tandem", version)]
struct Arguments {
    /// The configuration [default: $TANDEM_CONFIG, or tandem.toml if there is one]
    #[arg(short, long, global = true, value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve {
        /// Run on loopback with two throwaway accounts, and print what to type into a phone
        #[arg(long)]
        demo: bool,
    },
    /// Check the configuration and the routing script
    Check,
    /// Try the routing script without a server
    #[command(subcommand)]
    Route(route::Command),
    /// Manage users, with the server running or stopped
    #[command(subcommand)]
    User(user::Command),
    /// List or remove the running server's registered contacts
    #[command(subcommand)]
    Contact(contact::Command),
    /// List calls, or export their records
    #[command(subcommand)]
    Call(calls::Command),
    /// Follow one user's or one call's messages on the running server
    Trace(trace::Command),
    /// Join a federation, and see how it is doing
    #[command(subcommand)]
    Peer(peer::Command),
    /// Print the DNS records by which phones find each domain's members, or check them
    Dns(dns::Options),
    /// List or lift the running server's bans
    #[command(subcommand)]
    Ban(control::BanCommand),
    /// Back up the store, or copy it to another database
    #[command(subcommand)]
    Store(store::Command),
    /// Have the running server read its configuration and script again
    Reload,
    /// Have the running server turn new work away, finish what is open and stop
    Drain {
        /// Return at once, not when it has stopped
        #[arg(long)]
        no_wait: bool,
    },
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    match Arguments::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) if error.is::<serve::Logged>() => ExitCode::FAILURE,
        Err(error) => {
            output::note(format!("tandem: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

impl Arguments {
    fn run(self) -> Result<()> {
        let named = || std::env::var_os("TANDEM_CONFIG").filter(|path| !path.is_empty());
        let file = self.config.or_else(|| named().map(PathBuf::from));
        let settings = || Settings::load(file.as_deref());
        match self.command {
            Command::Serve { demo } => serve::serve(file, demo),
            Command::Check => serve::check(file.as_deref()),
            Command::Route(command) => route::run(command, settings()?),
            Command::User(command) => user::run(command, &settings()?),
            Command::Contact(command) => contact::run(command, &settings()?),
            Command::Call(command) => calls::run(command, &settings()?),
            Command::Trace(command) => trace::run(command, &settings()?),
            Command::Peer(command) => peer::run(command, &settings()?),
            Command::Dns(options) => dns::run(options, &settings()?),
            Command::Ban(command) => control::ban(command, &settings()?),
            Command::Store(command) => block_on(store::run(command, &settings()?)),
            Command::Reload => control::reload(&settings()?),
            Command::Drain { no_wait } => control::drain(&settings()?, !no_wait),
            Command::Completions { shell } => completions(shell),
        }
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    // Into memory first, because the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tandem", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
