//! Section 16.4: takes our own entries off a request's route, and follows those that are signed.

use super::request::{Place, UriKind};
use super::target::{Attempt, Kind, Target};
use super::token::{Purpose, Verified};
use super::validate::Checked;
use super::{Request, Scene};
use crate::net::Flow;
use crate::sip::{Address, Host, Message, Method, Name, Reply, Scheme, Uri};

/// Real route sets name us twice at most for each member that a call passed.
const MOST_OWN_ROUTES: usize = 16;

impl<'a> Scene<'a> {
    pub(super) fn place(&self, checked: &Checked<'_>, source: &Flow) -> Place<'a> {
        let (uri, domain) = (&checked.uri, self.site.domain_of(&checked.uri, source));
        let uri_kind = match domain.is_some() || !uri.is_sip() {
            _ if uri.params.has("lr") || uri.params.has("maddr") => UriKind::Unknown,
            true => UriKind::Ours,
            false => UriKind::Foreign,
        };
        Place { domain, from_domain: self.site.domain_of(&checked.from, source), uri_kind }
    }

    pub(super) fn follow_routes(&self, request: &mut Request) -> Result<(), Reply> {
        if request.uri_kind == UriKind::Unknown {
            self.undo_strict_routing(request)?;
            self.strip_own_maddr(request);
            request.domain = request
                .message
                .uri()
                .and_then(|uri| self.site.domain_of(&uri, &request.source))
                .cloned();
        }
        if request.claiming_header() == Name::PPreferredIdentity
            && request.message.tag(Name::To).is_empty()
        {
            request.from_domain = self
                .domain_in(&request.message, Name::PPreferredIdentity, &request.source)
                .cloned();
        }
        for _ in 0..MOST_OWN_ROUTES {
            if request.message.get(Name::Route).is_none() || !self.follow_first_route(request)? {
                break;
            }
        }
        self.choose_key(request);
        // A member only ever passes on what its sender or we have signed, or names a binding.
        if request.source.peer().is_some() && request.targets.is_empty() {
            return Err(Reply::because(403, "Not A Route For Peers"));
        }
        Ok(())
    }

    /// Returns whether it took off an entry that decided nothing.
    fn follow_first_route(&self, request: &mut Request) -> Result<bool, Reply> {
        let message = &request.message;
        let value = message.first(Name::Route).unwrap_or_default();
        let route = || {
            Address::parse(value)
                .map(|route| route.uri)
                .ok_or_else(|| Reply::because(400, "Malformed Route"))
        };
        if let Some(peer) = request.source.peer()
            && let Some(route) = Some(route()?).filter(|route| route.params.has("binding"))
        {
            request.targets.push(self.held_binding(peer, &route, &request.source)?);
            request.domain = self.site.domain_of(&route, &request.source).cloned();
            request.message.pop_first(Name::Route);
            request.verdict = Some(super::Verdict::Relay);
            return Ok(false);
        }
        match Address::user_of(value).and_then(|token| self.signed(token, message)) {
            Some(first) if first.token.purpose != Purpose::Path => {
                self.enter_dialog(request, first)?;
                return Ok(false);
            }
            // RFC 5626 section 5.3: only a request from the flow's own phone is outgoing.
            Some(path) if path.token.end.flow != request.source => {
                self.follow_path(request, path)?;
                return Ok(false);
            }
            None if !self.names_us(&route()?, request) => return Ok(false),
            _ => request.message.pop_first(Name::Route),
        }
        request.popped_route = true;
        Ok(true)
    }

    /// A phone's first Route is where it sent the request. So a host within one of our domains
    /// is this server, though the configuration may not list that name.
    fn names_us(&self, route: &Uri<'_>, request: &Request) -> bool {
        let within = |name: &str| {
            name.split_once('.')
                .is_some_and(|(_, parent)| self.site.settings.domains.get(parent).is_some())
        };
        let outbound_proxy = || {
            request.is_first_hop()
                && route.user.is_none()
                && matches!(route.host, Host::Name(name) if within(name))
        };
        self.site.is_us(route, &request.source) || !request.popped_route && outbound_proxy()
    }

    /// A route's token, if it is good for this message.
    pub(super) fn signed(&self, token: &[u8], message: &Message) -> Option<Verified> {
        self.verify(token, message).filter(|found| match found.token.purpose {
            Purpose::Path => true,
            // RFC 2543 lets a caller go without a tag. All that we send to a stranger who does is a BYE.
            Purpose::ToSender
                if found.token.end.traits.inside || message.method() == Some(Method::Bye) =>
            {
                true
            }
            Purpose::ToSender | Purpose::ToReceiver => !message.tag(Name::To).is_empty(),
            Purpose::Standby | Purpose::Return => false,
        })
    }

    #[cold]
    fn follow_path(&self, request: &mut Request, path: Verified) -> Result<(), Reply> {
        let end = path.token.end;
        let flow = if path.peer.is_some() {
            self.site.adopt(end.flow, &request.source)
        } else {
            Some(end.flow)
        };
        let attempt =
            Attempt { traits: end.traits, ..Attempt::on(flow.ok_or_else(|| Reply::new(430))?) };
        request.message.pop_first(Name::Route);
        request.targets.push(Target::new(Kind::Signed, 0, [attempt]));
        request.verdict = Some(super::Verdict::Relay);
        Ok(())
    }

    /// A strict router has put our Record-Route in the Request-URI, and the target last in Route.
    #[cold]
    fn undo_strict_routing(&self, request: &mut Request) -> Result<(), Reply> {
        let message = &request.message;
        let ours = |uri: &Uri<'_>| match uri.user {
            Some(token) => self.signed(token, message).is_some(),
            None => self.site.is_us(uri, &request.source),
        };
        let Some(last) = message
            .list(Name::Route)
            .last()
            .filter(|_| message.uri().is_some_and(|uri| uri.params.has("lr") && ours(&uri)))
        else {
            return Ok(());
        };
        let last = Address::parse(last).ok_or_else(|| Reply::because(400, "Malformed Route"))?;
        let (target, own) =
            (super::target::request_uri(&last.uri), [b"<", message.uri_text(), b">"].concat());
        request.message.pop_last(Name::Route);
        request.message.prepend(Name::Route, &own);
        request.message.set_uri(&target);
        Ok(())
    }

