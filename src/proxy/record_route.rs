//! Puts signed tokens where later requests will bring them back: Record-Route, Path and Contact.
//!
//! The callee gets a token that leads to the caller. On its way back in a response the token is
//! swapped for one that leads to the callee (section 16.7 step 8). So nobody ever holds a token
//! for an address that they made up themselves.

use smallvec::SmallVec;

use super::dialog::ALIAS;
use super::token::{CallFlags, End, Purpose, Token, Traits, flow_digest, hop_digest};
use super::{Request, Scene};
use crate::config::RecordRoute;
use crate::members::KeyId;
use crate::nat;
use crate::net::{Flow, Transport};
use crate::sip::{Address, Host, Message, Method, Name, Scheme, Uri};

/// What a response to a target refresh is compared with.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refresh {
    pub key: KeyId,
    /// The next hop that the route's token knows; `None` if the end has already moved.
    pub hop: Option<u64>,
}

impl Request {
    /// The sender's end of the dialog.
    pub(super) fn own_end(&self) -> End {
        let message = &self.message;
        let proxy = message.address(Name::RecordRoute).map(|route| route.uri);
        let next = proxy.or_else(|| Some(message.address(Name::Contact)?.uri));
        let direct = self.is_first_hop();
        let hidden =
            |next: &Uri<'_>| next.params.has("ob") || self.sender.is_hidden(&self.source, next);
        let traits = Traits {
            pinned: self.source.peer().is_some() || next.is_none_or(|next| direct && hidden(&next)),
            adjacent: direct && proxy.is_none(),
            inside: self.user.is_some() || self.trunk.is_some(),
            trusted: self.trunk.is_some(),
        };
        End { flow: self.source, traits, hop: next.map_or(0, |next| hop_digest(&next)) }
    }
}

