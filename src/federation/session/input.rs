//! Handles each message from a member.

use std::time::Duration;

use super::{Account, Session};
use crate::federation::digest::View;
use crate::federation::greeting::Greeting;
use crate::federation::intake::{Intake, Outcome, Refusal};
use crate::federation::link::{self, Awaited, Broken, VERSION};
use crate::federation::local::{Local, Pace};
use crate::federation::tally::Topic;
use crate::sip::{Message, Method, Reply};
use crate::time::Now;

/// Bytes handled in one turn, which a question about the table counts as a quarter of.
const TURN: usize = 1 << 20;

const NOTABLE_SKEW: Duration = Duration::from_secs(2);

type Answer = Result<(Reply, Vec<u8>), Refusal>;

impl Session {
    pub(super) fn read(
        &mut self,
        now: Now,
        local: &mut Local,
        account: &mut Account,
    ) -> Result<Pace, Broken> {
        let mut work = 0;
        while work < TURN {
            let Some(message) = self.link.next_message()? else {
                return Ok(Pace::Idle);
            };
            work += message.bytes().len();
            match message.status() {
                Some(status) if !status.is_final() => {}
                Some(_) => self.handle_response(now, &message, local, account)?,
                None if Greeting::is_in(&message) => {
                    self.hear_greeting(&message, local)?;
                    self.answer_greeting(now, &message, local, account);
                    self.agree_again(now, local, account);
                }
                None => {
                    let answer = self.handle_request(now, &message, &mut work, local, account);
                    let (reply, body) = answer.unwrap_or_else(|refusal| {
                        account.tally.refuse(refusal);
                        (refusal.reply(), Vec::new())
                    });
                    self.link.respond(&message, &reply, &body);
                }
            }
        }
        Ok(Pace::Yielding)
    }

    fn hear_greeting(&mut self, message: &Message, local: &Local) -> Result<(), Broken> {
        self.theirs = Greeting::read(message, local.name, self.peer).map_err(Broken::Other)?;
        Ok(())
    }

    fn handle_request(
        &mut self,
        now: Now,
        request: &Message,
        work: &mut usize,
        local: &mut Local,
        account: &mut Account,
    ) -> Answer {
        let uri = request.uri().filter(|_| request.fault().is_none()).ok_or(Refusal::Malformed)?;
        if request.named("Tandem-Version").next() != Some(VERSION.as_bytes()) {
            return Err(Refusal::Unsupported);
        }
        let outcome = match request.method() {
            Some(Method::Register) => self.intake(now, local, account).one(request),
            Some(Method::Options) => {
                self.hear_pulse(now, request, None, account);
                let (name, value) = self.standing(account).header(now.unix);
                return Ok((Reply::new(200).with(name, value), Vec::new()));
            }
            Some(Method::Notify) if uri.user.is_none() => {
                let domain = self.agreed.get(&uri.host.to_string()).ok_or(Refusal::Domain)?;
                let (reply, body) = local.service.handle_notify(now, self.peer, domain, request);
                // The service's other statuses only pace a peer that is doing nothing wrong.
                match reply.status.0 {
                    400 => account.tally.refuse_with(Refusal::Malformed, &reply),
                    403 => account.tally.refuse_with(Refusal::Domain, &reply),
                    489 => account.tally.refuse_with(Refusal::Unsupported, &reply),
                    _ => {}
                }
                return Ok((reply, body));
            }
            Some(Method::Notify) => match request.named("Event").next().unwrap_or_default() {
                b"tandem-bindings" => self.intake(now, local, account).many(request.body()),
                event => {
                    *work += TURN / 4;
                    let view = View { location: &local.location, agreed: &self.agreed };
                    return view
                        .answer(event, request.body(), now.unix)
                        .ok_or(Refusal::Unsupported)?;
                }
            },
            _ => return Err(Refusal::Unsupported),
        };
        if let Outcome { refused: 1.., .. } = outcome {
            self.repair.note_refusal(now.instant, local.location.size());
        }
        Ok((outcome.reply(), Vec::new()))
    }

    fn handle_response(
        &mut self,
        now: Now,
        response: &Message,
        local: &mut Local,
        account: &mut Account,
    ) -> Result<(), Broken> {
        match self.link.answered(now.instant, response)? {
            Awaited::Pulse(_) if response.status().is_none_or(|status| !status.is_success()) => {
                return Err(Broken::Other(format!("it answered {}", link::describe(response))));
            }
            Awaited::Pulse(asked) => {
                if Greeting::is_in(response) {
                    self.hear_greeting(response, local)?;
                    self.agree_again(now, local, account);
                }
                self.hear_pulse(now, response, Some(asked), account);
                if self.pulse.skew.is_some() && !self.is_too_skewed() {
                    local.rewind.confirm(&local.location, now);
                }
            }
            Awaited::Bindings { sent, bytes } => {
                self.pushed(now, (&sent, bytes), response, account)
            }
            Awaited::Check(question) => self.checked(now, (question, response), local, account)?,
            Awaited::Notice(id) => local.service.handle_response(now, self.peer, id, response),
            Awaited::Nothing => {}
        }
        Ok(())
    }

    fn hear_pulse(
        &mut self,
        now: Now,
        message: &Message,
        asked: Option<Now>,
        account: &mut Account,
    ) {
        self.pulse.hear(message, asked, now);
        if self.pulse.theirs.current {
            account.tally.clear(Topic::Rejected);
        }
        let Some(skew) = self.pulse.skew.filter(|_| self.pulse.skew_exceeds(NOTABLE_SKEW)) else {
            return account.tally.clear(Topic::Clock);
        };
        let (seconds, way) =
            (skew.unsigned_abs() / 1000, if skew > 0 { "ahead of" } else { "behind" });
        let effect = if self.is_too_skewed() { ", too far to replicate" } else { "" };
        let problem =
            format!("its clock is {seconds} s {way} this node's{effect}; set both by NTP");
        account.tally.report(Topic::Clock, problem);
    }

    pub(super) fn intake<'a>(
        &'a self,
        now: Now,
        local: &'a Local,
        account: &'a mut Account,
    ) -> Intake<'a> {
        let Account { names, tally, .. } = account;
        Intake { now: now.unix, local, agreed: &self.agreed, names, tally }
    }
}