    #[cold]
    fn strip_own_maddr(&self, request: &mut Request) {
        let Some(uri) = request.message.uri().filter(|uri| uri.params.has("maddr")) else { return };
        let named = Uri { host: uri.target(), ..uri };
        if !self.site.is_us(&named, &request.source) {
            return;
        }
        let mut plain =
            if uri.scheme == Scheme::Sips { b"sips:".to_vec() } else { b"sip:".to_vec() };
        if let Some(user) = uri.user {
            plain.extend([user, b"@"].concat());
        }
        Host::write(&uri.host, &mut plain);
        let routing = |name: &[u8]| {
            name.eq_ignore_ascii_case(b"maddr") || name.eq_ignore_ascii_case(b"transport")
        };
        uri.params
            .iter()
            .filter(|param| !routing(param.name))
            .for_each(|param| plain.extend_from_slice(param.raw));
        request.message.set_uri(&plain);
    }

    /// Tokens are signed for the domain that the call is to, or else from.
    fn choose_key(&self, request: &mut Request) {
        if let Some(route) = request.route {
            request.key = route.key;
            return;
        }
        let domain = request.domain.as_ref().or(request.from_domain.as_ref());
        if let Some(key) = domain.and_then(|domain| self.site.key_of(&domain.name)) {
            request.key = key.id;
        }
    }

    pub(super) fn domain_in(
        &self,
        message: &Message,
        name: Name,
        source: &Flow,
    ) -> Option<&std::sync::Arc<crate::config::Domain>> {
        self.site.domain_of(&message.address(name)?.uri, source)
    }
}