impl Scene<'_> {
    /// Section 16.6 step 4, doubled when the two sides know us differently (RFC 5658).
    pub(super) fn record_route(
        &self,
        request: &Request,
        copy: &mut Message,
        egress: &Flow,
        media: bool,
    ) {
        let token = Token {
            purpose: Purpose::ToSender,
            key: request.key,
            end: request.own_end(),
            holder: flow_digest(egress),
            call: CallFlags {
                media,
                entered: request.method == Method::Invite && request.source.peer().is_none(),
                demanded: request.demanded,
                guests: [
                    request.from_domain.is_none(),
                    request.domain.is_none()
                        && self.domain_in(&request.message, Name::To, &request.source).is_none(),
                ],
            },
        };
        let mut text = Vec::with_capacity(64);
        token.sign(self.site, copy, &mut text);
        let sides = [
            (&request.source, Scheme::is_sips(request.message.uri_text())),
            (egress, Scheme::is_sips(copy.uri_text())),
        ];
        let [near, far] = sides.map(|(flow, sips)| (flow.transport, flow.local, sips));
        let skipped = usize::from(near == far);
        let mut last = Vec::new();
        for (flow, sips) in
            sides.into_iter().skip(skipped).filter(|(flow, _)| flow.peer().is_none())
        {
            let entry = self.entry(request, &text, flow, sips && flow.transport.is_secure(), b"");
            if entry != last {
                copy.prepend(Name::RecordRoute, &entry);
            }
            last = entry;
        }
    }

    /// RFC 3327 and RFC 5626 section 5.1: lets the registrar reach the phone through us.
    #[cold]
    pub(super) fn add_path(&self, request: &Request, copy: &mut Message, egress: &Flow) {
        let mut text = Vec::new();
        Token::to(request.source, Purpose::Path, request.key).sign(self.site, copy, &mut text);
        let first_hop: &[u8] = if request.is_first_hop() { b";ob" } else { b"" };
        copy.prepend(Name::Path, &self.entry(request, &text, egress, false, first_hop));
        if !copy.lists(Name::Supported, "path") {
            copy.append("Supported", b"path");
        }
    }

    fn entry(
        &self,
        request: &Request,
        token: &[u8],
        flow: &Flow,
        sips: bool,
        params: &[u8],
    ) -> Vec<u8> {
        let mut entry = Vec::with_capacity(token.len() + 64);
        for part in [if sips { &b"<sips:"[..] } else { b"<sip:" }, token, b"@"] {
            entry.extend_from_slice(part);
        }
        let by_domain = self.site.settings.sip.record_route == RecordRoute::Domain;
        let domain = || request.domain.as_ref().or(request.from_domain.as_ref());
        match by_domain.then(domain).flatten() {
            Some(domain) => entry.extend_from_slice(domain.name.as_bytes()),
            None => self.site.write_address(flow, &mut entry),
        }
        entry.extend_from_slice(match flow.transport {
            Transport::Tcp => b";transport=tcp",
            Transport::Tls if !sips => b";transport=tls",
            Transport::Ws | Transport::Wss => b";transport=ws",
            _ => b"",
        });
        entry.extend_from_slice(b";lr");
        if let Some(own) = self.site.is_anycast(flow).then(|| self.site.unicast(flow)).flatten() {
            entry.extend_from_slice(b";unicast=");
            self.site.write_address(&own, &mut entry);
        }
        entry.extend_from_slice(params);
        entry.push(b'>');
        entry
    }

    /// Swaps the topmost token that leads to the sender for one that leads to whoever answered
    /// over `flow`. The topmost is this pass's, even in a spiral. Returns whether there was one.
    pub(super) fn turn_route_around(
        &self,
        response: &mut Message,
        flow: Flow,
        traits: Traits,
        signer: Option<crate::node::NodeName>,
    ) -> bool {
        let (mut routes, mut above) = (response.list(Name::RecordRoute), None);
        let found = routes.find_map(|route| {
            let found =
                Address::user_of(route).and_then(|text| Some((self.verify(text, response)?, text)));
            let ours = found.filter(|(found, _)| {
                found.token.purpose == Purpose::ToSender && found.peer == signer
            });
            above = if ours.is_some() { above } else { Some(route) };
            ours.map(|(found, text)| (found.token, text))
        });
        let Some((old, text)) = found else { return false };
        let mut spans = SmallVec::<[_; 2]>::from_iter([response.span(text)]);
        spans.extend(
            routes
                .next()
                .and_then(Address::user_of)
                .filter(|twin| *twin == text)
                .map(|twin| response.span(twin)),
        );
        drop(routes);
        let above = above.and_then(Address::parse).map(|route| route.uri);
        let end = answering_end(response, above, flow, traits);
        let mut new = Vec::with_capacity(64);
        Token { purpose: Purpose::ToReceiver, end, holder: flow_digest(&old.end.flow), ..old }
            .sign(self.site, response, &mut new);
        spans.into_iter().rev().for_each(|span| response.replace(span, &new));
        true
    }

    /// A route set never changes, so an end that moves in mid-call gets a token in its Contact.
    pub(super) fn note_move_in_request(&self, request: &Request, copy: &mut Message) {
        let Some(route) =
            request.route.filter(|_| request.method.refreshes_target() && request.is_first_hop())
        else {
            return;
        };
        let (mut end, source) = (request.own_end(), &request.source);
        let at_source = |contact: &Uri<'_>| {
            contact.host == Host::Ip(source.remote.ip())
                && contact.port.unwrap_or(5060) == source.remote.port()
        };
        let found_by_flow = end.traits.pinned
            || source.transport.is_reliable()
            || copy.address(Name::Contact).is_some_and(|contact| at_source(&contact.uri));
        if route.holder != flow_digest(source) || !found_by_flow {
            end.traits.adjacent = true;
            // A stranger may move, but not point us at another host.
            end.traits.pinned |= !end.traits.inside
                && copy
                    .address(Name::Contact)
                    .is_none_or(|contact| contact.uri.target() != Host::Ip(source.remote.ip()));
            self.alias(copy, Token { purpose: Purpose::ToSender, end, ..route });
        }
    }

    pub(super) fn note_move_in_response(
        &self,
        response: &mut Message,
        refresh: Refresh,
        flow: Flow,
        traits: Traits,
    ) {
        let end = answering_end(response, None, flow, traits);
        if refresh.hop.is_none_or(|hop| hop != end.hop && !end.traits.pinned) {
            self.alias(
                response,
                Token { end, ..Token::to(flow, Purpose::ToReceiver, refresh.key) },
            );
        }
    }

    #[cold]
    fn alias(&self, message: &mut Message, token: Token) {
        let Some(contact) = message
            .address(Name::Contact)
            .filter(|contact| contact.uri.is_sip() && !contact.uri.params.has("gr"))
        else {
            return;
        };
        let uri = contact.uri.raw;
        let (base, headers) = uri.split_at(uri.len() - contact.uri.headers.len());
        let span = message.span(uri);
        let bare = message.bytes()[span.start - 1] != b'<';
        let mut text =
            [if bare { &b"<"[..] } else { b"" }, base, b";", ALIAS.as_bytes(), b"="].concat();
        token.sign(self.site, message, &mut text);
        text.extend([headers, if bare { b">" } else { b"" }].concat());
        message.replace(span, &text);
    }
}

/// `proxy` is the nearest one beyond us that has recorded its route.
fn answering_end(
    response: &Message,
    proxy: Option<Uri<'_>>,
    flow: Flow,
    mut traits: Traits,
) -> End {
    let next = proxy.or_else(|| Some(response.address(Name::Contact)?.uri));
    let at_flow = next.is_some_and(|next| next.host == Host::Ip(flow.remote.ip()));
    traits.adjacent = proxy.is_none() && (traits.adjacent || at_flow);
    traits.pinned |=
        flow.peer().is_some() || next.is_none_or(|next| nat::is_unreachable(&next, &flow));
    // We chose to send there, so it is no stranger to its own network.
    traits.inside = true;
    End { flow, traits, hop: next.map_or(0, |next| hop_digest(&next)) }
}
