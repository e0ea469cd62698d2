//! Callers, callees and registering phones, which retransmit over UDP as real ones do.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::link::Link;
use crate::text::{self, DOMAIN, EMPTY, SDP, header};
use crate::{Options, Work};

const T1: Duration = Duration::from_millis(500);
const TALK: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(8);

/// What becomes of the attempts that began in one second.
#[derive(Clone, Copy, Default, serde::Serialize)]
struct Second {
    completed: u64,
    refused: u64,
    failed: u64,
}

struct Attempt {
    began: Instant,
    /// What the caller, and then the callee, sends again until it is answered.
    pending: [Option<(usize, String)>; 2],
    arrived: bool,
    answered: bool,
    invite: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Again { side: usize, interval: Duration },
    HangUp,
    GiveUp,
}

pub struct Phones {
    pub links: Vec<Link>,
    transport: String,
    password: String,
    users: usize,
    mixed: bool,
    open: HashMap<usize, Attempt>,
    timers: BinaryHeap<Reverse<(Instant, usize, Timer)>>,
    next: usize,
    began: Instant,
    seconds: Vec<Second>,
    /// From an INVITE's sending to its arrival, in microseconds.
    delays: Vec<u32>,
    reordered: u64,
}

impl Phones {
    pub fn new(options: &Options) -> Self {
        Self {
            links: Vec::new(),
            transport: options.transport.clone(),
            password: options.password.clone(),
            users: options.users,
            mixed: options.mixed,
            open: HashMap::new(),
            timers: BinaryHeap::new(),
            next: 0,
            began: Instant::now(),
            seconds: Vec::new(),
            delays: Vec::new(),
            reordered: 0,
        }
    }

    pub fn begin(&mut self) {
        (self.began, self.seconds) = (Instant::now(), Vec::new());
    }

    pub fn start(&mut self, work: Work) {
        let (id, half) = (self.next, self.links.len() / 2);
        self.next += 1;
        let (link, request) = match work {
            Work::Calls => (id % half, self.invite(id, "INVITE", "", SDP)),
            Work::Registrations => (half + id % self.users % half, self.register(id, 1, "")),
        };
        let attempt = Attempt {
            began: Instant::now(),
            pending: [None, None],
            arrived: false,
            answered: false,
            invite: String::new(),
        };
        self.open.insert(id, attempt);
        self.set(PATIENCE, id, Timer::GiveUp);
        self.persist(id, 0, link, request);
    }

    fn head(&self, link: usize, id: usize, step: &str) -> String {
        let (transport, local, run) =
            (self.transport.to_uppercase(), self.links[link].local, std::process::id());
        format!(
            "Via: SIP/2.0/{transport} {local};branch=z9hG4bK{run}.{id}{step};rport\r\nMax-Forwards: 70\r\nCall-ID: {id}@{run}\r\n"
        )
    }

    fn contact(&self, link: usize, user: &str) -> String {
        format!("Contact: <sip:{user}@{};transport={}>\r\n", self.links[link].local, self.transport)
    }

    /// The INVITE, or its CANCEL or the ACK of its failure.
    fn invite(&self, id: usize, method: &str, to: &str, body: &str) -> String {
        let (link, uri) =
            (id % (self.links.len() / 2), format!("sip:u{}@{DOMAIN}", id % self.users));
        let to = if to.is_empty() { &format!("<{uri}>") } else { to };
        let (head, contact) = (self.head(link, id, "i"), self.contact(link, "caller"));
        format!(
            "{method} {uri} SIP/2.0\r\n{head}From: <sip:caller@far.test>;tag={id}\r\nTo: {to}\r\nCSeq: 1 {method}\r\n{contact}{body}"
        )
    }

    fn register(&self, id: usize, cseq: u32, credentials: &str) -> String {
        let (half, user) = (self.links.len() / 2, format!("u{}", id % self.users));
        let link = half + id % self.users % half;
        let (head, contact, aor) = (
            self.head(link, id, &format!("r{cseq}")),
            self.contact(link, &user),
            format!("<sip:{user}@{DOMAIN}>"),
        );
        format!(
            "REGISTER sip:{DOMAIN} SIP/2.0\r\n{head}From: {aor};tag={id}\r\nTo: {aor}\r\nCSeq: {cseq} REGISTER\r\n{contact}{credentials}{EMPTY}"
        )
    }

    fn in_dialog(&self, link: usize, id: usize, answer: &str, method: &str, cseq: u32) -> String {
        let mut routes: Vec<&str> = text::values(answer, "Record-Route").collect();
        routes.reverse();
        let (target, head) =
            (text::between(header(answer, "Contact"), "<", '>'), self.head(link, id, method));
        let (from, to, routes) = (header(answer, "From"), header(answer, "To"), routes.join(", "));
        format!(
            "{method} {target} SIP/2.0\r\n{head}Route: {routes}\r\nFrom: {from}\r\nTo: {to}\r\nCSeq: {cseq} {method}\r\n{EMPTY}"
        )
    }

    fn set(&mut self, after: Duration, id: usize, timer: Timer) {
        self.timers.push(Reverse((Instant::now() + after, id, timer)));
    }

    fn persist(&mut self, id: usize, side: usize, link: usize, message: String) {
        (self.links[link].send)(&message);
        if let Some(attempt) = self.open.get_mut(&id).filter(|_| self.transport == "udp") {
            attempt.pending[side] = Some((link, message));
            self.set(T1, id, Timer::Again { side, interval: T1 });
        }
    }

