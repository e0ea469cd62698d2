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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rig
from harness import isolate


@dataclass(frozen=True)
class Case:
    work: str
    transport: str
    rate: int

    def measure(self, server: str, seconds: int) -> dict[str, Any]:
        users = rig.CALLEES if self.work == "calls" else self.rate * seconds
        port = 5061 if self.transport == "tls" else 5060
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            words = [self.work, f"{self.rate}x{seconds}", "--users", str(users)]
            words += ["--transport", self.transport, "--server", f"127.0.0.1:{port}"]
            words += ["--ca", str(folder / "ca.pem")]
            if server == "kamailio":
                with rig.kamailio(folder, self.transport == "tls") as pid:
                    return rig.load(pid, *words)
            mode = "write-back" if server == "tandem, stored" else "memory"
            with rig.tandem(folder, users, store={"location": mode}) as tandem:
                pid = tandem.process.child.pid
                report = rig.load(pid, *words)
                workers = [s for name, s in rig.thread_seconds(pid) if "sip" in name]
                return report | {"least_share": min(workers) / sum(workers)}


CASES = [Case("calls", over, rate) for over in ("udp", "tcp", "tls") for rate in (2000, 8000)]
CASES += [Case("registrations", "udp", 5000)]


def row(case: Case, server: str, reports: list[dict[str, Any]]) -> str:
    def median(values: list[float | None], digits: int = 0) -> str:
        known = [value for value in values if value is not None]
        return f"{statistics.median(known):.{digits}f}" if known else ""

    cells = [f"{case.rate} {case.work}/s, {case.transport.upper()}", server]
    cells += [median([r["cpu_us"] for r in reports], 1), median([r["mb"] for r in reports])]
    cells += [median([r["delay_us"][share] for r in reports]) for share in ("p50", "p99")]
    cells += [str(sum(r["failed"] + r["refused"] for r in reports))]
    cells += [str(sum(r["reordered"] for r in reports))]
    cells += [median([r.get("least_share") for r in reports], 2)]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as `calls`, `tls` or `8000`; all must fit")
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
        if not set(options.only) <= {case.work, case.transport, str(case.rate)}:
            continue
        stored = ["tandem, stored"] * (case.work == "registrations")
        for server in ["tandem", *stored, "kamailio"]:
            reports = [case.measure(server, options.seconds) for _ in range(options.runs)]
            print(row(case, server, reports), flush=True)
            failed += sum(r["failed"] + r["refused"] for r in reports if server != "kamailio")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
