//! The table of connections, and the choice of one for a message.

use std::sync::Arc;
use std::task::Waker;

use dashmap::DashMap;
use smallvec::SmallVec;

use super::admission::Direction;
use super::heard::Topic;
use super::link::{Link, LinkId, Origin, Phase, Refusal};
use super::pipe::Pipe;
use super::socket::Socket;
use crate::net::{Dial, Flow, Stream, Transmit, Transport};
use crate::time::Instant;
use crate::transport::inbox::{Inbox, Letter, ServeOnWake};
use crate::transport::shared::Shared;

/// Oldest first. A flow has several when a new connection overlaps the end of the last, or when
/// one address was dialled for several names.
type Siblings = SmallVec<[Arc<Link>; 1]>;

/// The connection that took a message, or why none did, as a metric's label.
type Routed = Result<Arc<Link>, &'static str>;

#[derive(Default)]
pub struct Links(DashMap<Flow, Siblings, foldhash::fast::RandomState>);

impl Links {
    pub(super) fn insert(&self, link: Arc<Link>) {
        self.0.entry(link.flow).or_default().push(link);
    }

    pub(super) fn remove(&self, link: &Link) {
        self.0.remove_if_mut(&link.flow, |_, siblings| {
            siblings.retain(|sibling| sibling.id != link.id);
            siblings.is_empty()
        });
    }

    /// Whether a connection other than `link` still carries its flow.
    pub(super) fn has_other(&self, link: &Link) -> bool {
        let carries = |other: &Arc<Link>| match other.phase() {
            Phase::Opening => other.origin == Origin::Attached,
            phase => phase == Phase::Open,
        };
        self.0
            .get(&link.flow)
            .is_some_and(|all| all.iter().filter(|other| other.id != link.id).any(carries))
    }

    pub fn close(&self, flow: Flow) {
        for link in self.0.remove(&flow).into_iter().flat_map(|(_, siblings)| siblings) {
            link.owner.post(Letter::Close(link.id));
        }
    }
}

/// Queues a message on a connection of its flow, or else on one to where it may dial, which the
/// worker with this inbox opens if need be.
pub fn route(shared: &Shared, inbox: &Arc<Inbox>, transmit: &Transmit, now: Instant) -> Routed {
    let flow = transmit.flow;
    let mut dial = transmit.dial.clone();
    if let Some(dial) = dial.as_mut().filter(|_| flow.transport != Transport::Tls) {
        dial.name = None;
    }
    if let Some(siblings) = shared.links.0.get(&flow) {
        let routed = match dial.as_ref().filter(|dial| !dial.is_fallback) {
            Some(Dial { name, .. }) => {
                // Whoever connected from the very address that is wanted has no name to prove.
                let suits = |link: &&Arc<Link>| {
                    is_verified_for(link, name.as_ref())
                        || name.is_none() && link.origin == Origin::Accepted
                };
                offer(siblings.iter().rev().filter(suits), transmit, now)
            }
            None => offer(own_first(&siblings, transmit), transmit, now),
        };
        if let Some(routed) = routed {
            return routed;
        }
    }
    let dial = dial.filter(|_| matches!(flow.transport, Transport::Tcp | Transport::Tls));
    let dial = dial.ok_or("no_connection")?;
    let flow = Flow { remote: dial.address, ..flow };
    // The entry stays locked, so that two workers do not both connect.
    let mut siblings = shared.links.0.entry(flow).or_default();
    let suitable = siblings.iter().rev().filter(|link| is_verified_for(link, dial.name.as_ref()));
    let routed = offer(suitable, transmit, now).unwrap_or_else(|| {
        let link = connect(shared, inbox, flow, &dial, !siblings.is_empty())?;
        siblings.push(link.clone());
        link.offer(transmit, now).map(|()| link).map_err(|_| "no_connection")
    });
    drop(siblings);
    if routed.is_err() {
        shared.links.0.remove_if(&flow, |_, siblings| siblings.is_empty());
    }
    routed
}

