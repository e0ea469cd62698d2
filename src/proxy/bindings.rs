//! Turns registered contacts into targets, and removes those whose flow has closed.

use std::collections::VecDeque;

use bytes::Bytes;
use dashmap::DashMap;
use smallvec::SmallVec;

use super::target::{Attempt, Kind, Target, request_uri};
use super::token::Traits;
use super::{Scene, Turn};
use crate::config::Domain;
use crate::location::{Aor, Binding};
use crate::net::{Flow, Scope};
use crate::node::NodeName;
use crate::registrar::gruu;
use crate::secret::quick_hash;
use crate::sip::{QValue, Reply, Uri, text};

/// Who is registered over each connection that is their only way in.
#[derive(Default)]
pub(super) struct FlowIndex(DashMap<Flow, SmallVec<[Aor; 1]>>);

impl FlowIndex {
    pub fn note(&self, flow: Flow, aor: &Aor) {
        let mut users = self.0.entry(flow).or_default();
        if let Err(at) = users.binary_search(aor) {
            users.insert(at, aor.clone());
        }
    }
}

impl Turn<'_> {
    /// RFC 5626 section 7.
    pub fn handle_closed(&mut self, flow: Flow) {
        let node = self.site.settings.node.name;
        for aor in self.shared.flows.0.remove(&flow).into_iter().flat_map(|(_, users)| users) {
            let dead = |binding: &Binding| {
                binding.flow_only
                    && binding.holder == node
                    && binding.details().flow() == Some(flow)
            };
            self.shared.meters.dead_flows.inc_by(self.shared.location.retire(
                &aor,
                self.now.unix,
                dead,
            ) as u64);
        }
    }
}

pub(super) fn aor_in(domain: &Domain, uri: &Uri<'_>) -> Option<Aor> {
    let user = uri.user?;
    Some(match uri.params.raw() {
        [] => Aor::new(&text::unescape(user), &domain.name),
        _ => Aor::new(&uri.dialled(), &domain.name),
    })
}

