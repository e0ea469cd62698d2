//! A node and a phone, as far as authentication goes.

mod bans;
mod digest;
mod flows;
mod subscribers;

use std::sync::Arc;
use std::time::Duration;

use md5::{Digest, Md5};
use sha2::Sha256;

use super::fields::Fields;
use super::{Authenticator, Hashes, Outcome, Subscriber, Subscribers};
use crate::config::Settings;
use crate::journal::Journal;
use crate::location::{Aor, Binding, BindingKey, Details, Location};
use crate::metrics::Registry;
use crate::net::{Flow, Transport};
use crate::secret::Secret;
use crate::sip::{Message, Name};
use crate::time::{Instant, Now, UnixTime};

pub const DOMAIN: &str = "example.test";
pub const START: Now = Now { instant: Instant(1000), unix: UnixTime(1_800_000_000_000) };

pub fn aor(user: &str) -> Aor {
    Aor::new(user.as_bytes(), DOMAIN)
}

/// Every user's first password.
pub fn password(user: &str) -> String {
    format!("{user}'s secret")
}

pub fn subscriber(user: &str) -> Subscriber {
    Subscriber { hashes: Hashes::of(user, DOMAIN, &password(user)), ..Subscriber::default() }
}

pub fn hash(algorithm: &str, text: impl AsRef<[u8]>) -> String {
    match algorithm {
        "MD5" => hex::encode(Md5::digest(text)),
        _ => hex::encode(Sha256::digest(text)),
    }
}

pub struct Node {
    pub now: Now,
    pub settings: Arc<Settings>,
    pub auth: Arc<Authenticator>,
    pub subscribers: Arc<Subscribers>,
    pub location: Arc<Location>,
    pub journal: Arc<Journal>,
    pub registry: Registry,
}

impl Node {
    /// A primary with alice and bob. `more` continues its `[[domain]]`.
    pub fn primary(more: &str) -> Self {
        let node =
            Self::start(&format!("[[domain]]\nname = '{DOMAIN}'\n{more}"), 0, Arc::default());
        ["alice", "bob"]
            .into_iter()
            .for_each(|user| node.subscribers.put(aor(user), subscriber(user)));
        node
    }

    /// The node's secret follows from its name.
    pub fn start(config: &str, boots: u32, subscribers: Arc<Subscribers>) -> Self {
        let settings: Arc<Settings> = Arc::new(toml::from_str(config).unwrap());
        let secret = Secret::new([7; 32]).derive(&[settings.node.name.as_str()]);
        let (registry, journal) = (Registry::default(), Arc::<Journal>::default());
        let location = Arc::new(Location::new(settings.node.name, false, &registry));
        let boot = secret.derive(&[&boots.to_string()]);
        let auth = Authenticator::new(
            &secret,
            &boot,
            subscribers.clone(),
            location.clone(),
            journal.clone(),
            &registry,
        );
        Self {
            now: START,
            settings,
            auth: Arc::new(auth),
            subscribers,
            location,
            journal,
            registry,
        }
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.auth.sweep(self.now);
    }

    pub fn count(&self, result: &str) -> f64 {
        self.registry.value(&format!("tandem_auth_total{{result=\"{result}\"}}"))
    }

    /// Gives the phone a binding, as the registrar would.
    pub fn bind(&self, phone: &Phone) {
        let (flow, expires) = (phone.flow.to_string(), self.now.unix + Duration::from_secs(3600));
        let bound = self.location.change(&phone.claimed, self.now.unix, |change| {
            change.put(Binding {
                key: BindingKey(phone.flow.remote.port().into()),
                version: change.version(),
                zombie: false,
                expires,
                keep_until: expires,
                holder: self.settings.node.name,
                flow_only: false,
                cseq: 1,
                q: None,
                reg_id: None,
                details: Details { flow: flow.as_bytes(), ..Details::default() }.pack(),
            });
            Ok::<_, ()>(())
        });
        bound.unwrap();
    }
}

/// What a phone gets back. An accepted request reads as 200.
#[derive(Clone, Debug, Default)]
pub struct Heard {
    pub status: u16,
    pub challenge: String,
    pub retry_after: Option<u64>,
    pub commit_first: bool,
    pub user: Option<Aor>,
}

impl Heard {
    pub fn field(&self, name: &str) -> Option<String> {
        let fields = Fields::parse(self.challenge.strip_prefix("Digest")?.as_bytes())?;
        fields.text(name).map(str::to_owned)
    }

    pub fn nonce(&self) -> String {
        self.field("nonce").expect("a challenge")
    }

    pub fn is_stale(&self) -> bool {
        self.field("stale").is_some_and(|stale| stale == "true")
    }
}

