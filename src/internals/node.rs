//! One server's protocol cores, with no I/O around them.

use std::sync::Arc;

use crate::auth::{Authenticator, Hashes, Subscriber, Subscribers};
use crate::config::Settings;
use crate::engine::{Engine, Worker};
use crate::federation::pairs::Pairs;
use crate::federation::{Federation, assign_replicas};
use crate::location::{Aor, Location};
use crate::metrics::Registry;
use crate::proxy::{Shared, SourceAddress};
use crate::routing::Source;
use crate::secret::Secret;
use crate::time::{Instant, Now, UnixTime};

pub const DOMAIN: &str = "example.test";
pub const PASSWORD: &str = "correct horse";
pub const START: Now = Now { instant: Instant(0), unix: UnixTime(1_800_000_000_000) };
pub const SOURCE_ADDRESS: SourceAddress = |_| Some([192, 0, 2, 1].into());

pub fn settings(text: &str) -> Arc<Settings> {
    Arc::new(toml::from_str(text).expect("valid settings"))
}

pub struct Node {
    pub engine: Arc<Engine>,
    pub worker: Worker,
    pub secret: Secret,
    pub registry: Registry,
    subscribers: Arc<Subscribers>,
}

impl Node {
    pub fn new(settings: Arc<Settings>) -> Self {
        let (name, registry) = (settings.node.name, Registry::default());
        let (secret, subscribers) = (Secret::new([7; 32]).derive(&[name.as_str()]), Arc::default());
        let location = Arc::new(Location::new(name, false, &registry));
        assign_replicas(&location, &settings);
        let (boot, users) = (secret.derive(&["boot"]), Arc::clone(&subscribers));
        let auth =
            Authenticator::new(&secret, &boot, users, location.clone(), Arc::default(), &registry);
        let shared = Shared::new(location, Arc::new(auth), Arc::default(), &registry);
        let plan = (settings.clone(), Source::read(&settings.routing).expect("it is built in"));
        let engine = Engine::new(shared, plan, secret.clone(), SOURCE_ADDRESS, &registry, START)
            .expect("the built-in script loads");
        let worker = Worker::new(engine.clone(), true, START).expect("it loads again");
        Self { engine, worker, secret, registry, subscribers }
    }

    pub fn add_user(&self, user: &str) {
        let aliases = vec![Aor::new(format!("{user}.alias").as_bytes(), DOMAIN)];
        let hashes = Hashes::of(user, DOMAIN, PASSWORD);
        let subscriber = Subscriber { hashes, disabled: false, aliases };
        self.subscribers.put(Aor::new(user.as_bytes(), DOMAIN), subscriber);
    }

    pub fn remove_user(&self, user: &str) {
        self.subscribers.remove(&Aor::new(user.as_bytes(), DOMAIN));
    }

    /// Only one can be made, because it registers metrics.
    pub fn federation(&self) -> Federation {
        let (settings, shared) = (self.engine.settings(), &self.engine.shared);
        let pairs =
            Pairs::new(settings.clone(), shared.authenticator.clone(), &[], &self.registry, START);
        Federation::new(
            settings,
            &self.secret,
            shared.location.clone(),
            shared.members.clone(),
            Arc::default(),
            &[],
            Box::new(pairs),
            &self.registry,
            START,
        )
    }
}
