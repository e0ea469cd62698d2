#!/usr/bin/env python3
"""What call records, the extension check and HEP add to the server's CPU time for a call.

Each call is challenged, answered, held long enough to reach the spool, and ended. The variants
take turns, and each one's median is set against that with records off. `aside` is the part spent
on other threads than the SIP workers, which a busy machine disturbs least.
"""

import argparse
import socket
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import rig
from harness import Server, Sipp, binary, isolate, wait_until
from harness.server import ROOT
from harness.sipp import SCENARIOS

DEMAND = '  if req.method == "INVITE" and not req:demand("sctp-tunnel") then return end\n'
VARIANTS: dict[str, dict[str, Any]] = {
    "off": {"calls": {"records": "off"}},
    "memory": {},
    "file+demand": {"calls": {"records": "file"}},
    "store+demand": {"calls": {"records": "store"}},
    "hep": {"calls": {"records": "off"}, "trace": {"hep": "127.0.0.1:9061"}},
}
USERS = [f"u{number}" for number in range(200)]


def cpu_seconds(server: Server) -> tuple[float, float]:
    """Of all threads, and of those that are no SIP worker."""
    threads = rig.thread_seconds(server.process.child.pid)
    return sum(s for _, s in threads), sum(s for name, s in threads if "sip" not in name)


def measure(folder: Path, variant: str, calls: int, rate: int) -> tuple[float, float]:
    """Microseconds for a call, in all and aside."""
    with ExitStack() as stack:
        server = stack.enter_context(Server(folder, program=binary("release"), **VARIANTS[variant]))
        if "demand" in variant:
            usual = (ROOT / "src/routing/default.lua").read_text()
            server.script(usual.replace("  -- Whoever claims", DEMAND + "  -- Whoever claims"))
        stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", 9061))
        scenario, sdp = folder / "caller.xml", "    Content-Type: application/sdp"
        usual = (SCENARIOS / "caller.xml").read_text()
        scenario.write_text(usual.replace(sdp, "    Require: sctp-tunnel\n" + sdp))
        server.add_users(USERS)
        address = server.start().address()
        stack.enter_context(Sipp.register(folder, address, USERS, rate=2000)).finish()
        stack.enter_context(Sipp.callee(folder))
        pairs = zip(USERS, reversed(USERS), strict=True)
        before = cpu_seconds(server)
        caller = Sipp.caller(
            folder, address, pairs, calls=calls, rate=rate, hold_ms=1100, scenario=scenario
        )
        assert stack.enter_context(caller).finish().successful == calls, caller.errors()
        time.sleep(0.3)
        if "demand" in variant:
            wait_until(lambda: server.metric("tandem_call_records_saved_total") == calls, "records")
        total, aside = (now - then for now, then in zip(cpu_seconds(server), before, strict=True))
        if "demand" in variant:
            assert server.api("GET", "/calls?limit=1")["items"][0]["connectivity"] == "connected"
        return total / calls * 1e6, aside / calls * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=20_000)
    parser.add_argument("--rate", type=int, default=4000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("variants", nargs="*", help=f"some of {', '.join(VARIANTS)}")
    options = parser.parse_args()
    isolate()
    runs: dict[str, list[tuple[float, float]]] = {
        name: [] for name in ["off", *(options.variants or VARIANTS)]
    }
    for _ in range(options.rounds):
        for name, results in runs.items():
            with tempfile.TemporaryDirectory() as folder:
                results.append(measure(Path(folder), name, options.calls, options.rate))
    base = statistics.median(total for total, _ in runs["off"])
    print(f"{'variant':14}{'µs a call':>10}{'aside':>8}{'added':>8}  each round")
    for name, results in runs.items():
        total, aside = (statistics.median(column) for column in zip(*results, strict=True))
        rounds = " ".join(f"{spent:.1f}" for spent, _ in results)
        print(f"{name:14}{total:10.1f}{aside:8.1f}{total / base - 1:8.1%}  {rounds}")


if __name__ == "__main__":
    main()
