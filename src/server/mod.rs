//! Wires the parts together: start, reload, drain.

mod data_dir;
pub mod federation;
mod node;
mod notify;
mod offline;
mod records;
mod start;

use std::sync::Arc;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use self::node::Node;
use crate::admin::{self, Node as _};
use crate::config::Settings;

pub use self::offline::{Offline, check};

/// The caller's part in a reload.
pub struct Reload {
    /// Reads the configuration again. It must change nothing, since the reload may yet be refused.
    pub load: Box<dyn Fn() -> anyhow::Result<Settings> + Send + Sync>,
    pub on_accepted: Box<dyn Fn(&Settings) + Send + Sync>,
}

/// Runs the server until it is told to stop and has drained.
///
/// SIP has its own threads. This runtime is for the store, the federation and HTTP.
pub fn serve(
    settings: Settings,
    reload: Reload,
    on_ready: Box<dyn FnOnce() + Send>,
) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("tandem-main")
        .enable_all()
        .build()
        .context("cannot start a thread")?;
    let outcome = runtime.block_on(run(Arc::new(settings), reload, on_ready));
    runtime.shutdown_background();
    outcome
}

async fn run(
    settings: Arc<Settings>,
    reload: Reload,
    on_ready: Box<dyn FnOnce() + Send>,
) -> anyhow::Result<()> {
    let (mut hangup, mut terminate, mut interrupt) = (
        signal(SignalKind::hangup())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let mut told_to_stop = async || {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    let _lock = data_dir::lock(&settings.node)?;
    let (node, http) = tokio::select! {
        started = start::start(settings.clone(), reload) => started?,
        () = told_to_stop() => return Ok(()),
    };
    admin::start(http, admin::Token::read_or_make(&settings.node.data_dir)?, node.clone());
    let serve = async {
        node.become_ready().await;
        on_ready();
        while hangup.recv().await.is_some() {
            let node: Arc<Node> = node.clone();
            _ = tokio::task::spawn_blocking(move || node.reload()).await;
        }
    };
    tokio::select! { () = serve => {}, () = told_to_stop() => {}, () = node.asked_to_drain() => {} }
    // A second signal cuts the waiting short, but never the flush.
    tokio::select! { () = node.finish_open_work() => {}, () = told_to_stop() => {} }
    node.stop().await;
    Ok(())
}
