//! Sets what became of a case beside what it expects.

use std::collections::BTreeMap;

use super::case::{Case, Presence};
use super::phone::lossy;
use super::stage::{Played, Sent};
use crate::sip::{Message, Method, text};

/// A fault in the script fails a case whatever it expects.
pub fn mismatches(case: &Case, played: &Played) -> Vec<String> {
    let (expected, mut found) = (&case.expect, played.errors.clone());
    let status = played.reply.as_ref().and_then(Message::status).map(|status| status.0);
    if let Some(wanted) = expected.status.filter(|wanted| status != Some(*wanted)) {
        let got = status.map_or("no final response".to_owned(), |status| status.to_string());
        found.push(format!("expected status {wanted}, got {got}"));
    }
    let uris: Vec<_> = played.sent.iter().map(|sent| lossy(sent.request.uri_text())).collect();
    if let Some(wanted) =
        expected.sent.as_ref().filter(|wanted| !same_set(wanted, &uris, String::eq))
    {
        found.push(format!("expected sent = {wanted:?}, got {uris:?}"));
    }
    let hop = |sent: &Sent| format!("{}:{}", sent.host, sent.port);
    let is_hop = |wanted: &String, sent: &Sent| *wanted == sent.host || *wanted == hop(sent);
    if let Some(wanted) =
        expected.next_hops.as_ref().filter(|it| !same_set(it, &played.sent, is_hop))
    {
        let hops: Vec<_> = played.sent.iter().map(hop).collect();
        found.push(format!("expected next_hops = {wanted:?}, got {hops:?}"));
    }
    found.extend(headers("the reply", &expected.reply_headers, played.reply.as_ref()));
    let last = played.sent.last().map(|sent| &sent.request);
    found.extend(headers("the last request sent", &expected.sent_headers, last));
    if case.hang_up && played.passed != [Method::Ack, Method::Bye] {
        found.push("expected a call whose ACK and BYE reach the callee".to_owned());
    }
    found
}

/// In any order, since that of parallel forks is not fixed.
fn same_set<T>(wanted: &[String], got: &[T], fits: impl Fn(&String, &T) -> bool) -> bool {
    let mut left: Vec<&T> = got.iter().collect();
    let mut take = |one| left.iter().position(|got| fits(one, got)).map(|at| left.remove(at));
    wanted.len() == got.len() && wanted.iter().all(|one| take(one).is_some())
}

fn headers(
    what: &str,
    wanted: &BTreeMap<String, Presence>,
    message: Option<&Message>,
) -> Vec<String> {
    let check = |(name, presence): (&String, &Presence)| {
        let Some(message) = message else {
            return Some(format!("expected to look for {name} in {what}, but there is none"));
        };
        let values: Vec<_> = message.named(name).map(|value| lossy(&text::unfold(value))).collect();
        let wanted = match presence {
            Presence::Is(true) if values.is_empty() => name.clone(),
            Presence::Is(false) if !values.is_empty() => format!("no {name}"),
            Presence::With(value) if !values.contains(value) => format!("{name}: {value}"),
            _ => return None,
        };
        Some(format!("expected {wanted} in {what}, got {values:?}"))
    };
    wanted.iter().filter_map(check).collect()
}
