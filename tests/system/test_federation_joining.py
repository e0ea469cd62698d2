"""Cards, pins and reloads, and what each operator is told when they are wrong."""

import json
import re
import socket
import ssl
from collections.abc import Callable
from contextlib import ExitStack

import pytest

from harness import DOMAIN, Server, wait_until
from harness.federation import PORT, await_sync, card, federate, peer, start_all

ROLES = [{"name": DOMAIN, "primary": "a", "backups": ["b"]}]


@pytest.fixture
def a(make_server: Callable[..., Server]) -> Server:
    return make_server("a", "127.0.0.1")


@pytest.fixture
def b(make_server: Callable[..., Server]) -> Server:
    return make_server("b", "127.0.0.2")


def fingerprint(text: str) -> str:
    return str(re.findall(r"sha256:\w+", text)[0])


def await_problem(server: Server, name: str, words: str) -> None:
    wait_until(lambda: words in " ".join(peer(server, name)["problems"]), words)
    assert words in server.log()


def test_running_servers_join_and_part_by_reload(a: Server, b: Server) -> None:
    a.add_users(["alice", "bob"])
    a.start().registered("alice")
    b.start()
    assert json.loads(a.cli("peer", "status", "--json")) == []
    federate([a, b])
    a.reload()
    b.reload()
    await_sync([a, b])
    assert b.metric("tandem_bindings") == 1

    a.configure("")
    a.reload()
    await_problem(b, "a", "takes this node for an unknown peer")
    a.process.wait_for_log('unknown peer "b"')
    a.registered("bob")
    assert b.metric("tandem_bindings") == 1 and not peer(b, "a")["carries_calls"]


def test_a_card_stays_the_same_and_holds_no_secret(a: Server) -> None:
    first = card(a)
    assert first == card(a)
    assert first == f'[[peer]]\nname = "a"\naddress = "127.0.0.1:{PORT}"\n' + (
        f'fingerprint = "{fingerprint(first)}"\n'
        'sip = ["udp://127.0.0.1:5060", "tcp://127.0.0.1:5060"]\n'
    )


def test_a_wrong_fingerprint_is_named_on_both_sides(a: Server, b: Server) -> None:
    federate([a, b])
    real = fingerprint(card(b))
    a.configure(a.extra.replace(real, "sha256:" + "0" * 64))
    a.start(wait=False)
    b.start()
    await_problem(a, "b", f"showed {real}")
    await_problem(b, "a", "has the wrong fingerprint for this node")
    wait_until(lambda: a.metric("tandem_federation_turned_away_total", reason="fingerprint"))
    assert peer(a, "b")["state"] == peer(b, "a")["state"] == "down"


def test_a_member_with_no_listener_dials_a_host_name(a: Server, b: Server) -> None:
    a.configure(federation={"advertise": "localhost"})
    cards = card(a) + b.cli("peer", "card")
    assert f'"localhost:{PORT}"' in cards
    for server in (a, b):
        server.configure(cards, domain=ROLES)
    start_all([a, b])


def test_strangers_get_nothing_and_cannot_keep_a_peer_out(
    a: Server, b: Server, stack: ExitStack
) -> None:
    federate([a, b])
    a.configure(card(a) + re.sub(r"address.*", "", card(b)))
    a.start()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["tandem-link"])
    with (
        context.wrap_socket(socket.create_connection((a.host, PORT), 10)) as anonymous,
        pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
    ):
        anonymous.recv(1)
    for _ in range(100):
        stack.enter_context(socket.create_connection((a.host, PORT), 10))
    b.start()
    await_sync([a, b])
    assert a.metric("tandem_federation_turned_away_total", reason="crowded") > 0
