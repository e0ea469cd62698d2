//! The half of a connection that only its worker sees: reading, deadlines and closing.

use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::admission::Permit;
use super::decode::{Decoded, Decoder};
use super::link::{Link, Origin, Phase};
use super::websocket;
use crate::net::{Input, Transport};
use crate::time::Instant;
use crate::transport::dispatch::Dispatcher;
use crate::transport::shared::Rules;

const READS_EACH_TURN: usize = 2;
/// How long a half-closed connection waits for the responses it is owed: a transaction's life.
const ANSWER_TIME: Duration = Duration::from_secs(32);
/// How long a closing connection has to take its last bytes and close its own end.
const LINGER: Duration = Duration::from_secs(2);

/// What a connection needs after it has been served.
pub enum Next {
    Wait,
    /// Another turn: there may be more to read.
    Again,
    End,
}

/// What the handler has been told.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// Nothing: the handshakes are not over.
    New,
    Carrying,
    /// That it has closed, and why, as a metric's label.
    Over(&'static str),
}

pub struct Connection {
    pub link: Arc<Link>,
    decoder: Decoder,
    /// The start of an unfinished message. Holds no memory between messages.
    unread: Vec<u8>,
    standing: Standing,
    /// When the handshake, the message or the closing that is under way must be over.
    deadline: Option<Instant>,
    last_heard: Instant,
    _permit: Option<Permit>,
}

impl Connection {
    pub fn new(link: Arc<Link>, permit: Option<Permit>, now: Instant, rules: &Rules) -> Self {
        Self {
            decoder: Decoder::new(link.flow.transport),
            link,
            unread: Vec::new(),
            standing: Standing::New,
            deadline: Some(now + rules.message_timeout),
            last_heard: now,
            _permit: permit,
        }
    }

    pub fn is_in_tls_handshake(&self) -> bool {
        let transport = self.link.flow.transport;
        self.standing == Standing::New
            && matches!(transport, Transport::Tls | Transport::Wss)
            && self.link.phase() == Phase::Opening
    }

    /// When the connection has taken too long, or been idle too long.
    pub fn due(&self, rules: &Rules) -> Option<Instant> {
        let idle = || self.last_heard.max(self.link.last_sent()) + rules.idle_timeout;
        self.deadline.or_else(|| (self.link.origin != Origin::Attached).then(idle))
    }

    /// Acts on [`Self::due`] having passed.
    pub fn expire(&mut self, core: &mut Dispatcher) -> Next {
        match self.standing {
            Standing::Carrying => {
                self.close(if self.deadline.is_some() { "slow" } else { "idle" }, core);
                Next::Again
            }
            _ => Next::End,
        }
    }

    pub fn serve(
        &mut self,
        core: &mut Dispatcher,
        rules: &Rules,
        buffer: &mut [u8],
    ) -> io::Result<Next> {
        match self.link.phase() {
            Phase::Opening if !self.link.open()? => Ok(Next::Wait),
            Phase::Opening => {
                if !self.decoder.is_midway() {
                    self.start_carrying(core);
                }
                self.link.write()?;
                self.read(core, rules, buffer)
            }
            Phase::Open => self.read(core, rules, buffer),
            Phase::HalfClosed => {
                self.link.with_socket(|socket| socket.check())?;
                if self.link.write()? && !self.link.owes_responses() {
                    self.start_closing(core.now.instant);
                    return Ok(Next::Again);
                }
                Ok(Next::Wait)
            }
            Phase::Closing => {
                if self.link.write()? && self.link.shut_down()? {
                    self.link.enter(Phase::Shut);
                    return Ok(Next::Again);
                }
                Ok(Next::Wait)
            }
            // Closing a socket with bytes unread would reset it, and our last answer could be lost.
            Phase::Shut => match self.link.read(buffer)? {
                Some(0) if self.link.has_doubtful() => {
                    self.link.with_socket(|socket| socket.check()).map(|()| Next::Wait)
                }
                Some(0) => Ok(Next::End),
                Some(_) => Ok(Next::Again),
                None => Ok(Next::Wait),
            },
        }
    }

    fn start_carrying(&mut self, core: &Dispatcher) {
        (self.standing, self.deadline) = (Standing::Carrying, None);
        if self.link.origin == Origin::Accepted {
            core.shared.links.insert(self.link.clone());
        }
    }

    fn read(
        &mut self,
        core: &mut Dispatcher,
        rules: &Rules,
        buffer: &mut [u8],
    ) -> io::Result<Next> {
        for _ in 0..READS_EACH_TURN {
            match self.link.read(buffer)? {
                None => {
                    core.flush();
                    // A failure to write counts only now that all that arrived has been handled.
                    return self.link.write().map(|_| Next::Wait);
                }
                Some(0) => self.finish_reading(core),
                Some(count) => self.take_in(&mut buffer[..count], core, rules),
            }
            if matches!(self.standing, Standing::Over(_)) {
                break;
            }
        }
        core.flush_later(self.link.clone());
        core.flush();
        Ok(Next::Again)
    }

    fn finish_reading(&mut self, core: &mut Dispatcher) {
        if self.link.owes_responses() {
            self.link.enter(Phase::HalfClosed);
            self.deadline = Some(core.now.instant + ANSWER_TIME);
        } else {
            self.start_closing(core.now.instant);
        }
        self.stop_carrying("remote", core);
    }

