//! A scripted phone. It does only what a test tells it to: it never retransmits by itself.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

use md5::{Digest, Md5};

use super::dialog::text;
use super::network::PASSWORD;
use super::world::{Endpoint, Host};
use super::{Incoming, Network, Outgoing};
use crate::net::{Flow, Input, Transport};
use crate::sip::Message;

#[derive(Clone)]
pub struct Phone {
    pub net: Network,
    pub user: String,
    pub domain: String,
    pub transport: Transport,
    /// Where its packets really come from.
    pub address: SocketAddr,
    /// What it writes in Via and Contact.
    pub claims: SocketAddr,
    pub server: SocketAddr,
    pub tag: String,
    cseq: Rc<Cell<u32>>,
}

/// A request that is still being written.
#[derive(Clone)]
pub struct Draft {
    phone: Phone,
    pub method: String,
    pub uri: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Phone {
    pub(super) fn new(net: &Network, user: &str, domain: &str) -> Self {
        let serial = net.world().next_serial();
        let count = net.world().endpoints.len() as u16;
        let address = SocketAddr::from(([198, 51, 100, (count % 250) as u8 + 1], 6000 + count));
        let (user, domain, tag) = (user.into(), domain.into(), format!("t{serial}"));
        let server = Network::address(0);
        Self {
            net: net.clone(),
            user,
            domain,
            transport: Transport::Udp,
            address,
            claims: address,
            server,
            tag,
            cseq: Rc::default(),
        }
        .plugged()
    }

    fn plugged(self) -> Self {
        let endpoint =
            Endpoint { host: Host::Up, admits: None, certificate: Vec::new(), inbox: Vec::new() };
        self.net.world().endpoints.insert((self.transport, self.address), endpoint);
        self
    }

    pub fn endpoint<T>(&self, work: impl FnOnce(&mut Endpoint) -> T) -> T {
        work(
            self.net
                .world()
                .endpoints
                .get_mut(&(self.transport, self.address))
                .expect("a phone is plugged in"),
        )
    }

    pub fn over(self, transport: Transport) -> Self {
        let server = SocketAddr::new(self.server.ip(), transport.default_port());
        Self { transport, server, ..self }.plugged()
    }

    pub fn at(self, address: &str) -> Self {
        let address = address.parse().unwrap();
        Self { address, claims: address, ..self }.plugged()
    }

    pub fn using(self, server: SocketAddr) -> Self {
        Self { server, ..self }
    }

    /// Behind a NAT that admits only its server.
    pub fn behind_nat(self) -> Self {
        self.endpoint(|endpoint| endpoint.admits = Some(self.server));
        Self { claims: ([192, 168, 1, 2], 5060).into(), ..self }
    }

    pub fn becomes(&self, host: Host) {
        self.endpoint(|endpoint| endpoint.host = host);
    }

    /// Closes its connection, and takes no new one.
    pub fn disconnect(&self) {
        self.net.wait(0.0);
        self.becomes(Host::Refusing);
        let (mut world, flow) = (
            self.net.world(),
            Flow { transport: self.transport, local: self.server, remote: self.address },
        );
        for node in 0..world.nodes.len() {
            if world.nodes[node].connections.remove(&flow) {
                world.tell(node, 0, Input::Closed(flow));
            }
        }
    }

    pub fn aor(&self) -> String {
        format!("sip:{}@{}", self.user, self.domain)
    }

    pub fn contact(&self) -> String {
        let transport = if self.transport == Transport::Udp {
            String::new()
        } else {
            format!(";transport={}", self.transport.name())
        };
        format!("sip:{}@{}{transport}", self.user, self.claims)
    }

    pub fn send_to(&self, to: SocketAddr, bytes: &[u8]) {
        self.net.world().send(self.transport, self.address, to, bytes);
    }

    pub fn send(&self, bytes: &[u8]) {
        self.send_to(self.server, bytes);
    }

    pub fn request(&self, method: &str, uri: &str) -> Draft {
        let draft = Draft {
            phone: self.clone(),
            method: method.into(),
            uri: uri.into(),
            headers: Vec::new(),
            body: Vec::new(),
        };
        let call_id = format!("call{}", self.net.world().next_serial());
        draft
            .renewed()
            .set("Max-Forwards", "70")
            .set("From", format!("<{}>;tag={}", self.aor(), self.tag))
            .set("To", format!("<{uri}>"))
            .set("Call-ID", call_id)
            .set("Contact", format!("<{}>", self.contact()))
    }

    /// An INVITE to a user of the server's domain.
    pub fn calling(&self, user: &str) -> Draft {
        self.request("INVITE", &format!("sip:{user}@{}", super::network::DOMAIN))
    }

    pub fn invite(&self, user: &str) -> Outgoing {
        self.calling(user).send()
    }

    pub fn registration(&self) -> Draft {
        let draft = self.request("REGISTER", &format!("sip:{}", self.domain));
        draft
            .set("To", format!("<{}>", self.aor()))
            .set("Call-ID", format!("register-{}", self.tag))
            .set("Expires", "600")
    }

    #[track_caller]
    pub fn online(self) -> Self {
        self.registration().authenticated().expect(200);
        self
    }

    /// The first message that has come for which `wanted` holds.
    pub fn take(&self, wanted: impl Fn(&Message) -> bool) -> Option<(Message, SocketAddr)> {
        self.net.wait(0.0);
        self.endpoint(|endpoint| {
            let at = endpoint.inbox.iter().position(|(message, _)| wanted(message))?;
            Some(endpoint.inbox.remove(at))
        })
    }

    pub fn next(&self, method: &str) -> Option<Incoming> {
        let (message, from) = self.take(|message| {
            message.method().is_some() && message.method_text() == method.as_bytes()
        })?;
        Some(Incoming { phone: self.clone(), message, from })
    }

    #[track_caller]
    pub fn expect(&self, method: &str) -> Incoming {
        self.next(method)
            .unwrap_or_else(|| panic!("{} got no {method}, but {:?}", self.user, self.unread()))
    }

    /// Takes all requests of a method that have come, and counts them.
    pub fn count(&self, method: &str) -> usize {
        std::iter::from_fn(|| self.next(method)).count()
    }

    pub fn unread(&self) -> Vec<String> {
        self.net.wait(0.0);
        self.endpoint(|endpoint| {
            endpoint.inbox.iter().map(|(message, _)| text(message.start_line())).collect()
        })
    }

    #[track_caller]
    pub fn expect_nothing(&self) {
        assert_eq!(self.unread(), [""; 0], "at {}", self.user);
    }
}

impl Draft {
    /// Replaces a header, or adds it.
    pub fn set(mut self, name: &str, value: impl ToString) -> Self {
        match self.headers.iter_mut().find(|header| header.0 == name) {
            Some(header) => header.1 = value.to_string(),
            None => self.headers.push((name.into(), value.to_string())),
        }
        self
    }

