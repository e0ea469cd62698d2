"""The examples of deploy/examples, each with its own configuration."""

import pytest

from harness import Dialog, connect_call, wait_until, whole_call
from harness.deployed import add_addresses, example
from harness.gateway import Gateway
from harness.phone import SDP

OURS = "example.org"


class Office:
    """An example that is running, with alice and bob, and whatever is at its gateways."""

    def __init__(self, make_server, stack, name, *gateways, edit=("", "")):
        add_addresses("192.0.2.10", "203.0.113.1", *gateways)
        self.server = server = example(make_server, name)
        script = server.folder / "route.lua"
        assert edit[0] in script.read_text()
        script.write_text(script.read_text().replace(*edit))
        server.add_users(["alice", "bob"], OURS)
        server.cli("user", "alias", "alice", "+4930123401")
        self.gateways = [stack.enter_context(Gateway(at, server.address())) for at in gateways]
        server.start()
        outside = ("203.0.113.1", 0)
        self.alice = server.registered("alice", domain=OURS, local=outside)
        self.bob = server.phone("bob", domain=OURS, local=outside)
        self.stranger = server.phone("eve", domain="elsewhere.test", local=outside)

    def status(self, caller, uri):
        return caller.final(caller.invite(uri)).status


@pytest.fixture
def carrier(make_server, stack):
    return Office(make_server, stack, "carrier", "198.51.100.1", "198.51.100.2")


def test_every_way_to_dial_a_number_reaches_the_carrier_as_one(carrier):
    gateway = carrier.gateways[0]
    for dialled in ("sip:040555@example.org", "sip:004940555@example.org", "tel:+49-40-555"):
        carrier.alice.invite(dialled)
        invite = gateway.expect("INVITE")
        assert invite.uri == "sip:+4940555@198.51.100.1"
        assert invite.lines("P-Asserted-Identity") == ["<sip:+4930123401@example.org;user=phone>"]
        gateway.reply(invite, 486)
        gateway.expect("ACK")
    whole_call(carrier.alice, gateway, "sip:040555@example.org")


def test_the_second_gateway_takes_what_the_first_refuses(carrier):
    first, second = carrier.gateways
    carrier.bob.invite("sip:040555@example.org")
    first.reply(first.expect("INVITE"), 503)
    assert "+4930123400@" in second.expect("INVITE")["P-Asserted-Identity"]


@pytest.mark.parametrize(
    ("dialled", "number"),
    [("sip:110@example.org", "110"), ("tel:112", "112"), ("urn:service:sos.fire", "112")],
)
def test_an_emergency_call_reaches_the_carrier(carrier, dialled, number):
    carrier.alice.invite(dialled)
    invite = carrier.gateways[0].expect("INVITE")
    assert invite.uri == f"sip:{number}@198.51.100.1"
    assert "+4930123401@" in invite["P-Asserted-Identity"]


def test_our_own_numbers_ring_here(carrier):
    whole_call(carrier.gateways[0], carrier.alice, "sip:030123401@192.0.2.10")
    whole_call(carrier.bob, carrier.alice, "sip:030123401@example.org")
    assert not carrier.gateways[0].calls()


def test_only_users_call_out_and_not_to_premium_numbers(carrier):
    assert carrier.status(carrier.alice, "sip:0900123@example.org") == 403
    assert carrier.status(carrier.alice, "sip:0049-900-123@example.org") == 403
    assert carrier.status(carrier.stranger, "sip:040555@example.org") == 404
    assert carrier.status(carrier.stranger, "sip:040555@198.51.100.1") == 403
    assert carrier.status(carrier.stranger, "sip:112@example.org") == 480
    assert carrier.status(carrier.gateways[1], "sip:040555@example.org") == 404
    assert not carrier.gateways[0].calls()


@pytest.fixture
def voicemail(make_server, stack):
    return Office(make_server, stack, "voicemail", "192.0.2.20")


