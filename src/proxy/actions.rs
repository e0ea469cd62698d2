//! What a policy may ask about a request, and do with it.

use std::sync::Arc;

use super::bindings::aor_in;
use super::request::UriKind;
use super::target::{Kind, Target, Way, request_uri};
use super::{Request, Shared, Site, Verdict, anycast, validate};
use crate::auth::Outcome;
use crate::config::Domain;
use crate::location::Aor;
use crate::net::Scope;
use crate::sip::{Method, Name, QValue, Reply, Scheme, Status, Uri};
use crate::time::Now;

/// The server as one request finds it.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub now: Now,
    pub site: &'a Site,
    pub shared: &'a Shared,
}

impl<'a> Scene<'a> {
    /// Whether the From is in one of our domains. That proves nothing until it is authenticated.
    pub fn is_from_local(&self, request: &Request) -> bool {
        request.from_domain.is_some()
    }

    /// Whether it is for us to find the request's target (section 16.5).
    pub fn is_to_local(&self, request: &Request) -> bool {
        let ours = |uri: Uri<'_>| {
            !uri.is_sip()
                || !uri.params.has("maddr") && self.site.domain_of(&uri, &request.source).is_some()
        };
        request.message.get(Name::Route).is_none()
            && match request.uri_kind {
                UriKind::Unknown => request.message.uri().is_some_and(ours),
                known => known == UriKind::Ours,
            }
    }

    /// Whether the request is for this server itself, not for a user.
    pub fn is_to_server(&self, request: &Request) -> bool {
        let ours = |uri: Uri<'_>| {
            uri.user.is_none()
                && (self.site.is_us(&uri, &request.source) || request.domain.is_some())
        };
        request.message.get(Name::Route).is_none() && request.message.uri().is_some_and(ours)
    }

    /// Who the sender says it is: the To of a REGISTER (section 10.3 steps 1 and 5), else the From.
    pub(super) fn claimed(&self, request: &Request) -> Result<(&'a Arc<Domain>, Aor), Reply> {
        let registers = request.method == Method::Register;
        let address = request.message.address(request.claiming_header());
        let uri = address.ok_or_else(|| Reply::new(400))?.uri;
        let domain = self.site.domain_of(&uri, &request.source);
        if registers && request.domain.is_none() {
            return Err(Reply::because(403, "Domain Not Served Here"));
        }
        if registers && !uri.is_sip() {
            return Err(Reply::because(400, "To Must Be A SIP URI"));
        }
        // The server's own address names no domain in particular, so any of ours suits it.
        let suits = |domain: &&Arc<Domain>| {
            let is_other = |named: &Arc<Domain>| named.name != domain.name;
            let named = || request.message.uri().and_then(|uri| self.site.named_domain(&uri));
            !(registers
                && request.domain.as_ref().is_some_and(is_other)
                && named().is_some_and(is_other))
        };
        match domain.filter(suits).and_then(|domain| Some((domain, aor_in(domain, &uri)?))) {
            Some(found) => Ok(found),
            None if registers => Err(Reply::because(404, "Address Of Record Not In This Domain")),
            None => Err(Reply::because(403, "Not A User Of This Server")),
        }
    }

    /// Returns whether the sender has proved who it is. If not, the verdict is the challenge.
    ///
    /// ACK and CANCEL cannot be challenged (section 22.1). They pass, and gain nothing by it.
    pub fn authenticate(&self, request: &mut Request) -> bool {
        if request.user.is_some()
            || matches!(request.method, Method::Ack | Method::Cancel)
            || self.has_proof(request)
        {
            return true;
        }
        let shared_address = self.site.is_anycast(&request.source);
        if shared_address {
            anycast::unsign_answer(&mut request.message);
        }
        let outcome = self.claimed(request).map(|(domain, claimed)| {
            self.shared.authenticator.authenticate(
                self.now,
                &self.site.settings,
                domain,
                &claimed,
                &request.message,
                &request.source,
            )
        });
        match outcome {
            Ok(Outcome::Accepted { user, commit_first }) => {
                (request.user, request.commit_first, request.may_call_out) =
                    (Some(user), commit_first, true);
            }
            Ok(Outcome::Refused(mut reply)) | Err(mut reply) => {
                if shared_address && matches!(reply.status.0, 401 | 407) {
                    anycast::sign_challenge(&mut reply, self.site.settings.node.name);
                }

                request.verdict = Some(Verdict::Reply(reply))
            }
        }
        request.user.is_some()
    }

    /// The user that the Request-URI names. A `tel:` number is looked for in the caller's domain.
    fn callee(&self, request: &Request, uri: &Uri<'_>) -> Option<Aor> {
        if uri.scheme != Scheme::Tel {
            return self.aor_of(uri, &request.source);
        }
        let from = request.from_domain.as_ref();
        Some(Aor::new(
            &uri.dialled(),
            &from.or_else(|| self.site.settings.domains.iter().next())?.name,
        ))
    }

    /// Whether the Request-URI names an enabled user or one of their aliases.
    pub fn callee_exists(&self, request: &Request) -> bool {
        let callee = request.message.uri().and_then(|uri| self.callee(request, &uri));
        callee.is_some_and(|callee| self.shared.authenticator.resolve(&callee).is_some())
    }

    /// Adds the phones registered for `uri`, or for the Request-URI, as targets.
    /// If there are none, returns the status that says so.
    pub fn add_bindings(&self, request: &mut Request, uri: Option<&Uri<'_>>) -> Result<(), Status> {
        let uri = uri.copied().or_else(|| request.message.uri()).ok_or(Status(400))?;
        let found = match uri.scheme {
            Scheme::Tel => self
                .callee(request, &uri)
                .map(|aor| self.lookup_user(aor, &request.source, |_| true))
                .unwrap_or_default(),
            _ => self.lookup(&uri, &request.source).map_err(|reply| reply.status)?,
        };
        if found.is_empty() {
            return Err(Status(480));
        }
        if request.targets.is_empty() {
            request.targets = found
        } else {
            request.targets.extend(found)
        }
        Ok(())
    }

    /// Adds a trunk as a target, with `number` at its gateway as the Request-URI. Without one the
    /// Request-URI stays, and a user's REGISTERs all go to one gateway. False if it has no gateway.
    pub fn add_trunk(&self, request: &mut Request, name: &str, number: Option<&[u8]>) -> bool {
        let Some(trunk) = self
            .site
            .settings
            .trunks
            .iter()
            .find(|trunk| trunk.name == name && !trunk.gateways.is_empty())
        else {
            return false;
        };
        let to = request.message.address(Name::To).filter(|_| request.method == Method::Register);
        let user = to.map(|to| {
            [to.uri.dialled(), to.uri.host.to_string().to_ascii_lowercase().into_bytes()]
                .join(&b'@')
        });
        let target =
            self.trunk_target(trunk, number, user.as_deref().unwrap_or(request.message.call_id()));
        request.targets.push(target);
        true
    }

    /// Adds the trunk of the `[[route]]` with the longest prefix of the number that is dialled.
    pub fn add_prefix_route(&self, request: &mut Request) -> bool {
        let Some(uri) = request.message.uri() else { return false };
        let service = validate::is_service(&uri);
        let number = if service { uri.raw.to_ascii_lowercase() } else { uri.dialled() };
        let matching = self
            .site
            .settings
            .routes
            .iter()
            .filter(|route| !number.is_empty() && number.starts_with(route.prefix.as_bytes()));
        let Some(route) = matching.min_by_key(|route| std::cmp::Reverse(route.prefix.len())) else {
            return false;
        };
        let rewritten = match (service, route.prepend.as_bytes()) {
            (true, []) => None,
            (true, number) => Some(number.to_vec()),
            (false, front) => Some([front, number.get(route.strip..).unwrap_or_default()].concat()),
        };
        self.add_trunk(request, &route.trunk, rewritten.as_deref())
    }
}

