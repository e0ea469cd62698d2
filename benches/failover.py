#!/usr/bin/env python3
"""Measures how long real baresip takes to call and to register once its server has gone.

    cargo build --release && benches/failover.py

docs/availability.md gives the method. The cases run side by side, each in its own namespaces.
"""

import argparse
import itertools
import re
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import DOMAIN, Baresip, Phone, baresip, binary, isolate, wait_until
from harness.anycast import CABLES, PHONES, SHARED, Sites
from harness.federation import await_sync
from harness.phone import SDP
from harness.services import Dnsmasq

WAYS = ("SRV, UDP", "SRV, TCP", "anycast, UDP")
FAULTS = ("drain", "crash", "silent")
PATIENCE = 100
REDIAL = 1.0
REGISTERED = r"200 OK.*\[\d+ binding"


class Softphone:
    """baresip, with its console on a UDP port."""

    def __init__(self, stack: ExitStack, folder: Path, way: str, port: int) -> None:
        self._console = ("127.0.0.1", port + 1000)
        settings = ["module cons.so", f"cons_listen 127.0.0.1:{port + 1000}"]
        settings += [f"dns_server {Dnsmasq.ADDRESS}"]
        proxy = f"sip:{DOMAIN};transport={way[-3:].lower()}"
        phone = Baresip(
            folder, "alice", proxy, port=port, pitch=700, host=PHONES, settings=settings
        )
        self._process = stack.enter_context(phone)
        self._read = 0

    def type(self, command: str) -> None:
        self._read = len(self._process.log())
        with socket.socket(type=socket.SOCK_DGRAM) as console:
            console.sendto(f"{command}\n".encode(), self._console)

    def has_said(self, pattern: str) -> bool:
        """Since the last command."""
        return re.search(pattern, self._process.log()[self._read :]) is not None


def records(way: str) -> list[str]:
    hosts = {"shared": SHARED} if "anycast" in way else {n: own for n, (_, own) in CABLES.items()}
    found = [f"host-record={name}.{DOMAIN},{address}" for name, address in hosts.items()]
    for (rank, name), transport in itertools.product(enumerate(hosts, 1), ("udp", "tcp")):
        found.append(f"srv-host=_sip._{transport}.{DOMAIN},{name}.{DOMAIN},5060,{rank}")
    return found


def watch(caller: Softphone, switch_on: Callable[[], Softphone], callee: Phone) -> tuple[str, str]:
    """Dials, and switches another phone on. A call that fails is dialled again."""
    began, dials = time.monotonic(), 0
    dial_at: float | None = began
    called = registered = ""
    registrant = switch_on()
    while not (called and registered) and (now := time.monotonic()) < began + PATIENCE:
        if dial_at and dial_at <= now:
            caller.type(f"/dial {callee.aor}")
            dial_at, dials = None, dials + 1
        if invite := callee.poll(lambda m: m.start.startswith("INVITE"), 0.01):
            callee.reply(invite, 200, body=SDP)
        if not called and caller.has_said("Call established"):
            called = f"{now - began:.1f} s" + (f", {dials} dials" if dials > 1 else "")
        if not called and not dial_at and caller.has_said("session closed"):
            dial_at = now + REDIAL
        if not registered and registrant.has_said(REGISTERED):
            registered = f"{now - began:.1f} s"
    return called or f"over {PATIENCE} s", registered or f"over {PATIENCE} s"


def measure(scratch: Path, way: str, fault: str) -> tuple[str, str]:
    isolate()
    baresip.LIFETIME = PATIENCE + 30
    folder = scratch / re.sub(r"\W+", "-", f"{way} {fault}")
    folder.mkdir(parents=True)
    with ExitStack() as stack:
        sites = Sites(stack, folder, program=binary("release"), node={"drain_linger": 3})
        if "anycast" in way:
            sites.announce()
        stack.enter_context(Dnsmasq(folder, *records(way)))
        first = (SHARED, 5060) if "anycast" in way else sites.a.address()
        callee = stack.enter_context(Phone("bob", first, local=(PHONES, 0)))
        assert callee.register().status == 200
        caller = Softphone(stack, folder, way, 5070)
        wait_until(lambda: caller.has_said(REGISTERED), "baresip to register")
        await_sync([sites.a, sites.b])
        assert sites.b.metric("tandem_auth_total") == 0, "a phone began at the backup"
        silence = sites.a.namespace.dropping('iifname "site-a"')
        blows: dict[str, Callable[[], object]] = {
            "drain": lambda: sites.a.signal(signal.SIGTERM),
            "crash": sites.a.kill,
            "silent": lambda: stack.enter_context(silence),
        }
        blows[fault]()
        if fault == "drain":
            wait_until(lambda: not sites.a.ready(), "the drain to begin")
        return watch(caller, lambda: Softphone(stack, folder, way, 5080), callee)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the logs")
    keep = parser.parse_args().keep
    cases = list(itertools.product(WAYS, FAULTS))
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(len(cases)) as pool:
        folder = (keep or Path(scratch)).resolve()
        results = [pool.submit(measure, folder, *case) for case in cases]
        print(f"{'':24}{'call':20}registration")
        for (way, fault), result in zip(cases, results, strict=True):
            called, registered = result.result()
            print(f"{way:14}{fault:10}{called:20}{registered}", flush=True)


if __name__ == "__main__":
    main()
