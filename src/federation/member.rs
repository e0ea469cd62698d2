//! One other Tandem: dialling it, greeting it, and keeping a single link to it.

use std::time::Duration;

use super::greeting::{self, Greeting};
use super::intake::{Names, Refusal};
use super::link::{self, Broken, Link};
use super::local::{Local, Pace};
use super::outbox::Outbox;
use super::session::{self, Account, Session};
use super::tally::{Tally, Topic};
use super::{Connection, ConnectionId, Direction, Output, PeerState, PeerStatus, Purpose};
use crate::sip::{Message, Reply};
use crate::time::{Instant, Now};

/// A new attempt starts this often, without waiting for TCP to give up on the last.
const REDIAL: Duration = Duration::from_secs(1);

const GREETING_TIME: Duration = Duration::from_secs(3);

const MOST_CANDIDATES: usize = 8;

/// A connection that has yet to bring the peer's greeting.
struct Candidate {
    link: Link,
    until: Instant,
    /// What our greeting said, if we dialled.
    said: Vec<u8>,
}

pub struct Member {
    pub account: Account,
    pub session: Option<Session>,
    candidates: Vec<Candidate>,
    dial_at: Instant,
}

impl Member {
    pub fn new((tally, outbox): (Tally, Outbox), now: Instant) -> Self {
        let account = Account { tally, outbox, names: Names::default(), compared: false };
        Self { account, session: None, candidates: Vec::new(), dial_at: now }
    }

    pub fn owns(&self, id: ConnectionId) -> bool {
        let in_session = |it: &Session| it.link.id == id || it.calls.id() == Some(id);
        self.session.as_ref().is_some_and(in_session) || self.candidate(id).is_some()
    }

    fn candidate(&self, id: ConnectionId) -> Option<usize> {
        self.candidates.iter().position(|candidate| candidate.link.id == id)
    }

    pub fn is_greeting(&self) -> bool {
        !self.candidates.is_empty()
    }

    pub fn handle_connected(&mut self, now: Now, connection: Connection, local: &mut Local) {
        let Connection { id, peer, purpose, direction } = connection;
        let rival = self.candidates.iter().position(|it| it.link.direction == direction);
        match (purpose, &mut self.session) {
            (Purpose::Calls, Some(session)) => session.accept_calls(now.instant, connection, local),
            (Purpose::Calls, None) => local.out.push(Output::Close(id)),
            (_, session)
                if direction == Direction::Dialled && (session.is_some() || rival.is_some()) =>
            {
                local.out.push(Output::Close(id));
            }
            (Purpose::Replication, _) => {
                // Of the peer's overlapping attempts, only the one that it greets on counts.
                if self.candidates.len() >= MOST_CANDIDATES {
                    self.candidates.remove(0).link.close(&mut local.out);
                }
                let (mut link, mut said) =
                    (Link::new(connection, local.name, now.instant), Vec::new());
                if direction == Direction::Dialled {
                    said = greeting::body(local, peer);
                    session::greet(now, &mut link, &said, local, &self.account);
                    link.flush(now.instant, &mut local.out);
                }
                self.candidates.push(Candidate { link, until: now.instant + GREETING_TIME, said });
            }
        }
    }

    pub fn handle_bytes(
        &mut self,
        now: Now,
        id: ConnectionId,
        bytes: &[u8],
        local: &mut Local,
    ) -> Pace {
        self.account.tally.heard = Some(now.instant);
        if let Some(at) = self.candidate(id) {
            let link = &mut self.candidates[at].link;
            link.receive(now.instant, bytes);
            match link.next_message() {
                Ok(None) => return Pace::Idle,
                Ok(Some(message)) => {
                    let candidate = self.candidates.remove(at);
                    self.greeted(now, candidate, &message, local);
                }
                Err(_) => {
                    self.account.tally.refuse(Refusal::Malformed);
                    self.candidates.remove(at).link.close(&mut local.out);
                }
            }
        } else if let Some(session) = self.session.as_mut().filter(|session| session.link.id == id)
        {
            session.link.receive(now.instant, bytes);
        }
        self.advance(now, false, local)
    }

