//! HTTP: metrics, health, the API and the status page.

mod bans;
mod calls;
mod contacts;
mod listener;
pub mod names;
mod page;
mod problem;
mod site;
mod status;
mod token;
mod trace;
mod users;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_blocking};

pub use self::contacts::{Contact, Removed};
pub use self::page::Page;
use self::page::{Paging, Params};
use self::problem::{Answer, Problem};
pub use self::token::Token;
pub use self::users::User;
use crate::auth::Authenticator;
use crate::calls::Recorder;
use crate::config::Settings;
use crate::federation::PeerStatus;
use crate::location::Location;
use crate::metrics::Registry;
use crate::store::Store;
use crate::trace::Tracer;

const DESCRIPTION: ([(&str, &str); 1], &str) =
    ([("content-type", "application/json")], include_str!("openapi.json"));

const MOST_BODY_BYTES: usize = 64 * 1024;

/// The running server, as the API sees it.
pub trait Node: Send + Sync + 'static {
    fn settings(&self) -> Arc<Settings>;

    fn registry(&self) -> &Registry;

    fn location(&self) -> &Location;

    fn authenticator(&self) -> &Authenticator;

    fn store(&self) -> &Store;

    fn calls(&self) -> &Recorder;

    fn tracer(&self) -> &Arc<Tracer>;

    /// Ends when the changes of subscribers that are in the store have taken effect.
    fn sync_subscribers(&self) -> BoxFuture<'_, ()>;

    fn readiness(&self) -> Readiness;

    fn peers(&self) -> Vec<PeerStatus>;

    /// Does what SIGHUP does, and returns once it is done. It may block.
    /// Returns a warning for each change that needs a restart.
    fn reload(&self) -> anyhow::Result<Vec<String>>;

    /// Does what SIGTERM does, and returns at once.
    fn drain(&self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Readiness {
    Starting,
    Ready,
    Draining,
}

type Shared = State<Arc<dyn Node>>;

/// Serves on the current runtime until the task is aborted or the runtime ends.
pub fn start(listener: TcpListener, token: Token, node: Arc<dyn Node>) -> JoinHandle<()> {
    let listener = listener::Bounded::new(listener, node.registry());
    let api = Router::new()
        .route("/users", get(users::list).post(users::add))
        .route("/users/{user}", get(users::show).patch(users::change).delete(users::remove))
        .route("/users/{user}/aliases/{alias}", put(users::add_alias).delete(users::remove_alias))
        .route("/status", get(status::show))
        .route("/openapi.json", get(DESCRIPTION))
        .route("/sync", post(users::sync))
        .route("/contacts", get(contacts::list))
        .route("/users/{user}/contacts", get(contacts::of_user).delete(contacts::remove_all))
        .route("/users/{user}/contacts/{id}", delete(contacts::remove_one))
        .route("/bans", get(bans::list))
        .route("/bans/{source}", delete(bans::lift))
        .route("/calls", get(calls::list))
        .route("/trace", get(trace::follow))
        .route("/peers", get(peers))
        .route("/reload", post(reload))
        .route("/drain", post(drain))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
        .fallback(async || Problem::not_found("there is no such route"))
        .layer(middleware::from_fn_with_state(Arc::new(token), admit));
    let routes = site::routes()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .nest("/api/v1", api)
        .layer(DefaultBodyLimit::max(MOST_BODY_BYTES))
        .with_state(node);
    tokio::spawn(async move { _ = axum::serve(listener, routes).await })
}

async fn admit(State(token): State<Arc<Token>>, request: Request, next: Next) -> Response {
    let offered = request.headers().get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, offered) = value.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(offered.trim())
    });
    if offered.is_some_and(|offered| token.matches(offered)) {
        return next.run(request).await;
    }
    let cure = "send `Authorization: Bearer` and the token in keys/admin.token of the data folder";
    let challenge = [(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))];
    (challenge, Problem::new(StatusCode::UNAUTHORIZED, cure)).into_response()
}

/// The node's own, then those of the process, which the global registry holds.
async fn metrics(State(node): Shared) -> impl IntoResponse {
    let mut text = node.registry().render();
    _ = prometheus::TextEncoder::new().encode_utf8(&prometheus::gather(), &mut text);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn ready(State(node): Shared) -> (StatusCode, &'static str) {
    match node.readiness() {
        Readiness::Starting => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        Readiness::Ready => (StatusCode::OK, "ready\n"),
        Readiness::Draining => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    }
}

async fn peers(State(node): Shared, Params(paging): Params<Paging>) -> Answer<Page<PeerStatus>> {
    Ok(Json(paging.of_all(node.peers(), |peer| peer.name.to_string())))
}

async fn reload(State(node): Shared) -> Answer<Value> {
    let reloaded = spawn_blocking(move || {
        node.reload().map(|fixed| [fixed, node.settings().warnings()].concat())
    })
    .await?;
    let warnings = reloaded.map_err(|error| {
        Problem::new(StatusCode::UNPROCESSABLE_ENTITY, format!("nothing was reloaded: {error:#}"))
    })?;
    Ok(Json(json!({ "warnings": warnings })))
}

async fn drain(State(node): Shared) -> impl IntoResponse {
    node.drain();
    (StatusCode::ACCEPTED, Json(json!({ "timeout": node.settings().node.drain_timeout })))
}
