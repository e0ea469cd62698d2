#!/usr/bin/env python3
"""Measures replication between real processes, in a network namespace that has only loopback.

Needs a release build. With no arguments it runs every case; it fails if a target is missed.
"""

import argparse
import asyncio
import re
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from figures import missed, show
from harness import DOMAIN, Namespace, Server, Sipp, binary, isolate, wait_until
from harness.federation import LINKS, PORT, await_sync, federate, peer, start_all

# Fills a table faster than a load generator can answer challenges.
OPEN_REGISTRAR = """
function route(req)
  if req.method == "REGISTER" then return req:register() end
  if not req.in_dialog and not req:lookup() then return req:reply(480) end
  return req:relay()
end
"""
CALLEE_PORT = 5080
RELAY = ("127.0.0.9", PORT)


def members(stack: ExitStack, folder: Path, names: str) -> list[Server]:
    servers = [
        stack.enter_context(Server(folder / name, name, f"127.0.0.{n}", program=binary("release")))
        for n, name in enumerate(names, 1)
    ]
    federate(servers)
    return servers


def load(server: Server, count: int) -> None:
    """Registers `count` users, one contact each, a hundred at a time."""
    with socket.socket(type=socket.SOCK_DGRAM) as phone:
        phone.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        phone.bind(("127.0.0.1", CALLEE_PORT))
        phone.connect(server.address())
        phone.settimeout(10)
        for first in range(0, count, 100):
            users = range(first, min(first + 100, count))
            for n in users:
                phone.send(
                    f"REGISTER sip:{DOMAIN} SIP/2.0\r\n"
                    f"Via: SIP/2.0/UDP 127.0.0.1:{CALLEE_PORT};branch=z9hG4bK{n}\r\n"
                    f"From: <sip:u{n}@{DOMAIN}>;tag=1\r\nTo: <sip:u{n}@{DOMAIN}>\r\n"
                    f"Call-ID: {n:032x}\r\nCSeq: 1 REGISTER\r\nMax-Forwards: 70\r\n"
                    f"Contact: <sip:u{n}@127.0.0.1:{CALLEE_PORT}>\r\n"
                    "User-Agent: Benchmark Phone 1.0\r\nContent-Length: 0\r\n\r\n".encode()
                )
            for _ in users:
                response = phone.recv(2048)
                assert response.startswith(b"SIP/2.0 200"), response


def filled_pair(stack: ExitStack, folder: Path, count: int, interval: int = 120) -> list[Server]:
    """Two members that agree on `count` bindings, none of which is marked."""
    servers = members(stack, folder, "ab")
    for server in servers:
        server.configure(
            federation={"check_interval": interval}, limits={"transactions": 2 * count}
        )
        server.script(OPEN_REGISTRAR)
    start_all(servers)
    load(servers[0], count)
    await_sync(servers)
    assert [server.metric("tandem_bindings") for server in servers] == [count, count]
    return servers


def refill(server: Server, count: int) -> float:
    """Wipes the database. Returns the seconds from starting the process until it is full."""
    server.kill()
    for path in server.folder.glob("data/tandem.db*"):
        path.unlink()

    def full() -> bool:
        with suppress(OSError):
            return server.metric("tandem_bindings") == count
        return False

    began = time.monotonic()
    server.start(wait=False)
    wait_until(full, "the table to fill", 60)
    return time.monotonic() - began


def stream(stack: ExitStack, folder: Path) -> None:
    """5,000 authenticated registrations a second for 10 s, replicated to two peers."""
    a, *_ = servers = members(stack, folder, "abc")
    users = [f"u{n}" for n in range(50_000)]
    a.add_users(users)
    start_all(servers)
    wait_until(lambda: a.metric("tandem_pairs_covered_users") == 2 * len(users), "the pairs")
    before = [server.process.cpu_seconds() for server in servers]
    run = stack.enter_context(Sipp.register(folder, a.address(), users, rate=5000)).finish()
    await_sync(servers)
    assert run.successful == len(users) and run.rate > 4900, f"SIPp fell short: {run}"
    assert all(server.metric("tandem_bindings") == len(users) for server in servers)
    show("rate", run.rate, "a second")
    for server, cpu in zip(servers, before, strict=True):
        used = (server.process.cpu_seconds() - cpu) / len(users)
        show(f"CPU at {server.name}", used * 1e6, "µs a registration")
    name = "tandem_replication_delay_seconds"
    series = a.metrics()
    bounds = {float(k.split('"')[1]): n for k, n in series.items() if f"{name}_bucket" in k}
    p99 = min(bound for bound, n in bounds.items() if n >= 0.99 * series[f"{name}_count"])
    show("mean lag", 1000 * series[f"{name}_sum"] / series[f"{name}_count"], "ms")
    show("p99 lag is at most", 1000 * p99, "ms", most=100)


