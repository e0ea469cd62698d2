//! The protocol core put together: what a node shares, and each worker's part of it. No I/O.

mod keepalive;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;

use self::keepalive::Keepalive;
use crate::config::Settings;
use crate::metrics::Registry;
use crate::proxy::{Shared, Site, SourceAddress};
use crate::routing::{Script, ScriptMeters, Source};
use crate::secret::Secret;
use crate::time::Now;

pub use self::worker::Worker;

/// A configuration and its script, known to load.
pub struct Plan {
    site: Arc<Site>,
    source: Source,
}

pub struct Engine {
    pub shared: Arc<Shared>,
    plan: ArcSwap<Plan>,
    maker: PlanMaker,
    keepalive: Keepalive,
}

struct PlanMaker {
    secret: Secret,
    source_address: SourceAddress,
    meters: ScriptMeters,
}

impl Engine {
    pub fn new(
        shared: Shared,
        (settings, source): (Arc<Settings>, Source),
        secret: Secret,
        source_address: SourceAddress,
        registry: &Registry,
        now: Now,
    ) -> anyhow::Result<Arc<Self>> {
        let shared = Arc::new(shared);
        let maker = PlanMaker { secret, source_address, meters: ScriptMeters::new(registry) };
        let plan = ArcSwap::from_pointee(maker.make(&shared, settings, source, now)?);
        Ok(Arc::new(Self { shared, plan, maker, keepalive: Keepalive::new(registry) }))
    }

    /// Checks a new configuration and script, and changes nothing.
    pub fn prepare(
        &self,
        settings: Arc<Settings>,
        source: Source,
        now: Now,
    ) -> anyhow::Result<Plan> {
        self.maker.make(&self.shared, settings, source, now)
    }

    /// Each worker takes it up before its next input. Open transactions carry on.
    pub fn switch_to(&self, plan: Plan) {
        self.plan.store(Arc::new(plan));
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.plan.load().site.settings.clone()
    }
}

impl PlanMaker {
    fn make(
        &self,
        shared: &Arc<Shared>,
        settings: Arc<Settings>,
        source: Source,
        now: Now,
    ) -> anyhow::Result<Plan> {
        let plan =
            Plan { site: Arc::new(Site::new(settings, &self.secret, self.source_address)), source };
        self.load_script(shared, &plan, now)?;
        Ok(plan)
    }

    fn load_script(&self, shared: &Arc<Shared>, plan: &Plan, now: Now) -> anyhow::Result<Script> {
        Script::load(&plan.source, plan.site.clone(), shared.clone(), self.meters.clone(), now)
    }
}
