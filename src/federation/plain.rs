//! A plain registrar, which is sent ordinary REGISTERs over UDP.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use super::local::{Local, Pace};
use super::outbox::{Outbox, Sent};
use super::register::{self, put};
use super::tally::{Tally, Topic};
use super::{Output, PeerState, PeerStatus, link};
use crate::sip::{MAGIC_COOKIE, Message, text};
use crate::time::{Instant, Now};

/// Few enough to fit in a socket's default buffer.
const WINDOW: usize = 32;

/// RFC 3261 section 17.1.2.2.
const T1: Duration = Duration::from_millis(500);

/// Not Timer F: a binding keeps its mark, so giving up early loses nothing.
const PATIENCE: Duration = Duration::from_millis(1900);

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Up,
    /// One real REGISTER at a time, the next not before this.
    Probing(Instant),
}

struct Transaction {
    sent: Sent,
    bytes: Vec<u8>,
    began: Instant,
    wait: Duration,
    again: Instant,
}

pub struct Plain {
    pub tally: Tally,
    pub outbox: Outbox,
    /// The address of the socket, for the Via.
    pub sent_by: Option<SocketAddr>,
    health: Health,
    transactions: BTreeMap<u64, Transaction>,
    /// UDP does not keep order, so these wait for an earlier REGISTER of their address of record.
    held: Vec<Sent>,
    count: u64,
}

impl Plain {
    pub fn new((tally, outbox): (Tally, Outbox), now: Instant) -> Self {
        let (health, transactions) = (Health::Probing(now), BTreeMap::new());
        Self { tally, outbox, sent_by: None, health, transactions, held: Vec::new(), count: 0 }
    }

    /// Only REGISTERs show whether it is there, so it counts as up until one fails.
    pub fn is_up(&self) -> bool {
        !self.tally.has(Topic::Connection)
    }

    pub fn advance(&mut self, now: Now, local: &mut Local) -> Pace {
        self.retransmit(now.instant, local);
        let Some(sent_by) = self.sent_by else {
            self.outbox.note(now.instant);
            return Pace::Idle;
        };
        let window = match self.health {
            Health::Up => WINDOW,
            Health::Probing(at) => usize::from(at <= now.instant),
        };
        let room = window.saturating_sub(self.outbox.pending());
        let mut ready = std::mem::take(&mut self.held);
        ready.extend(self.outbox.take(now.instant, room));
        let mut pace = Pace::Idle;
        for sent in ready {
            if !local
                .settings
                .shared_with(self.tally.peer.name)
                .any(|it| it.name == sent.aor.domain())
            {
                self.outbox.settle(&sent);
                pace = Pace::Busy;
            } else if self.transactions.values().any(|earlier| earlier.sent.aor == sent.aor) {
                self.held.push(sent);
            } else {
                self.begin(now, sent, sent_by, local);
            }
        }
        if self.outbox.pending() < window && self.outbox.watch(now.instant) {
            Pace::Busy
        } else {
            pace
        }
    }

    fn retransmit(&mut self, now: Instant, local: &mut Local) {
        let late: Vec<_> =
            self.transactions.extract_if(.., |_, it| now - it.began >= PATIENCE).collect();
        for (_, Transaction { sent, .. }) in late {
            self.tally.failures.inc();
            self.fail(now, &sent, "it does not answer".into());
        }
        for transaction in self.transactions.values_mut().filter(|it| it.again <= now) {
            transaction.wait *= 2;
            transaction.again = now + transaction.wait;
            local.out.push(Output::Datagram(self.tally.peer.name, transaction.bytes.clone()));
        }
    }

    fn begin(&mut self, now: Now, sent: Sent, sent_by: SocketAddr, local: &mut Local) {
        self.count += 1;
        let peer = self.tally.peer.name;
        let parts = [local.boot, self.count].map(u64::to_be_bytes);
        let branch = local.secret.tag(&[b"plain", peer.as_str().as_bytes(), parts.as_flattened()]);
        // A removal that the phone did not ask for still has the CSeq of the registration,
        // which a registrar would refuse (RFC 3261 section 10.3 step 7).
        let cseq = sent.binding.cseq.saturating_add(sent.binding.zombie.into());
        let mut bytes = Vec::new();
        register::write_ordinary(&mut bytes, &sent.aor, &sent.binding, cseq, now.unix);
        _ = write!(bytes, "Via: SIP/2.0/UDP {sent_by};rport;branch=z9hG4bK{branch:x}\r\n");
        put(
            &mut bytes,
            &[b"From: <", &sent.aor.to_uri(), format!(">;tag={branch:x}\r\n").as_bytes()],
        );
        bytes
            .extend_from_slice(b"Supported: path\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n");
        local.out.push(Output::Datagram(peer, bytes.clone()));
        let (began, again) = (now.instant, now.instant + T1);
        self.transactions.insert(branch, Transaction { sent, bytes, began, wait: T1, again });
    }

    pub fn handle_datagram(&mut self, now: Now, bytes: &[u8]) -> Option<()> {
        let response = Message::parse(bytes)?;
        let status = response.status().filter(|status| status.is_final())?;
        let branch = text::hex_number(response.top_via()?.branch().strip_prefix(MAGIC_COOKIE)?)?;
        let Transaction { sent, .. } = self.transactions.remove(&branch)?;
        self.tally.heard = Some(now.instant);
        let answer = link::describe(&response);
        if !status.is_success() {
            self.tally.errors.inc();
        }
        match status.0 {
            401 | 403 | 407 => {
                let problem = format!("it answers {answer}; make it trust this node's address");
                self.fail(now.instant + PROBE_INTERVAL, &sent, problem);
                return Some(());
            }
            408 | 503 => {
                self.fail(now.instant + PROBE_INTERVAL, &sent, format!("it answers {answer}"));
                return Some(());
            }
            ..300 => {
                self.tally.succeed(&sent, now);
                self.tally.clear(Topic::Rejected);
            }
            _ => self.tally.report(Topic::Rejected, format!("it refuses bindings: {answer}")),
        }
        self.outbox.settle(&sent);
        self.health = Health::Up;
        self.tally.clear(Topic::Connection);
        Some(())
    }

    fn fail(&mut self, probe_at: Instant, sent: &Sent, problem: String) {
        self.health = Health::Probing(probe_at);
        self.outbox.give_back(sent);
        self.held.drain(..).for_each(|sent| self.outbox.give_back(&sent));
        self.tally.report(Topic::Connection, problem);
    }

    pub fn disconnect(&mut self) {
        let flying = std::mem::take(&mut self.transactions).into_values().map(|it| it.sent);
        flying.chain(self.held.drain(..)).for_each(|sent| self.outbox.give_back(&sent));
    }

    pub fn status(&self, now: Instant) -> PeerStatus {
        self.tally.status(
            now,
            if self.is_up() { PeerState::Up } else { PeerState::Down },
            &self.outbox,
        )
    }
}
