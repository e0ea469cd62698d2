//! `/status`: this node, its peers, and whether each domain would survive the loss of its primary.

use axum::Json;
use axum::extract::State;
use serde::Serialize;

use super::{Readiness, Shared};
use crate::config::{Domain, PeerKind};
use crate::federation::{PeerState, PeerStatus};
use crate::node::NodeName;

/// Replication takes milliseconds, so a backup this far behind is not keeping up.
const MOST_LAG_SECONDS: f64 = 5.0;

#[derive(Serialize)]
pub struct Status {
    node: NodeName,
    version: &'static str,
    readiness: Readiness,
    domains: Vec<DomainStatus>,
    peers: Vec<PeerStatus>,
}

#[derive(Serialize)]
struct DomainStatus {
    name: String,
    primary: Vec<NodeName>,
    backups: Vec<NodeName>,
    survives: Survives,
    /// What each member could do, in words.
    reasons: Vec<String>,
}

/// From worst to best. A domain does as well as its best stand-in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Survives {
    No,
    Unknown,
    Partly,
    Yes,
}

pub async fn show(State(node): Shared) -> Json<Status> {
    let (settings, peers) = (node.settings(), node.peers());
    let this = settings.node.name;
    let judge = |domain| View { this, domain, peers: &peers }.judge();
    Json(Status {
        node: this,
        version: env!("CARGO_PKG_VERSION"),
        readiness: node.readiness(),
        domains: settings.domains.iter().map(|domain| judge(domain)).collect(),
        peers,
    })
}

/// One domain, as far as this node can see it.
struct View<'a> {
    this: NodeName,
    domain: &'a Domain,
    peers: &'a [PeerStatus],
}

impl View<'_> {
    fn judge(&self) -> DomainStatus {
        let Domain { name, primary, backups, .. } = self.domain;
        let mut findings: Vec<_> = backups.iter().map(|&backup| self.backup(backup)).collect();
        if backups.is_empty() {
            findings.push((Survives::No, "It has no backup.".to_owned()));
        }
        let is_up = |name: &&NodeName| {
            **name == self.this || self.peer(**name).is_some_and(|it| it.state == PeerState::Up)
        };
        if let up @ 2.. = primary.iter().filter(is_up).count() {
            let reason = format!("{up} primaries are up, but they share one database.");
            findings.push((Survives::Partly, reason));
        }
        DomainStatus {
            name: name.clone(),
            primary: if primary.is_empty() { vec![self.this] } else { primary.clone() },
            backups: backups.clone(),
            survives: findings.iter().map(|finding| finding.0).max().unwrap_or(Survives::No),
            reasons: findings.into_iter().map(|finding| finding.1).collect(),
        }
    }

    fn peer(&self, name: NodeName) -> Option<&PeerStatus> {
        self.peers.iter().find(|peer| peer.name == name)
    }

    fn backup(&self, name: NodeName) -> (Survives, String) {
        let behind = if name == self.this { self.own_trouble() } else { self.peer_trouble(name) };
        let (survives, words) = match (behind, self.logins(name)) {
            (Some(trouble), logins) if trouble.0 <= logins.0 => trouble,
            (_, logins) => logins,
        };
        (survives, format!("{name} {words}."))
    }

    /// A primary that is down has nothing more to send, so only one that is connected counts.
    fn own_trouble(&self) -> Option<(Survives, String)> {
        let primaries = self.domain.primary.iter().filter_map(|&name| self.peer(name));
        let mut connected = primaries.filter(|peer| peer.state != PeerState::Down);
        connected.find_map(|primary| self.link_trouble(primary))
    }

    fn peer_trouble(&self, name: NodeName) -> Option<(Survives, String)> {
        let (survives, words) = match self.peer(name) {
            None => (Survives::No, "has no [[peer]] block here"),
            Some(peer) if peer.state == PeerState::Down => (Survives::No, "is out of reach"),
            Some(peer) if peer.kind == PeerKind::Registrar => {
                (Survives::Unknown, "is a plain registrar, which is given no credentials")
            }
            Some(peer) => return self.link_trouble(peer),
        };
        Some((survives, words.to_owned()))
    }

    fn link_trouble(&self, peer: &PeerStatus) -> Option<(Survives, String)> {
        if !peer.domains.contains(&self.domain.name) {
            return Some((Survives::No, "is not being given this domain's bindings".into()));
        }
        let behind = peer.state == PeerState::CatchingUp || peer.lag_seconds > MOST_LAG_SECONDS;
        behind.then(|| (Survives::Partly, "does not have every binding yet".into()))
    }

    fn logins(&self, backup: NodeName) -> (Survives, String) {
        let mut rows = self.peers.iter().flat_map(|peer| &peer.coverage);
        let Some(row) = rows.find(|row| row.domain == self.domain.name && row.backup == backup)
        else {
            return (Survives::Unknown, "has not told this node whom it can authenticate".into());
        };
        match (row.covered, row.users) {
            // A backup that has never heard from the primary also counts no users.
            (_, 0) => (Survives::Unknown, "knows of no users".into()),
            (covered, _) if covered == 0 || row.seconds == 0 => {
                (Survives::No, "can authenticate nobody".into())
            }
            (covered, users) if covered < users => {
                (Survives::Partly, format!("can authenticate {covered} of {users} users"))
            }
            _ => (Survives::Yes, format!("can stand in for every user for {}", span(row.seconds))),
        }
    }
}

