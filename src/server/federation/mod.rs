//! The federation listener and the connections to peers.

mod datagrams;
mod driver;
mod identity;
mod listener;
mod pinning;
mod pipe;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::AbortHandle;

use self::driver::Driver;
pub use self::identity::Identity;
use crate::config::Settings;
use crate::federation::{Federation, PeerStatus};
use crate::metrics::Registry;
use crate::net::{Flow, Stream};
use crate::time::Now;

pub type Attach = Box<dyn Fn(Flow, Box<dyn Stream>) + Send + Sync>;

/// How connections that carry calls reach the transport. Neither function may block.
pub struct Calls {
    pub attach: Attach,
    pub detach: Box<dyn Fn(Flow) + Send + Sync>,
}

/// The running federation.
#[derive(Clone)]
pub struct Links {
    federation: Arc<Mutex<Federation>>,
    settings: watch::Sender<Arc<Settings>>,
    task: AbortHandle,
}

impl Links {
    pub async fn start(
        federation: Federation,
        settings: &Settings,
        calls: Calls,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let (federation, settings) = (Arc::new(Mutex::new(federation)), Arc::new(settings.clone()));
        let mut driver = Driver::new(federation.clone(), calls, registry);
        driver.configure(settings.clone()).await?;
        let (settings, reloads) = watch::channel(settings);
        Ok(Self { federation, settings, task: tokio::spawn(driver.run(reloads)).abort_handle() })
    }

    /// Takes effect a moment later. Every `[federation]` and `[[peer]]` key may change.
    pub fn reload(&self, settings: Arc<Settings>) {
        self.settings.send_replace(settings);
    }

    pub fn status(&self) -> Vec<PeerStatus> {
        self.federation.lock().status(Now::read())
    }

    /// Waits until every member that can be reached has been compared with once.
    pub async fn caught_up(&self) {
        self.until(|federation| federation.is_caught_up(Now::read())).await;
    }

    /// Waits until every peer that can be reached has all of this node's changes.
    pub async fn hand_over(&self) {
        self.until(Federation::is_handed_over).await;
    }

    async fn until(&self, holds: impl Fn(&Federation) -> bool) {
        while !holds(&self.federation.lock()) && !self.task.is_finished() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn stop(&self) {
        self.task.abort();
    }
}
