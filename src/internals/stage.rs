//! Drives a real worker in virtual time. docs/testing.md lists the steps.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bstr::ByteSlice;
use md5::{Digest, Md5};

use super::node::{DOMAIN, Node, PASSWORD, START, settings};
use super::{framed, steps};
use crate::calls::Recorder;
use crate::config::Settings;
use crate::net::{Destination, Flow, Handler, Input, Output, Transmit, Transport};
use crate::sip::{Address, Message, Name, Reply};
use crate::time::Now;

const CONFIG: &str = "
node.name = 'a'
sip.listen = ['udp://192.0.2.1', 'tcp://192.0.2.1', 'tls://192.0.2.1', 'ws://192.0.2.1']
registrar = { min_expires = 2, max_contacts = 3 }
media.rtpengine = ['192.0.2.9:2223']
limits = { forks = 8, transactions = 40, requests_per_second = 1, request_burst = 30 }
guard = { ban_after_failures = 3, ban_after_logins = 3 }
domain = [{ name = 'example.test' }]
route = [{ prefix = '0', trunk = 'carrier', strip = 1, prepend = '+49' }]
[[trunk]]
name = 'carrier'
gateways = [{ uri = 'sip:203.0.113.1' }, { uri = 'sip:gateway.test', priority = 1 }]
trust_addresses = ['203.0.113.1']
";

const FLOWS: [&str; 6] = [
    "udp 192.0.2.1:5060 198.51.100.1:5060",
    "udp 192.0.2.1:5060 198.51.100.2:5060",
    "tcp 192.0.2.1:5060 198.51.100.3:4711",
    "tls 192.0.2.1:5061 198.51.100.4:4711",
    "ws 192.0.2.1:80 198.51.100.5:4711",
    "udp 192.0.2.1:5060 203.0.113.1:5060",
];

/// How many of the latest messages a step can refer to.
const REMEMBERED: usize = 16;

/// Whatever comes, the core sends only SIP, and in the end holds no transaction.
pub fn engine(script: &[u8]) {
    static SETTINGS: LazyLock<Arc<Settings>> = LazyLock::new(|| settings(CONFIG));
    let mut stage = Stage::new(SETTINGS.clone());
    let shared = stage.node.engine.shared.clone();
    shared.calls.get_or_init(|| Arc::new(Recorder::new(&SETTINGS, &stage.node.registry)));
    stage.play(script);
    let meters = &shared.meters;
    for _ in 0..1000 {
        while !stage.questions.is_empty() {
            stage.answer(0, b"");
        }
        if (meters.transactions.get(), meters.open.get()) == (0, 0) {
            return;
        }
        stage.wait(Duration::from_secs(8));
    }
    panic!("{} transactions are left, {} open", meters.transactions.get(), meters.open.get());
}

pub(super) struct Stage {
    pub node: Node,
    pub now: Now,
    /// Real time spent in the core.
    pub spent: Duration,
    /// What the core has sent, latest first.
    pub sent: VecDeque<(Message, Transmit)>,
    questions: VecDeque<Output>,
    serial: u64,
    last_request: (usize, Vec<u8>),
}

impl Stage {
    pub fn new(settings: Arc<Settings>) -> Self {
        let node = Node::new(settings.clone());
        if settings.domains.get(DOMAIN).is_some_and(|it| it.is_primary(settings.node.name)) {
            ["alice", "bob"].into_iter().for_each(|user| node.add_user(user));
        }
        let (spent, sent, questions, serial, last_request) = Default::default();
        Self { node, now: START, spent, sent, questions, serial, last_request }
    }

    pub fn play(&mut self, script: &[u8]) {
        steps(script).for_each(|(action, digit, text)| _ = self.step(action, digit, text));
    }

    /// `None` if there is nothing for the step to refer to.
    pub fn step(&mut self, action: u8, digit: usize, text: &[u8]) -> Option<()> {
        match action {
            b'x' => self.deliver(flow(digit), text),
            b's' => {
                self.last_request = (digit, text.to_vec());
                self.send(flow(digit), text);
            }
            b'a' => self.authenticate(text)?,
            b'r' => self.reply(digit, text)?,
            b'd' => self.continue_dialog(digit, text)?,
            b'n' => _ = self.answer(digit, text),
            b't' => self.wait(Duration::from_millis(10 << digit)),
            b'u' => self.tell(Input::Undelivered(self.sent.get(digit)?.1.ticket?)),
            b'b' => {
                let bytes = self.sent.get(digit)?.1.bytes.clone();
                self.tell(Input::Bounced {
                    quoted: &bytes[..bytes.len().min(520 - text.len() % 520)],
                });
            }
            b'z' => {
                self.tell(Input::Closed(Some(flow(digit)).filter(|it| it.transport.is_reliable())?))
            }
            b'l' => self.node.worker.note_lag(self.now, Duration::from_millis(50) * digit as u32),
            _ => return None,
        }
        Some(())
    }

    pub fn wait(&mut self, duration: Duration) {
        self.now = self.now + duration;
        self.tell(Input::Timeout);
    }

    fn tell(&mut self, input: Input<'_>) {
        let (mut out, began) = (Vec::with_capacity(8), std::time::Instant::now());
        self.node.worker.handle(self.now, input, &mut out);
        self.spent += began.elapsed();
        for output in out {
            let Output::Transmit(transmit) = output else {
                self.questions.push_back(output);
                continue;
            };
            // A refusal repeats the headers of a broken request.
            let sound = |it: &Message| it.fault().is_none() || it.status().is_some();
            let message = Message::parse(&transmit.bytes).filter(sound);
            let message = message.unwrap_or_else(|| panic!("it sent {:?}", transmit.bytes));
            self.sent.push_front((message, transmit));
        }
        self.sent.truncate(REMEMBERED);
    }

