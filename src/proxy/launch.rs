//! Carries out the policy's verdict on a request.

use super::context::{Context, Mode, Open, Phase};
use super::inbound::{Kept, Keys};
use super::meters::Dropped;
use super::table::Slot;
use super::target::{Attempt, Kind, Target, Way};
use super::{Request, Scene, Shared, Turn, Verdict};
use crate::config::LocationMode;
use crate::location::Aor;
use crate::net::{Output, Scope, Ticket};
use crate::registrar::{Registered, Registration};
use crate::secret::stable_hash;
use crate::sip::{Method, Name, Reply, Uri, text};

/// How many users' contacts may point at one another in a row.
const MOST_FORWARDINGS: usize = 8;

impl Turn<'_> {
    pub(super) fn launch(&mut self, mut slot: Slot<'_>, keys: Keys, mut request: Box<Request>) {
        let verdict = request.verdict.take().unwrap_or_else(|| Verdict::Reply(Reply::new(500)));
        let relayed = matches!(verdict, Verdict::Relay | Verdict::Forward);
        let verdict = match relayed.then(|| self.scene().check_targets(&mut request)) {
            Some(Err(reply)) => Verdict::Reply(reply),
            _ => verdict,
        };
        let Some(verdict) = self.limit(&request, verdict) else { return };
        if matches!(verdict, Verdict::Relay | Verdict::Forward) {
            self.report_passing(&request);
        }
        if matches!(request.method, Method::Ack | Method::Cancel) {
            return self.launch_orphan(slot, keys, request, verdict);
        }
        // Credentials are good only once, so a retransmission must find the first one's answer.
        let stateless = request.user.is_none();
        match verdict {
            Verdict::Reply(reply) if stateless => {
                let sent =
                    self.reply_with_tag(&request.message, &request.upstream, &reply, Kept::No);
                // What is turned away for want of room is tried elsewhere, and recorded there.
                if reply.status.0 != 503 {
                    self.report_decided(&request, &sent, self.now.unix, false);
                }
                return;
            }
            Verdict::Forward if stateless => return self.forward(slot, keys, request, false),
            _ => {}
        }
        let context = slot.insert(Context::new(self, keys.context, request, Mode::Stateful));
        match verdict {
            Verdict::Reply(reply) => context.reply(self, &reply),
            Verdict::Register => context.register(self),
            Verdict::Relay | Verdict::Forward => context.relay(self),
        }
        self.settle(slot);
    }

    /// An ACK or a CANCEL that matches no transaction here.
    fn launch_orphan(
        &mut self,
        slot: Slot<'_>,
        keys: Keys,
        request: Box<Request>,
        verdict: Verdict,
    ) {
        let relayed = matches!(verdict, Verdict::Relay | Verdict::Forward);
        if request.method == Method::Ack && request.in_dialog && relayed
            || verdict == Verdict::Forward
        {
            return self.forward(slot, keys, request, false);
        }
        if self.site.is_anycast(&request.source) {
            if self.hand_over(&request) && relayed {
                self.forward(slot, keys, request, true);
            }
            return;
        }
        match verdict {
            // Some user agents ignore Record-Route, and address the ACK of a 2xx as the INVITE.
            Verdict::Relay if request.method == Method::Ack => {
                self.forward(slot, keys, request, true)
            }
            _ if request.method == Method::Ack => {
                self.shared.meters.drop_message(Dropped::StrayAck)
            }
            // A member that passes on a CANCEL which nobody knows is not waiting for an answer.
            _ if request.source.peer().is_some() && request.is_first_hop() => {}
            _ => self.reply_statelessly(&request.message, &request.upstream, &Reply::new(481)),
        }
    }

    pub fn handle_committed(&mut self, ticket: Ticket, stored: bool) {
        self.with_context(ticket, |context, turn, _| context.handle_committed(turn, stored));
    }
}

/// What the store must have before a request is answered.
pub enum Awaited {
    Bindings(Aor),
    Everything,
}

impl Shared {
    /// What the [`Output::Commit`] with this ticket is for.
    pub fn awaited(&self, ticket: Ticket) -> Awaited {
        let mut slot = self.table.lock(ticket.context);
        match slot.get().and_then(|context| context.open.as_deref()) {
            Some(Open {
                phase: Phase::Committing { receipt: Some(receipt), .. }, request, ..
            }) if !request.commit_first => Awaited::Bindings(receipt.aor.clone()),
            _ => Awaited::Everything,
        }
    }
}

impl Context {
    fn relay(&mut self, turn: &mut Turn<'_>) {
        self.send_trying_if_owed(turn);
        let Some(open) = &self.open else { return };
        // RFC 4320 allows it at once on a connection, and it tells the member that we are alive.
        if open.request.source.peer().is_some() && open.request.method != Method::Invite {
            self.send_own(turn, &Reply::new(100));
        }
        self.start(turn);
    }

    fn register(&mut self, turn: &mut Turn<'_>) {
        let ticket = self.ticket(0);
        let Some(open) = &mut self.open else { return };
        let Registered { reply, receipt, .. } = match turn.scene().register(&open.request) {
            Ok(registered) => registered,
            Err(reply) => return self.reply(turn, &reply),
        };
        let write_through =
            turn.site.settings.store.location == LocationMode::WriteThrough && receipt.is_some();
        if !write_through && !open.request.commit_first {
            return self.reply(turn, &reply);
        }
        open.phase = Phase::Committing { reply: Some(reply), receipt };
        turn.out.push(Output::Commit(ticket));
    }