fn span(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7_200 => format!("{} minutes", seconds / 60),
        7_200..172_800 => format!("{} hours", seconds / 3_600),
        _ => format!("{} days", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn coverage(backup: &str, covered: usize, users: usize, seconds: u64) -> Value {
        json!({ "coverage": [{ "domain": "d.test", "backup": backup, "kind": "open",
            "users": users, "covered": covered, "seconds": seconds }] })
    }

    /// `peer` is up, and `b` covers everyone, but for `changes`.
    fn judge(this: &str, roles: &str, peer: &str, changes: Value) -> (Survives, String) {
        let mut status = json!({ "name": peer, "kind": "tandem", "state": "up", "in_sync": true,
            "carries_calls": true, "domains": ["d.test"], "successes": 0, "pending": 0,
            "failures": 0, "errors": 0, "backlog": 0, "lag_seconds": 0.1, "refused": 0,
            "repaired": 0, "clock_skew_seconds": 0, "problems": [] });
        for change in [coverage("b", 9, 9, 200_000), changes] {
            status.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        }
        let domain = &toml::from_str(&format!("name = 'd.test'\n{roles}")).unwrap();
        let peers = &[serde_json::from_value(status).unwrap()];
        let found = View { this: this.parse().unwrap(), domain, peers }.judge();
        (found.survives, found.reasons.join(" "))
    }

    #[test]
    fn a_primary_trusts_only_a_backup_that_is_up_to_date_and_holds_pairs() {
        for (changes, survives, reason) in [
            (json!({}), Survives::Yes, "b can stand in for every user for 2 days."),
            (json!({ "state": "down" }), Survives::No, "out of reach"),
            (json!({ "domains": [] }), Survives::No, "not being given"),
            (json!({ "state": "catching-up" }), Survives::Partly, "every binding"),
            (json!({ "lag_seconds": 60 }), Survives::Partly, "every binding"),
            (json!({ "kind": "registrar", "coverage": [] }), Survives::Unknown, "plain registrar"),
            (coverage("b", 4, 9, 60), Survives::Partly, "4 of 9"),
            (coverage("b", 9, 9, 0), Survives::No, "nobody"),
            (coverage("b", 0, 0, 0), Survives::Unknown, "no users"),
        ] {
            let found = judge("a", "backups = ['b']", "b", changes);
            assert!(found.0 == survives && found.1.contains(reason), "{found:?}");
        }
    }

    #[test]
    fn a_backup_judges_itself_whether_or_not_the_primary_is_there() {
        let at_b = |changes| judge("b", "primary = 'a'\nbackups = ['b']", "a", changes).0;
        assert_eq!(at_b(json!({ "state": "down", "domains": [] })), Survives::Yes);
        assert_eq!(at_b(json!({ "state": "catching-up" })), Survives::Partly);
        assert_eq!(at_b(coverage("b", 0, 9, 0)), Survives::No);
    }

    #[test]
    fn a_domain_does_as_well_as_its_best_stand_in() {
        assert_eq!(judge("a", "", "b", json!({})).0, Survives::No);
        assert_eq!(judge("a", "backups = ['c', 'b']", "b", json!({})).0, Survives::Yes);
        assert_eq!(judge("a", "primary = ['a', 'b']", "b", json!({})).0, Survives::Partly);
    }
}
