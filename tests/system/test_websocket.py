"""JsSIP, the library that most browser phones are built on."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, PASSWORD, Authority, Dialog, Process, Server, wait_until
from harness.phone import SDP

SCRIPT = Path(__file__).resolve().parents[1] / "jssip" / "phone.js"
URLS = {"ws": "ws://127.0.0.1:5080", "wss": "wss://127.0.0.1:5443"}

Browser = Callable[..., Process]


@pytest.fixture
def browser(stopped: Server, stack: ExitStack, tmp_path: Path) -> Browser:
    """Starts the server. Takes a user, a transport, and perhaps whom to call."""
    authority = Authority(tmp_path)
    stopped.configure(
        sip={"listen": ["udp://127.0.0.1:5060", *URLS.values()]},
        tls={"certificates": [authority.issue("127.0.0.1")]},
    )
    stopped.add_users(["alice", "bob"])
    stopped.start()

    def start(user: str, transport: str, *callee: str) -> Process:
        command = ["node", str(SCRIPT), URLS[transport], f"sip:{user}@{DOMAIN}", PASSWORD, *callee]
        env = {**os.environ, "NODE_EXTRA_CA_CERTS": str(authority.certificate)}
        phone = stack.enter_context(Process(command, tmp_path / f"{user}.log", env))
        phone.wait_for_log("registered")
        return phone

    return start


def test_two_browsers_call_each_other(browser: Browser) -> None:
    bob = browser("bob", "wss")
    alice = browser("alice", "ws", f"sip:bob@{DOMAIN}")
    alice.wait_for_log("answer m=audio 40002.*\nconfirmed\nended by local")
    bob.wait_for_log("offer m=audio 40002.*\nconfirmed\nended by remote")


def test_a_browser_calls_a_desk_phone(browser: Browser, stopped: Server) -> None:
    bob = stopped.registered("bob")
    alice = browser("alice", "wss", bob.aor)
    bob.reply(bob.expect("INVITE"), 200, body=SDP)
    bob.expect("ACK")
    bob.expect("BYE")
    alice.wait_for_log("answer m=audio 40000")


def test_a_desk_phone_reaches_a_browser_until_it_closes(browser: Browser, stopped: Server) -> None:
    alice, bob = stopped.phone("alice"), browser("bob", "ws")
    answer = alice.expect(200, alice.invite(f"sip:bob@{DOMAIN}"))
    call = Dialog.of_caller(alice, answer)
    call.ack(answer)
    bob.wait_for_log("confirmed")
    alice.expect(200, call.request("BYE"))
    bob.wait_for_log("ended by remote")

    bob.kill()
    wait_until(lambda: stopped.metric("tandem_connections") == 0, "the connection to end")
    assert alice.final(alice.invite(f"sip:bob@{DOMAIN}")).status == 480
