//! SIP on one connection: framing, and pairing each response with its request.

use std::collections::VecDeque;
use std::io::Write;
use std::time::Duration;

use super::check::Question;
use super::outbox::Sent;
use super::register::put;
use super::{Connection, ConnectionId, Direction, Output};
use crate::node::NodeName;
use crate::sip::{Frame, Framer, Message, Params, Reply, text};
use crate::time::{Instant, Now};

pub const VERSION: &str = "1";

const LARGEST_MESSAGE: usize = 4 << 20;

/// Well above what an honest peer's windows let it have in flight.
const MOST_UNREAD: usize = 32 << 20;

const HEARTBEAT: Duration = Duration::from_millis(750);
const SILENCE: Duration = Duration::from_secs(3);

/// Timer F, for a peer that sends heartbeats but no answers.
const PATIENCE: Duration = Duration::from_secs(32);

/// What a request was for.
pub enum Awaited {
    /// With the time at which it was sent.
    Pulse(Now),
    Bindings {
        sent: Vec<Sent>,
        bytes: usize,
    },
    Check(Question),
    Notice(u64),
    /// Whoever asked has started afresh.
    Nothing,
}

/// Why a link must end.
pub enum Broken {
    Unframed,
    Other(String),
}

pub struct Link {
    pub id: ConnectionId,
    pub direction: Direction,
    node: NodeName,
    peer: NodeName,
    framer: Framer,
    input: Vec<u8>,
    read: usize,
    output: Vec<u8>,
    /// Responses come in the order of their requests.
    awaited: VecDeque<Awaited>,
    requests: u64,
    heard: Instant,
    spoke: Instant,
    progress: Instant,
}

impl Link {
    pub fn new(connection: Connection, node: NodeName, now: Instant) -> Self {
        Self {
            id: connection.id,
            direction: connection.direction,
            node,
            peer: connection.peer,
            framer: Framer::default(),
            input: Vec::new(),
            read: 0,
            output: Vec::new(),
            awaited: VecDeque::new(),
            requests: 0,
            heard: now,
            spoke: now,
            progress: now,
        }
    }

    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        self.heard = now;
        self.input.drain(..std::mem::take(&mut self.read));
        self.input.extend_from_slice(bytes);
    }

    pub fn next_message(&mut self) -> Result<Option<Message>, Broken> {
        loop {
            let unread = &self.input[self.read..];
            if unread.is_empty() {
                self.read = 0;
                self.input.clear();
                self.input.shrink_to(64 * 1024);
                return Ok(None);
            }
            match self.framer.next(unread, LARGEST_MESSAGE) {
                _ if unread.len() > MOST_UNREAD => return Err(Broken::Unframed),
                Frame::Partial => return Ok(None),
                Frame::Blank { length, .. } => self.read += length,
                Frame::Message(length) => {
                    self.read += length;
                    return Message::parse(&unread[..length]).map(Some).ok_or(Broken::Unframed);
                }
                Frame::Broken(_) => return Err(Broken::Unframed),
            }
        }
    }

    /// Sends a request to the peer itself, or else to one of its domains.
    pub fn request(
        &mut self,
        (method, domain): (&str, Option<&str>),
        headers: &[u8],
        body: &[u8],
        awaited: Awaited,
    ) {
        let (node, peer, out) = (self.node, self.peer, &mut self.output);
        _ = match domain {
            Some(domain) => write!(out, "{method} sip:{domain} SIP/2.0\r\n"),
            None => write!(out, "{method} sip:{peer}@tandem.invalid SIP/2.0\r\n"),
        };
        let cseq = self.requests % (1 << 31);
        _ = write!(
            out,
            "To: <sip:{peer}@tandem.invalid>\r\nCall-ID: {node}\r\nCSeq: {cseq} {method}\r\n"
        );
        out.extend_from_slice(headers);
        self.finish_request(body, awaited);
    }

    /// Sends a request whose start line, To, Call-ID and CSeq are in `head`.
    pub fn request_with(&mut self, head: &[u8], awaited: Awaited) {
        self.output.extend_from_slice(head);
        self.finish_request(b"", awaited);
    }

    fn finish_request(&mut self, body: &[u8], awaited: Awaited) {
        let out = &mut self.output;
        out.extend_from_slice(b"Via: SIP/2.0/TLS tandem.invalid;branch=z9hG4bK");
        text::push_number(out, self.requests);
        put(
            out,
            &[b"\r\nFrom: <sip:", self.node.as_str().as_bytes(), b"@tandem.invalid>;tag=1\r\n"],
        );
        put(out, &[b"Max-Forwards: 0\r\nTandem-Version: ", VERSION.as_bytes()]);
        out.extend_from_slice(b"\r\nContent-Length: ");
        text::push_number(out, body.len());
        put(out, &[b"\r\n\r\n", body]);
        self.requests += 1;
        self.awaited.push_back(awaited);
    }

    pub fn respond(&mut self, request: &Message, reply: &Reply, body: &[u8]) {
        self.output.extend(reply.with_body(request, b"1", body));
    }

    /// What a final response answers.
    pub fn answered(&mut self, now: Instant, response: &Message) -> Result<Awaited, Broken> {
        let due = self.requests - self.awaited.len() as u64;
        let branch = response.top_via().and_then(|via| via.branch().strip_prefix(b"z9hG4bK"));
        self.progress = now;
        let awaited = self.awaited.pop_front_if(|_| branch.and_then(text::number) == Some(due));
        awaited.ok_or_else(|| Broken::Other("it answered out of turn".into()))
    }

    pub fn awaited(&mut self) -> impl Iterator<Item = &mut Awaited> {
        self.awaited.iter_mut()
    }

    pub fn keep_alive(&mut self, now: Instant) -> Result<(), Broken> {
        if self.awaited.is_empty() {
            self.progress = now;
        }
        if now - self.heard >= SILENCE {
            return Err(Broken::Other("it has been silent for 3 s".into()));
        }
        if now - self.progress >= PATIENCE {
            return Err(Broken::Other("it has answered nothing for 32 s".into()));
        }
        if self.output.is_empty() && now - self.spoke >= HEARTBEAT {
            self.output.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    pub fn flush(&mut self, now: Instant, out: &mut Vec<Output>) {
        if !self.output.is_empty() {
            self.spoke = now;
            out.push(Output::Send(self.id, std::mem::take(&mut self.output)));
        }
    }

    /// Returns the bindings that were in flight.
    pub fn close(mut self, out: &mut Vec<Output>) -> Vec<Sent> {
        self.flush(self.spoke, out);
        out.push(Output::Close(self.id));
        let bindings = |awaited| match awaited {
            Awaited::Bindings { sent, .. } => sent,
            _ => Vec::new(),
        };
        self.awaited.into_iter().flat_map(bindings).collect()
    }
}

/// A header of the form `token;name=value;flag`.
pub fn header<'a>(message: &'a Message, name: &str) -> Option<(&'a [u8], Params<'a>)> {
    let (token, rest) = text::TOKEN.split(message.named(name).next()?);
    Some((token, Params::parse(rest)?))
}

pub fn lines(headers: impl IntoIterator<Item = (&'static str, String)>) -> Vec<u8> {
    let mut out = Vec::new();
    for (name, value) in headers {
        put(&mut out, &[name.as_bytes(), b": ", value.as_bytes(), b"\r\n"]);
    }
    out
}

/// A response's status and reason, fit for a log.
pub fn describe(response: &Message) -> String {
    let reason = response.reason();
    let status = response.status().map_or(0, |status| status.0);
    format!("{status} {}", reason[..reason.len().min(300)].escape_ascii())
}
