"""Trunks from the configuration alone, with the built-in script."""

import pytest

from harness import DOMAIN, Authority, wait_until, whole_call
from harness.gateway import Gateway

FIRST, SECOND = "127.0.0.11", "127.0.0.12"
NUMBER = f"sip:0405550@{DOMAIN}"
IDENTITY = "P-Asserted-Identity"
ROUTES = [
    {"prefix": "0", "trunk": "carrier", "strip": 1, "prepend": "+49"},
    {"prefix": "00", "trunk": "carrier", "strip": 2, "prepend": "+"},
    {"prefix": "112", "trunk": "carrier"},
    {"prefix": "urn:service:sos", "trunk": "carrier", "prepend": "112"},
    {"prefix": "urn:service:sos.police", "trunk": "carrier"},
]


@pytest.fixture
def first(stack):
    return stack.enter_context(Gateway(FIRST))


@pytest.fixture
def second(stack):
    return stack.enter_context(Gateway(SECOND))


@pytest.fixture
def start(stopped):
    """Takes further keys of the trunk, and further trunks."""

    def start(*others, **keys):
        gateways = [{"uri": f"sip:{FIRST}"}, {"uri": f"sip:{SECOND}", "priority": 1}]
        carrier = {"name": "carrier", "gateways": gateways, "probe_interval": 0} | keys
        stopped.configure(trunk=[carrier, *others], route=ROUTES)
        stopped.add_users(["alice", "bob"])
        return stopped.start()

    return start


def await_state(server, host, up):
    series = f'tandem_gateway_up{{gateway="sip:{host}",trunk="carrier"}}'
    wait_until(lambda: server.metrics().get(series) == up, f"{series} to be {up}")


def offered(caller, gateway, uri=NUMBER, headers=None):
    """The INVITE as it reaches `gateway`, which is busy."""
    call = caller.invite(uri, headers)
    invite = gateway.expect("INVITE")
    gateway.reply(invite, 486)
    gateway.expect("ACK")
    caller.expect(486, call)
    return invite


def test_the_longest_prefix_rewrites_the_number(first, start):
    alice = start().phone("alice")
    for dialled, sent in {
        NUMBER: f"sip:+49405550@{FIRST}",
        f"sip:0015550100@{DOMAIN}": f"sip:+15550100@{FIRST}",
        "tel:112": f"sip:112@{FIRST}",
        "urn:service:sos": f"sip:112@{FIRST}",
        "urn:service:sos.fire": f"sip:112@{FIRST}",
        "urn:service:sos.police": "urn:service:sos.police",
    }.items():
        assert offered(alice, first, dialled).uri == sent
    assert alice.final(alice.invite(f"sip:555@{DOMAIN}")).status == 480
    whole_call(alice, first, NUMBER)


def test_a_number_of_ours_never_goes_to_the_trunk(first, start):
    server = start()
    server.cli("user", "alias", "bob", "0405550")
    alice = server.phone("alice")
    server.api("POST", "/sync", expect=204)
    assert alice.final(alice.invite(NUMBER)).status == 480
    whole_call(alice, server.registered("bob"), NUMBER)
    assert not first.calls()


def test_calls_are_shared_by_weight(first, second, start):
    server = start(gateways=[{"uri": f"sip:{FIRST}", "weight": 3}, {"uri": f"sip:{SECOND}"}])
    server.configure(sip={"failover_ms": 30_000})
    server.reload()
    alice = server.phone("alice")
    for number in range(100):
        alice.invite(NUMBER, {"Call-ID": f"call-{number}"})
        wait_until(lambda sent=number + 1: len(first.calls() | second.calls()) == sent)
    assert not first.calls() & second.calls()
    assert 65 <= len(first.calls()) <= 85


def test_a_503_moves_the_call_on_and_a_486_does_not(first, second, start):
    alice = start().phone("alice")
    offered(alice, first)
    assert not second.calls()
    call = alice.invite(NUMBER)
    first.reply(first.expect("INVITE"), 503)
    second.reply(second.expect("INVITE"), 200)
    alice.expect(200, call)
    # A carrier also says 503 of one number that it cannot reach.
    offered(alice, first)


def test_a_503_with_retry_after_spares_the_gateway(first, second, start):
    alice = start().phone("alice")
    alice.invite(NUMBER)
    first.reply(first.expect("INVITE"), 503, {"Retry-After": "60"})
    second.reply(second.expect("INVITE"), 200)
    offered(alice, second)
    assert len(first.calls()) == 1


