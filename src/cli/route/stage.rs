//! Plays one case against a real worker, in virtual time, with stand-ins for all its I/O.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::case::{Case, Endpoint, User};
use super::log::{Line, Log};
use super::phone::{self, PASSWORD, lossy};
use crate::admin::names;
use crate::auth::Subscriber;
use crate::cli::output::printable;
use crate::cli::trace::indented;
use crate::config::Settings;
use crate::engine::Worker;
use crate::location::Aor;
use crate::net::{Destination, Flow, Handler, Input, MediaCommand, Output, Transport};
use crate::routing::Source;
use crate::server::Offline;
use crate::sip::{Message, Method, Name};
use crate::time::Now;

const USUAL_SOURCE: &str = "203.0.113.7";

/// Contacts are registered under this, since the script under test may refuse them.
const REGISTRAR: &str = "function route(req) return req:register() end";

/// What became of a case.
#[derive(Default)]
pub struct Played {
    pub steps: Vec<String>,
    pub errors: Vec<String>,
    /// The last final response that the sender got.
    pub reply: Option<Message>,
    pub sent: Vec<Sent>,
    /// The methods of the requests within the dialog that got through.
    pub passed: Vec<Method>,
}

pub struct Sent {
    pub request: Message,
    flow: Flow,
    /// The name that was looked up, or else the address.
    pub host: String,
    pub port: u16,
}

pub struct Stage<'a> {
    settings: &'a Settings,
    worker: Worker,
    now: Now,
    log: Log,
    full: bool,
    certificate: Vec<Arc<str>>,
    answers: VecDeque<u16>,
    /// Responses on their way to the server.
    arriving: VecDeque<(Flow, Vec<u8>)>,
    /// Each name that was looked up stands at the address that its position gives.
    names: Vec<Arc<str>>,
    seen: Vec<bytes::Bytes>,
    played: Played,
}

impl<'a> Stage<'a> {
    pub fn play(
        settings: &'a Arc<Settings>,
        script: &Source,
        users: &[User],
        case: &Case,
        full: bool,
    ) -> Result<Played> {
        let valid = |status: &u16| *status == 0 || (100..700).contains(status);
        ensure!(
            case.answers.iter().all(valid),
            "an answer is a status from 100 to 699, or 0 for none"
        );
        let (log, now) = (Log::default(), Now::read());
        let _catching = log.catch();
        let core = Offline::new(
            settings.clone(),
            Source { name: "registrar".into(), text: REGISTRAR.into() },
        )?;
        let mut stage = Self {
            settings,
            worker: Worker::new(core.engine.clone(), false, now)?,
            now,
            log,
            full,
            certificate: Vec::new(),
            answers: VecDeque::new(),
            arriving: VecDeque::new(),
            names: Vec::new(),
            seen: Vec::new(),
            played: Played::default(),
        };
        users.iter().try_for_each(|user| stage.add_user(&core, user))?;
        core.engine.switch_to(core.engine.prepare(settings.clone(), script.clone(), now)?);
        // The worker loads the script now, so what its top level logs is no step of the case.
        stage.tell(Input::Timeout);
        stage.played = Played::default();
        stage.certificate =
            case.certificate.iter().map(|name| name.to_lowercase().into()).collect();
        stage.answers = case.answers.iter().copied().collect();
        stage.call(&core, case)?;
        Ok(stage.played)
    }

    fn add_user(&mut self, core: &Offline, user: &User) -> Result<()> {
        let address = names::address(self.settings, &user.name)?;
        let aliases = user.aliases.iter().map(|alias| names::alias(self.settings, &address, alias));
        subscribe(core, &address, aliases.collect::<Result<_>>()?)?;
        for contact in &user.contacts {
            let (request, source) =
                phone::registration(&address, contact, self.played.steps.len())?;
            self.send(self.flow_from(source)?, &request);
            let reply = self.played.reply.take().context("a contact was not registered")?;
            let stored = reply.status().is_some_and(|status| status.is_success());
            ensure!(stored, "{contact:?} cannot be registered: {}", lossy(reply.start_line()));
        }
        Ok(())
    }