#[derive(Clone)]
pub struct Phone {
    pub claimed: Aor,
    pub login: String,
    pub password: String,
    pub flow: Flow,
    pub method: &'static str,
    pub uri: String,
    /// `None` for a phone that knows no qop.
    pub count: Option<u32>,
}

impl Phone {
    pub fn new(user: &str) -> Self {
        let (local, remote) = (([192, 0, 2, 1], 5060).into(), ([198, 51, 100, 7], 5060).into());
        Self {
            claimed: aor(user),
            login: user.into(),
            password: password(user),
            flow: Flow { transport: Transport::Udp, local, remote },
            method: "REGISTER",
            uri: format!("sip:{DOMAIN}"),
            count: Some(1),
        }
    }

    pub fn at(&self, remote: &str) -> Self {
        Self { flow: Flow { remote: remote.parse().unwrap(), ..self.flow }, ..self.clone() }
    }

    pub fn with_password(&self, password: &str) -> Self {
        Self { password: password.into(), ..self.clone() }
    }

    pub fn with_login(&self, login: &str) -> Self {
        Self { login: login.into(), ..self.clone() }
    }

    pub fn calling(&self) -> Self {
        Self {
            method: "INVITE",
            uri: "sip:+15550100@example.test;user=phone".into(),
            ..self.clone()
        }
    }

    /// The value of the header that answers `challenge`.
    pub fn credentials(&self, challenge: &Heard) -> String {
        let algorithm = challenge.field("algorithm").unwrap();
        let ha1 = hash(&algorithm, format!("{}:{DOMAIN}:{}", self.login, self.password));
        self.credentials_with(challenge, |rest| hash(&algorithm, format!("{ha1}:{rest}")))
    }

    /// `respond` is given all that follows H(A1) and its colon.
    pub fn credentials_with(&self, challenge: &Heard, respond: impl Fn(&str) -> String) -> String {
        let Self { login, uri, .. } = self;
        let (algorithm, nonce) = (challenge.field("algorithm").unwrap(), challenge.nonce());
        let ha2 = hash(&algorithm, format!("{}:{uri}", self.method));
        let (signed, mut more) = match self.count.filter(|_| challenge.field("qop").is_some()) {
            Some(nc) => (
                format!(":{nc:08x}:0a4f:auth"),
                format!(", qop=auth, nc={nc:08x}, cnonce=\"0a4f\""),
            ),
            None => Default::default(),
        };
        more.extend(challenge.field("opaque").map(|opaque| format!(", opaque=\"{opaque}\"")));
        let response = respond(&format!("{nonce}{signed}:{ha2}"));
        format!(
            "Digest username={login:?}, realm=\"{DOMAIN}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             response=\"{response}\", algorithm={algorithm}{more}"
        )
    }

    pub fn request(&self, credentials: &[&str]) -> Message {
        let name = if self.method == "REGISTER" { "Authorization" } else { "Proxy-Authorization" };
        let lines: String =
            credentials.iter().map(|value| format!("{name}: {value}\r\n")).collect();
        let text = format!(
            "{} {} SIP/2.0\r\nVia: SIP/2.0/UDP phone\r\n{lines}\r\n",
            self.method, self.uri
        );
        Message::parse(text.as_bytes()).unwrap()
    }

    pub fn send(&self, node: &Node, credentials: &[&str]) -> Heard {
        self.send_request(node, &self.request(credentials))
    }

    pub fn send_request(&self, node: &Node, request: &Message) -> Heard {
        let domain = node.settings.domains.get(DOMAIN).unwrap();
        match node.auth.authenticate(
            node.now,
            &node.settings,
            domain,
            &self.claimed,
            request,
            &self.flow,
        ) {
            Outcome::Accepted { user, commit_first } => {
                Heard { status: 200, commit_first, user: Some(user), ..Heard::default() }
            }
            Outcome::Refused(reply) => {
                let response = Message::parse(&reply.to(request, b"tag")).unwrap();
                let name = if reply.status.0 == 401 {
                    Name::WwwAuthenticate
                } else {
                    Name::ProxyAuthenticate
                };
                Heard {
                    status: reply.status.0,
                    challenge: String::from_utf8(response.get(name).unwrap_or_default().into())
                        .unwrap(),
                    retry_after: response.get(Name::RetryAfter).and_then(crate::sip::text::number),
                    ..Heard::default()
                }
            }
        }
    }

    pub fn ask(&self, node: &Node) -> Heard {
        self.send(node, &[])
    }

    pub fn answer(&self, node: &Node, challenge: &Heard) -> Heard {
        self.send(node, &[&self.credentials(challenge)])
    }

    /// Asks, and answers if it is challenged.
    pub fn login(&self, node: &Node) -> Heard {
        let first = self.ask(node);
        if first.challenge.is_empty() { first } else { self.answer(node, &first) }
    }
}