    fn greeted(&mut self, now: Now, candidate: Candidate, message: &Message, local: &mut Local) {
        let (Candidate { mut link, said, .. }, peer) = (candidate, self.account.tally.peer.name);
        let direction = link.direction;
        let greeting = match (direction, message.status()) {
            (Direction::Accepted, None) => Greeting::read(message, local.name, peer),
            (Direction::Dialled, Some(status))
                if status.is_success() && link.answered(now.instant, message).is_ok() =>
            {
                Greeting::read(message, local.name, peer)
            }
            _ => Err(format!("it did not accept the greeting: {}", link::describe(message))),
        };
        let greeting = match greeting {
            Ok(greeting) => greeting,
            Err(problem) => {
                if message.status().is_none() {
                    link.respond(message, &Reply::because(403, problem.clone()), b"");
                }
                link.close(&mut local.out);
                return self.account.tally.report(Topic::Identity, problem);
            }
        };
        // When both dial at once, both keep the link that the lower name dialled.
        let preferred = if local.name < peer { Direction::Dialled } else { Direction::Accepted };
        if let Some(old) = &self.session
            && old.theirs.boot == greeting.boot
            && (old.link.direction, direction == preferred) == (preferred, false)
        {
            link.close(&mut local.out);
            return;
        }
        self.end_session(now, local);
        let account = &mut self.account;
        if account.tally.may_log() {
            tracing::info!(%peer, "the link to the peer is up");
        }
        account.tally.links.inc();
        account.tally.clear(Topic::Identity);
        account.tally.clear(Topic::Connection);
        let session = self.session.insert(Session::new(now, link, greeting, local, account));
        if direction == Direction::Accepted {
            session.answer_greeting(now, message, local, account);
        } else {
            session.greeted_with(said);
            session.reload(now, local, account);
        }
    }

    pub fn handle_closed(&mut self, now: Now, id: ConnectionId, why: &str, local: &mut Local) {
        if let Some(at) = self.candidate(id) {
            if self.candidates.remove(at).link.direction == Direction::Dialled {
                self.handle_dial_failed(now, Purpose::Replication, why);
            }
        } else if let Some(session) = self.session.as_mut().filter(|it| it.calls.id() == Some(id)) {
            session.drop_calls(now.instant, local);
        } else {
            self.lose_link(now, why, local);
        }
    }

    pub fn handle_dial_failed(&mut self, now: Now, purpose: Purpose, why: &str) {
        match (&mut self.session, purpose) {
            (Some(session), Purpose::Calls) => session.calls.dial_failed(now.instant),
            (None, Purpose::Replication) => {
                let problem = format!("no link: {why}");
                self.account.tally.report(Topic::Connection, problem);
            }
            _ => {}
        }
    }

    pub fn advance(&mut self, now: Now, tick: bool, local: &mut Local) -> Pace {
        for late in self.candidates.extract_if(.., |candidate| candidate.until <= now.instant) {
            late.link.close(&mut local.out);
        }
        match self.session.as_mut().map(|it| it.advance(now, tick, local, &mut self.account)) {
            Some(Ok(pace)) => return pace,
            Some(Err(Broken::Other(why))) => self.lose_link(now, &why, local),
            Some(Err(Broken::Unframed)) => {
                self.account.tally.refuse(Refusal::TooMuch);
                self.lose_link(now, "it sent too much, or not SIP", local);
            }
            None => {}
        }
        self.account.outbox.note(now.instant);
        if self.dial_at <= now.instant {
            self.dial_at = now.instant + REDIAL;
            local.out.push(Output::Dial(self.account.tally.peer.name, Purpose::Replication));
        }
        Pace::Idle
    }

    fn lose_link(&mut self, now: Now, why: &str, local: &mut Local) {
        self.end_session(now, local);
        // The peer may only have chosen the other of two links.
        if !self.is_greeting() {
            self.account.tally.report(Topic::Connection, format!("the link is down: {why}"));
        }
    }

    fn end_session(&mut self, now: Now, local: &mut Local) {
        if let Some(session) = self.session.take() {
            session.end(now, local, &mut self.account);
        }
    }

    pub fn disconnect(&mut self, now: Now, local: &mut Local) {
        self.end_session(now, local);
        self.candidates.drain(..).for_each(|candidate| _ = candidate.link.close(&mut local.out));
    }

    pub fn status(&self, now: Instant) -> PeerStatus {
        let Account { tally, outbox, .. } = &self.account;
        let Some(session) = &self.session else {
            return tally.status(now, PeerState::Down, outbox);
        };
        let status = tally.status(now, session.state(), outbox);
        PeerStatus {
            in_sync: status.in_sync && session.whole && !session.agreed.is_empty(),
            carries_calls: session.calls.id().is_some(),
            clock_skew_seconds: session.pulse.skew.unwrap_or(0) as f64 / 1000.0,
            ..status
        }
    }
}
