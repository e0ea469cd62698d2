//! A link to a member, once the two have greeted each other.

mod calls;
mod input;
mod push;
mod repair;

use self::calls::Calls;
use self::push::Push;
use self::repair::Repair;
use super::greeting::{self, Agreed, Greeting};
use super::intake::Names;
use super::link::{self, Awaited, Broken, Link};
use super::local::{Local, Pace};
use super::outbox::Outbox;
use super::pulse::{Pulse, Standing};
use super::tally::{Tally, Topic};
use super::{Notice, PeerState};
use crate::node::NodeName;
use crate::sip::{Message, Reply};
use crate::time::Now;

/// A backlog from which a comparison had better wait.
const LONG_BACKLOG: usize = 4_000;

/// What is kept about a member from one link to the next.
pub struct Account {
    pub tally: Tally,
    pub outbox: Outbox,
    pub names: Names,
    /// A comparison has been finished since this node started.
    pub compared: bool,
}

pub struct Session {
    peer: NodeName,
    pub link: Link,
    pub theirs: Greeting,
    /// The body of our last greeting.
    ours: Vec<u8>,
    pub agreed: Agreed,
    /// Every domain that names both ends here is agreed.
    pub whole: bool,
    pub pulse: Pulse,
    pub calls: Calls,
    pub repair: Repair,
    push: Push,
}

impl Session {
    pub fn new(
        now: Now,
        link: Link,
        theirs: Greeting,
        local: &mut Local,
        account: &mut Account,
    ) -> Self {
        let peer = account.tally.peer.name;
        let mut session = Self {
            peer,
            link,
            theirs,
            ours: Vec::new(),
            agreed: Agreed::default(),
            whole: false,
            pulse: Pulse::default(),
            calls: Calls::new(now.instant),
            repair: Repair::new(now.instant),
            push: Push::default(),
        };
        session.agree(local, account);
        local.service.handle_up(now, peer, &session.domains());
        session
    }

    pub fn domains(&self) -> Vec<String> {
        let mut domains: Vec<String> = self.agreed.iter().cloned().collect();
        domains.sort_unstable();
        domains
    }

    pub fn state(&self) -> PeerState {
        let both = self.repair.current && self.pulse.theirs.current;
        if both { PeerState::Up } else { PeerState::CatchingUp }
    }

    /// Returns whether the agreed domains changed.
    fn agree(&mut self, local: &mut Local, account: &mut Account) -> bool {
        let (agreed, disagreement) = self.theirs.agree(local, self.peer);
        match disagreement {
            Some(problem) => account.tally.report(Topic::Roles, problem),
            None => account.tally.clear(Topic::Roles),
        }
        self.whole = agreed.len() == local.settings.shared_with(self.peer).count();
        std::mem::replace(&mut self.agreed, agreed) != self.agreed
    }

    /// One end's roles may have changed. The link stays, so that calls on it are not disturbed.
    fn agree_again(&mut self, now: Now, local: &mut Local, account: &mut Account) {
        if !self.agree(local, account) {
            return;
        }
        for awaited in self.link.awaited() {
            if matches!(awaited, Awaited::Check(_) | Awaited::Notice(_)) {
                *awaited = Awaited::Nothing;
            }
        }
        self.repair = Repair::new(now.instant);
        self.pulse.theirs.current = false;
        local.service.handle_down(now, self.peer);
        local.service.handle_up(now, self.peer, &self.domains());
    }

    pub fn reload(&mut self, now: Now, local: &mut Local, account: &mut Account) {
        let body = greeting::body(local, self.peer);
        if self.ours != body {
            greet(now, &mut self.link, &body, local, account);
            self.ours = body;
            self.agree_again(now, local, account);
        }
    }

    pub fn answer_greeting(
        &mut self,
        now: Now,
        request: &Message,
        local: &Local,
        account: &Account,
    ) {
        let pulse = self.standing(account).header(now.unix);
        let headers = greeting::headers(local, self.peer).into_iter().chain([pulse]);
        let reply = headers.fold(Reply::new(200), |reply, (name, value)| reply.with(name, value));
        self.ours = greeting::body(local, self.peer);
        self.link.respond(request, &reply, &self.ours);
    }

    /// `body` is what this node's greeting said when it dialled.
    pub fn greeted_with(&mut self, body: Vec<u8>) {
        self.ours = body;
    }

    fn standing(&self, account: &Account) -> Standing {
        Standing { current: self.repair.current, sending: account.outbox.backlog() > LONG_BACKLOG }
    }

    pub fn notify(&mut self, notice: &Notice) {
        let Notice { domain, id, headers, body, .. } = notice;
        self.link.request(("NOTIFY", Some(domain)), headers, body, Awaited::Notice(*id));
    }

    /// Handles what has been received, then does what is due. `tick` is false between ticks,
    /// when changes are left to gather.
    pub fn advance(
        &mut self,
        now: Now,
        tick: bool,
        local: &mut Local,
        account: &mut Account,
    ) -> Result<Pace, Broken> {
        let reading = self.read(now, local, account)?;
        let pushing = self.push(now, tick, account);
        let repairing = self.repair(now, local, account);
        let standing = self.standing(account);
        if self.pulse.take_turn(now.instant, standing) {
            let headers = link::lines([standing.header(now.unix)]);
            self.link.request(("OPTIONS", None), &headers, b"", Awaited::Pulse(now));
        }
        self.tend_calls(now.instant, local);
        self.link.keep_alive(now.instant)?;
        self.link.flush(now.instant, &mut local.out);
        Ok(reading.max(pushing).max(repairing))
    }

    pub fn end(mut self, now: Now, local: &mut Local, account: &mut Account) {
        self.drop_calls(now.instant, local);
        for sent in self.link.close(&mut local.out) {
            account.tally.failures.inc();
            account.outbox.give_back(&sent);
        }
        local.service.handle_down(now, self.peer);
        local.lost_a_link = true;
    }
}

pub fn greet(now: Now, link: &mut Link, body: &[u8], local: &Local, account: &Account) {
    let headers = link::lines(greeting::headers(local, account.tally.peer.name));
    link.request(("OPTIONS", None), &headers, body, Awaited::Pulse(now));
}