    fn take_in(&mut self, fresh: &mut [u8], core: &mut Dispatcher, rules: &Rules) {
        self.last_heard = core.now.instant;
        let mut unread = mem::take(&mut self.unread);
        if unread.is_empty() {
            let taken = self.decode(fresh, core, rules);
            unread = fresh[taken..].to_vec();
        } else {
            unread.extend_from_slice(fresh);
            let taken = self.decode(&mut unread, core, rules);
            if taken > 0 {
                unread = unread[taken..].to_vec();
            }
        }
        if !matches!(self.standing, Standing::Over(_)) {
            if !unread.is_empty() || self.decoder.is_midway() {
                self.deadline.get_or_insert(core.now.instant + rules.message_timeout);
            }
            self.unread = unread;
        }
    }

    /// Acts on everything whole in `bytes`, and says how many that took.
    fn decode(&mut self, bytes: &mut [u8], core: &mut Dispatcher, rules: &Rules) -> usize {
        // A peer adds its headers to messages that were within the limit when they reached it.
        let slack = if self.link.origin == Origin::Attached { 2 } else { 1 };
        let limit = rules.message_bytes.saturating_mul(slack);
        let mut taken = 0;
        while let Some((length, decoded)) = self.decoder.next(&mut bytes[taken..], limit) {
            taken += length;
            if !self.decoder.is_midway() {
                self.deadline = None;
            }
            match decoded {
                Decoded::Nothing => {}
                Decoded::Message(message) => self.deliver(&message, core),
                Decoded::Ping(pong) => {
                    core.shared.metrics.pings.inc();
                    self.link.push(pong);
                }
                Decoded::Upgrade(response) => {
                    self.link.push(response);
                    self.start_carrying(core);
                }
                Decoded::Broken(head) => {
                    self.deliver(head, core);
                    self.close("malformed", core);
                    break;
                }
                Decoded::Farewell(last, reason) => {
                    self.start_closing(core.now.instant);
                    self.link.push(last);
                    self.stop_carrying(reason, core);
                    break;
                }
            }
        }
        taken
    }

    fn deliver(&self, bytes: &[u8], core: &mut Dispatcher) {
        let link = &self.link;
        link.received(bytes);
        core.handle(Input::Message { flow: link.flow, bytes, identities: link.identities() });
    }

    /// Closes from our side, once what is queued has been written.
    pub fn close(&mut self, reason: &'static str, core: &mut Dispatcher) {
        if self.wind_up(core.now.instant) {
            self.stop_carrying(reason, core);
        }
    }

    /// Like [`Self::close`], but the handler is not told.
    pub fn close_for_stop(&mut self, now: Instant) {
        if self.wind_up(now) {
            self.standing = Standing::Over("local");
        }
    }

    /// Says whether the connection was not closing already.
    fn wind_up(&mut self, now: Instant) -> bool {
        let phase = self.link.phase();
        if matches!(phase, Phase::Closing | Phase::Shut) {
            return false;
        }
        self.start_closing(now);
        if phase == Phase::Opening {
            // What is queued must not go to a peer that has not been verified.
            self.link.enter(Phase::Shut);
            self.deadline = Some(now);
        }
        if self.link.flow.transport.is_websocket() && self.standing == Standing::Carrying {
            self.link.push(websocket::close(CloseCode::Away));
        }
        true
    }

    fn start_closing(&mut self, now: Instant) {
        self.link.enter(Phase::Closing);
        self.deadline = Some(now + LINGER);
    }

    fn stop_carrying(&mut self, reason: &'static str, core: &mut Dispatcher) {
        if matches!(self.standing, Standing::Over(_)) {
            return;
        }
        let was = mem::replace(&mut self.standing, Standing::Over(reason));
        self.unread = Vec::new();
        if was == Standing::Carrying && !core.shared.links.has_other(&self.link) {
            core.handle(Input::Closed(self.link.flow));
        }
    }

    /// Closes the socket now, and deals with what was never sent.
    pub fn end(mut self, error: Option<&io::Error>, core: &mut Dispatcher) {
        let link = self.link.clone();
        core.shared.links.remove(&link);
        let lost = link.end(error.is_some());
        let reason = match (self.standing, &link.origin) {
            (Standing::Over(reason), _) => reason,
            (Standing::Carrying, _) => "error",
            (Standing::New, Origin::Dialled(name)) => {
                // A certificate that we refuse is the operator's business; a dead host is routine.
                if let Some(error) = error.filter(|e| e.kind() == io::ErrorKind::InvalidData) {
                    tracing::warn!(flow = %link.flow, ?name, ?error, "the TLS handshake failed");
                }
                "unreachable"
            }
            (Standing::New, _) => "handshake",
        };
        tracing::debug!(flow = %link.flow, reason, ?error, "a connection ended");
        core.shared.metrics.closed.with_label_values(&[reason]).inc();
        self.stop_carrying(reason, core);
        for transmit in lost {
            // RFC 3261 section 18.2.2. Never from a connection that we opened: that could loop.
            if !matches!(link.origin, Origin::Dialled(_)) && !link.flow.transport.is_websocket() {
                core.transmit(transmit);
            } else {
                core.unsent(transmit.ticket, "no_connection");
            }
        }
    }
}
