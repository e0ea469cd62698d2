//! A new request while it is being routed, and the policy that routes it.

use std::sync::Arc;
use std::time::Duration;

use super::calls::Witness;
use super::target::{Hop, Target};
use super::token::Token;
use crate::config::Domain;
use crate::location::Aor;
use crate::members::KeyId;
use crate::nat;
use crate::net::Flow;
use crate::node::NodeName;
use crate::sip::{Host, Message, Method, Name, Reply};
use crate::time::Now;

/// Decides what becomes of requests. It has a request only while it is called.
pub trait Policy {
    /// Sets the verdict.
    fn route(&mut self, now: Now, request: Box<Request>) -> Box<Request>;

    fn watches_responses(&self) -> bool;

    /// May edit a response before it is passed on.
    fn on_response(
        &mut self,
        now: Now,
        request: Box<Request>,
        response: Message,
    ) -> (Box<Request>, Message);

    fn watches_failures(&self) -> bool;

    /// Every target has failed and `response` is the best. May set a new verdict.
    fn on_failure(
        &mut self,
        now: Now,
        request: Box<Request>,
        response: Message,
    ) -> (Box<Request>, Message);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Reply(Reply),
    Register,
    Relay,
    /// Relay without state.
    Forward,
}

/// What is known of the Request-URI without parsing it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum UriKind {
    /// It is for us to find its target.
    Ours,
    Foreign,
    /// It has `lr` or `maddr`, or has been replaced.
    Unknown,
}

/// How a request stands to our domains.
pub(super) struct Place<'a> {
    pub domain: Option<&'a Arc<Domain>>,
    pub from_domain: Option<&'a Arc<Domain>>,
    pub uri_kind: UriKind,
}

pub struct Request {
    pub message: Message,
    pub method: Method,
    pub source: Flow,
    pub verdict: Option<Verdict>,
    /// Set by a successful authentication.
    pub user: Option<Aor>,
    /// The name of the trunk that it came from.
    pub trunk: Option<String>,
    /// It may be sent to targets other than registered phones.
    pub may_call_out: bool,
    /// It came by a signed route, which has given it its target.
    pub in_dialog: bool,
    /// How long the next targets may ring.
    pub ring_timeout: Option<Duration>,
    /// Overrides the configuration's choice of whether to relay media.
    pub relay_media: Option<bool>,
    /// Stay on the path of a REGISTER that is passed on.
    pub add_path: bool,
    /// What the policy wants to see again with the responses.
    pub notes: Vec<(String, Vec<u8>)>,
    /// The domain of the Request-URI as received, if it is ours.
    pub(super) domain: Option<Arc<Domain>>,
    pub from_domain: Option<Arc<Domain>>,
    pub(super) uri_kind: UriKind,
    pub(super) sender: nat::Sender,
    pub(super) upstream: Hop,
    /// Those that the next verdict is for.
    pub(super) targets: Vec<Target>,
    /// The token that it came by.
    pub(super) route: Option<Token>,
    /// The member that it landed at, if it answers our challenge under anycast.
    pub(super) handed_over_by: Option<NodeName>,
    /// A Route that named us has been taken off.
    pub(super) popped_route: bool,
    pub(super) witness: Option<Witness>,
    /// The policy has demanded an extension, and the request requires it.
    pub(super) demanded: bool,
    /// It came by a moved end's Contact.
    pub(super) aliased: bool,
    /// The key for the tokens that it is given.
    pub(super) key: KeyId,
    /// RFC 5393's second part of a branch.
    pub(super) loop_hash: u32,
    /// The policy has put a host of its own choice in the Request-URI.
    pub(super) retargeted: bool,
    /// The authenticator needs the store before this is answered.
    pub(super) commit_first: bool,
}

impl Request {
    pub(super) fn new(message: Message, method: Method, source: Flow, upstream: Hop) -> Box<Self> {
        Box::new(Self {
            message,
            method,
            source,
            verdict: None,
            user: None,
            trunk: None,
            may_call_out: false,
            in_dialog: false,
            ring_timeout: None,
            relay_media: None,
            add_path: false,
            notes: Vec::new(),
            domain: None,
            from_domain: None,
            uri_kind: UriKind::Unknown,
            sender: nat::Sender::default(),
            upstream,
            targets: Vec::new(),
            route: None,
            handed_over_by: None,
            popped_route: false,
            witness: None,
            demanded: false,
            aliased: false,
            key: KeyId(0),
            loop_hash: 0,
            retargeted: false,
            commit_first: false,
        })
    }

    pub(super) fn settle_in(&mut self, place: Place<'_>) {
        (self.domain, self.from_domain, self.uri_kind) =
            (place.domain.cloned(), place.from_domain.cloned(), place.uri_kind);
    }

    /// The header that says who the sender is.
    pub(super) fn claiming_header(&self) -> Name {
        let anonymous = || {
            self.message
                .address(Name::From)
                .is_some_and(|from| from.uri.host == Host::Name("anonymous.invalid"))
        };
        match self.method {
            Method::Register => Name::To,
            // A user who withholds their name still tells us (RFC 3323, RFC 3325 section 9.2).
            _ if self.message.get(Name::PPreferredIdentity).is_some() && anonymous() => {
                Name::PPreferredIdentity
            }
            _ => Name::From,
        }
    }

    pub(super) fn is_record_routed(&self) -> bool {
        self.method.may_create_dialog() && (!self.in_dialog || self.method == Method::Notify)
    }

    /// Whether it came straight from a user agent.
    pub(super) fn is_first_hop(&self) -> bool {
        self.message.list(Name::Via).nth(1).is_none()
    }
}
