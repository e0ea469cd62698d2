"""Replication between real processes."""

import json
import signal
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import DOMAIN, Namespace, Server, Sipp, wait_until, whole_call
from harness.federation import LINKS, await_sync, federate, peer, start_all

MakeServer = Callable[..., Server]


def members(make_server: MakeServer, names: str, users: list[str]) -> list[Server]:
    servers = [make_server(name, f"127.0.0.{n}") for n, name in enumerate(names, 1)]
    federate(servers)
    servers[0].add_users(users)
    start_all(servers)
    return servers


@pytest.fixture
def pair(make_server: MakeServer) -> list[Server]:
    return members(make_server, "ab", ["alice", "bob"])


def contacts(server: Server) -> set[tuple[str, str, str, int]]:
    listed = json.loads(server.cli("contact", "list", "--json"))
    return {(item["user"], item["uri"], item["call_id"], item["cseq"]) for item in listed}


def test_the_experiment_of_the_thesis(make_server: MakeServer, tmp_path: Path) -> None:
    """Chapter 6: 2,000 REGISTERs, two backups, and one of them failing midway."""
    users = [f"user{n}" for n in range(2000)]
    a, b, c = members(make_server, "abc", users)

    def register(some: list[str]) -> None:
        with Sipp.register(tmp_path, a.address(), some, rate=1000, at_once=10) as sipp:
            assert sipp.finish().successful == len(some), sipp.errors()

    register(users[:1000])
    await_sync([a, b, c])
    c.signal(signal.SIGSTOP)
    register(users[1000:])
    await_sync([a, b])
    wait_until(lambda: peer(a, "c")["state"] == "down", "c to be missed")
    failed = peer(a, "c")
    assert (failed["successes"], failed["backlog"], failed["pending"]) == (1000, 1000, 0)
    assert failed["failures"] > 0 and not failed["in_sync"]

    c.kill()
    c.start()
    await_sync([a, b, c])
    for name in "bc":
        assert (peer(a, name)["successes"], peer(a, name)["errors"]) == (2000, 0)
        assert a.metric("tandem_peer_successes_total", peer=name) == 2000
    assert len(contacts(a)) == 2000 and contacts(a) == contacts(b) == contacts(c)


def test_a_call_reaches_a_natted_phone_through_its_holder_and_then_directly(
    pair: list[Server],
) -> None:
    a, b = pair
    bob = a.registered("bob", claims="192.168.1.20:5060")
    await_sync(pair)
    stranger = b.phone("caller", domain="elsewhere.test")

    def rung_from() -> str:
        sent = stranger.invite(bob.aor)
        invite = bob.expect("INVITE", sent)
        bob.reply(invite, 486)
        stranger.expect(486, sent)
        assert invite.source
        return invite.source[0]

    assert rung_from() == a.host
    a.kill()
    wait_until(lambda: not peer(b, "a")["carries_calls"], "a to be missed")
    assert rung_from() == b.host


def test_changes_on_both_sides_of_a_partition_meet(pair: list[Server], network: Namespace) -> None:
    a, b = pair
    alice = a.registered("alice")
    await_sync(pair)
    wait_until(lambda: [c for c in peer(b, "a")["coverage"] if c["covered"] == 2], "the pairs")
    with network.dropping(*LINKS):
        assert alice.register(0).status == 200
        bob = b.registered("bob")
        wait_until(lambda: peer(a, "b")["state"] == "down", "b to be missed")
    await_sync(pair)
    assert {user for user, *_ in contacts(a)} == {f"bob@{DOMAIN}"} and contacts(a) == contacts(b)
    whole_call(alice, bob)


def test_a_member_that_lost_its_database_is_full_before_it_is_ready(pair: list[Server]) -> None:
    a, b = pair
    a.registered("bob")
    await_sync(pair)
    b.kill()
    for path in b.folder.glob("data/tandem.db*"):
        path.unlink()
    b.start()
    assert len(contacts(b)) == 1 and peer(b, "a")["repaired"] == 1


def test_marks_outlive_a_restart(pair: list[Server]) -> None:
    a, b = pair
    b.kill()
    a.registered("bob")
    a.stop()
    a.start()
    assert peer(a, "b")["backlog"] == 1
    head, row, *rest = a.cli("peer", "status").splitlines()
    shown = dict(zip(head.split(), row.split(), strict=True))
    assert (shown["PEER"], shown["STATE"], shown["BACKLOG"]) == ("b", "down", "1")
    assert any(line.startswith("b: no link") for line in rest)


def test_nothing_on_a_public_listener_poses_as_replication(pair: list[Server]) -> None:
    a, b = pair
    state = "1;clock=1;node=b;holder=b;expires=9999999999999;keep=9999999999999"
    for transport in ("udp", "tcp"):
        phone = a.phone("bob", transport, password=None, local=(b.host, 0))
        response = phone.register(headers={"Tandem-Version": "1", "Tandem-Binding": state})
        assert response.status == 401
    assert not contacts(a)
