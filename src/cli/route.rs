//! `tandem route test`.

mod case;
mod log;
mod phone;
mod stage;
mod verdict;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use self::case::{Case, Cases, Endpoint, Expected, User};
use self::stage::Stage;
use super::output;
use crate::config::{Domains, Settings};
use crate::routing::Source;
use crate::text_file;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a SIP request, or a file of cases, through the script and the core
    Test {
        /// A request as text, or cases in a file whose name ends in .toml
        file: PathBuf,
        /// Print each message in full
        #[arg(long)]
        full: bool,
        /// Print the steps only of the cases that fail
        #[arg(long, short)]
        quiet: bool,
        #[command(flatten)]
        single: Single,
    },
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "For a single request")]
pub struct Single {
    /// Where it comes from [default: udp://203.0.113.7:5060]
    #[arg(long)]
    source: Option<Endpoint>,
    /// The sender knows its password, and answers a challenge
    #[arg(long)]
    authenticated: bool,
    /// A registered phone, like bob=sip:bob@198.51.100.9
    #[arg(long, value_name = "USER=URI")]
    contact: Vec<User>,
    /// The status that each request sent on is answered with, in turn
    #[arg(long, value_name = "STATUS")]
    answer: Vec<u16>,
    /// The final status that the sender must get
    #[arg(long, value_name = "STATUS")]
    expect: Option<u16>,
}

pub fn run(Command::Test { file, full, quiet, single }: Command, settings: Settings) -> Result<()> {
    let cases = read(&file, single)?;
    let source = Source::read(&settings.routing)?;
    let settings = Arc::new(standing_alone(settings)?);
    let mut failed = 0;
    for case in &cases.cases {
        let played = Stage::play(&settings, &source, &cases.users, case, full);
        let played = played.with_context(|| format!("{}: {}", file.display(), case.name))?;
        let mismatches = verdict::mismatches(case, &played);
        failed += usize::from(!mismatches.is_empty());
        let mark = if mismatches.is_empty() { "ok" } else { "FAILED" };
        output::finding(format!("{mark}: {}", case.name))?;
        if !quiet || !mismatches.is_empty() {
            played.steps.iter().try_for_each(|step| output::finding(format!("  {step}")))?;
            mismatches
                .iter()
                .try_for_each(|mismatch| output::finding(format!("  ! {mismatch}")))?;
            output::finding("")?;
        }
    }
    let all = output::count(cases.cases.len(), "case");
    ensure!(failed == 0, "{failed} of {all} failed");
    output::line(format!("{all} passed."))
}

fn read(file: &Path, single: Single) -> Result<Cases> {
    let text = text_file::read(file)?;
    if file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml")) {
        ensure!(
            single == Single::default(),
            "those options are for a single request; write them in the case"
        );
        return Cases::parse(file, &text);
    }
    let case = Case {
        name: file.display().to_string(),
        message: Some(text),
        source: single.source,
        authenticated: single.authenticated,
        answers: single.answer,
        expect: Expected { status: single.expect, ..Expected::default() },
        ..Case::default()
    };
    Ok(Cases { users: single.contact, cases: vec![case] })
}

/// There is no primary to hand out pairs, so this node is every domain's only member.
fn standing_alone(mut settings: Settings) -> Result<Settings> {
    let mut domains: Vec<_> = settings.domains.iter().map(|domain| (**domain).clone()).collect();
    domains.iter_mut().for_each(|domain| (domain.primary, domain.backups) = Default::default());
    settings.domains = Domains::try_from(domains).map_err(anyhow::Error::msg)?;
    Ok(settings)
}
