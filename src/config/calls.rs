//! `[calls]` and `[trace]`.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

use super::{HostPort, Settings};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CallSettings {
    pub records: Records,
    /// Where [`Records::File`] writes; `calls` in the data folder unless set.
    pub folder: Option<PathBuf>,
    /// 0 keeps them for ever.
    pub retention_days: u32,
    pub answered_only: bool,
    /// Finished calls that stay in memory.
    pub recent: usize,
    /// Calls in progress whose end is waited for.
    pub max_open: usize,
    /// A call whose BYE has not come by then is closed with an unknown end.
    pub max_duration: u32,
    /// Records that may wait for the store or the file.
    pub max_unsaved: usize,
}

impl Default for CallSettings {
    fn default() -> Self {
        Self {
            records: Records::Memory,
            folder: None,
            retention_days: 90,
            answered_only: false,
            recent: 10_000,
            max_open: 200_000,
            max_duration: 43_200,
            max_unsaved: 200_000,
        }
    }
}

/// Where call records go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Records {
    Off,
    Memory,
    Store,
    File,
}

impl Records {
    pub fn are_durable(self) -> bool {
        matches!(self, Self::Store | Self::File)
    }
}

impl Settings {
    pub fn calls_folder(&self) -> PathBuf {
        self.calls.folder.clone().unwrap_or_else(|| self.node.data_dir.join("calls"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TraceSettings {
    /// The collector that is sent a copy of every message.
    pub hep: Option<HostPort>,
    /// Tells this node's packets from other agents'.
    pub hep_id: u32,
    pub hep_password: Option<HepPassword>,
}

#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct HepPassword(pub String);

impl fmt::Debug for HepPassword {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HepPassword(..)")
    }
}
