#!/usr/bin/env python3
"""Holds the server to a fraction of a core, finds its peak, and offers it three times that.

    benches/overload.py [calls|registrations] [--share 0.1] [--seconds 15]

It needs root, and exits with 1 unless the server completes 80% of its peak and is whole within 2 s.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cgroup
import rig
from harness import isolate

PERIOD_US = 10_000
# Long enough that the queue cannot hide a rate which is too high.
TRIAL_SECONDS = 10
AFTER_SECONDS = 6


@contextmanager
def held(share: float) -> Iterator[int]:
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.tandem(Path(folder)) as server,
        cgroup.cpu_cap(server.process.child.pid, share, PERIOD_US),
    ):
        yield server.process.child.pid


def find_peak(work: str, share: float) -> int:
    """The highest rate, to within a tenth, at which nothing is refused or fails."""
    good, bad, rate = 0, 0, round(10_000 * share)
    while not bad or bad - good > max(1, good // 10):
        with held(share) as pid:
            report = rig.load(pid, work, f"{rate}x{TRIAL_SECONDS}")
        lost = report["refused"] + report["failed"]
        print(f"{rate}/s: {lost} refused or failed, {report['cpu_us']:.0f} µs each", flush=True)
        good, bad = (good, rate) if lost else (rate, bad)
        rate = (good + bad) // 2 if bad else 2 * rate
    return good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="?", default="calls", choices=["calls", "registrations"])
    parser.add_argument("--share", type=float, default=0.1, help="of one core, from 0.1")
    parser.add_argument("--seconds", type=int, default=15)
    parser.add_argument("--peak", type=int, help="take this for the peak")
    options = parser.parse_args()
    rig.build()
    isolate()
    peak = options.peak or find_peak(options.work, options.share)
    phases = [f"{3 * peak}x{options.seconds}", f"{peak // 2}x{AFTER_SECONDS}"]
    with held(options.share) as pid:
        seconds = rig.load(pid, options.work, *phases)["seconds"]
    during, after = seconds[: options.seconds], seconds[options.seconds :]
    rates = {end: sum(second[end] for second in during) / len(during) for end in during[0]}
    spoilt = [n for n, second in enumerate(after, 1) if second["refused"] + second["failed"]]
    share, recovery = rates["completed"] / peak, max(spoilt, default=0)
    print(
        f"peak {peak}/s, offered {3 * peak}/s: "
        + ", ".join(f"{n:.0f}/s {end}" for end, n in rates.items())
    )
    print(f"completed {share:.0%} of the peak")
    print(f"at half the peak, nothing begun from {recovery} s after the overload was lost")
    sys.exit(share < 0.8 or recovery > 2)


if __name__ == "__main__":
    main()
