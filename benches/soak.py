#!/usr/bin/env python3
"""Runs good and bad traffic at a server under a memory cap, then waits for its tables to empty.

    benches/soak.py [--minutes 20] [--cap 256]

It needs root, and exits with 1 if memory grows, a good attempt fails or a table stays filled.
"""

import argparse
import itertools
import random
import socket
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import cgroup
import rig
from harness import DOMAIN, Message, Server, isolate
from harness.message import credentials

SERVER = ("127.0.0.1", 5060)
EXPIRES = 40
GROWTH = 1.10
TABLES = [
    "transactions",
    "transactions_open",
    "bindings",
    "zombies",
    "connections",
    "connection_queued_bytes",
    "calls_open",
    "auth_bans",
    "auth_failure_records",
    "dns_lookups_pending",
]
GOOD = [
    ("calls", "200x12", "--mixed", "--transport", "udp"),
    ("registrations", "400x10", "--transport", "udp"),
    ("calls", "200x12", "--mixed", "--transport", "tcp"),
    ("registrations", "400x10", "--transport", "tcp"),
]


class Nuisance:
    """What a public port meets, from 60,000 loopback addresses that are not exempt."""

    def __init__(self) -> None:
        self.random = random.Random(1)
        self.sent: Counter[str] = Counter()
        self.abandoned: deque[socket.socket] = deque()

    def open(self, kind: socket.SocketKind, host: str = "") -> socket.socket:
        opened = socket.socket(type=kind)
        opened.settimeout(1)
        pick = self.random.randrange
        opened.bind((host or f"127.66.{pick(240)}.{pick(1, 251)}", 0))
        opened.connect(SERVER)
        return opened

    def request(self, method: str, user: str = "") -> Message:
        unique = self.random.randbytes(8).hex()
        aor = f"sip:{user or f'u{self.random.randrange(2 * rig.CALLEES)}'}@{DOMAIN}"
        register = method == "REGISTER"
        headers = {
            "Via": f"SIP/2.0/UDP 127.66.0.1;branch=z9hG4bK{unique};rport",
            "Max-Forwards": "70",
            "From": f"<{aor if register else 'sip:scanner@far.test'}>;tag={unique}",
            "To": f"<{aor}>",
            "Call-ID": unique,
            "CSeq": f"1 {method}",
            "Contact": "<sip:scanner@127.66.0.1>",
        }
        return Message(f"{method} {f'sip:{DOMAIN}' if register else aor} SIP/2.0").update(headers)

    def datagram(self, data: bytes) -> None:
        with self.open(socket.SOCK_DGRAM) as opened:
            opened.send(data)

    def junk(self) -> None:
        self.datagram(self.random.randbytes(self.random.randrange(1, 1400)))

    def malformed(self) -> None:
        data = bytearray(bytes(self.request("OPTIONS", "nobody")))
        for _ in range(4):
            data[self.random.randrange(len(data))] = self.random.choice(b'\0\r\n"<>;:,% \xff')
        self.datagram(bytes(data))

    def unacknowledged(self) -> None:
        self.datagram(bytes(self.request("INVITE", f"nobody{self.random.randrange(10**9)}")))

    def wrong_password(self) -> None:
        """Half come from a few sources, which get banned."""
        user = f"u{self.random.randrange(2 * rig.CALLEES)}"
        host = self.random.choice(["", f"127.67.0.{self.random.randrange(1, 4)}"])
        with self.open(socket.SOCK_DGRAM, host) as opened:
            opened.send(bytes(self.request("REGISTER", user)))
            reply = Message.parse(opened.recv(65_535))
            if reply.status == 401:
                again = self.request("REGISTER", user)
                challenge = reply["WWW-Authenticate"]
                answer = credentials(challenge, "REGISTER", f"sip:{DOMAIN}", user, "wrong")
                opened.send(bytes(again.update({"Authorization": answer})))

    def junk_on_a_stream(self) -> None:
        with self.open(socket.SOCK_STREAM) as opened:
            opened.send(self.random.randbytes(2000))

    def half_sent(self) -> None:
        """Half of these are left for the server to close. Some carry nothing at all."""
        opened, data = self.open(socket.SOCK_STREAM), bytes(self.request("INVITE"))
        opened.send(data[: max(0, self.random.randrange(-50, len(data)))])
        if self.random.random() < 0.5:
            opened.close()
            return
        self.abandoned.append(opened)
        if len(self.abandoned) > 500:
            self.abandoned.popleft().close()

    def run(self, stop: threading.Event) -> None:
        kinds = [self.junk, self.malformed, self.unacknowledged] * 2
        kinds += [self.wrong_password, self.junk_on_a_stream, self.half_sent]
        while not stop.wait(0.1):
            for kind in kinds:
                with suppress(TimeoutError, ConnectionError):
                    kind()
                    self.sent[kind.__name__] += 1


