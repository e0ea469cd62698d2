//! This node, as the code for each peer sees it.

use std::sync::Arc;

use super::rewind::Rewind;
use super::route_keys::RouteKeys;
use super::{Output, Service};
use crate::config::Settings;
use crate::location::Location;
use crate::members::Members;
use crate::node::NodeName;
use crate::secret::Secret;

pub struct Local {
    pub name: NodeName,
    /// Differs after each restart.
    pub boot: u64,
    pub settings: Arc<Settings>,
    pub secret: Secret,
    pub location: Arc<Location>,
    pub members: Arc<Members>,
    pub keys: RouteKeys,
    pub rewind: Rewind,
    pub service: Box<dyn Service>,
    pub out: Vec<Output>,
    /// A link has ended, so the peer's last changes may have reached only some of the members.
    pub lost_a_link: bool,
}

/// How soon there is more to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Idle,
    /// Changes are flowing: gather them for a moment.
    Busy,
    /// Work was put off only to let other tasks run.
    Yielding,
}
