//! Call records and media connectivity. The figures are those of Gasterstädt, Gusowski and Schnor,
//! "SIP Providers' Awareness of Media Connectivity".

use std::sync::Arc;

use crate::calls::{Connectivity, Outcome, Query, Record, Recorder, Side};
use crate::sim::{Incoming, Network, Outgoing, Phone};

const DEMANDING: &str = "
function route(req)
  if req.in_dialog then return req:relay() end
  if req.method == 'REGISTER' then return req:register() end
  return req:demand('sctp-tunnel') and req:lookup() and req:relay()
end";

struct Books(Network, Arc<Recorder>);

impl Books {
    fn of(net: &Network, index: usize) -> Self {
        let node = &net.world().nodes[index];
        let recorder = Arc::new(Recorder::new(&node.engine.settings(), &node.registry));
        node.engine.shared.calls.get_or_init(|| recorder.clone());
        Self(net.clone(), recorder)
    }

    /// Newest first.
    fn all(&self) -> Vec<Record> {
        self.0.wait(0.0);
        self.1.find(self.0.world().now.unix, &Query::default(), None, 100)
    }

    #[track_caller]
    fn only(&self) -> Record {
        let [record] = self.all().try_into().expect("one record");
        record
    }

    #[track_caller]
    fn outcome(&self) -> (Outcome, Option<u16>, Option<Side>) {
        let record = self.only();
        (record.result, record.status, record.ended_by)
    }
}

fn usual() -> (Network, Books, Phone, Phone) {
    let net = Network::with_server();
    (net.clone(), Books::of(&net, 0), net.stranger(), net.register("bob"))
}

#[test]
fn an_answered_call_has_one_record_with_its_parties_times_and_who_ended_it() {
    for side in [Side::Caller, Side::Callee] {
        let (net, books, _, bob) = usual();
        let alice = net.phone("alice");
        let from = "\"Alice \\\"A\\\"\" <sip:alice@Example.test>;tag=1";
        let call = alice.calling("bob").set("From", from).authenticated();
        let ringing = bob.expect("INVITE");
        ringing.reply(180);
        call.expect(180);
        net.wait(3.0);
        ringing.reply(200).reply(200);
        let (caller, callee) = (call.dialog(&call.expect(200)), ringing.dialog());
        caller.acknowledgement(&call).send();
        assert_eq!(books.outcome(), (Outcome::Answered, Some(200), None));
        net.wait(60.0);
        caller.exchange("INVITE", &bob);
        let mut ends = [(&caller, &bob), (&callee, &alice)];
        ends.rotate_left(usize::from(side == Side::Callee));
        ends.iter().for_each(|(dialog, other)| _ = dialog.exchange("BYE", other));

        let record = books.only();
        assert_eq!((&*record.caller, &*record.callee), ("alice@example.test", "bob@example.test"));
        assert_eq!(record.caller_name.as_deref(), Some("Alice \"A\""));
        assert_eq!(record.account.as_deref(), Some("alice@example.test"));
        assert_eq!(record.source.as_deref(), Some(&*format!("udp:{}", alice.address)));
        assert_eq!(record.answered.unwrap().millis() - record.started.millis(), 3000);
        assert_eq!((record.duration_ms, record.ended_by), (Some(60_000), Some(side)));
        assert_eq!(record.connectivity, Connectivity::Unknown);
        assert_eq!(net.metric("tandem_calls_total{result=\"answered\"}"), 1.0);
    }
}

#[test]
fn a_failure_says_what_it_was_and_whose() {
    let results = [
        (486, Outcome::Busy),
        (603, Outcome::Declined),
        (302, Outcome::Redirected),
        (418, Outcome::Failed),
    ];
    for (status, result) in results {
        let (_, books, alice, bob) = usual();
        alice.invite("bob");
        bob.expect("INVITE").reply(status);
        assert_eq!(books.outcome(), (result, Some(status), Some(Side::Callee)));
        assert_eq!(books.only().connectivity, Connectivity::Unknown);
    }
    let (net, books, alice, _) = usual();
    alice.invite("bob");
    net.wait(40.0);
    assert_eq!(books.outcome(), (Outcome::Unanswered, Some(408), Some(Side::Server)));
}