def tables(server: Server) -> dict[str, int]:
    """Those that are not empty."""
    sizes: dict[str, int] = {}
    for series, value in server.metrics().items():
        name = series.partition("{")[0].removeprefix("tandem_")
        if name in TABLES:
            sizes[name] = sizes.get(name, 0) + int(value)
    if missing := set(TABLES) - sizes.keys():
        raise RuntimeError(f"no metric for {missing}")
    return {name: size for name, size in sizes.items() if size}


def good_traffic(pid: int, stop: threading.Event) -> Counter[str]:
    total: Counter[str] = Counter()
    for words in itertools.takewhile(lambda _: not stop.is_set(), itertools.cycle(GOOD)):
        report = rig.load(pid, *words)
        total.update(
            {f"{words[0]} {end}": report[end] for end in ("completed", "refused", "failed")}
        )
    return total


def soak(server: Server, minutes: float) -> list[str]:
    """Returns what went wrong."""
    pid, stop, nuisance = server.process.child.pid, threading.Event(), Nuisance()
    memory: list[float] = []
    with ThreadPoolExecutor() as pool:
        good, bad = pool.submit(good_traffic, pid, stop), pool.submit(nuisance.run, stop)
        try:
            while len(memory) < minutes * 12 and not good.done() and not bad.done():
                time.sleep(5)
                memory.append(rig.memory_mb(pid))
                if len(memory) % 12 == 0:
                    mean = statistics.mean(memory[-12:])
                    print(f"minute {len(memory) // 12}: {mean:.1f} MB {tables(server)}", flush=True)
        finally:
            stop.set()
        bad.result()
        total = good.result()
    print(f"good: {dict(total)}\nbad: {dict(nuisance.sent)}", flush=True)

    ended = time.monotonic()
    while (left := tables(server)) and time.monotonic() < ended + 4 * EXPIRES:
        time.sleep(1)
    print(f"{time.monotonic() - ended:.0f} s later: {rig.memory_mb(pid):.1f} MB, {left or 'empty'}")

    # The first quarter is for the tables to fill.
    quarter = len(memory) // 4
    early, late = statistics.mean(memory[quarter : 2 * quarter]), statistics.mean(memory[-quarter:])
    print(f"second quarter {early:.1f} MB, last quarter {late:.1f} MB, most {max(memory):.1f} MB")
    faults = [f"{n} {what}" for what, n in total.items() if n and "completed" not in what]
    faults += [f"{size} left in {name}" for name, size in left.items()]
    faults += ["memory grew"] * (late > GROWTH * early)
    return faults + ["a panic"] * ("panicked" in server.log())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--cap", type=int, default=256, help="in MB")
    options = parser.parse_args()
    rig.build()
    isolate()
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.tandem(
            Path(folder),
            store={"location": "write-back"},
            # Each run of the generator has new sockets, which replace those of the run before.
            registrar={"max_expires": EXPIRES, "default_expires": EXPIRES, "max_contacts": 1},
            guard={"exempt": ["127.0.9.0/24"], "ban_time": EXPIRES},
            limits={"idle_timeout": EXPIRES},
        ) as server,
        cgroup.memory_cap(server.process.child.pid, options.cap),
    ):
        faults = soak(server, options.minutes)
    print("FAILED: " + ", ".join(faults) if faults else "passed")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
