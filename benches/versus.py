#!/usr/bin/env python3
"""Measures Tandem beside Kamailio under the same load, and prints the medians as a table.

    benches/versus.py [--seconds 20] [--runs 3] [--hot]

It needs Debian's kamailio and kamailio-tls-modules, and exits with 1 if Tandem fails an attempt.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rig
from harness import Sipp, isolate
from harness.sipp import SCENARIOS


@dataclass(frozen=True)
class Case:
    work: str
    transport: str
    rate: int
    generator: str = "own"

    def measure(self, server: str, seconds: int) -> dict[str, Any]:
        users = rig.CALLEES if self.work == "calls" else self.rate * seconds
        offer = self.offer_with_sipp if self.generator == "sipp" else self.offer
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if server == "kamailio":
                with rig.kamailio(folder, self.transport == "tls") as pid:
                    return offer(folder, pid, users, seconds)
            mode = "write-back" if server == "tandem, stored" else "memory"
            with rig.tandem(folder, users, store={"location": mode}) as tandem:
                pid = tandem.process.child.pid
                report = offer(folder, pid, users, seconds)
                workers = [s for name, s in rig.thread_seconds(pid) if "sip" in name]
                return report | {"least_share": min(workers) / sum(workers)}

    def offer(self, folder: Path, pid: int, users: int, seconds: int) -> dict[str, Any]:
        port = 5061 if self.transport == "tls" else 5060
        words = [self.work, f"{self.rate}x{seconds}", "--users", str(users)]
        words += ["--transport", self.transport, "--server", f"127.0.0.1:{port}"]
        return rig.load(pid, *words, "--ca", folder / "ca.pem")

    def offer_with_sipp(self, folder: Path, pid: int, users: int, seconds: int) -> dict[str, Any]:
        """SIPp cannot time the proxy, nor tell a reordered response from a lost one."""
        server, count = ("127.0.0.1", 5060), self.rate * seconds
        names, limit = [f"u{n}" for n in range(users)], seconds + 30
        with ExitStack() as stack:
            if self.work == "calls":
                stack.enter_context(Sipp.register(folder, server, names, rate=2000)).finish()
                stack.enter_context(Sipp.callee(folder, timeout=limit))
            before = rig.cpu_seconds(pid)
            pace: dict[str, Any] = {"calls": count, "rate": self.rate, "timeout": limit}
            if self.work == "calls":
                scenario, usual = folder / "caller.xml", (SCENARIOS / "caller.xml").read_text()
                scenario.write_text(usual.replace("[field0]@[domain]", "[field0]@far.test"))
                pairs = [("caller", name) for name in names]
                run = Sipp.caller(folder, server, pairs, hold_ms=100, scenario=scenario, **pace)
            else:
                run = Sipp.register(folder, server, names, **pace)
            failed = count - stack.enter_context(run).finish().successful
            cpu_us = (rig.cpu_seconds(pid) - before) * 1e6 / count
            return {"cpu_us": cpu_us, "mb": rig.memory_mb(pid), "failed": failed, "refused": 0}


CASES = [Case("calls", "udp", 2000, "sipp"), Case("registrations", "udp", 5000, "sipp")]
CASES += [Case("calls", over, rate) for over in ("udp", "tcp", "tls") for rate in (2000, 8000)]
CASES += [Case("registrations", "udp", 5000)]


def row(case: Case, server: str, reports: list[dict[str, Any]]) -> str:
    def median(values: list[float | None], digits: int = 0) -> str:
        known = [value for value in values if value is not None]
        return f"{statistics.median(known):.{digits}f}" if known else ""

    cells = [f"{case.rate} {case.work}/s, {case.transport.upper()}", case.generator, server]
    cells += [median([r["cpu_us"] for r in reports], 1), median([r["mb"] for r in reports])]
    cells += [
        median([r.get("delay_us", {}).get(share) for r in reports]) for share in ("p50", "p99")
    ]
    cells += [str(sum(r["failed"] + r["refused"] for r in reports))]
    cells += [str(sum(r["reordered"] for r in reports)) if case.generator == "own" else ""]
    cells += [median([r.get("least_share") for r in reports], 2)]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as `calls`, `sipp` or `8000`; all must fit")
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--hot", action="store_true", help="also time the hot functions")
    options = parser.parse_args()
    rig.build()
    if options.hot:
        command = ["cargo", "bench", "--features", "internals", "--bench", "hot"]
        subprocess.run(command, cwd=rig.ROOT, check=True)
    isolate()
    titles = [
        "Load",
        "Generator",
        "Server",
        "CPU µs",
        "MB",
        "p50 µs",
        "p99 µs",
        "Failed",
        "Reordered",
        "Idler worker's share",
    ]
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    failed = 0
    for case in CASES:
        if not set(options.only) <= {case.work, case.transport, str(case.rate), case.generator}:
            continue
        stored = ["tandem, stored"] * (case.work == "registrations")
        runs: dict[str, list[dict[str, Any]]] = {s: [] for s in ["tandem", *stored, "kamailio"]}
        # The servers take turns, so that whatever else the machine does falls on all of them.
        for _ in range(options.runs):
            for server, reports in runs.items():
                reports.append(case.measure(server, options.seconds))
        for server, reports in runs.items():
            print(row(case, server, reports), flush=True)
            failed += sum(r["failed"] + r["refused"] for r in reports if server != "kamailio")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
