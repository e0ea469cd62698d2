//! Whether new work is taken on: draining, a full table, overload, and each source's rate.
//!
//! Calls in progress and emergency calls are the last to be turned away.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::meters::{Dropped, Refused};
use super::target::Kind;
use super::{Request, Scene, Turn, Verdict};
use crate::net::Flow;
use crate::sip::{Message, Method, Name, Reply, Uri};
use crate::time::Instant;

/// A restart is usually over within this many seconds. Phones are spread over as many more.
const RETRY_AFTER: u64 = 15;

/// New work is shed while messages wait longer than this: well below T1, when they come again.
const LAG: Duration = Duration::from_millis(100);

/// A backlog that clears within this time was a stall, not an overload.
const SUSTAINED: Duration = Duration::from_millis(200);

/// Reports this far apart are of one backlog: a little more than a throttled cgroup's period.
const GAP: Duration = Duration::from_millis(150);

/// How long after the last sign of overload a backlog is still taken for one at once.
const WARY: Duration = Duration::from_secs(1);

/// Sources that hash alike share an allowance. A flood would have to pass six million requests a
/// second to use up all of them.
const BUCKETS: usize = 1 << 16;

/// A stranger's request that is relayed rings a phone and draws several responses.
const RELAY_COST: u64 = 4;

/// How far behind one worker is.
#[derive(Default)]
pub struct Load {
    lag: Duration,
    /// The first and the last report of the present backlog.
    behind: Option<(Instant, Instant)>,
    overloaded_until: Option<Instant>,
}

impl Load {
    /// Each socket reports its own lag, so a quiet one says nothing of a busy one.
    pub fn note_lag(&mut self, now: Instant, lag: Duration) {
        self.lag = lag;
        if lag <= LAG {
            return;
        }
        let since =
            self.behind.filter(|&(_, last)| now - last <= GAP).map_or(now, |(since, _)| since);
        self.behind = Some((since, now));
        if now - since >= SUSTAINED || self.overloaded_until.is_some_and(|until| now < until) {
            self.overloaded_until = Some(now + WARY);
        }
    }

    /// The present lag, if it comes from an overload.
    pub fn overload(&self, now: Instant) -> Option<Duration> {
        self.overloaded_until.filter(|&until| now < until && self.lag > LAG).map(|_| self.lag)
    }
}

/// Each bucket holds the time, in microseconds, up to which its allowance is spent.
pub(super) struct Rates {
    spent_until: Box<[AtomicU64]>,
    next_log: AtomicU64,
}