    fn finish(&mut self, id: usize, count: impl FnOnce(&mut Second) -> &mut u64) {
        if let Some(attempt) = self.open.remove(&id) {
            let second = (attempt.began - self.began).as_secs() as usize;
            self.seconds.resize(self.seconds.len().max(second + 1), Second::default());
            *count(&mut self.seconds[second]) += 1;
        }
    }

    /// Returns whether any attempt is still open.
    pub fn run_timers(&mut self) -> bool {
        let now = Instant::now();
        while let Some(&Reverse((_, id, timer))) =
            self.timers.peek().filter(|Reverse((due, ..))| *due <= now)
        {
            self.timers.pop();
            let Some(attempt) = self.open.get_mut(&id) else { continue };
            match timer {
                Timer::GiveUp if self.mixed && id % 20 == 3 => {
                    self.finish(id, |second| &mut second.completed)
                }
                Timer::GiveUp => self.finish(id, |second| &mut second.failed),
                Timer::HangUp => {
                    let (bye, link) =
                        (std::mem::take(&mut attempt.invite), id % (self.links.len() / 2));
                    self.persist(id, 0, link, bye);
                }
                Timer::Again { side, interval } => {
                    if let Some((link, message)) = &attempt.pending[side] {
                        (self.links[*link].send)(message);
                        self.set(2 * interval, id, Timer::Again { side, interval: 2 * interval });
                    }
                }
            }
        }
        !self.open.is_empty()
    }

    pub fn hear(&mut self, link: usize, message: &str) {
        let Some(id) = header(message, "Call-ID").split('@').next().and_then(|id| id.parse().ok())
        else {
            return;
        };
        match message.strip_prefix("SIP/2.0 ").and_then(|rest| rest.get(..3)?.parse().ok()) {
            Some(status) => self.hear_response(link, id, status, message),
            None => self.hear_request(link, id, message),
        }
    }

    fn hear_request(&mut self, link: usize, id: usize, request: &str) {
        let reply =
            |request, status| (self.links[link].send)(&text::response(request, status, EMPTY));
        match (request.split(' ').next().unwrap_or_default(), self.open.get_mut(&id)) {
            ("ACK", attempt) => attempt.into_iter().for_each(|attempt| attempt.pending[1] = None),
            ("INVITE", Some(attempt)) if !attempt.arrived => {
                attempt.arrived = true;
                self.delays.push(attempt.began.elapsed().as_micros() as u32);
                match id % 20 {
                    1 if self.mixed => reply(request, "486 Busy Here"),
                    2 if self.mixed => {
                        attempt.invite = request.into();
                        reply(request, "180 Ringing");
                    }
                    3 if self.mixed => {}
                    _ => {
                        reply(request, "180 Ringing");
                        let answer = text::response(
                            request,
                            "200 OK",
                            &(self.contact(link, "callee") + SDP),
                        );
                        self.persist(id, 1, link, answer);
                    }
                }
            }
            ("INVITE", _) => {}
            ("CANCEL", Some(attempt)) => {
                reply(request, "200 OK");
                reply(&attempt.invite, "487 Request Terminated");
            }
            _ => reply(request, "200 OK"),
        }
    }

    fn hear_response(&mut self, link: usize, id: usize, status: u16, response: &str) {
        let cseq = header(response, "CSeq");
        if cseq == "1 INVITE" && status >= 200 {
            let ack = if status < 300 {
                self.in_dialog(link, id, response, "ACK", 1)
            } else {
                self.invite(id, "ACK", header(response, "To"), EMPTY)
            };
            (self.links[link].send)(&ack);
        }
        let Some(attempt) = self.open.get_mut(&id) else { return };
        match (cseq, status) {
            ("1 INVITE", 180) if attempt.answered => self.reordered += 1,
            ("1 INVITE" | "1 REGISTER", _) if attempt.answered => {}
            ("1 INVITE", 180) if self.mixed && id % 20 == 2 => {
                self.persist(id, 0, link, self.invite(id, "CANCEL", "", EMPTY))
            }
            ("1 INVITE", ..200) | ("1 CANCEL", _) => attempt.pending[0] = None,
            ("1 INVITE", 200) => {
                (attempt.answered, attempt.pending[0]) = (true, None);
                let bye = self.in_dialog(link, id, response, "BYE", 2);
                self.open.entry(id).and_modify(|attempt| attempt.invite = bye);
                self.set(TALK, id, Timer::HangUp);
            }
            ("1 REGISTER", 401) => {
                attempt.answered = true;
                let user = format!("u{}", id % self.users);
                let credentials = text::authorization(
                    header(response, "WWW-Authenticate"),
                    &user,
                    &self.password,
                );
                self.persist(id, 0, link, self.register(id, 2, &credentials));
            }
            (_, ..200) => {}
            (_, 200) => self.finish(id, |second| &mut second.completed),
            (_, 486 | 487) if self.mixed => self.finish(id, |second| &mut second.completed),
            (_, 503) => self.finish(id, |second| &mut second.refused),
            _ => self.finish(id, |second| &mut second.failed),
        }
    }

    pub fn report(&mut self) -> serde_json::Value {
        self.delays.sort_unstable();
        let delay = |share: usize| self.delays.get(self.delays.len() * share / 100).copied();
        let sum = |field: fn(&Second) -> u64| self.seconds.iter().map(field).sum::<u64>();
        json!({
            "completed": sum(|second| second.completed),
            "refused": sum(|second| second.refused),
            "failed": sum(|second| second.failed),
            "reordered": self.reordered,
            "delay_us": { "p50": delay(50), "p99": delay(99) },
            "seconds": self.seconds,
        })
    }
}
