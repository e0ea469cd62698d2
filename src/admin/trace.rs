//! `/trace`.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::time::timeout;

use super::{Node, Params, Problem, Shared, names};
use crate::calls::Party;
use crate::trace::Filter;

/// An empty line now and then keeps the connection open, and finds out that the reader has gone.
const PULSE: Duration = Duration::from_secs(2);
/// A trace is wanted most when things are broken, so it does not wait long for the store.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
pub struct Wanted {
    user: Option<Party>,
    call_id: Option<String>,
}

/// A JSON line for each message, from now until the reader hangs up.
pub async fn follow(
    State(node): Shared,
    Params(wanted): Params<Wanted>,
) -> Result<Response, Problem> {
    let filter = match (wanted.user, wanted.call_id) {
        (Some(user), None) => Filter::user(names_of(&*node, user).await),
        (None, Some(call_id)) => Filter::CallId(call_id),
        _ => return Err(Problem::bad("give either `user` or `call_id`")),
    };
    let watch = node.tracer().watch(filter).ok_or_else(|| {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many traces are running; end one")
    })?;
    tracing::info!("a trace was started through the API");
    let lines = futures_util::stream::unfold(watch, async |mut watch| {
        let mut line = match timeout(PULSE, watch.next()).await {
            Ok(seen) => serde_json::to_vec(&seen?).ok()?,
            Err(_) => Vec::new(),
        };
        line.push(b'\n');
        Some((Ok::<_, Infallible>(line), watch))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

/// One of our users also goes by their aliases, at each name of their domain.
async fn names_of(node: &dyn Node, user: Party) -> Vec<Party> {
    let settings = node.settings();
    let Ok(address) = names::address(&settings, user.as_str()) else { return vec![user] };
    let owner = node.authenticator().resolve(&address).unwrap_or(address);
    let stored = timeout(STORE_PATIENCE, node.store().user(&owner)).await;
    let aliases = stored.ok().and_then(Result::ok).flatten().map(|found| found.aliases);
    let mut all = vec![user];
    for name in aliases.iter().flat_map(|aliases| aliases.iter()).chain([&owner]) {
        let others = settings.domains.get(owner.domain()).into_iter().flat_map(|it| &it.aliases);
        let hosts = others.map(|alias| alias.host.as_str()).chain([owner.domain()]);
        all.extend(
            hosts.filter_map(|host| format!("{}@{host}", name.user()).parse::<Party>().ok()),
        );
    }
    all
}
