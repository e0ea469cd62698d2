//! `tandem dns`: the records by which phones find a domain's members (RFC 3263).

mod check;
mod zone;

use anyhow::{Result, bail};
use clap::Args;

use self::zone::Zone;
use super::output;
use crate::config::Settings;
use crate::sip::Host;

#[derive(Args)]
pub struct Options {
    /// Only this domain
    #[arg(long)]
    domain: Option<String>,
    /// Compare the published records with these, and fail if they differ
    #[arg(long)]
    check: bool,
}

pub fn run(options: Options, settings: &Settings) -> Result<()> {
    let mut domains: Vec<_> = match &options.domain {
        None => settings.domains.iter().collect(),
        Some(name) => match settings.domains.get(name) {
            Some(domain) => vec![domain],
            None => bail!("there is no [[domain]] named {name:?}"),
        },
    };
    domains.retain(|domain| matches!(Host::parse(domain.name.as_bytes()), Some(Host::Name(_))));
    if domains.is_empty() {
        bail!("only a domain with a name has records; add a [[domain]] such as \"example.org\"");
    }
    let zones = domains.into_iter().map(|domain| Zone::of(domain, settings));
    let zones = zones.collect::<Result<Vec<_>>>()?;
    if options.check {
        return super::block_on(compare(&zones, settings));
    }
    output::line(zones.iter().map(Zone::to_string).collect::<Vec<_>>().join("\n").trim_end())
}

async fn compare(zones: &[Zone], settings: &Settings) -> Result<()> {
    let resolver = crate::transport::resolver(&settings.dns, &tokio::runtime::Handle::current())?;
    let mut total = 0;
    for zone in zones {
        let differences = check::differences(zone, &resolver.client).await?;
        if differences.is_empty() {
            output::finding(format!("{}: the published records agree", zone.domain))?;
        }
        total += differences.len();
        differences.into_iter().try_for_each(output::finding)?;
    }
    if total > 0 {
        bail!("{}; `tandem dns` prints the records to publish", output::count(total, "difference"));
    }
    Ok(())
}