    pub(super) fn handle_committed(&mut self, turn: &mut Turn<'_>, stored: bool) {
        let Some(Phase::Committing { reply, receipt }) =
            self.open.as_mut().map(|open| &mut open.phase)
        else {
            return;
        };
        if let Some(reply) = reply.take().filter(|_| stored) {
            return self.reply(turn, &reply);
        }
        // Section 10.3 step 7.
        if let Some(receipt) = receipt.take() {
            turn.shared.location.undo(receipt, turn.now.unix);
        }
        let seconds = 5 + self.key % 10;
        self.reply(
            turn,
            &Reply::because(500, "Registration Not Stored")
                .with("Retry-After", seconds.to_string()),
        );
    }
}

impl Scene<'_> {
    fn register(&self, request: &Request) -> Result<Registered, Reply> {
        let aor = match &request.user {
            Some(user) => user.clone(),
            None => self
                .claimed(request)
                .map(|(_, to)| self.shared.authenticator.resolve(&to).unwrap_or(to))?,
        };
        let key = self.site.key_of(aor.domain()).ok_or_else(|| Reply::new(500))?;
        let (settings, source) = (&self.site.settings, &request.source);
        let registered = Registration {
            request: &request.message,
            source,
            sender: request.sender,
            aor: &aor,
            settings,
            key,
            now: self.now.unix,
        }
        .apply(&self.shared.location)?;
        if registered.on_flow && source.transport.is_reliable() {
            self.shared.flows.note(*source, &aor);
        }
        Ok(registered)
    }

    /// Completes the target set, and refuses it if the sender may not have it relayed.
    pub(super) fn check_targets(&self, request: &mut Request) -> Result<(), Reply> {
        let message = &request.message;
        if message.get(Name::MaxForwards).and_then(text::number) == Some(0) {
            return Err(Reply::new(483));
        }
        if message.get(Name::MaxBreadth).and_then(text::number) == Some(0) {
            return Err(Reply::new(440));
        }
        if request.targets.is_empty() {
            let uri = message.uri().ok_or_else(|| Reply::new(400))?;
            let attempt = Attempt {
                uri: Some(uri.raw.to_vec().into()),
                ..Attempt::locating(self.reach(request))
            };
            request.targets.push(Target::new(
                Kind::Foreign,
                stable_hash(&[&uri.canonical()]),
                [attempt],
            ));
        }
        let routed_on = message.get(Name::Route).is_some() && request.route.is_none();
        if routed_on {
            self.follow_foreign_route(request);
        } else if request.route.is_none() {
            self.expand_own_targets(request)?;
        }
        let hop_by_hop = matches!(request.method, Method::Ack | Method::Cancel);
        let free = |target: &Target| {
            matches!(target.kind, Kind::Binding | Kind::Signed)
                || target.kind == Kind::Trunk && hop_by_hop
        };
        if request.may_call_out || request.targets.iter().all(free) {
            Ok(())
        } else {
            Err(Reply::because(403, "Relaying Denied"))
        }
    }

    /// How far inside the request may be sent: no further than whoever asks already is.
    fn reach(&self, request: &Request) -> Scope {
        if request.retargeted && request.message.get(Name::Route).is_none() {
            Scope::Loopback
        } else if request.user.is_some() || request.trunk.is_some() {
            Scope::of(request.source.remote.ip())
        } else {
            Scope::Public
        }
    }

    /// A Route that the sender left decides the next hop of every target without a way of its own.
    #[cold]
    fn follow_foreign_route(&self, request: &mut Request) {
        let reach = self.reach(request);
        for target in request
            .targets
            .iter_mut()
            .filter(|target| matches!(target.kind, Kind::Binding | Kind::Foreign))
        {
            // Whoever is next would honour the Route, so even a binding is relaying.
            target.kind = Kind::Foreign;
            for attempt in
                target.attempts.iter_mut().filter(|attempt| attempt.push_routes.is_empty())
            {
                if !matches!(attempt.way, Way::Locate { next: Some(_), .. }) {
                    *attempt = Attempt { uri: attempt.uri.take(), ..Attempt::locating(reach) };
                }
            }
        }
    }

    /// Replaces each target in our own domains by its user's bindings, rather than send it to
    /// ourselves: the spiral would need DNS, and a second authentication.
    fn expand_own_targets(&self, request: &mut Request) -> Result<(), Reply> {
        let (mut seen, mut at) = (Vec::new(), 0);
        let mut nothing = Reply::new(480);
        while let Some(target) = request.targets.get(at) {
            let direct = |attempt: &Attempt| {
                !attempt.traits.pinned
                    && !matches!(attempt.way, Way::Datagram(_) | Way::Locate { next: Some(_), .. })
            };
            let uri = target.uri().filter(|_| {
                target
                    .attempts
                    .back()
                    .is_some_and(|last| direct(last) && last.push_routes.is_empty())
            });
            let Some(uri) = uri
                .and_then(Uri::parse)
                .filter(|uri| self.site.is_us(uri, &request.source) && !uri.params.has("maddr"))
            else {
                at += 1;
                continue;
            };
            let (q, name) = (target.q, uri.canonical());
            let mut found = Vec::new();
            if seen.contains(&name) || seen.len() >= MOST_FORWARDINGS {
                nothing = Reply::new(482);
            } else {
                found = self.lookup(&uri, &request.source)?;
                seen.push(name);
            }
            found.iter_mut().for_each(|target| target.q = target.q.min(q));
            request.targets.splice(at..=at, found);
        }
        if request.targets.is_empty() { Err(nothing) } else { Ok(()) }
    }
}