    fn deliver(&mut self, flow: Flow, bytes: &[u8]) {
        self.tell(Input::Message { flow, bytes, identities: &[] });
    }

    /// The latest quoted value of a parameter in what the core has sent.
    fn latest(&self, parameter: &str) -> &[u8] {
        let mut rests = self.sent.iter().filter_map(|it| it.0.bytes().split_once_str(parameter));
        rests.next().and_then(|(_, rest)| rest.split_str("\"").nth(1)).unwrap_or_default()
    }

    fn send(&mut self, flow: Flow, template: &[u8]) {
        self.serial += 1;
        let via = format!("Via: SIP/2.0/{} {};branch=z9hG4bK", flow.transport.name(), flow.remote);
        let text = template
            .replace("$v", via)
            .replace("$n", self.serial.to_string())
            .replace("$o", self.latest("nonce="))
            .replace("$p", self.latest("pub-gruu="))
            .replace("$t", self.latest("temp-gruu="));
        self.deliver(flow, &framed(&text));
    }

    /// Sends the last request again, with the right answer to the latest challenge.
    fn authenticate(&mut self, more: &[u8]) -> Option<()> {
        let (index, template) = self.last_request.clone();
        let request = Message::parse(&framed(&template))?;
        let user = request.address(Name::From)?.uri.user?.as_bstr();
        let (method, uri) = (request.method_text().as_bstr(), request.uri_text().as_bstr());
        let (md5, nonce) = (|text: String| hex::encode(Md5::digest(text)), self.latest("nonce="));
        let (ha1, ha2) =
            (md5(format!("{user}:{DOMAIN}:{PASSWORD}")), md5(format!("{method}:{uri}")));
        let response = md5(format!("{ha1}:{}:00000001:c:auth:{ha2}", nonce.as_bstr()));
        let name = if method == "REGISTER" { "Authorization" } else { "Proxy-Authorization" };
        let line = format!(
            "\n{name}: Digest username=\"{user}\", realm=\"{DOMAIN}\", nonce=\"$o\", uri=\"{uri}\", \
             qop=auth, nc=00000001, cnonce=\"c\", response=\"{response}\"{}\n",
            more.trim_ascii_end().as_bstr()
        );
        self.send(flow(index), &template.replacen("\n", line, 1));
        Some(())
    }

    /// `text` is a status, then more headers and a body.
    fn reply(&mut self, back: usize, text: &[u8]) -> Option<()> {
        let asks = |it: &&(Message, Transmit)| it.0.method().is_some();
        let (request, transmit) = self.sent.iter().filter(asks).nth(back)?;
        let (status, rest) = text.split_at_checked(3)?;
        let mut head = Message::parse(&Reply::new(200).to(request, b"callee"))?;
        head.remove_if(|header| matches!(header.name, Name::ContentLength | Name::RecordRoute));
        request.all(Name::RecordRoute).for_each(|route| head.append("Record-Route", route));
        let head = head.bytes().trim_ascii_end().replace("\r\n", "\n").replacen("200", status, 1);
        self.send(transmit.flow, &[&head, rest].concat());
        Some(())
    }

    /// Speaks as whoever was sent a Record-Route. `text` is a method, then more headers and a body.
    fn continue_dialog(&mut self, back: usize, text: &[u8]) -> Option<()> {
        let routed = |it: &&(Message, Transmit)| it.0.get(Name::RecordRoute).is_some();
        let (message, transmit) = self.sent.iter().filter(routed).nth(back)?;
        let (method, rest) = text.split_at(text.find_byte(b'\n').unwrap_or(text.len()));
        let mut routes: Vec<_> = message.list(Name::RecordRoute).collect();
        let (mut from, mut to) =
            (message.get(Name::From)?.to_vec(), message.get(Name::To)?.to_vec());
        if message.method().is_some() {
            (from, to) = ([&to[..], b";tag=callee"].concat(), from);
        } else {
            routes.reverse();
        }
        let target = Address::parse(message.first(Name::Contact)?)?.uri.raw.as_bstr();
        let number = message.cseq()?.number.wrapping_add((method != b"ACK").into());
        let head = format!(
            "{0} {target} SIP/2.0\n$v$n\nRoute: {1}\nFrom: {2}\nTo: {3}\nCall-ID: {4}\nCSeq: {number} {0}",
            method.as_bstr(),
            routes.join(&b',').as_bstr(),
            from.as_bstr(),
            to.as_bstr(),
            message.call_id().as_bstr(),
        );
        self.send(transmit.flow, &[head.as_bytes(), rest].concat());
        Some(())
    }

    /// Answers the oldest question to DNS, the store or the media relay. With 0 it has failed.
    fn answer(&mut self, count: usize, sdp: &[u8]) -> Option<()> {
        let input = match self.questions.pop_front()? {
            Output::Resolve(ticket, lookup) => {
                let usual = if lookup.secure { Transport::Tls } else { Transport::Udp };
                let transport = lookup.transport.unwrap_or(usual);
                let at = |n| Destination { transport, address: ([203, 0, 113, n], 5060).into() };
                Input::Resolved(ticket, (1..=count as u8).map(at).collect())
            }
            Output::Commit(ticket) => Input::Committed { ticket, stored: count > 0 },
            Output::Media(ticket, _) => Input::Media(ticket?, (count > 0).then(|| sdp.to_vec())),
            Output::Transmit(_) => return None,
        };
        self.tell(input);
        Some(())
    }
}

fn flow(index: usize) -> Flow {
    FLOWS[index % FLOWS.len()].parse().expect("a valid flow")
}