    fn call(&mut self, core: &Offline, case: &Case) -> Result<()> {
        let source = case.source.map_or_else(|| self.usual_source(), Ok)?;
        let (flow, mut request) = (self.flow_from(source)?, phone::request(case, source)?);
        let login = case.authenticated.then(|| self.login(core, &request)).transpose()?;
        self.send(flow, &request);
        let challenge = self.played.reply.as_ref().filter(|_| self.played.sent.is_empty());
        let answer =
            |(login, challenge): (String, _)| phone::with_credentials(&request, challenge, &login);
        if let Some(again) = login.zip(challenge).and_then(answer) {
            (request, self.played.reply) = (again, None);
            self.send(flow, &request);
        }
        let mut last_step = self.now.instant;
        // Time passes only while each request that was sent has its answer, be that silence.
        while self.played.reply.is_none() && self.played.sent.len() <= case.answers.len() {
            let Some(due) = self.worker.next_timeout() else { break };
            let steps = self.played.steps.len();
            self.now = self.now + (due - self.now.instant);
            self.tell(Input::Timeout);
            if self.played.steps.len() > steps {
                let waited = (due - std::mem::replace(&mut last_step, due)).as_secs_f64();
                self.played.steps.insert(steps, format!("({waited:.0} s pass)"));
            }
            self.deliver();
        }
        let answered = |reply: &Message| reply.status().is_some_and(|status| status.is_success());
        if let Some(reply) =
            self.played.reply.clone().filter(|reply| case.hang_up && answered(reply))
        {
            for method in ["ACK", "BYE"] {
                self.send(flow, &phone::within_dialog(&request, &reply, method));
            }
            self.played.reply = Some(reply);
        }
        Ok(())
    }

    /// Makes the sender a user if the file does not. Returns the name that it logs in with.
    fn login(&self, core: &Offline, request: &Message) -> Result<String> {
        let claim = if request.method() == Some(Method::Register) { Name::To } else { Name::From };
        let uri = request.address(claim).context("the sender's address is malformed")?.uri;
        let host = uri.host.to_string();
        let first = || self.settings.domains.iter().next().filter(|_| uri.host.ip().is_some());
        let domain = self.settings.domains.get(&host).or_else(first);
        let domain = domain.with_context(|| {
            format!("only a user of ours can be authenticated, and {host:?} is no domain of ours")
        })?;
        let claimed = Aor::new(&uri.dialled(), &domain.name);
        let user = core.subscribers.resolve(&claimed);
        if user.is_none() {
            subscribe(core, &claimed, Default::default())?;
        }
        Ok(lossy(&crate::sip::text::unescape(user.unwrap_or(claimed).user().as_bytes())))
    }

    /// Over UDP if the server listens for it, and otherwise to suit its first listener.
    fn usual_source(&self) -> Result<Endpoint> {
        let listeners = &self.settings.sip.listen;
        let udp = listeners.iter().find(|listener| listener.transport == Transport::Udp);
        let listener = udp.or(listeners.first()).context("sip.listen is empty")?;
        let ip: IpAddr =
            if listener.address.is_ipv4() { USUAL_SOURCE } else { "2001:db8::7" }.parse()?;
        Ok(Endpoint { transport: listener.transport, address: (ip, 5060).into() })
    }

    fn flow_from(&self, Endpoint { transport, address: remote }: Endpoint) -> Result<Flow> {
        let mut listeners = self.settings.sip.listen.iter();
        let listener = listeners
            .find(|it| it.transport == transport && it.address.is_ipv4() == remote.is_ipv4());
        let mut local = listener
            .with_context(|| {
                format!("nothing in sip.listen takes {} from {remote}", transport.name())
            })?
            .address;
        if local.ip().is_unspecified() {
            local.set_ip(Offline::address_towards(remote.ip()));
        }
        Ok(Flow { transport, local, remote })
    }

    fn send(&mut self, flow: Flow, request: &Message) {
        self.arriving.push_back((flow, request.bytes().to_vec()));
        self.deliver();
    }

    fn deliver(&mut self) {
        while let Some((flow, bytes)) = self.arriving.pop_front() {
            Message::parse(&bytes)
                .into_iter()
                .for_each(|message| self.show("from", flow, &message));
            let identities =
                if flow.transport.is_secure() { self.certificate.clone() } else { Vec::new() };
            self.tell(Input::Message { flow, bytes: &bytes, identities: &identities });
        }
    }