def leave_message(office, call, user, reason):
    (machine,) = office.gateways
    invite = machine.expect("INVITE")
    assert invite.uri == f"sip:{user}@192.0.2.20"
    assert invite.lines("Diversion") == [f"<sip:{user}@example.org>;reason={reason}"]
    machine.reply(invite, 200, body=SDP)
    answer = office.stranger.expect(200, call)
    dialog = Dialog.of_caller(office.stranger, answer)
    dialog.ack(answer)
    machine.expect("ACK")
    dialog.hang_up(machine)


def test_a_busy_user_has_voicemail(voicemail):
    call = voicemail.stranger.invite(voicemail.alice.aor, {"Diversion": "<sip:bob@example.org>"})
    voicemail.alice.reply(voicemail.alice.expect("INVITE"), 486)
    leave_message(voicemail, call, "alice", "user-busy")


def test_an_unanswered_phone_stops_ringing_and_voicemail_answers(make_server, stack):
    sooner = ("RING_SECONDS = 20", "RING_SECONDS = 1")
    office = Office(make_server, stack, "voicemail", "192.0.2.20", edit=sooner)
    call = office.stranger.invite(office.alice.aor)
    office.alice.reply(office.alice.expect("INVITE"), 180)
    office.alice.expect("CANCEL")
    leave_message(office, call, "alice", "no-answer")


def test_a_user_with_no_phone_has_voicemail_and_a_made_up_one_has_none(voicemail):
    assert voicemail.status(voicemail.stranger, "sip:nobody@example.org") == 480
    leave_message(voicemail, voicemail.stranger.invite(voicemail.bob.aor), "bob", "unavailable")


def test_the_caller_is_told_when_voicemail_fails_too(voicemail):
    (machine,) = voicemail.gateways
    call = voicemail.stranger.invite(voicemail.alice.aor)
    voicemail.alice.reply(voicemail.alice.expect("INVITE"), 486)
    machine.reply(machine.expect("INVITE"), 486)
    voicemail.stranger.expect(486, call)


def test_only_a_user_listens_to_messages(voicemail):
    assert voicemail.status(voicemail.stranger, "sip:*97@example.org") == 480
    voicemail.alice.invite("sip:*97@example.org")
    invite = voicemail.gateways[0].expect("INVITE")
    assert invite["P-Asserted-Identity"] == "<sip:alice@example.org>"


@pytest.fixture
def pbx(make_server, stack):
    return Office(make_server, stack, "pbx", "192.0.2.21", "192.0.2.22")


def at_a_pbx(office):
    def arrived():
        found = ((one, one.poll(lambda m: m.method == "INVITE", 0)) for one in office.gateways)
        return next((pair for pair in found if pair[1]), None)

    return wait_until(arrived, "an INVITE at a PBX")


def test_a_call_between_users_passes_through_a_pbx(pbx):
    call = pbx.bob.invite(pbx.alice.aor)
    chosen, invite = at_a_pbx(pbx)
    assert (invite.uri, invite["P-Asserted-Identity"]) == (pbx.alice.aor, f"<{pbx.bob.aor}>")
    assert not invite["Proxy-Authorization"]
    second_leg, _ = connect_call(chosen, pbx.alice)
    chosen.reply(invite, 200, body=SDP)
    pbx.bob.expect(200, call)
    second_leg.hang_up(pbx.alice)


def test_the_other_pbx_takes_over(pbx):
    pbx.bob.invite("sip:040555@example.org")
    chosen, invite = at_a_pbx(pbx)
    chosen.reply(invite, 503)
    chosen.expect("ACK")
    assert at_a_pbx(pbx)[0] is not chosen


def test_a_stranger_reaches_the_pbx_only_for_a_user_and_with_no_identity(pbx):
    assert pbx.status(pbx.stranger, "sip:0900123@example.org") == 403
    assert pbx.status(pbx.stranger, "sip:alice@192.0.2.21") == 403
    pbx.stranger.invite(pbx.alice.aor, {"P-Asserted-Identity": f"<{pbx.bob.aor}>"})
    invite = at_a_pbx(pbx)[1]
    assert (invite.uri, invite["P-Asserted-Identity"]) == (pbx.alice.aor, "")
