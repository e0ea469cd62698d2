"""Registrations and calls from SIPp."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import Server, Sipp

pytestmark = pytest.mark.parametrize("transport", ["udp", "tcp"])


def register(server: Server, users: list[str], transport: str) -> None:
    with Sipp.register(server.folder, server.address(), users, transport=transport) as run:
        assert run.finish().successful == len(users), run.errors()


def test_users_register_and_call_each_other(
    stopped: Server, stack: ExitStack, transport: str
) -> None:
    users = [f"user{number}" for number in range(20)]
    stopped.add_users(users)
    register(stopped.start(), users, transport)
    pairs = list(zip(users, reversed(users), strict=True))
    callee = stack.enter_context(Sipp.callee(stopped.folder, calls=200, transport=transport))
    caller = Sipp.caller(
        stopped.folder, stopped.address(), pairs, calls=200, at_once=10, transport=transport
    )
    for run in (stack.enter_context(caller), callee):
        statistics = run.finish()
        assert (statistics.successful, statistics.failed) == (200, 0), run.errors()


def body_of(trace: Path, start: str) -> bytes:
    """The body of the last message that starts so in one of SIPp's traces."""
    text = trace.read_bytes()
    head, _, rest = text[text.rindex(b"\n" + start.encode()) :].partition(b"\r\n\r\n")
    return rest[: int(head.partition(b"Content-Length:")[2].split()[0])]


def test_keys_ride_untouched_in_an_invite_and_a_reliable_183(
    server: Server, tmp_path: Path, stack: ExitStack, transport: str
) -> None:
    """The callee rings only after the PRACK, so both ends have their keys before anyone speaks."""
    register(server, ["bob"], transport)
    near, far = tmp_path / "near", tmp_path / "far"

    def options(trace: Path) -> dict:
        tracing = ["-trace_msg", "-message_file", str(trace)]
        return {"calls": 1, "transport": transport, "options": tracing}

    callee = stack.enter_context(Sipp.callee(tmp_path, scenario="keying-callee", **options(far)))
    caller = Sipp.caller(
        tmp_path, server.address(), [("alice", "bob")], scenario="keying-caller", **options(near)
    )
    for run in (stack.enter_context(caller), callee):
        assert run.finish().successful == 1, run.errors()
    for start in ("INVITE sip:", "SIP/2.0 183"):
        body = body_of(near, start)
        assert body == body_of(far, start)
        assert all(
            part in body for part in (b"\nk=base64:", b"\na=crypto:1 ", b"application/mikey")
        )
