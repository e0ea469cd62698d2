//! `/contacts` and `/users/{user}/contacts`.

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::page::Filter;
use super::{Answer, Node, Page, Paging, Params, Problem, Shared, names};
use crate::location::{Aor, Binding, SHARDS};
use crate::time::{Now, UnixTime};

/// A live binding.
#[derive(Serialize, Deserialize)]
pub struct Contact {
    pub user: String,
    /// Tells it from the user's other contacts, on every node alike.
    pub id: String,
    pub uri: String,
    pub expires_in: u64,
    pub q: Option<f64>,
    pub transport: Option<String>,
    /// Where the REGISTER came from.
    pub source: Option<String>,
    /// The node that it came to.
    pub node: String,
    pub flow_only: bool,
    pub user_agent: Option<String>,
    pub instance: Option<String>,
    pub reg_id: Option<u32>,
    pub path: Option<String>,
    pub call_id: String,
    pub cseq: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Removed {
    pub removed: usize,
}

impl Contact {
    fn of(user: &Aor, binding: &Binding, now: UnixTime) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let optional = |bytes| Some(text(bytes)).filter(|text| !text.is_empty());
        let details = binding.details();
        let flow = details.flow();
        Self {
            user: user.to_string(),
            id: id(binding),
            uri: text(details.contact),
            expires_in: binding.seconds_left(now),
            q: binding.q.map(|q| f64::from(q.0) / 1000.0),
            transport: flow.map(|flow| flow.transport.name().to_owned()),
            source: flow.map(|flow| flow.remote.to_string()),
            node: binding.holder.to_string(),
            flow_only: binding.flow_only,
            user_agent: optional(details.user_agent),
            instance: optional(details.instance),
            reg_id: binding.reg_id.map(u32::from),
            path: optional(details.path),
            call_id: text(details.call_id),
            cseq: binding.cseq,
        }
    }
}

fn id(binding: &Binding) -> String {
    format!("{:016x}", binding.key.0)
}

/// In the order of the table's shards, so that a page costs the same however large the table is.
pub async fn list(
    State(node): Shared,
    Params(paging): Params<Paging>,
    Params(filter): Params<Filter>,
) -> Answer<Page<Contact>> {
    let domain = names::filter(&node.settings(), filter.domain.as_deref()).map_err(Problem::bad)?;
    let first = match paging.after.split_once(' ') {
        None if paging.after.is_empty() => Some(0),
        parts => parts.and_then(|(shard, _)| shard.parse().ok()),
    };
    let first: usize = first.ok_or_else(Problem::bad_cursor)?;
    let page = move || {
        let now = Now::read().unix;
        let cursor = |(shard, user, binding): &(usize, Aor, Binding)| {
            format!("{shard:04} {user} {}", id(binding))
        };
        let mut found = Vec::new();
        for shard in first..SHARDS {
            node.location().visit(shard, |user, binding| {
                if binding.is_live(now) && domain.as_ref().is_none_or(|name| name == user.domain())
                {
                    found.push((shard, user.clone(), binding.clone()));
                }
            });
            if shard == first {
                found.retain(|item| cursor(item) > paging.after);
            }
            if found.len() > paging.limit() {
                break;
            }
        }
        let Page { items, next } = paging.of_all(found, cursor);
        let items = items.iter().map(|(_, user, binding)| Contact::of(user, binding, now));
        Page { items: items.collect(), next }
    };
    Ok(Json(spawn_blocking(page).await?))
}

pub async fn of_user(
    State(node): Shared,
    Path(user): Path<String>,
    Params(paging): Params<Paging>,
) -> Answer<Page<Contact>> {
    let (user, now) = (owner(&*node, &user)?, Now::read().unix);
    let bindings = node.location().lookup(&user, now);
    let contacts = bindings.iter().map(|binding| Contact::of(&user, binding, now)).collect();
    Ok(Json(paging.of_all(contacts, |contact| contact.id.clone())))
}

pub async fn remove_all(State(node): Shared, Path(user): Path<String>) -> Answer<Removed> {
    Ok(Json(remove(&*node, &owner(&*node, &user)?, |_| true)))
}

pub async fn remove_one(
    State(node): Shared,
    Path((user, wanted)): Path<(String, String)>,
) -> Answer<Removed> {
    let user = owner(&*node, &user)?;
    match remove(&*node, &user, |binding| id(binding) == wanted) {
        Removed { removed: 0 } => {
            Err(Problem::not_found(format!("{user} has no contact {wanted:?}")))
        }
        removed => Ok(Json(removed)),
    }
}

fn remove(node: &dyn Node, user: &Aor, unwanted: impl FnMut(&Binding) -> bool) -> Removed {
    let removed = node.location().remove(user, Now::read().unix, unwanted);
    tracing::info!(%user, removed, "contacts were removed through the API");
    Removed { removed }
}

/// A script may register addresses that are no subscriber's, so an unknown name stands for itself.
fn owner(node: &dyn Node, name: &str) -> Result<Aor, Problem> {
    let address = names::address(&node.settings(), name).map_err(Problem::bad)?;
    Ok(node.authenticator().resolve(&address).unwrap_or(address))
}
