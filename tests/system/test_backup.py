"""With the primary dead, phones register and call at a backup that never held their hashes."""

import hashlib
import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from harness import DOMAIN, PASSWORD, Baresip, Server, Sipp, wait_until, whole_call
from harness.federation import federate, peer, start_all
from harness.postgres import Postgres

Start = Callable[..., tuple[Server, Server]]
USERS = ["alice", "bob", "carol"]
each_kind = pytest.mark.parametrize("kind", ["open", "complete"])


def await_stored_cover(backup: Server, users: int) -> None:
    """A backup calls a stranger's password wrong only once its set is whole."""
    stranger = backup.phone("nobody")

    def done() -> bool:
        [cover] = peer(backup, "a")["coverage"]
        whole = cover["covered"] == cover["users"] == users and stranger.register().status == 401
        return whole and backup.metric("tandem_store_backlog") == 0

    wait_until(done, f"{backup.name} to cover {users} users")


def status(server: Server, user: str, **options: Any) -> int:
    return server.phone(user, **options).register().status


@pytest.fixture
def start(make_server: Callable[..., Server]) -> Start:
    """Starts primary a and backup b. Keywords other than `auth` go in the domain's block."""

    def run(auth: dict[str, int] | None = None, **domain: str) -> tuple[Server, Server]:
        a, b = make_server("a", "127.0.0.1", auth=auth or {}), make_server("b", "127.0.0.2")
        federate([a, b], **domain)
        a.add_users(USERS)
        start_all([a, b])
        await_stored_cover(b, len(USERS))
        return a, b

    return run


@each_kind
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_baresip_registers_and_calls(
    start: Start, tmp_path: Path, stack: ExitStack, kind: str, transport: str
) -> None:
    a, b = start(pairs=kind)
    a.kill()
    proxy = f"sip:{b.host}:5060;transport={transport}"
    bob = stack.enter_context(Baresip(tmp_path, "bob", proxy, port=5080, pitch=700))
    bob.wait_registered()
    alice = Baresip(tmp_path, "alice", proxy, port=5070, pitch=1100, dial=f"bob@{DOMAIN}")
    stack.enter_context(alice).wait_to_hear(bob)
    bob.wait_to_hear(alice)
    assert b.metric("tandem_auth_total", result="accepted") >= 3


@each_kind
def test_sipp_registers_and_calls(
    start: Start, tmp_path: Path, stack: ExitStack, kind: str
) -> None:
    a, b = start(pairs=kind)
    a.kill()
    for user, port in (("alice", 5070), ("bob", 5080)):
        with Sipp.register(tmp_path, b.address(), [user], port=port) as phone:
            assert phone.finish().successful == 1, phone.errors()
    stack.enter_context(Sipp.callee(tmp_path))
    with Sipp.caller(tmp_path, b.address(), [("alice", "bob")], calls=20) as caller:
        assert caller.finish().successful == 20, caller.errors()


@each_kind
@pytest.mark.parametrize("digest", ["MD5", "SHA-256"])
def test_a_backup_restarts_during_the_outage_and_holds_no_hash(
    start: Start, kind: str, digest: str
) -> None:
    a, b = start(pairs=kind, digest=digest)
    a.kill()
    b.kill()
    stored = b"".join(file.read_bytes() for file in b.folder.rglob("*") if file.is_file())
    assert b"alice" in stored
    for login in ("alice", f"alice@{DOMAIN}"):
        for name in ("md5", "sha256"):
            ha1 = hashlib.new(name, f"{login}:{DOMAIN}:{PASSWORD}".encode())
            assert ha1.digest() not in stored
            assert ha1.hexdigest().encode() not in stored
    b.start()
    whole_call(b.registered("alice", login=f"alice@{DOMAIN}"), b.registered("bob", "tcp"))
    assert [status(b, "carol", password="guess"), status(b, "nobody")] == [401, 401]


@each_kind
@pytest.mark.parametrize("away", [False, True])
def test_changes_reach_the_backup(start: Start, kind: str, away: bool) -> None:
    a, b = start(pairs=kind)
    if away:
        b.kill()
    a.api("PATCH", "/users/alice", {"password": "another-one"})
    a.api("PATCH", "/users/carol", {"disabled": True})
    a.api("DELETE", "/users/bob", expect=204)
    a.api("POST", "/users", {"user": "dave", "password": PASSWORD}, expect=201)
    a.api("PUT", "/users/dave/aliases/100")
    if away:
        a.kill()
        start_all([a, b])
    phones = [b.phone(user) for user in USERS] + [b.phone("100", login="dave")]
    wait_until(lambda: [phone.register().status for phone in phones] == [401, 401, 401, 200])
    a.kill()
    whole_call(b.registered("alice", password="another-one"), phones[-1])


def test_a_wiped_backup_sends_phones_on_until_it_is_filled(start: Start) -> None:
    a, b = start()
    a.kill()
    b.kill()
    for file in b.folder.glob("data/tandem.db*"):
        file.unlink()
    refused = b.start().phone("alice").register()
    assert (refused.status, int(refused["Retry-After"]) > 0) == (503, True)
    a.start()
    await_stored_cover(b, len(USERS))
    assert status(b, "alice") == 200


def test_used_complete_pairs_stay_used_after_a_crash_until_the_primary_refills(
    start: Start,
) -> None:
    a, b = start({"pair_pool": 2}, pairs="complete")
    a.kill()
    hosts = [(f"127.0.1.{number}", 0) for number in range(1, 4)]
    assert [status(b, "alice", local=host) for host in hosts[:2]] == [200, 200]
    b.kill()
    b.start()
    assert [status(b, "alice", local=host) for host in hosts] == [200, 200, 503]
    assert b.metric("tandem_pairs_covered_users") == len(USERS) - 1
    a.start()
    await_stored_cover(b, len(USERS))
    assert status(b, "alice", local=hosts[2]) == 200


def test_the_primary_shows_a_gap_and_a_removed_peer_gets_nothing_more(start: Start) -> None:
    a, b = start()

    def cover() -> tuple[int, int]:
        [found] = json.loads(a.cli("peer", "status", "--json"))[0]["coverage"]
        return found["users"], found["covered"]

    wait_until(lambda: cover() == (3, 3))
    assert a.metric("tandem_pairs_cover_seconds", backup="b") > 22 * 86_400
    b.stop()
    a.add_users(["dave"])
    wait_until(lambda: cover() == (4, 3))
    a.configure("", domain=[{"name": DOMAIN}])
    a.reload()
    assert status(b.start(), "dave") == 401
    assert b.metric("tandem_pairs_received_total") == 0


def test_a_second_primary_takes_over_the_feeding(
    make_server: Callable[..., Server], stack: ExitStack
) -> None:
    store = {"url": stack.enter_context(Postgres()).url}
    a, c = make_server("a", "127.0.0.1", store=store), make_server("c", "127.0.0.3", store=store)
    b = make_server("b", "127.0.0.2")
    federate([a, b, c], primary=["a", "c"], backups=["b"])
    a.add_users(USERS)
    start_all([a, b, c])
    await_stored_cover(b, len(USERS))
    idle, feeder = sorted([a, c], key=lambda server: server.metric("tandem_pairs_sent_total"))
    assert idle.metric("tandem_pairs_sent_total") == 0
    feeder.kill()
    idle.api("DELETE", "/users/bob", expect=204)
    bob = b.phone("bob")
    wait_until(lambda: bob.register().status == 401)
    idle.kill()
    assert status(b, "alice") == 200