impl Default for Rates {
    fn default() -> Self {
        Self {
            spent_until: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(),
            next_log: AtomicU64::new(0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Allowance {
    Within,
    Exceeded,
    /// So far past it that even refusals would make us a reflector.
    Flooding,
}

impl Turn<'_> {
    /// Whether to shed a request. It has not been validated: shedding must cost next to nothing.
    pub(super) fn is_shed(&self, message: &Message, method: Method, source: &Flow) -> bool {
        let Some(lag) = self.overload else { return false };
        // The answer to a challenge is half done already.
        let answers =
            || message.get(Name::Authorization).or(message.get(Name::ProxyAuthorization)).is_some();
        let ongoing = || !message.tag(Name::To).is_empty() && message.get(Name::Route).is_some();
        !(matches!(method, Method::Ack | Method::Cancel)
            || source.peer().is_some()
            || ongoing()
            || lag < 2 * LAG && answers()
            || self.scene().is_emergency(message))
    }

    /// Calls in progress and emergency calls may use the table's last tenth, even while draining.
    pub(super) fn check_room(&self, request: &Request) -> Result<(), Reply> {
        let (held, most) = (
            self.shared.meters.transactions.get() as usize,
            self.site.settings.limits.transactions,
        );
        let crowded = held >= most - most / 10;
        // A phone at an anycast address has no other to try, so it is served until the route moves.
        let draining =
            self.shared.draining.load(Ordering::Relaxed) && !self.site.is_anycast(&request.source);
        let ongoing =
            !request.targets.is_empty() || matches!(request.method, Method::Ack | Method::Cancel);
        let urgent = || ongoing || self.scene().is_emergency(&request.message);
        // A To tag got it past the shedding, but no signed route has borne it out.
        let overloaded = self.overload.is_some() && !request.message.tag(Name::To).is_empty();
        if held < most && (!crowded && !draining && !overloaded || urgent()) {
            return Ok(());
        }
        let reason = if crowded {
            Refused::Full
        } else if draining {
            Refused::Draining
        } else {
            Refused::Overload
        };
        Err(self.unavailable(reason, request.loop_hash.into()))
    }

    /// `spread` is any number that differs between requests.
    #[cold]
    pub(super) fn unavailable(&self, reason: Refused, spread: u64) -> Reply {
        self.shared.meters.refuse(reason);
        Reply::new(503)
            .with("Retry-After", itoa::Buffer::new().format(RETRY_AFTER + spread % RETRY_AFTER))
    }

    /// Charges a request that nobody has vouched for to its source. `None` drops it.
    ///
    /// Anyone can spend a UDP source's allowance by forging it, so what proves itself is free:
    /// credentials, a signed route, a trunk, and the challenge to a phone registered from there.
    pub(super) fn limit(&self, request: &Request, verdict: Verdict) -> Option<Verdict> {
        let signed = request.targets.first().is_some_and(|target| target.kind == Kind::Signed);
        let vouched =
            request.user.is_some() || request.trunk.is_some() || request.route.is_some() || signed;
        if vouched || self.is_exempt(&request.source) {
            return Some(verdict);
        }
        let (scene, relayed) = (self.scene(), matches!(verdict, Verdict::Relay | Verdict::Forward));
        let cost = if relayed { RELAY_COST } else { 1 };
        let allowance = self.charge(&request.source, cost, scene.is_emergency(&request.message));
        let challenge =
            matches!(&verdict, Verdict::Reply(reply) if matches!(reply.status.0, 401 | 407));
        match allowance {
            Allowance::Within => Some(verdict),
            _ if challenge && scene.is_registered_from_source(request) => Some(verdict),
            Allowance::Exceeded => {
                Some(Verdict::Reply(self.unavailable(Refused::Rate, request.loop_hash.into())))
            }
            Allowance::Flooding => {
                self.shared.meters.drop_message(Dropped::Flood);
                None
            }
        }
    }

    /// Whether a refusal may still be sent to `source`.
    pub(super) fn may_refuse(&self, source: &Flow) -> bool {
        let may = self.is_exempt(source) || self.charge(source, 1, false) != Allowance::Flooding;
        if !may {
            self.shared.meters.drop_message(Dropped::Flood);
        }
        may
    }

    fn is_exempt(&self, source: &Flow) -> bool {
        source.peer().is_some() || self.site.settings.guard.exempt.contains(source.remote.ip())
    }

    /// A connection's address is real, so it does not share an allowance with datagrams.
    fn charge(&self, source: &Flow, cost: u64, emergency: bool) -> Allowance {
        let (limits, proven) = (&self.site.settings.limits, source.transport.is_reliable());
        let Some(interval) = 1_000_000u64.checked_div(limits.requests_per_second.into()) else {
            return Allowance::Within;
        };
        let network = match source.remote.ip() {
            IpAddr::V4(ip) => u64::from(ip.to_bits()),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
        };
        let key = self.site.tag(&[&network.to_be_bytes(), &[proven.into(), emergency.into()]]);
        let bucket = &self.shared.rates.spent_until[key as usize % BUCKETS];
        let (now, burst) = (self.now.instant.0 * 1000, interval * u64::from(limits.request_burst));
        let owed = bucket.load(Ordering::Relaxed).saturating_sub(now) + interval * cost;
        if owed <= 2 * burst {
            bucket.store(now + owed, Ordering::Relaxed);
        }
        if owed <= burst {
            return Allowance::Within;
        }
        self.log_flood(source, proven);
        if owed <= 2 * burst { Allowance::Exceeded } else { Allowance::Flooding }
    }

    /// One line a second at most. Only a proven address is worded for fail2ban to match.
    #[cold]
    fn log_flood(&self, source: &Flow, proven: bool) {
        let (now, next) = (self.now.instant.0, &self.shared.rates.next_log);
        if next
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |due| {
                (due <= now).then_some(now + 1000)
            })
            .is_err()
        {
            return;
        }
        match proven {
            true => tracing::warn!(source = %source.remote.ip(), "flood over a connection"),
            false => {
                tracing::warn!(claimed = %source.remote.ip(), "flood of datagrams, whose source may be forged")
            }
        }
    }
}

impl Scene<'_> {
    /// `urn:service:sos` and its subservices (RFC 5031), or a configured number.
    pub fn is_emergency(&self, request: &Message) -> bool {
        let uri = request.uri_text();
        if let Some((sos, rest)) = uri.split_at_checked(15)
            && sos.eq_ignore_ascii_case(b"urn:service:sos")
        {
            return rest.is_empty() || rest[0] == b'.';
        }
        // Most requests are told apart by the first character dialled, with no parsing.
        let first =
            uri.iter().skip_while(|&&byte| byte != b':').nth(1).copied().unwrap_or_default();
        let numbers = &self.site.settings.emergency.numbers;
        (first == b'%' || numbers.iter().any(|number| number.as_bytes().first() == Some(&first)))
            && Uri::parse(uri)
                .map(|uri| uri.dialled())
                .is_some_and(|dialled| numbers.iter().any(|number| number.as_bytes() == dialled))
    }

    fn is_registered_from_source(&self, request: &Request) -> bool {
        let Ok((_, claimed)) = self.claimed(request) else { return false };
        let user = self.shared.authenticator.resolve(&claimed).unwrap_or(claimed);
        let mut flows = self
            .shared
            .location
            .lookup(&user, self.now.unix)
            .into_iter()
            .filter_map(|binding| binding.details().flow());
        flows.any(|flow| flow.remote == request.source.remote)
    }
}
