#!/usr/bin/env python3
"""Measures how fast a new backup gets its pairs, and what authenticating with them costs.

Runs real processes in a network namespace that has only loopback. Needs a release build, and fails
if a target is missed.
"""

import argparse
import re
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import rig
from figures import missed, show
from harness import DOMAIN, PASSWORD, Server, binary, isolate, wait_until
from harness.federation import federate
from harness.message import credentials

HANDOVER_SECONDS = 5.0
CPU_RATIO = 1.2
BURST = 100
# Leaves out the registrar and replication, which would hide a difference.
ONLY_AUTHENTICATE = "function route(req) return req:authenticate() and req:reply(200) end"


def register(user: str, tag: str, extra: str = "") -> bytes:
    return (
        f"REGISTER sip:{DOMAIN} SIP/2.0\r\n"
        f"Via: SIP/2.0/UDP 127.0.0.1:5080;rport;branch=z9hG4bK{user}-{tag}\r\n"
        f"From: <sip:{user}@{DOMAIN}>;tag=1\r\nTo: <sip:{user}@{DOMAIN}>\r\n"
        f"Call-ID: {user}-{tag}\r\nCSeq: 1 REGISTER\r\nMax-Forwards: 70\r\n"
        f"Contact: <sip:{user}@127.0.0.1:5080>\r\n{extra}Content-Length: 0\r\n\r\n"
    ).encode()


def answer(challenge: bytes, tag: str) -> bytes:
    found = re.search(
        r"From: <sip:(\w+)@.*WWW-Authenticate: ([^\r]*)", challenge.decode(), re.DOTALL
    )
    assert found, challenge
    proof = credentials(found[2], "REGISTER", f"sip:{DOMAIN}", found[1], PASSWORD)
    return register(found[1], f"{tag}-2", f"Authorization: {proof}\r\n")


def login_cost(server: Server, users: Sequence[str], tag: str) -> float:
    """Microseconds of the server's CPU for a challenge and its answer."""
    with socket.socket(type=socket.SOCK_DGRAM) as phone:
        phone.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        phone.connect(server.address())
        phone.settimeout(10)

        def exchange(requests: list[bytes]) -> list[bytes]:
            for request in requests:
                phone.send(request)
            return [phone.recv(4096) for _ in requests]

        before = rig.cpu_seconds(server.process.child.pid)
        for first in range(0, len(users), BURST):
            challenges = exchange([register(user, tag) for user in users[first : first + BURST]])
            for response in exchange([answer(challenge, tag) for challenge in challenges]):
                assert response.startswith(b"SIP/2.0 200"), response
        return (rig.cpu_seconds(server.process.child.pid) - before) / len(users) * 1e6


def hand_over(backup: Server, count: int) -> None:
    """Timed from the start of the backup's process."""
    started = time.monotonic()
    backup.start(wait=False).process.wait_for_log(
        rf"took a new set of pairs.* users={count}\b", 120
    )
    show("handed over", time.monotonic() - started, "s", HANDOVER_SECONDS)
    wait_until(lambda: backup.metric("tandem_store_backlog") == 0, "the store", 120)
    show("and stored", time.monotonic() - started, "s")
    show("the backup's memory", backup.process.resident_bytes() / 2**20, "MiB")
    backup.stop()
    started = time.monotonic()
    backup.start(timeout=120)
    show("a restart of the backup", time.monotonic() - started, "s")


def measure(stack: ExitStack, folder: Path, kind: str, count: int, rounds: int) -> None:
    a, b = (
        stack.enter_context(Server(folder / name, name, host, program=binary("release")))
        for name, host in (("a", "127.0.0.1"), ("b", "127.0.0.2"))
    )
    federate([a, b], pairs=kind)
    for server in (a, b):
        server.script(ONLY_AUTHENTICATE)
    users = [f"u{number}" for number in range(count)]
    a.add_users(users)
    a.start()
    hand_over(b, count)
    show("entries sent again after it", a.metric("tandem_pairs_sent_total") - count, "")
    # The two take turns, so that whatever else the machine does falls on both.
    costs = [
        [login_cost(server, users[turn::rounds], str(turn)) for server in (a, b)]
        for turn in range(rounds)
    ]
    for at, place in enumerate(("primary", "backup")):
        show(f"CPU for a login at the {place}", statistics.median(c[at] for c in costs), "µs")
    ratio = statistics.median(backup / primary for primary, backup in costs)
    show("their ratio", ratio, "", CPU_RATIO)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=["open", "complete"], default="open")
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    isolate()
    print(f"{options.users} users, {options.kind} pairs", flush=True)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        measure(stack, Path(folder), options.kind, options.users, options.rounds)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
