"""Drain, start, and calls that outlive their server, with members that are found by SRV."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Dialog, Server, Sipp, connect_call, wait_until, whole_call
from harness.federation import await_sync, federate, peer, start_all
from harness.phone import SDP
from harness.server import ROOT
from harness.services import Dnsmasq

Members = tuple[Server, Server]
CROWD = [f"user{number}" for number in range(2000)]
ENDS = pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])


@pytest.fixture
def members(make_server: Callable[..., Server]) -> Members:
    a, b = (
        make_server(name, host, sip={"record_route": "domain"})
        for name, host in (("a", "127.0.0.2"), ("b", "127.0.0.3"))
    )
    federate([a, b])
    a.add_users(["alice", "bob"])
    start_all([a, b])
    return a, b


@pytest.fixture
def edge(make_server: Callable[..., Server], stack: ExitStack, tmp_path: Path) -> Server:
    records = ["host-record=a.test,127.0.0.2", "host-record=b.test,127.0.0.3"]
    records += [f"srv-host=_sip._udp.{DOMAIN},{to}" for to in ("a.test,5060,1", "b.test,5060,2")]
    stack.enter_context(Dnsmasq(tmp_path, *records))
    edge = make_server("edge", "127.0.0.10", domain=None, dns={"servers": [Dnsmasq.ADDRESS]})
    edge.script((ROOT / "deploy/edge/edge.lua").read_text().replace("example.org", DOMAIN))
    return edge.start()


def begin_drain(server: Server) -> None:
    server.cli("drain", "--no-wait")
    wait_until(lambda: server.http("GET", "/readyz")[0] == 503, "/readyz to fail")


def test_a_drain_turns_new_work_away_and_lets_a_ringing_call_finish(members: Members) -> None:
    a, b = members
    alice, bob = a.registered("alice"), a.registered("bob")
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    bob.reply(invite, 180)
    begin_drain(a)
    assert a.http("GET", "/healthz")[0] == 200
    for refusal in (alice.register(), bob.final(bob.invite(alice.aor))):
        assert refusal.status == 503 and 15 <= int(refusal["Retry-After"]) < 30

    bob.reply(invite, 200, body=SDP)
    answer = alice.expect(200, sent)
    call = Dialog.of_caller(alice, answer)
    assert a.process.child.wait(20) == 0
    assert "unanswered" not in a.log()
    alice.server = b.address()
    call.ack(answer)
    bob.expect("ACK")
    call.hang_up(bob)


def test_a_drain_ends_at_its_deadline(server: Server) -> None:
    server.configure(node={"drain_timeout": 1})
    server.reload()
    alice, bob = server.registered("alice"), server.registered("bob")
    alice.invite(bob.aor)
    bob.reply(bob.expect("INVITE"), 180)
    server.stop()
    assert "requests unanswered" in server.log()


def test_a_drain_under_load_hands_over_every_registration(
    members: Members, stack: ExitStack, tmp_path: Path
) -> None:
    a, b = members
    a.add_users(CROWD)
    a.configure(node={"drain_linger": 1})
    a.reload()
    load = stack.enter_context(Sipp.register(tmp_path, a.address(), CROWD, rate=500, calls=20_000))
    wait_until(lambda: a.metric("tandem_auth_total", result="accepted") > 200, "registrations")
    begin_drain(a)
    assert a.process.child.wait(30) == 0
    handed_over = b.cli("contact", "list").count("@127.0.0.1:5080")
    load.kill()
    b.kill()
    assert a.start().cli("contact", "list").count("@127.0.0.1:5080") == handed_over > 200


def test_a_member_catches_up_before_it_is_ready(members: Members) -> None:
    a, b = members
    a.stop()
    bob = b.registered("bob")
    a.start()
    assert bob.contact in a.cli("contact", "list")


def test_a_member_whose_peer_is_silent_starts_all_the_same(members: Members) -> None:
    a, b = members
    a.stop()
    b.signal(signal.SIGSTOP)
    a.start().registered("alice")


@ENDS
@pytest.mark.parametrize("claims", [None, "10.0.0.2:5060"], ids=["public", "behind-nat"])
def test_a_call_outlives_its_server(
    members: Members, end: signal.Signals, claims: str | None
) -> None:
    a, b = members
    alice, bob = a.registered("alice", claims=claims), a.registered("bob", claims=claims)
    near, far = connect_call(alice, bob)
    assert f"@{DOMAIN};lr" in str(near.headers["Route"])
    a.signal(end)
    wait_until(lambda: not peer(b, "a")["carries_calls"], "b to miss a")
    alice.server = bob.server = b.address()
    hold = near.request("INVITE", body=SDP)
    bob.reply(bob.expect("INVITE"), 200, body=SDP)
    near.ack(alice.expect(200, hold))
    assert bob.expect("ACK").cseq == hold.cseq
    far.hang_up(alice)


@ENDS
def test_an_edge_proxy_finds_the_backup(
    members: Members, edge: Server, end: signal.Signals
) -> None:
    a, b = members
    alice, bob = edge.registered("alice"), edge.registered("bob")
    await_sync(members)
    near, _ = connect_call(alice, bob)
    a.signal(end)
    wait_until(lambda: not peer(b, "a")["carries_calls"], "b to miss a")
    near.hang_up(bob)
    whole_call(bob, alice)


@ENDS
@pytest.mark.parametrize("holder", ["a", "b"])
def test_a_ringing_call_outlives_its_server_behind_an_edge_proxy(
    members: Members, edge: Server, end: signal.Signals, holder: str
) -> None:
    a, b = members
    alice, bob = edge.phone("alice"), (edge if holder == "a" else b).registered("bob")
    await_sync(members)
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    bob.reply(invite, 180)
    alice.expect(180, sent)
    a.signal(end)
    wait_until(lambda: not peer(b, "a")["carries_calls"], "b to miss a")
    for _ in range(2):
        bob.reply(invite, 200, body=SDP)
    Dialog.of_caller(alice, alice.expect(200, sent)).hang_up(bob)


def test_an_edge_proxy_relays_only_to_its_domains(members: Members, edge: Server) -> None:
    stranger = edge.phone("mallory", domain="other.test")
    assert stranger.final(stranger.invite("sip:x@127.0.0.1:5999")).status == 403
    impostor = edge.phone("alice", password=None)
    route = {"Route": "<sip:127.0.0.1:5999;lr>"}
    assert impostor.final(impostor.invite("sip:x@127.0.0.1:5999", route)).status == 407
