//! `tandem peer`.

use anyhow::{Context, Result};
use clap::Subcommand;

use super::client::Client;
use super::output;
use crate::config::{HostPort, Settings};
use crate::federation::PeerStatus;
use crate::server::federation::Identity;

#[derive(Subcommand)]
pub enum Command {
    /// Print this node's [[peer]] block, for the other operators; it holds no secret
    Card,
    /// Show how the running server stands with each peer
    Status {
        /// Print a JSON array with an object for each peer
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    let peers = || Client::new(settings)?.list::<PeerStatus>("/peers", &[]);
    match command {
        Command::Card => output::line(card(settings)?),
        Command::Status { json: true } => output::json(&peers()?),
        Command::Status { json: false } => show(&peers()?),
    }
}

fn card(settings: &Settings) -> Result<String> {
    let address = match dial_address(settings)? {
        Some(address) => format!("address = \"{address}\""),
        None => "# No address: this node has no federation.listen, and dials its peers.".into(),
    };
    let (name, identity) = (settings.node.name, Identity::load_or_make(&settings.node)?);
    let sip: Vec<String> = settings.sip.services().iter().map(|it| format!("\"{it}\"")).collect();
    Ok(format!(
        "[[peer]]\nname = \"{name}\"\n{address}\nfingerprint = \"{}\"\nsip = [{}]",
        identity.fingerprint,
        sip.join(", ")
    ))
}

fn dial_address(settings: &Settings) -> Result<Option<String>> {
    let Some(listen) = settings.federation.listen else {
        return Ok(None);
    };
    Ok(Some(match &settings.federation.advertise {
        Some(HostPort { host, port }) => format!("{host}:{}", port.unwrap_or(listen.port())),
        None if !listen.ip().is_unspecified() => listen.to_string(),
        None => {
            let public = settings.sip.advertise.as_ref().with_context(|| {
                format!("peers cannot dial {listen}; under [federation] add advertise = \"HOST\"")
            })?;
            format!("{}:{}", public.host, listen.port())
        }
    }))
}

const HEADS: [&str; 10] = [
    "PEER",
    "STATE",
    "IN-SYNC",
    "LAST-REPLY",
    "SUCCESSES",
    "PENDING",
    "FAILURES",
    "ERRORS",
    "BACKLOG",
    "LAG",
];

fn row(peer: &PeerStatus) -> [String; 10] {
    [
        peer.name.to_string(),
        peer.state.name().into(),
        if peer.in_sync { "yes" } else { "no" }.into(),
        peer.last_reply_seconds.map_or("never".into(), span),
        peer.successes.to_string(),
        peer.pending.to_string(),
        peer.failures.to_string(),
        peer.errors.to_string(),
        peer.backlog.to_string(),
        span(peer.lag_seconds),
    ]
}

fn show(peers: &[PeerStatus]) -> Result<()> {
    output::table(HEADS, peers.iter().map(row))?;
    let mut coverage: Vec<_> = peers.iter().flat_map(|peer| &peer.coverage).collect();
    // With several primaries, a backup reports its own coverage under each.
    coverage.sort_by_key(|it| (&it.domain, it.backup));
    coverage.dedup();
    if !coverage.is_empty() {
        output::line("")?;
        let rows = coverage.into_iter().map(|it| {
            let (covered, time) = (format!("{}/{}", it.covered, it.users), span(it.seconds as f64));
            [it.domain.clone(), it.backup.to_string(), it.kind.clone(), covered, time]
        });
        output::table(["DOMAIN", "BACKUP", "PAIRS", "USERS-COVERED", "GOOD-FOR"], rows)?;
    }
    for peer in peers.iter().filter(|peer| !peer.problems.is_empty()) {
        output::line("")?;
        peer.problems.iter().try_for_each(|it| output::line(format!("{}: {it}", peer.name)))?;
    }
    Ok(())
}

fn span(seconds: f64) -> String {
    match seconds {
        ..100.0 => format!("{seconds:.1}s"),
        ..6_000.0 => format!("{:.0}m", seconds / 60.0),
        ..172_800.0 => format!("{:.0}h", seconds / 3_600.0),
        _ => format!("{:.0}d", seconds / 86_400.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_card_names_an_address_that_peers_can_dial() {
        let wildcard = "federation.listen = '0.0.0.0:5066'";
        let cases = [
            (String::new(), Ok(None)),
            ("federation.listen = '[::1]:5065'".into(), Ok(Some("[::1]:5065"))),
            (format!("{wildcard}\nfederation.advertise = 'a.test'"), Ok(Some("a.test:5066"))),
            (format!("{wildcard}\nfederation.advertise = 'a.test:443'"), Ok(Some("a.test:443"))),
            (format!("{wildcard}\nsip.advertise = 'a.test:5060'"), Ok(Some("a.test:5066"))),
            (wildcard.into(), Err(())),
        ];
        for (text, expected) in cases {
            let found = dial_address(&Settings::of(&text)).map_err(drop);
            assert_eq!(found, expected.map(|address| address.map(String::from)), "{text}");
        }
    }
}