impl Request {
    /// Whether the request requires `extension` of the callee. If not, the verdict is a 421.
    pub fn demand(&mut self, extension: &str) -> bool {
        let required = self.message.lists(Name::Require, extension);
        self.demanded |= required;
        if !required {
            self.verdict
                .get_or_insert_with(|| Verdict::Reply(Reply::new(421).with("Require", extension)));
        }
        required
    }

    pub fn add_target(&mut self, uri: &Uri<'_>, q: QValue) {
        self.targets.push(Target { q, ..Target::foreign(uri, Scope::Loopback) });
    }

    /// Replaces the Request-URI, and drops the targets found for the old one.
    pub fn retarget(&mut self, uri: &Uri<'_>) {
        self.retargeted |= self
            .message
            .uri()
            .is_none_or(|old| old.target() != uri.target() || old.port != uri.port);
        self.message.set_uri(&request_uri(uri));
        self.uri_kind = UriKind::Unknown;
        self.targets.retain(|target| target.kind == Kind::Signed);
    }

    /// Sends the request to `proxy` on its way to the Request-URI (section 16.6 step 6).
    pub fn add_target_through(&mut self, proxy: &Uri<'_>) {
        let Some(uri) = self.message.uri() else { return };
        let mut target = Target::foreign(&uri, Scope::Loopback);
        let next = request_uri(proxy);
        let loose: &[u8] = if proxy.params.has("lr") { b"" } else { b";lr" };
        target.identity ^= crate::secret::stable_hash(&[&next]);
        for attempt in &mut target.attempts {
            attempt.push_routes = [b"<", &next[..], loose, b">"].concat().into();
            attempt.way =
                Way::Locate { next: Some(next.clone()), reach: Scope::Loopback, near: None };
        }
        self.targets.push(target);
    }

    /// The URI and preference of each target found so far.
    pub fn target_uris(&self) -> impl Iterator<Item = (&[u8], QValue)> {
        self.targets
            .iter()
            .map(|target| (target.uri().unwrap_or(self.message.uri_text()), target.q))
    }
}