impl Scene<'_> {
    /// The address of record that a URI in one of our domains names, before aliases.
    pub(super) fn aor_of(&self, uri: &Uri<'_>, source: &Flow) -> Option<Aor> {
        aor_in(self.site.domain_of(uri, source)?, uri)
    }

    /// The targets for a URI in one of our domains; an error if it is a GRUU that is not valid.
    pub(super) fn lookup(&self, uri: &Uri<'_>, source: &Flow) -> Result<Vec<Target>, Reply> {
        if gruu::is_temporary(uri) {
            return self.lookup_temporary(uri, source).ok_or_else(|| Reply::new(404));
        }
        let Some(aor) = self.aor_of(uri, source) else {
            return Ok(Vec::new());
        };
        let instance = uri.params.get("gr").map(text::unescape);
        Ok(self.lookup_user(aor, source, |binding| {
            instance.as_ref().is_none_or(|wanted| {
                !wanted.is_empty() && wanted.eq_ignore_ascii_case(binding.details().instance)
            })
        }))
    }

    #[cold]
    fn lookup_temporary(&self, uri: &Uri<'_>, source: &Flow) -> Option<Vec<Target>> {
        let own = |id| self.site.key(id).filter(|key| key.id == id).map(|key| key.secret.clone());
        let found = gruu::Temporary::open(uri, |id| {
            own(id).or_else(|| Some(self.shared.members.key(id)?.1))
        })?;
        let aor = self.shared.location.find(found.aor_hash)?;
        let bindings = self.shared.location.lookup(&aor, self.now.unix);
        let instance = bindings.iter().find(|binding| found.names(binding))?.details().instance;
        Some(self.lookup_user(aor, source, |binding| binding.details().instance == instance))
    }

    /// One target for each device, with its flows as attempts, newest first (RFC 5626 section 7).
    pub(super) fn lookup_user(
        &self,
        mut aor: Aor,
        source: &Flow,
        wanted: impl Fn(&Binding) -> bool,
    ) -> Vec<Target> {
        let mut bindings = self.shared.location.lookup(&aor, self.now.unix);
        if bindings.is_empty()
            && let Some(owner) =
                self.shared.authenticator.resolve(&aor).filter(|owner| *owner != aor)
        {
            bindings = self.shared.location.lookup(&owner, self.now.unix);
            aor = owner;
        }
        let is_served = |binding: &Binding| {
            binding.holder == self.site.settings.node.name
                || self.is_held_by_live_peer(&aor, binding)
        };
        bindings.retain(wanted);
        bindings.sort_by_key(|binding| std::cmp::Reverse((is_served(binding), binding.version)));
        let mut targets: Vec<Target> = Vec::with_capacity(bindings.len());
        for binding in &bindings {
            let Some(attempts) = self.ways_to_binding(&aor, binding, source) else { continue };
            let identity = match binding.details().instance {
                [] => binding.key.0,
                instance => quick_hash(instance.to_ascii_lowercase()),
            } ^ quick_hash(&aor);
            match targets.iter_mut().find(|target| target.identity == identity) {
                Some(device) => device.attempts.extend(attempts),
                None => targets.push(Target {
                    q: binding.q.unwrap_or(QValue::MAX),
                    ..Target::new(Kind::Binding, identity, attempts)
                }),
            }
        }
        targets
    }

    /// A peer chooses the holder's name, so it counts only if it is one of the domain's members.
    fn is_held_by_live_peer(&self, aor: &Aor, binding: &Binding) -> bool {
        let (settings, holder) = (&self.site.settings, binding.holder);
        holder != settings.node.name
            && self.shared.members.is_up(holder)
            && settings.domains.get(aor.domain()).is_some_and(|domain| {
                domain.others(settings.node.name).any(|member| member == holder)
            })
    }

    /// Through the member that holds the flow while that is up, since a NAT admits only it.
    fn ways_to_binding(
        &self,
        aor: &Aor,
        binding: &Binding,
        source: &Flow,
    ) -> Option<VecDeque<Attempt>> {
        let mut attempts = self.direct_ways(binding, source)?;
        if self.is_held_by_live_peer(aor, binding) {
            let route =
                [b"<", &aor.to_uri()[..], format!(";lr;binding={:x}>", binding.key.0).as_bytes()]
                    .concat();
            let uri = Uri::parse(binding.details().contact).map(|contact| request_uri(&contact));
            let traits = Traits { pinned: binding.flow_only, ..Traits::default() };
            attempts.push_front(Attempt {
                uri,
                push_routes: route.into(),
                traits,
                ..Attempt::on(Flow::to_peer(binding.holder))
            });
        }
        Some(attempts)
    }

    /// `None` for a contact that a proxy cannot ring, such as `mailto:`.
    fn direct_ways(&self, binding: &Binding, source: &Flow) -> Option<VecDeque<Attempt>> {
        let details = binding.details();
        let contact = Uri::parse(details.contact).filter(Uri::is_sip)?;
        let registered_on = details.flow();
        let flow = match registered_on {
            Some(flow) if binding.holder != self.site.settings.node.name => {
                self.site.adopt(flow, source)
            }
            own => own,
        };
        let traits = Traits {
            pinned: binding.flow_only,
            adjacent: details.path.is_empty(),
            ..Traits::default()
        };
        let (uri, push_routes) =
            (Some(request_uri(&contact)), Bytes::copy_from_slice(details.path));
        let reuses = |flow: &Flow| {
            let transport = contact.params.get("transport");
            let same = transport
                .is_none_or(|name| name.eq_ignore_ascii_case(flow.transport.name().as_bytes()));
            flow.transport.is_reliable()
                && details.path.is_empty()
                && same
                && contact.host.ip() == Some(flow.remote.ip())
        };
        let mut attempts = VecDeque::with_capacity(1);
        if let Some(flow) = flow.filter(|flow| binding.flow_only || reuses(flow)) {
            attempts.push_back(Attempt { uri: uri.clone(), traits, ..Attempt::on(flow) });
        }
        if !binding.flow_only || flow.is_none() {
            // A user may point us only as far inside as they registered from.
            let reach = registered_on.map_or(Scope::Public, |flow| Scope::of(flow.remote.ip()));
            let near = flow.filter(|flow| {
                details.path.is_empty() && contact.host.ip() == Some(flow.remote.ip())
            });
            attempts.push_back(Attempt {
                uri,
                push_routes,
                traits,
                ..Attempt::new(self.way_to(&contact, reach, near, source))
            });
        }
        Some(attempts)
    }

    /// The binding that a member asks us to ring. It goes to no further member, so it cannot loop.
    #[cold]
    pub(super) fn held_binding(
        &self,
        peer: NodeName,
        route: &Uri<'_>,
        source: &Flow,
    ) -> Result<Target, Reply> {
        let node = self.site.settings.node.name;
        let shared = self
            .site
            .domain_of(route, source)
            .is_some_and(|domain| domain.others(node).any(|member| member == peer));
        let aor = self
            .aor_of(route, source)
            .filter(|_| shared)
            .ok_or_else(|| Reply::because(403, "Not Your Domain"))?;
        let key = route.params.get("binding").and_then(text::hex_number);
        let bindings = self.shared.location.lookup(&aor, self.now.unix);
        let binding = bindings.iter().find(|binding| Some(binding.key.0) == key);
        let attempts = binding
            .and_then(|binding| self.direct_ways(binding, source))
            .ok_or_else(|| Reply::new(430))?;
        Ok(Target::new(Kind::Binding, 0, attempts))
    }
}
