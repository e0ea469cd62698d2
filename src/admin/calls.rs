//! `/calls`.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::State;
use tokio::task::spawn_blocking;

use super::{Answer, Page, Paging, Params, Problem, Shared};
use crate::calls::{Place, Query, Record};
use crate::config::Records;
use crate::store::Reading;
use crate::time::Now;

/// Newest first: the calls in memory, and those in the store if records go there.
pub async fn list(
    State(node): Shared,
    Params(paging): Params<Paging>,
    Params(query): Params<Query>,
) -> Answer<Page<Record>> {
    let before = Some(&paging.after).filter(|after| !after.is_empty());
    let before =
        before.map(|after| Place::parse(after).ok_or_else(Problem::bad_cursor)).transpose()?;
    let most = paging.limit() + 1;
    // Memory first, so that a record which moves to the store meanwhile is not missed.
    let (holder, wanted) = (node.clone(), query.clone());
    let mut records =
        spawn_blocking(move || holder.calls().find(Now::read().unix, &wanted, before, most))
            .await?;
    if node.settings().calls.records == Records::Store {
        records.extend(node.store().calls(&query, Reading::Before(before), most).await?);
    }
    records.sort_by_key(|record| Reverse(record.place()));
    records.dedup_by_key(|record| record.place());
    Ok(Json(paging.of_sorted(records, |record| record.place().to_string())))
}