/// The connections for a message that belongs on its flow, such as a response (RFC 3261 section
/// 18.2.2), best first. What none of the later ones has heard of came by the first, which is thus
/// spared remembering anything.
fn own_first<'a>(siblings: &'a Siblings, transmit: &Transmit) -> SmallVec<[&'a Arc<Link>; 2]> {
    let is_tls = transmit.flow.transport == Transport::Tls;
    // Nothing has come by one that is still opening, and it may yet fail to prove its name.
    let is_up = |link: &&Arc<Link>| !is_tls || link.phase() != Phase::Opening;
    let mut links: SmallVec<[_; 2]> = siblings.iter().rev().filter(is_up).collect();
    if is_tls
        && links.len() > 1
        && let Some(topic) = Topic::of_outgoing(&transmit.bytes)
    {
        links.sort_by_cached_key(|link| match link.has_heard(topic) {
            Some(true) => 0,
            None => 1,
            Some(false) => 2,
        });
    }
    links
}

/// Tries each in turn. `None` if none is there to take the message.
fn offer<'a>(
    links: impl IntoIterator<Item = &'a Arc<Link>>,
    transmit: &Transmit,
    now: Instant,
) -> Option<Routed> {
    for link in links {
        match link.offer(transmit, now) {
            Ok(()) => return Some(Ok(link.clone())),
            Err(Refusal::Full) => return Some(Err("queue_full")),
            Err(Refusal::Ending) => {}
        }
    }
    None
}

/// RFC 5922 section 7.3, and RFC 5923 section 8.2 for a connection that the other end opened.
fn is_verified_for(link: &Link, name: Option<&Arc<str>>) -> bool {
    match &link.origin {
        _ if link.flow.transport != Transport::Tls => true,
        Origin::Dialled(dialled) => dialled.as_ref() == name,
        _ => name.is_some_and(|name| link.identities().contains(name)),
    }
}

fn connect(
    shared: &Shared,
    inbox: &Arc<Inbox>,
    flow: Flow,
    dial: &Dial,
    has_siblings: bool,
) -> Routed {
    let permit = shared.admission.admit(Direction::Out, flow.remote.ip(), &shared.rules.load());
    let permit = permit.ok_or("no_connection")?;
    let open = || {
        let session = match flow.transport {
            Transport::Tls => {
                let tls = shared.tls.load();
                Some(tls.as_ref().ok_or(std::io::ErrorKind::Unsupported)?.connect(dial)?)
            }
            _ => None,
        };
        let socket = Socket::dial(flow.local.ip(), flow.remote)?;
        std::io::Result::Ok(match session {
            Some(session) => Pipe::Tls(socket, Box::new(session)),
            None => Pipe::Tcp(socket),
        })
    };
    let pipe = open().map_err(|error| {
        tracing::debug!(%flow, %error, "cannot connect");
        "unreachable"
    })?;
    let origin = Origin::Dialled(dial.name.clone());
    let link = Link::new(LinkId::next(), flow, origin, pipe, inbox.clone(), &shared.metrics);
    if has_siblings && flow.transport == Transport::Tls {
        link.remember_topics();
    }
    inbox.post(Letter::Adopt(link.clone(), Some(permit)));
    Ok(link)
}

pub fn attach(shared: &Shared, flow: Flow, stream: Box<dyn Stream>) {
    let id = LinkId::next();
    let owner = &shared.inboxes[(id.0 % shared.inboxes.len() as u64) as usize];
    let pipe = Pipe::Attached(stream, Waker::from(Arc::new(ServeOnWake(owner.clone(), id))));
    let link = Link::new(id, flow, Origin::Attached, pipe, owner.clone(), &shared.metrics);
    // With the entry locked, the link cannot be ended or detached before it is both listed and
    // in its owner's inbox.
    let mut siblings = shared.links.0.entry(flow).or_default();
    siblings.push(link.clone());
    owner.post(Letter::Adopt(link, None));
}
