//! The stateful and stateless proxy (RFC 3261 section 16). No I/O.
//!
//! A [`Turn`] handles one input. Everything that keeps the server safe happens here, before and
//! after the [`Policy`] is asked what to do with a request.

mod actions;
mod admission;
mod anycast;
mod bindings;
mod calls;
mod context;
mod detour;
mod dialog;
mod forks;
mod health;
mod inbound;
mod launch;
mod locate;
mod media;
mod meters;
mod outbound;
mod record_route;
mod request;
mod respond;
mod routes;
mod site;
mod spiral;
mod stateless;
mod table;
mod target;
mod token;
mod trunks;
mod validate;
mod via;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use self::health::Health;
use self::table::Table;
use self::target::Hop;
use crate::auth::Authenticator;
use crate::location::Location;
use crate::members::Members;
use crate::metrics::Registry;
use crate::net::{Output, Ticket, Transmit};
use crate::time::Now;
use crate::transaction::Wheel;

pub use self::actions::Scene;
pub use self::admission::Load;
pub use self::calls::{CallEvent, CallId, CallSink, Decided, Ended};
pub use self::launch::Awaited;
pub use self::meters::{Dropped, Meters};
pub use self::request::{Policy, Request, Verdict};
pub use self::site::{Site, SourceAddress};

/// What all workers share.
pub struct Shared {
    pub location: Arc<Location>,
    pub authenticator: Arc<Authenticator>,
    pub members: Arc<Members>,
    pub meters: Meters,
    /// New work is turned away.
    pub draining: AtomicBool,
    /// Set once, if calls are recorded.
    pub calls: OnceLock<Arc<dyn CallSink>>,
    rates: admission::Rates,
    table: Table,
    health: Health,
    flows: bindings::FlowIndex,
}

impl Shared {
    pub fn new(
        location: Arc<Location>,
        authenticator: Arc<Authenticator>,
        members: Arc<Members>,
        registry: &Registry,
    ) -> Self {
        Self {
            location,
            authenticator,
            members,
            meters: Meters::new(registry),
            draining: AtomicBool::new(false),
            calls: OnceLock::new(),
            rates: admission::Rates::default(),
            table: Table::default(),
            health: Health::default(),
            flows: bindings::FlowIndex::default(),
        }
    }
}

/// All that one worker needs to handle one input.
pub struct Turn<'a> {
    pub now: Now,
    /// How far behind the worker is, while it is overloaded.
    pub overload: Option<Duration>,
    pub site: &'a Site,
    pub shared: &'a Shared,
    pub policy: &'a mut dyn Policy,
    pub wheel: &'a mut Wheel,
    pub out: &'a mut Vec<Output>,
}

impl<'a> Turn<'a> {
    fn scene(&self) -> Scene<'a> {
        Scene { now: self.now, site: self.site, shared: self.shared }
    }

    fn send(&mut self, hop: &Hop, bytes: Bytes, ticket: Option<Ticket>) {
        self.out.push(Output::Transmit(Transmit {
            flow: hop.flow,
            bytes,
            dial: hop.dial(),
            ticket,
        }));
    }
}
