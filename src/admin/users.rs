//! `/users`.

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::page::Filter;
use super::{Answer, Node, Page, Paging, Params, Problem, Shared, names};
use crate::auth::{Hashes, Subscriber};
use crate::location::Aor;
use crate::store::StoreError;

/// A subscriber without its hashes.
#[derive(Serialize)]
pub struct User {
    pub user: String,
    pub disabled: bool,
    pub aliases: Vec<String>,
    /// The algorithms that it has a hash for.
    pub digests: Vec<&'static str>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    user: String,
    password: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    password: Option<String>,
    disabled: Option<bool>,
}

impl User {
    pub fn of((user, subscriber): &(Aor, Subscriber)) -> Self {
        let Hashes { md5, md5_at_domain, sha256, sha256_at_domain } = subscriber.hashes;
        let md5 = md5.or(md5_at_domain).map(|_| "MD5");
        let sha256 = sha256.or(sha256_at_domain).map(|_| "SHA-256");
        Self {
            user: user.to_string(),
            disabled: subscriber.disabled,
            aliases: subscriber.aliases.iter().map(Aor::to_string).collect(),
            digests: md5.into_iter().chain(sha256).collect(),
        }
    }
}

pub async fn list(
    State(node): Shared,
    Params(paging): Params<Paging>,
    Params(filter): Params<Filter>,
) -> Answer<Page<User>> {
    let domain = names::filter(&node.settings(), filter.domain.as_deref()).map_err(Problem::bad)?;
    let after = Some(paging.after.as_str()).filter(|after| !after.is_empty());
    let after = after.map(|after| Aor::parse(after).ok_or_else(Problem::bad_cursor)).transpose()?;
    let most = paging.limit() as u32 + 1;
    let users = node.store().users(domain.as_deref(), after.as_ref(), most).await?;
    Ok(Json(paging.of_sorted(users.iter().map(User::of).collect(), |user| user.user.clone())))
}

pub async fn show(State(node): Shared, Path(user): Path<String>) -> Answer<User> {
    stored(&*node, address(&*node, &user)?).await
}

pub async fn add(
    State(node): Shared,
    body: Result<Json<NewUser>, JsonRejection>,
) -> Result<(StatusCode, Json<User>), Problem> {
    let Json(NewUser { user, password }) =
        body.map_err(|error| Problem::of_body(&error, "the strings `user` and `password`"))?;
    let user = names::new_user(&node.settings(), &user).map_err(Problem::bad)?;
    let hashes = names::hashes(&user, &password).map_err(Problem::bad)?;
    node.store().add_user(&user, &hashes).await?;
    Ok((StatusCode::CREATED, changed(&*node, user).await?))
}

pub async fn change(
    State(node): Shared,
    Path(user): Path<String>,
    body: Result<Json<Change>, JsonRejection>,
) -> Answer<User> {
    let wanted = "the string `password`, the boolean `disabled`, or both";
    let Json(Change { password, disabled }) =
        body.map_err(|error| Problem::of_body(&error, wanted))?;
    let user = address(&*node, &user)?;
    if let Some(password) = password {
        let hashes = names::hashes(&user, &password).map_err(Problem::bad)?;
        node.store().set_hashes(&user, &hashes).await?;
    }
    if let Some(disabled) = disabled {
        node.store().set_disabled(&user, disabled).await?;
    }
    changed(&*node, user).await
}

pub async fn remove(State(node): Shared, Path(user): Path<String>) -> Result<StatusCode, Problem> {
    let user = address(&*node, &user)?;
    node.store().remove_user(&user).await?;
    tracing::info!(%user, "a user was removed through the API");
    Ok(sync(State(node)).await)
}

pub async fn add_alias(
    State(node): Shared,
    Path((user, alias)): Path<(String, String)>,
) -> Answer<User> {
    let user = address(&*node, &user)?;
    let alias = names::alias(&node.settings(), &user, &alias).map_err(Problem::bad)?;
    node.store().add_alias(&user, &alias).await?;
    changed(&*node, user).await
}

pub async fn remove_alias(
    State(node): Shared,
    Path((user, alias)): Path<(String, String)>,
) -> Answer<User> {
    let user = address(&*node, &user)?;
    node.store().remove_alias(&user, &names::old_alias(&user, &alias)).await?;
    changed(&*node, user).await
}

/// For whoever has changed the store directly and does not want to wait a second.
pub async fn sync(State(node): Shared) -> StatusCode {
    node.sync_subscribers().await;
    StatusCode::NO_CONTENT
}

fn address(node: &dyn Node, user: &str) -> Result<Aor, Problem> {
    names::address(&node.settings(), user).map_err(Problem::bad)
}

async fn changed(node: &dyn Node, user: Aor) -> Answer<User> {
    tracing::info!(%user, "a user was added or changed through the API");
    node.sync_subscribers().await;
    stored(node, user).await
}

async fn stored(node: &dyn Node, user: Aor) -> Answer<User> {
    match node.store().user(&user).await? {
        Some(subscriber) => Ok(Json(User::of(&(user, subscriber)))),
        None => Err(StoreError::NoSuchUser(user).into()),
    }
}
