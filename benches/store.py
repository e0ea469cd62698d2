#!/usr/bin/env python3
"""Measures the store with the release binary and SIPp. It exits with 1 if a target is missed.

burst    5,000 registrations a second: how far the database is behind, and the CPU time
million  a million users register, the server restarts, and then they all expire
"""

import argparse
import random
import socket
import sqlite3
import struct
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from figures import missed, show
from harness import DOMAIN, Server, Sipp, binary, isolate, wait_until
from harness.postgres import Postgres

SO_TIMESTAMPNS = 35
# Timer J, and a little for the allocator to give pages back.
TRANSACTION_LIFE = 36
# Users who never register. Looking them up takes the lock of one shard after another.
IDLE = [f"idle{number}" for number in range(4096)]


@dataclass
class Site:
    server: Server
    postgres: Postgres | None

    def sql(self, statement: str) -> Sequence[Sequence[str]]:
        if self.postgres:
            return self.postgres.sql(statement)
        with closing(sqlite3.connect(self.server.folder / "data/tandem.db")) as database, database:
            return database.execute(statement).fetchall()

    def rows(self) -> int:
        """Asks the database, not the server."""
        return int(self.sql("SELECT count(*) FROM bindings")[0][0])

    def register(self, users: Sequence[str], rate: int, expires: int = 3600) -> Sipp:
        folder, address = self.server.folder, self.server.address()
        return Sipp.register(folder, address, users, rate=rate, expires=expires, timeout=300)

    def settle(self) -> None:
        wait_until(lambda: self.server.metric("tandem_store_backlog") == 0, timeout=120)

    def cost(self, sipp: Sipp, count: int) -> float:
        """Microseconds of the server's CPU time for each of a run's calls, storing included."""
        before = self.server.process.cpu_seconds()
        with sipp:
            assert sipp.finish().successful == count, sipp.errors()
        self.settle()
        return (self.server.process.cpu_seconds() - before) / count * 1e6

    def answer_times(self, going_on: Callable[[], bool]) -> list[float]:
        """Milliseconds to answer a lookup, sorted. The kernel stamps the answer's arrival."""
        times: list[float] = []
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            probe.connect(self.server.address())
            probe.settimeout(5)
            while len(times) % 250 or going_on():
                uri, unique = f"sip:{IDLE[len(times) % len(IDLE)]}@{DOMAIN}", time.time_ns()
                request = (
                    f"OPTIONS {uri} SIP/2.0\r\nVia: SIP/2.0/UDP probe;rport;branch=z9hG4bK{unique}"
                    f"\r\nFrom: <sip:probe@other.test>;tag=1\r\nTo: <{uri}>\r\nCall-ID: {unique}"
                    "\r\nCSeq: 1 OPTIONS\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
                ).encode()
                sent = time.time()
                probe.send(request)
                answer, [(_, _, stamp)], _, _ = probe.recvmsg(4096, 64)
                assert answer.startswith(b"SIP/2.0 480"), answer
                seconds, nanoseconds = struct.unpack("qq", stamp)
                times.append((seconds + nanoseconds / 1e9 - sent) * 1e3)
                time.sleep(0.001)
        return sorted(times)

    def show_pauses(self, during: str, going_on: Callable[[], bool], most: float | None) -> None:
        times = self.answer_times(going_on)
        show(f"answer {during}, 99.9th percentile", times[len(times) * 999 // 1000], "ms")
        show(f"answer {during}, slowest of {len(times)}", times[-1], "ms", most)


def population(count: int) -> list[str]:
    """In no order, so that no index is filled from one end."""
    return [f"{number:07}" for number in random.Random(1).sample(range(count), count)]


def burst(site: Site, seconds: int) -> None:
    server, rate = site.server, 5000
    users = population(rate * seconds)
    server.add_users([*users, *IDLE])
    server.start()
    lag = behind = 0.0
    with site.register(users, rate) as sipp:
        while sipp.running:
            metrics = server.metrics()
            lag = max(lag, metrics["tandem_store_lag_seconds"])
            behind = max(behind, (metrics["tandem_bindings"] - site.rows()) / rate)
            time.sleep(0.33)
        ended, statistics = time.monotonic(), sipp.finish()
    wait_until(lambda: site.rows() == statistics.successful)
    show("registrations a second", statistics.rate, "")
    show("failed registrations", len(users) - statistics.successful, "", 0)
    show("greatest lag, by the metric", lag, "s", 1)
    show("greatest lag, by counting rows", behind, "s", 1)
    show("all stored after the last answer", time.monotonic() - ended, "s", 1)

    for mode in ("write-back", "write-through", "memory"):
        server.stop()
        server.configure(store={"location": mode})
        server.start()
        cost = site.cost(site.register(users, rate), len(users))
        show(f"CPU for a refresh, {mode}", cost, "µs")
        if mode != "write-through":
            with site.register(users, rate) as sipp:
                # In memory mode this shows what the machine and the load alone do.
                site.show_pauses(
                    f"under load, {mode}", lambda: sipp.running, 10 if mode != "memory" else None
                )
                sipp.finish()


def operations(
    site: Site, present: Sequence[str], new: Sequence[str], rate: int, left: Callable[[], int]
) -> dict[str, float]:
    """CPU time for adding `new`, and for operations on users picked from all that are present."""
    server, picked = site.server, random.Random(2).sample(present, len(new))
    costs = {
        "new binding": site.cost(site.register(new, rate, left()), len(new)),
        "refresh": site.cost(site.register(picked, rate, left()), len(picked)),
    }
    with Sipp.callee(server.folder):
        pairs = list(zip(picked[:6000], reversed(picked), strict=False))
        calls = Sipp.caller(server.folder, server.address(), pairs, calls=len(pairs), rate=1500)
        return costs | {"call": site.cost(calls, len(pairs))}


def million(site: Site, count: int, rate: int) -> None:
    server, step, sample = site.server, count // 10, count // 25
    users = population(count + sample)
    began = time.monotonic()
    server.add_users([*users, *IDLE])
    show(f"import of {len(users):,} users", time.monotonic() - began, "s")
    empty = server.start(timeout=60).process.resident_bytes()

    # Every binding ends within a few seconds of this: the worst that expiry can meet.
    deadline = time.monotonic() + count / rate * 1.2 + TRANSACTION_LIFE + 35

    def left() -> int:
        return int(deadline - time.monotonic())

    costs: dict[int, dict[str, float]] = {}
    done = 0
    for size in range(step, count + 1, step):
        site.cost(site.register(users[done:size], rate, left()), size - done)
        done = size
        if size in (step, count):
            done += sample
            costs[size] = operations(site, users[:size], users[size:done], rate, left)
    for name, small in costs[step].items():
        show(f"CPU for a {name} at {step:,}", small, "µs")
        show(f"CPU for a {name} at {count:,}", costs[count][name], "µs")
        show("  ratio", costs[count][name] / small, "", 1.25)

    def each() -> float:
        assert server.metric("tandem_bindings") == done, "some have expired; give a lower --rate"
        return (server.process.resident_bytes() - empty) / done

    show("memory for a binding, with the load's transactions", each(), "bytes")
    time.sleep(TRANSACTION_LIFE)
    show("memory for a binding, once they have ended", each(), "bytes", 450)
    server.stop()
    began = time.monotonic()
    server.start(timeout=60)
    show("restart until ready", time.monotonic() - began, "s", 10)
    show("memory for a binding, after the restart", each(), "bytes", 450)

    site.sql(f"DELETE FROM subscribers WHERE domain = '{DOMAIN}' AND username = '{users[0]}'")
    began = time.monotonic()
    wait_until(lambda: server.metric("tandem_bindings") < done)
    show("a user deleted by SQL has lost its binding after", time.monotonic() - began, "s", 1)

    time.sleep(max(0, deadline - time.monotonic()))
    gauges = ("tandem_bindings", "tandem_zombies", "tandem_store_backlog")
    site.show_pauses("while all expire", lambda: any(map(server.metrics().get, gauges)), 10)
    show("all expired and deleted after", time.monotonic() - deadline, "s")
    show("rows left", site.rows(), "", 0)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["burst", "million"])
    parser.add_argument("--database", choices=["postgres", "sqlite"], default="postgres")
    parser.add_argument("--seconds", type=int, default=10, help="of each burst")
    parser.add_argument("--users", type=int, default=1_000_000, help="a multiple of 10")
    parser.add_argument("--rate", type=int, default=10_000, help="at which they register")
    arguments = parser.parse_args()
    isolate()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        postgres = stack.enter_context(Postgres()) if arguments.database == "postgres" else None
        store = {"url": postgres and postgres.url}
        server = stack.enter_context(Server(folder, program=binary("release"), store=store))
        if arguments.part == "burst":
            burst(Site(server, postgres), arguments.seconds)
        else:
            million(Site(server, postgres), arguments.users, arguments.rate)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
