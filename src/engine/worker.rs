//! One thread's handler: sorts inputs, and does the node's chores if it is the first.

use std::sync::Arc;
use std::time::Duration;

use super::{Engine, Plan};
use crate::net::{Flow, Handler, Input, Output};
use crate::proxy::{Dropped, Load, Turn};
use crate::routing::Script;
use crate::sip::Message;
use crate::time::{Instant, Now, earliest};
use crate::transaction::Wheel;

const CHORE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Worker {
    engine: Arc<Engine>,
    plan: Arc<Plan>,
    script: Script,
    wheel: Wheel,
    load: Load,
    chores: Option<Chores>,
}

struct Chores {
    due: Instant,
    started: Instant,
    /// The second, since the start, whose probes are next.
    second: u64,
}

impl Worker {
    /// Exactly one worker of a node `does_chores`.
    pub fn new(engine: Arc<Engine>, does_chores: bool, now: Now) -> anyhow::Result<Self> {
        let plan = engine.plan.load_full();
        let script = engine.maker.load_script(&engine.shared, &plan, now)?;
        let chores =
            does_chores.then_some(Chores { due: now.instant, started: now.instant, second: 0 });
        Ok(Self { engine, plan, script, wheel: Wheel::default(), load: Load::default(), chores })
    }

    fn follow_reload(&mut self, now: Now) -> bool {
        if Arc::ptr_eq(&self.engine.plan.load(), &self.plan) {
            return false;
        }
        self.plan = self.engine.plan.load_full();
        match self.engine.maker.load_script(&self.engine.shared, &self.plan, now) {
            Ok(script) => self.script = script,
            Err(error) => {
                tracing::error!(error = ?error.to_string(), "the new script loaded once but not again; a worker keeps the old one");
                self.script.move_to(self.plan.site.clone());
            }
        }
        true
    }
}

impl Handler for Worker {
    fn handle(&mut self, now: Now, input: Input<'_>, out: &mut Vec<Output>) {
        let reloaded = self.follow_reload(now);
        let engine = &*self.engine;
        let mut turn = Turn {
            now,
            overload: self.load.overload(now.instant),
            site: &self.plan.site,
            shared: &engine.shared,
            policy: &mut self.script,
            wheel: &mut self.wheel,
            out,
        };
        if reloaded && self.chores.is_some() {
            turn.forget_gateways();
        }
        match input {
            Input::Message { flow, bytes, identities } => {
                handle_message(engine, &mut turn, flow, bytes, identities)
            }
            Input::Timeout => {
                turn.handle_timeout();
                self.chores.iter_mut().for_each(|chores| chores.run(engine, &mut turn));
            }
            Input::Undelivered(ticket) => turn.handle_undelivered(ticket),
            Input::Bounced { quoted } => turn.handle_bounced(quoted),
            Input::Closed(flow) => turn.handle_closed(flow),
            Input::Resolved(ticket, found) => turn.handle_resolved(ticket, &found),
            Input::Committed { ticket, stored } => turn.handle_committed(ticket, stored),
            Input::Media(ticket, sdp) => turn.handle_media(ticket, sdp),
        }
    }

    fn note_lag(&mut self, now: Now, lag: Duration) {
        self.load.note_lag(now.instant, lag);
    }

    fn next_timeout(&self) -> Option<Instant> {
        earliest(self.wheel.next_timeout(), self.chores.as_ref().map(|chores| chores.due))
    }
}

fn handle_message(
    engine: &Engine,
    turn: &mut Turn<'_>,
    flow: Flow,
    bytes: &[u8],
    identities: &[Arc<str>],
) {
    let Some(message) = Message::parse(bytes) else {
        // Some phones keep their NAT open with a few blank or zero bytes.
        if !bytes.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0) {
            engine.shared.meters.drop_message(Dropped::NotSip);
        }
        return;
    };
    match message.method() {
        Some(method) => turn.handle_request(message, method, flow, identities),
        None if engine.keepalive.take_answer(&message) => {}
        None => turn.handle_response(message, flow),
    }
}

impl Chores {
    fn run(&mut self, engine: &Engine, turn: &mut Turn<'_>) {
        let now = turn.now;
        if now.instant < self.due {
            return;
        }
        self.due = now.instant + CHORE_INTERVAL;
        engine.shared.location.sweep(now.unix);
        engine.shared.authenticator.sweep(now);
        engine.keepalive.run(turn);
        let second = (now.instant - self.started).as_secs();
        if second >= self.second {
            turn.probe_gateways(self.second);
            self.second = second + 1;
        }
    }
}