def fill(stack: ExitStack, folder: Path) -> None:
    """An empty peer gets 100,000 bindings, while their source carries 500 calls a second."""
    a, b = filled_pair(stack, folder, 100_000)
    stack.enter_context(Sipp.callee(folder, port=CALLEE_PORT))
    pairs = [("caller", f"u{n}") for n in range(1000)]
    caller = stack.enter_context(Sipp.caller(folder, a.address(), pairs, calls=3000, rate=500))
    time.sleep(1)
    show("from start to full", refill(b, 100_000), "s", most=4)
    calls = caller.finish()
    show("calls that succeeded", calls.successful, "calls")
    show("retransmissions", calls.retransmissions, "messages")
    show("calls that failed", calls.failed, "calls", most=0)


def check(stack: ExitStack, folder: Path) -> None:
    """Two members that agree on 1,000,000 bindings compare them, each with the other."""
    a, b = filled_pair(stack, folder, 1_000_000, interval=5)
    network = stack.enter_context(Namespace())
    rules = "".join(f"{match} counter\n" for match in LINKS)
    network.nft(f"table inet tally {{ chain in {{ type filter hook input priority 0\n{rules}}}; }}")

    def after_next_check() -> tuple[int, float]:
        done = a.metric("tandem_peer_checks_total")
        while a.metric("tandem_peer_checks_total") == done:
            time.sleep(0.25)
        counters = re.findall(r"bytes (\d+)", network.run("nft", "list", "table", "inet", "tally"))
        return sum(map(int, counters)), b.process.cpu_seconds()

    # The first two rounds let the stores and the transactions of the load settle.
    _, _, first, _, last = (after_next_check() for _ in range(5))
    show("CPU at each member", (last[1] - first[1]) / 2, "s")
    show("both ways, with TCP and TLS", (last[0] - first[0]) / 2000, "kB", most=100)


@contextmanager
def delaying_relay(target: tuple[str, int], one_way: float) -> Iterator[None]:
    """Holds back what passes through RELAY. It does not imitate TCP's slow start."""

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        held: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while (item := await held.get())[1]:
                await asyncio.sleep(item[0] - time.monotonic())
                writer.write(item[1])
            writer.close()

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                held.put_nowait((time.monotonic() + one_way, data))
        held.put_nowait((0, b""))
        await delivering

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*target)
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def serve() -> None:
        listener = await asyncio.start_server(relay, *RELAY)
        await asyncio.to_thread(stop.wait)
        listener.close()

    stop = threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def distant(stack: ExitStack, folder: Path) -> None:
    """100,000 bindings cross a link with a round trip of 100 ms."""
    a, b = members(stack, folder, "ab")
    stack.enter_context(delaying_relay((a.host, PORT), 0.05))
    cards = a.extra.replace(f'address = "{b.host}:{PORT}"', "").replace(a.host, RELAY[0])
    for server in (a, b):
        server.configure(cards)
        server.script(OPEN_REGISTRAR)
    load(a.start(), 100_000)
    assert peer(a, "b")["backlog"] == 100_000
    show("a backlog, by its marks", refill(b, 100_000), "s", most=20)
    await_sync([a, b])
    show("a wiped disk, by digests", refill(b, 100_000), "s", most=20)


def main() -> int:
    cases: dict[str, Callable[[ExitStack, Path], None]] = {
        case.__name__: case for case in (stream, fill, check, distant)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", help=", ".join(cases))
    chosen = parser.parse_args().case or cases
    if unknown := set(chosen) - set(cases):
        parser.error(f"there is no case {unknown.pop()}")
    for name in chosen:
        print(f"{name}: {cases[name].__doc__}", flush=True)
        isolate()
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            cases[name](stack, Path(folder))
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