def test_a_silent_gateway_delays_one_call(first, second, start):
    alice = start().phone("alice")
    offered(alice, second, headers={"Call-ID": "delayed"})
    offered(alice, second)
    assert first.calls() == {"delayed"}


def test_a_gateway_that_is_not_there_is_passed_over(second, start):
    server = start()
    whole_call(server.phone("alice"), second, NUMBER)
    assert server.metric("tandem_failovers_total") == 1


@pytest.mark.parametrize("sickness", [None, 503])
def test_probes_take_a_gateway_out_and_bring_it_back(first, second, stopped, start, sickness):
    first.health = sickness
    # Any other answer shows life.
    second.health = 404
    stopped.configure(sip={"failover_ms": 1000})
    server = start(probe_interval=1)
    alice = server.phone("alice")
    await_state(server, FIRST, 0)
    await_state(server, SECOND, 1)
    offered(alice, second)
    assert not first.calls()
    first.health = 200
    await_state(server, FIRST, 1)
    offered(alice, first)


def test_gateways_that_are_all_down_are_tried_all_the_same(first, second, start):
    first.health = second.health = 503
    server = start(probe_interval=1)
    await_state(server, FIRST, 0)
    await_state(server, SECOND, 0)
    offered(server.phone("alice"), first, "urn:service:sos")


def test_only_a_trunk_is_told_who_calls(first, start):
    server = start()
    alice, bob = server.phone("alice"), server.registered("bob")
    forged = {IDENTITY: f"<{bob.aor}>", "P-Preferred-Identity": f"<{bob.aor}>", "Privacy": "id"}
    invite = offered(alice, first, headers=forged)
    assert invite.lines(IDENTITY) == [f"<{alice.aor}>"]
    assert not invite["P-Preferred-Identity"] and not invite["Proxy-Authorization"]
    assert invite["Privacy"] == "id"
    assert not offered(alice, bob, bob.aor, forged)[IDENTITY]


def test_an_identity_in_a_response_does_not_reach_a_phone(first, start):
    alice = start().phone("alice")
    call = alice.invite(NUMBER)
    first.reply(first.expect("INVITE"), 200, {IDENTITY: "<tel:+15550100>"})
    assert not alice.expect(200, call)[IDENTITY]


def test_a_trunk_is_known_by_its_address(first, start):
    pbx = {"name": "pbx", "trust_addresses": ["127.0.1.0/24"], "may_call_out": True}
    server = start(pbx, trust_addresses=[FIRST])
    bob, asserted = server.registered("bob"), {IDENTITY: "<tel:+4930123>"}
    inside = server.phone("alice", password=None, local=("127.0.1.7", 0))
    outside = server.phone("alice", password=None, local=("127.0.2.7", 0))
    assert offered(inside, first, headers=asserted).lines(IDENTITY) == ["<tel:+4930123>"]
    assert outside.final(outside.invite(NUMBER, asserted)).status == 407

    # The carrier may call our users, and nobody else.
    assert not offered(first, bob, bob.aor, asserted)[IDENTITY]
    assert first.final(first.invite(NUMBER)).status == 480
    assert first.final(first.invite(f"sip:0405550@{SECOND}")).status == 403


def test_a_trunk_is_known_by_its_certificate(first, stopped, start, tmp_path):
    authority = Authority(tmp_path)
    tls = {"certificates": [authority.issue(DOMAIN)], "ca": authority.certificate}
    stopped.configure(
        sip={"listen": ["udp://127.0.0.1:5060", "tls://127.0.0.1:5061"]},
        tls=tls | {"client_certificates": "optional"},
    )
    server = start({"name": "pbx", "trust_certificates": ["pbx.test"], "may_call_out": True})

    def holder_of(identity):
        return server.phone("alice", "tls", password=None, tls=authority.client(identity))

    offered(holder_of(authority.issue("pbx.test")), first)
    for other in (None, authority.issue("other.test"), authority.issue("*.test")):
        caller = holder_of(other)
        assert caller.final(caller.invite(NUMBER)).status == 407


def test_a_stranger_cannot_use_a_route(first, start):
    stranger = start().phone("eve", domain="elsewhere.test")
    for uri in (NUMBER, "tel:112", "urn:service:sos", f"sip:0405550@{FIRST}"):
        assert stranger.final(stranger.invite(uri)).status >= 400
    assert not first.calls()