    fn tell(&mut self, input: Input<'_>) {
        let mut out = Vec::new();
        self.worker.handle(self.now, input, &mut out);
        for line in self.log.take() {
            match line {
                Line::Step(text) => self.played.steps.push(format!("    {}", printable(&text))),
                Line::Error(text) => self.played.errors.push(printable(&text)),
            }
        }
        out.into_iter().for_each(|output| self.carry_out(output));
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Transmit(transmit) if self.seen.contains(&transmit.bytes) => {}
            Output::Transmit(transmit) => {
                let remote = transmit.dial.map_or(transmit.flow.remote, |dial| dial.address);
                let message = Message::parse(&transmit.bytes);
                self.seen.push(transmit.bytes);
                message
                    .into_iter()
                    .for_each(|it| self.receive(Flow { remote, ..transmit.flow }, it));
            }
            Output::Commit(ticket) => self.tell(Input::Committed { ticket, stored: true }),
            Output::Resolve(ticket, lookup) => {
                let usual = if lookup.secure { Transport::Tls } else { Transport::Udp };
                let transport = lookup.transport.unwrap_or(usual);
                if !self.names.contains(&lookup.host) {
                    self.names.push(lookup.host.clone());
                }
                let ip =
                    stand_in(self.names.iter().position(|name| *name == lookup.host).unwrap_or(0));
                let address = (ip, lookup.port.unwrap_or(transport.default_port())).into();
                self.tell(Input::Resolved(ticket, vec![Destination { transport, address }]));
            }
            Output::Media(ticket, request) => {
                if let (Some(ticket), MediaCommand::Offer(sdp) | MediaCommand::Answer(sdp)) =
                    (ticket, request.command)
                {
                    self.played.steps.push("    the media would go through rtpengine".to_owned());
                    self.tell(Input::Media(ticket, Some(sdp)));
                }
            }
        }
    }

    /// What the phone at the far end of `flow` does with a message.
    fn receive(&mut self, flow: Flow, message: Message) {
        self.show("to", flow, &message);
        let at = Endpoint { transport: flow.transport, address: flow.remote };
        let mut answer = |request: &Message, status| {
            self.arriving.push_back((flow, phone::response(request, status, at)));
        };
        let is_ours = |sent: &&Sent| sent.flow == flow && branch(&sent.request) == branch(&message);
        let earlier = self.played.sent.iter().find(is_ours);
        match (message.method(), earlier) {
            (None, _) if message.status().is_some_and(|status| status.is_final()) => {
                self.played.reply = Some(message);
            }
            (Some(Method::Cancel), Some(invite)) => {
                answer(&message, 200);
                answer(&invite.request, 487);
            }
            (None, _) | (_, Some(_)) => {}
            (Some(method @ (Method::Ack | Method::Bye)), _) if self.played.reply.is_some() => {
                self.played.passed.push(method);
                if method == Method::Bye {
                    answer(&message, 200);
                }
            }
            (Some(_), None) => {
                if let Some(status) = self.answers.pop_front().filter(|&status| status > 0) {
                    answer(&message, status);
                }
                let (host, port) = (self.host(flow), flow.remote.port());
                self.played.sent.push(Sent { request: message, flow, host, port });
            }
        }
    }

    fn host(&self, flow: Flow) -> String {
        let named = (0..).zip(&self.names).find(|(at, _)| stand_in(*at) == flow.remote.ip());
        named.map_or_else(
            || crate::sip::Host::Ip(flow.remote.ip()).to_string(),
            |(_, name)| name.to_string(),
        )
    }

    fn show(&mut self, way: &str, flow: Flow, message: &Message) {
        let start = lossy(message.start_line());
        let start = start.trim_start_matches("SIP/2.0 ").trim_end_matches(" SIP/2.0");
        let (transport, host, port) = (flow.transport.name(), self.host(flow), flow.remote.port());
        self.played.steps.push(format!("{way} {transport} {host}:{port}: {}", printable(start)));
        if self.full {
            self.played.steps.push(format!("\n{}\n", indented(&lossy(message.bytes()))));
        }
    }
}

fn subscribe(core: &Offline, user: &Aor, aliases: Vec<Aor>) -> Result<()> {
    let hashes = names::hashes(user, PASSWORD)?;
    core.subscribers.put(user.clone(), Subscriber { hashes, disabled: false, aliases });
    Ok(())
}

fn branch(message: &Message) -> Option<&[u8]> {
    message.top_via()?.params.get("branch")
}

/// In 192.88.99.0/24, which counts as public and which nobody uses any more (RFC 7526).
fn stand_in(position: usize) -> IpAddr {
    Ipv4Addr::new(192, 88, 99, (position % 254) as u8 + 1).into()
}
