"""Session descriptions through Debian's rtpengine."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import Dialog, Server, connect_call, wait_until
from harness.phone import SDP
from harness.services import Rtpengine


@pytest.fixture
def relay(server: Server, stack: ExitStack, tmp_path: Path) -> Rtpengine:
    """The running server uses it for every call."""
    relay = stack.enter_context(Rtpengine(tmp_path))
    server.configure(media={"rtpengine": [relay.address], "relay": "always"})
    server.reload()
    return relay


@pytest.mark.parametrize("ender", [0, 1], ids=["caller", "callee"])
def test_offers_and_answers_are_relayed_until_the_bye(
    server: Server, relay: Rtpengine, ender: int
) -> None:
    alice, bob = server.phone("alice"), server.registered("bob")
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    bob.reply(invite, 183, body=SDP)
    far = Dialog.of_callee(bob, invite, bob.reply(invite, 200, body=SDP))
    early, answer = alice.expect(183, sent), alice.expect(200, sent)
    near = Dialog.of_caller(alice, answer)
    near.ack(answer)

    sent = far.request("INVITE", body=SDP + b"a=sendonly\r\n")
    hold = alice.expect("INVITE")
    alice.reply(hold, 200, body=SDP + b"a=recvonly\r\n")
    held = bob.expect(200, sent)
    far.ack(held)
    assert all(relay.relays(message.body) for message in (invite, early, answer, hold, held))
    assert b"a=sendonly" in hold.body

    (near, far)[ender].hang_up((bob, alice)[ender])
    wait_until(relay.is_empty, "the relay to be released")


def test_an_offer_in_the_200_is_answered_in_the_ack(server: Server, relay: Rtpengine) -> None:
    alice, bob = server.phone("alice"), server.registered("bob")
    sent = alice.invite(bob.aor, body=b"")
    bob.reply(bob.expect("INVITE"), 200, body=SDP)
    offer = alice.expect(200, sent)
    Dialog.of_caller(alice, offer).request("ACK", {"CSeq": f"{offer.cseq} ACK"}, SDP)
    assert relay.relays(offer.body)
    assert relay.relays(bob.expect("ACK").body)


@pytest.mark.parametrize("ending", ["busy", "cancelled", "unanswered"])
def test_a_call_that_fails_releases_the_relay(
    server: Server, relay: Rtpengine, ending: str
) -> None:
    server.configure(sip={"ring_timeout": 2 if ending == "unanswered" else 60})
    server.reload()
    alice, bob = server.phone("alice"), server.registered("bob")
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    assert not relay.is_empty()
    bob.reply(invite, 180)
    alice.expect(180, sent)
    if ending == "cancelled":
        alice.cancel(sent)
    if ending != "busy":
        bob.reply(bob.expect("CANCEL"), 200)
    bob.reply(invite, 486 if ending == "busy" else 487)
    assert alice.final(sent).status >= 400
    wait_until(relay.is_empty, "the relay to be released")


def test_a_refused_fork_or_re_invite_leaves_the_call_its_relay(
    server: Server, relay: Rtpengine
) -> None:
    alice, desk, mobile = server.phone("alice"), server.registered("bob"), server.registered("bob")
    near, _ = connect_call(alice, desk)
    mobile.reply(mobile.expect("INVITE"), 486)
    sent = near.request("INVITE", body=SDP)
    desk.reply(desk.expect("INVITE"), 488)
    alice.expect(488, sent)
    wait_until(lambda: server.metric("tandem_rtpengine_commands_pending") == 0, "the commands")
    assert not relay.is_empty()
    near.hang_up(desk)
    wait_until(relay.is_empty, "the relay to be released")


def test_by_default_only_calls_with_an_end_behind_a_nat_are_relayed(
    server: Server, relay: Rtpengine
) -> None:
    server.configure(media={"relay": None})
    server.reload()
    alice, bob = server.phone("alice"), server.registered("bob")
    carol = server.registered("carol", claims="10.0.0.2:5060")
    alice.invite(bob.aor)
    assert bob.expect("INVITE").body == SDP
    alice.invite(carol.aor)
    assert relay.relays(carol.expect("INVITE").body)
    carol.invite(bob.aor)
    assert relay.relays(bob.expect("INVITE").body)


def test_calls_use_whichever_instances_are_up_or_none(
    server: Server, relay: Rtpengine, stack: ExitStack, tmp_path: Path
) -> None:
    other = stack.enter_context(Rtpengine(tmp_path, control=2224, first_port=31000))
    server.configure(media={"rtpengine": [relay.address, other.address]})
    server.reload()
    alice, bob = server.phone("alice"), server.registered("bob")

    def users(calls: int) -> set[Rtpengine | None]:
        found = set()
        for _ in range(calls):
            sent = alice.invite(bob.aor)
            invite = bob.expect("INVITE")
            bob.reply(invite, 200, body=SDP)
            bodies = (invite.body, alice.expect(200, sent).body)
            used = next((one for one in (relay, other) if all(map(one.relays, bodies))), None)
            assert used or bodies == (SDP, SDP)
            found.add(used)
        return found

    assert users(20) == {relay, other}
    relay.kill()
    assert users(4) == {other}
    other.kill()
    assert users(2) == {None}
    relay = stack.enter_context(Rtpengine(tmp_path))
    wait_until(lambda: server.metric("tandem_rtpengine_up", address=relay.address), "a ping")
    assert users(2) == {relay}