#[test]
fn a_refusal_without_state_is_recorded_once_and_a_new_attempt_again() {
    let (net, books, alice, _) = usual();
    let call = alice.invite("nobody");
    net.wait(4.0);
    call.retransmit();
    assert_eq!(books.outcome(), (Outcome::Unanswered, Some(480), Some(Side::Server)));
    call.draft.renewed().send();
    assert_eq!(books.all().len(), 2);
}

#[test]
fn the_bye_of_another_fork_does_not_end_the_call() {
    let (net, books, alice, desk) = usual();
    let (mobile, call) = (net.register("bob"), alice.invite("bob"));
    let (first, second) = (desk.expect("INVITE"), mobile.expect("INVITE"));
    first.reply(200);
    second.reply(200);
    let (kept, spare) = (call.dialog(&call.expect(200)), call.dialog(&call.expect(200)));
    spare.exchange("BYE", &mobile);
    assert_eq!(books.only().ended_by, None);
    kept.exchange("BYE", &desk);
    assert_eq!(books.only().ended_by, Some(Side::Caller));
}

#[test]
fn a_call_that_never_ends_is_closed_with_an_unknown_end() {
    let net = Network::configured("calls.max_duration = 100");
    let (books, bob) = (Books::of(&net, 0), net.register("bob"));
    let (caller, _) = net.stranger().invite("bob").connect(&bob);
    net.wait(101.0);
    assert_eq!(books.outcome(), (Outcome::Answered, Some(200), Some(Side::Unknown)));
    caller.exchange("BYE", &bob);
    assert_eq!(books.only().ended, None);
}

#[test]
fn hostile_names_stay_short_plain_text_and_cannot_hide_the_caller() {
    let (_, books, alice, _) = usual();
    let from = format!(
        "\"=1+1\r\n <b>\\\0{}\" <sip:a%0Ab@x;p={}>;tag=1",
        "é".repeat(300),
        "p".repeat(300)
    );
    alice.request("INVITE", "sip:nobody:secret@example.test").set("From", from).send();
    let record = books.only();
    let name = record.caller_name.unwrap();
    assert!(name.starts_with("=1+1 <b> é") && name.len() <= 256, "{name:?}");
    assert_eq!((&*record.caller, &*record.callee), ("a%0Ab@x", "nobody@example.test"));
    assert_eq!(record.uri.as_deref(), Some("sip:nobody@example.test"));
}

#[test]
fn only_the_member_that_a_call_enters_at_records_it_unless_that_one_is_down() {
    for dies in [false, true] {
        let net = Network::federation(2, |_| String::new());
        let (first, second) = (Books::of(&net, 0), Books::of(&net, 1));
        let bob = net.phone("bob").using(Network::address(1)).online();
        net.wait(0.1);
        let alice = net.stranger();
        let (_, mut callee) = alice.invite("bob").connect(&bob);
        if dies {
            net.kill(0);
            net.wait(10.0);
        }
        callee.phone = callee.phone.using(Network::address(1));
        callee.exchange("BYE", &alice);
        if dies {
            assert_eq!(second.outcome(), (Outcome::Answered, None, Some(Side::Callee)));
            let (begun, ended) = (first.only(), second.only());
            assert_eq!(
                (begun.call_id, begun.caller, begun.ended),
                (ended.call_id, ended.caller, None)
            );
        } else {
            assert_eq!((first.only().ended_by, second.all().len()), (Some(Side::Callee), 0));
        }
    }
}

/// Up to the 183 with which every figure begins.
fn prechecking() -> (Network, Books, Outgoing, Incoming) {
    let net = Network::scripted("", DEMANDING);
    let (books, bob) = (Books::of(&net, 0), net.phone("bob"));
    bob.registration().send().expect(200);
    let call = net.stranger().calling("bob").set("Require", "100rel, sctp-tunnel").send();
    let invite = bob.expect("INVITE");
    invite.reply(183);
    call.expect(183);
    (net, books, call, invite)
}

