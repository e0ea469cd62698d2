//! `[node]`, `[http]` and `[log]`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Deserialize;

use crate::node::NodeName;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeSettings {
    pub name: NodeName,
    pub data_dir: PathBuf,
    /// One for each core unless set.
    pub workers: Option<NonZeroUsize>,
    /// How long a stop may take to finish open work.
    pub drain_timeout: u32,
    /// The least time that a stop goes on answering, so that a route or a balancer can move away.
    pub drain_linger: u32,
    /// How long a start may take to catch up with the peers before it serves what it has.
    pub catch_up_timeout: u32,
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self {
            name: "tandem".parse().expect("a valid name"),
            data_dir: "data".into(),
            workers: None,
            drain_timeout: 20,
            drain_linger: 0,
            catch_up_timeout: 10,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    pub listen: SocketAddr,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self { listen: ([127, 0, 0, 1], 9060).into() }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogSettings {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}
