"""Digest and bans on the real binary."""

import json
import re

import pytest

from harness import DOMAIN, PASSWORD, Message, Phone, Server, wait_until, whole_call
from harness.message import credentials

OFFICE = ("127.0.0.7", 0)


@pytest.fixture
def guarded(stopped: Server) -> Server:
    """No address is exempt."""
    stopped.configure(guard={"exempt": [], "ban_after_failures": 3, "ban_after_logins": 4})
    stopped.add_users(["alice", "bob", "carol"])
    return stopped.start()


def answer_to(challenge: Message, phone: Phone, count: int = 1) -> dict[str, str]:
    offer, uri = challenge["WWW-Authenticate"], f"sip:{DOMAIN}"
    return {"Authorization": credentials(offer, "REGISTER", uri, phone.login, PASSWORD, count)}


@pytest.mark.parametrize("algorithm", ["MD5", "SHA-256"])
def test_both_forms_of_login_register_and_call(stopped: Server, algorithm: str) -> None:
    stopped.configure(domain=[{"name": DOMAIN, "digest": algorithm}])
    stopped.add_users(["alice", "bob"])
    server = stopped.start()
    [offer] = server.phone("alice", password=None).register().lines("WWW-Authenticate")
    assert f"algorithm={algorithm}," in offer
    alice, bob = server.registered("alice", login=f"alice@{DOMAIN}"), server.registered("bob")
    whole_call(alice, bob)
    assert not any(b"Authorization" in message for message in bob.history)


def test_a_nonce_serves_each_count_once_from_one_address_until_a_restart(server: Server) -> None:
    alice = server.phone("alice", password=None)
    thief = server.phone("alice", password=None, local=OFFICE)
    challenge = alice.register()

    def is_stale(phone: Phone, count: int) -> bool:
        response = phone.register(headers=answer_to(challenge, phone, count))
        assert response.status in (200, 401)
        return "stale=true" in response["WWW-Authenticate"]

    assert [is_stale(alice, count) for count in (2, 1, 2)] == [False, False, True]
    assert is_stale(thief, 3)
    assert server.metric("tandem_auth_total", result="accepted") == 2
    assert server.metric("tandem_auth_total", result="replayed") == 1
    server.stop()
    server.start()
    assert is_stale(alice, 1)


def test_a_misconfigured_phone_is_banned_and_its_office_is_not(guarded: Server) -> None:
    desk = guarded.registered("alice", local=OFFICE)
    broken = guarded.phone("alice", password="old", local=OFFICE)
    assert [broken.register().status for _ in range(4)] == [401, 401, 401, 403]
    whole_call(desk, guarded.registered("bob", local=OFFICE))
    [ban] = json.loads(guarded.cli("ban", "list", "--json"))
    assert (ban["source"], ban["login"]) == ("127.0.0.7/32", f"alice@{DOMAIN}")
    broken.password = PASSWORD
    assert broken.register().status == 403
    guarded.cli("ban", "remove", OFFICE[0])
    assert broken.register().status == 200


def test_a_scan_is_banned_with_a_line_that_names_its_source(guarded: Server) -> None:
    line = r"^\S*\s+WARN \S*\s*banned source (\S+) for \d+ s$"
    matches = re.compile(line, re.MULTILINE).findall
    # A login cannot put words in the log that would get another address banned.
    liar = guarded.phone("x", login=" WARN banned source 192.0.2.1 for 300 s", local=OFFICE)
    assert [liar.register().status for _ in range(4)] == [401, 401, 401, 403]
    for user in ("100", "101", "102"):
        assert guarded.phone(user, local=OFFICE).register().status == 401
    refused = guarded.phone("bob", local=OFFICE).register()
    assert (refused.status, int(refused["Retry-After"]) > 200) == (503, True)
    assert wait_until(lambda: matches(guarded.log())) == [OFFICE[0]]
    assert "banned one login from 127.0.0.7" in guarded.log()
    guarded.registered("bob")
