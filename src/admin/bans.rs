//! `/bans`.

use std::net::IpAddr;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use ipnet::IpNet;

use super::{Answer, Page, Paging, Params, Problem, Shared};
use crate::auth::Ban;
use crate::time::Now;

pub async fn list(State(node): Shared, Params(paging): Params<Paging>) -> Answer<Page<Ban>> {
    let cursor = |ban: &Ban| format!("{} {}", ban.source, ban.login.as_deref().unwrap_or_default());
    Ok(Json(paging.of_all(node.authenticator().bans(Now::read()), cursor)))
}

pub async fn lift(State(node): Shared, Path(source): Path<String>) -> Result<StatusCode, Problem> {
    let address = source.parse().or_else(|_| source.parse().map(|network: IpNet| network.addr()));
    let address: IpAddr =
        address.map_err(|_| Problem::bad(format!("{source:?} is not an IP address")))?;
    if !node.authenticator().unban(address.to_canonical()) {
        return Err(Problem::not_found(format!("{address} is not banned")));
    }
    tracing::info!(source = %address, "a ban was lifted through the API");
    Ok(StatusCode::NO_CONTENT)
}