    pub fn get(&self, name: &str) -> String {
        self.headers
            .iter()
            .find(|header| header.0 == name)
            .map(|header| header.1.clone())
            .unwrap_or_default()
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|header| header.0 != name);
        self
    }

    pub fn body(mut self, kind: &str, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self.set("Content-Type", kind)
    }

    /// The same request as a new transaction.
    pub fn renewed(self) -> Self {
        let (phone, method) = (self.phone.clone(), self.method.clone());
        phone.cseq.set(phone.cseq.get() + 1);
        let (transport, branch) =
            (phone.transport.name().to_uppercase(), phone.net.world().next_serial());
        self.set(
            "Via",
            format!("SIP/2.0/{transport} {};branch=z9hG4bK{branch};rport", phone.claims),
        )
        .set("CSeq", format!("{} {method}", phone.cseq.get()))
    }

    pub fn bytes(&self) -> Vec<u8> {
        let lines: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!(
            "{} {} SIP/2.0\r\n{lines}Content-Length: {}\r\n\r\n",
            self.method,
            self.uri,
            self.body.len()
        );
        [head.as_bytes(), &self.body].concat()
    }

    pub fn send(self) -> Outgoing {
        self.phone.send(&self.bytes());
        Outgoing { phone: self.phone.clone(), draft: self }
    }

    /// Sends it, takes the challenge that must follow, and returns it again with the answer.
    #[track_caller]
    pub fn answering_challenge(self) -> Self {
        let (status, asked, answer) = match self.method.as_str() {
            "REGISTER" => (401, "WWW-Authenticate", "Authorization"),
            _ => (407, "Proxy-Authenticate", "Proxy-Authorization"),
        };
        let first = self.clone().send();
        let challenge = first.expect(status);
        if self.method == "INVITE" {
            first.acknowledge_failure(&challenge);
        }
        let offer = text(challenge.named(asked).next().unwrap());
        let field = |name: &str| {
            offer.split(&format!("{name}=\"")).nth(1).unwrap().split('"').next().unwrap().to_owned()
        };
        let md5 = |text: String| hex::encode(Md5::digest(text));
        let (user, realm, nonce, uri) =
            (&self.phone.user, field("realm"), field("nonce"), &self.uri);
        let (ha1, ha2) =
            (md5(format!("{user}:{realm}:{PASSWORD}")), md5(format!("{}:{uri}", self.method)));
        let response = md5(format!("{ha1}:{nonce}:00000001:c:auth:{ha2}"));
        let credentials = format!(
            "Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", qop=auth, \
             nc=00000001, cnonce=\"c\", response=\"{response}\""
        );
        let opaque = offer.contains("opaque=").then(|| format!(", opaque=\"{}\"", field("opaque")));
        self.renewed().set(answer, credentials + &opaque.unwrap_or_default())
    }

    #[track_caller]
    pub fn authenticated(self) -> Outgoing {
        self.answering_challenge().send()
    }
}