fn ring_and_answer(call: &Outgoing, invite: &Incoming) -> crate::sim::Dialog {
    invite.reply(180).reply(200);
    call.expect(180);
    call.dialog(&call.expect(200))
}

#[test]
fn figure_2_a_call_is_connected_once_the_200_and_its_ack_have_passed() {
    let (net, books, call, invite) = prechecking();
    let caller = ring_and_answer(&call, &invite);
    assert_eq!(books.only().connectivity, Connectivity::Unknown);
    caller.acknowledgement(&call).send();
    invite.phone.expect("ACK");
    assert_eq!(books.only().connectivity, Connectivity::Connected);
    net.wait(60.0);
    caller.exchange("BYE", &invite.phone);
    assert_eq!(books.only().connectivity, Connectivity::Connected);
}

#[test]
fn figure_3_a_418_means_no_connectivity() {
    let (_, books, call, invite) = prechecking();
    invite.reply(418).phone.expect("ACK");
    call.acknowledge_failure(&call.expect(418));
    assert_eq!(books.outcome(), (Outcome::Failed, Some(418), Some(Side::Callee)));
    assert_eq!(books.only().connectivity, Connectivity::NotConnected);
}

#[test]
fn figure_4_a_call_that_the_caller_gives_up_is_not_connected() {
    let (net, books, call, invite) = prechecking();
    invite.reply(180);
    call.expect(180);
    net.wait(30.0);
    call.cancel().expect(200);
    invite.phone.expect("CANCEL").reply(200);
    invite.reply(487).phone.expect("ACK");
    call.acknowledge_failure(&call.expect(487));
    assert_eq!(books.outcome(), (Outcome::Cancelled, Some(487), Some(Side::Caller)));
    assert_eq!(books.only().connectivity, Connectivity::NotConnected);
}

#[test]
fn figure_5_a_caller_that_holds_back_its_ack_is_not_connected() {
    let (net, books, call, invite) = prechecking();
    let caller = ring_and_answer(&call, &invite);
    net.wait(33.0);
    caller.acknowledgement(&call).send();
    assert_eq!(books.only().connectivity, Connectivity::NotConnected);

    let (_, books, call, invite) = prechecking();
    ring_and_answer(&call, &invite);
    invite.dialog().exchange("BYE", &call.phone);
    assert_eq!(books.only().connectivity, Connectivity::NotConnected);
}

#[test]
fn a_cancel_on_either_side_of_the_200_outweighs_the_ack() {
    for crossing in [true, false] {
        let (_, books, call, invite) = prechecking();
        crossing.then(|| call.cancel().expect(200));
        let caller = ring_and_answer(&call, &invite);
        (!crossing).then(|| call.cancel().expect(200));
        caller.acknowledgement(&call).send();
        invite.phone.expect("ACK");
        assert_eq!(books.only().connectivity, Connectivity::NotConnected);
    }
}

#[test]
fn a_caller_without_the_extension_gets_421_and_its_second_try_is_the_call() {
    let net = Network::scripted("", DEMANDING);
    let (books, bob) = (Books::of(&net, 0), net.phone("bob"));
    bob.registration().send().expect(200);
    let first = net.stranger().calling("bob").set("Supported", "sctp-tunnel").send();
    let refusal = first.expect(421);
    assert_eq!(refusal.text("Require"), "sctp-tunnel");
    first.acknowledge_failure(&refusal);
    bob.expect_nothing();
    first.draft.renewed().set("Require", "sctp-tunnel").send().connect(&bob);
    assert_eq!(books.only().connectivity, Connectivity::Connected);
}

#[test]
fn an_extension_that_nobody_demanded_proves_nothing() {
    let (_, books, alice, bob) = usual();
    alice.calling("bob").set("Require", "sctp-tunnel").send().connect(&bob);
    assert_eq!(books.only().connectivity, Connectivity::Unknown);
}
