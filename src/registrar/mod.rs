//! The registrar (RFC 3261 section 10.3), with Path (RFC 3327), outbound (RFC 5626) and GRUU
//! (RFC 5627). Steps 1, 3 and 4, the domain and the sender, are the caller's.

mod answer;
pub mod gruu;
mod read;
mod update;

use crate::config::Settings;
use crate::location::{Aor, Location, Receipt};
use crate::members::DomainKey;
use crate::nat;
use crate::net::Flow;
use crate::sip::{Message, Reply};
use crate::time::UnixTime;

pub struct Registration<'a> {
    pub request: &'a Message,
    pub source: &'a Flow,
    pub sender: nat::Sender,
    pub aor: &'a Aor,
    pub settings: &'a Settings,
    pub key: &'a DomainKey,
    pub now: UnixTime,
}

pub struct Registered {
    pub reply: Reply,
    /// `None` for a query.
    pub receipt: Option<Receipt>,
    /// A binding now depends on the flow that the request came on.
    pub on_flow: bool,
}

impl Registration<'_> {
    /// Makes all of the request's changes, or with a refusal none.
    pub fn apply(&self, location: &Location) -> Result<Registered, Reply> {
        let asked = self.read()?;
        let (reply, receipt) = location.change(self.aor, self.now, |change| {
            self.update(&asked, change)?;
            Ok::<_, Reply>(self.answer(&asked, change.live()))
        })?;
        let changes = asked.wildcard || !asked.contacts.is_empty();
        let on_flow = asked.contacts.iter().any(|contact| contact.flow_only && contact.seconds > 0);
        Ok(Registered { reply, receipt: changes.then_some(receipt), on_flow })
    }
}
