#!/usr/bin/env python3
"""Counts the calls and registrations that succeed while servers fail.

    cargo build --release && benches/availability.py [faults] [single] [restart]

docs/availability.md gives the method. It exits with 1 if a target is missed.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from attempts import PROMPT_SECONDS, Attempt, read
from harness import Server, Sipp, binary, isolate, wait_until
from harness.federation import card, start_all
from harness.postgres import Postgres
from harness.services import Dnsmasq
from wan import Wan

HERE = Path(__file__).resolve().parent
EDGE_SCRIPT = HERE.parent / "deploy/edge/edge.lua"
SITES = {"a": "192.0.2.1", "b": "192.0.2.2", "c": "192.0.2.3"}
EDGE, PHONES = "192.0.2.10", "192.0.2.20"
USERS_IN_A_DOMAIN = 2000
DELAY = 0.015
# Each fault has a turn: a calm, the fault, and the time left to recover.
TURN, CALM, OUTAGE = 14, 2, 6
TARGET_SUCCESS, TARGET_PROMPT = 0.99999, 0.999


@dataclass
class Site:
    server: Server
    database: Postgres
    wan: Wan

    @contextmanager
    def killed(self) -> Iterator[None]:
        self.server.kill()
        yield
        self.server.start()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self.server.signal(signal.SIGSTOP)
        yield
        self.server.signal(signal.SIGCONT)

    def cut_off(self) -> AbstractContextManager[None]:
        return self.wan.cut_off(self.server.host)

    @contextmanager
    def without_database(self) -> Iterator[None]:
        self.database.stop()
        yield
        self.database.start()

    @contextmanager
    def restarted(self) -> Iterator[None]:
        self.server.stop()
        self.server.start()
        yield

    def carried(self, attempt: Attempt) -> bool:
        return f"{self.server.host}:" in attempt.way or f"{self.server.name}.peer" in attempt.way


Fault = Callable[[Site], AbstractContextManager[None]]
FAULTS: list[Fault] = [Site.killed, Site.frozen, Site.cut_off, Site.without_database]


@dataclass
class Blow:
    fault: Fault
    site: Site
    moment: float


def members(primary: str, names: Sequence[str]) -> list[str]:
    """Each site is the primary of one domain, and the others follow it in a ring."""
    return sorted(names, key=lambda name: (name < primary, name))


def users() -> list[tuple[str, str]]:
    """SIPp's rows: a user, then its domain and the user that it calls."""
    return [
        (f"u{number}", f"{name}.test;u{(number + USERS_IN_A_DOMAIN // 2) % USERS_IN_A_DOMAIN}")
        for number in range(USERS_IN_A_DOMAIN)
        for name in SITES
    ]


def start_sites(
    stack: ExitStack, folder: Path, wan: Wan, names: Sequence[str], failover_ms: int
) -> dict[str, Site]:
    sites = {}
    for name in names:
        database = stack.enter_context(Postgres())
        with wan.host(SITES[name]).entered():
            server = Server(folder / name, name, SITES[name], program=binary("release"))
        server.configure(
            node={"workers": 1},
            sip={"record_route": "domain", "failover_ms": failover_ms},
            store={"url": database.url},
            guard={"exempt": [EDGE]},
        )
        sites[name] = Site(stack.enter_context(server), database, wan)
    cards = "\n".join(card(site.server) for site in sites.values())
    rings = {f"{name}.test": members(name, names) for name in SITES}
    domains = [{"name": name, "primary": r[0], "backups": r[1:]} for name, r in rings.items()]
    for site in sites.values():
        site.server.configure(cards, domain=domains)
    for domain, ring in rings.items():
        sites[ring[0]].server.add_users((f"u{n}" for n in range(USERS_IN_A_DOMAIN)), domain)
    start_all([site.server for site in sites.values()])
    return sites


def start_edge(stack: ExitStack, folder: Path, names: Sequence[str], failover_ms: int) -> Server:
    records = [f"host-record=sip.{name}.test,{SITES[name]}" for name in names]
    for domain in SITES:
        for rank, name in enumerate(members(domain, names)):
            records.append(f"srv-host=_sip._udp.{domain}.test,sip.{name}.test,5060,{rank}")
    stack.enter_context(Dnsmasq(folder, *records))
    edge = stack.enter_context(Server(folder / "edge", "edge", EDGE, program=binary("release")))
    edge.configure(
        node={"workers": 1},
        sip={"failover_ms": failover_ms},
        dns={"servers": [Dnsmasq.ADDRESS]},
        guard={"exempt": [PHONES, *SITES.values()]},
        domain=None,
    )
    served = "{ " + ", ".join(f'["{name}.test"] = true' for name in SITES) + " }"
    edge.script(EDGE_SCRIPT.read_text().replace('{ ["example.org"] = true }', served))
    return edge.start()


def phones(folder: Path, name: str, port: int, calls: int, rate: int, *options: str) -> Sipp:
    scenario = HERE / "scenarios" / ("dial.xml" if name == "call" else "refresh.xml")
    options += ("-cid_str", f"{name}-%u", "-trace_logs", "-log_file", f"{folder}/{name}.steps")
    # A phone ignores what it does not expect, and this one does not hang up on a failure.
    options += ("-default_behaviors", "none", "-rsa", f"{EDGE}:5060")
    return Sipp(
        folder,
        scenario,
        (EDGE, 5060),
        host=PHONES,
        port=port,
        rows=users(),
        calls=calls,
        rate=rate,
        timeout=calls // rate + 60,
        options=options,
    )


def run(
    folder: Path,
    names: Sequence[str],
    turns: Sequence[tuple[Fault, str]],
    options: argparse.Namespace,
) -> tuple[list[Attempt], list[Blow]]:
    with ExitStack() as stack:
        wan = stack.enter_context(Wan(DELAY))
        sites = start_sites(stack, folder, wan, names, options.failover_ms)
        outside = wan.host(EDGE)
        outside.ip(f"address add {PHONES}/32 dev lo")
        stack.enter_context(outside.entered())
        start_edge(stack, folder, names, options.failover_ms)
        first = stack.enter_context(phones(folder, "first", 5080, len(users()), 2000))
        first.finish()
        assert not any(one.missing for one in read([folder / "first.steps"]).values())

        rate = options.rate // 2
        each = rate * TURN * len(turns)
        answering = ("-oocsf", str(HERE / "scenarios/answer.xml"), "-d", "45000")
        stack.enter_context(phones(folder, "registration", 5080, each, rate, *answering))
        wait_until((folder / "registration.steps").exists, "SIPp to start")
        callers = stack.enter_context(phones(folder, "call", 5070, each, rate))
        began, blows = time.time(), []
        for number, (fault, name) in enumerate(turns):
            due = began + number * TURN + CALM
            time.sleep(max(0, due - time.time()))
            if name in sites:
                blows.append(Blow(fault, sites[name], time.time()))
                with fault(sites[name]):
                    time.sleep(max(0, due + OUTAGE - time.time()))
        callers.finish()
    attempts = list(read([folder / "call.steps", folder / "registration.steps"]).values())
    assert len(attempts) == 2 * each, f"SIPp began {len(attempts)} attempts of {2 * each}"
    return attempts, blows


def row(title: str, attempts: Sequence[Attempt], *more: object) -> None:
    failed = sum(attempt.missing is not None for attempt in attempts)
    setups = sorted(attempt.setup for attempt in attempts if not attempt.missing) or [0]
    late = sum(setup > PROMPT_SECONDS for setup in setups)
    cells = [len(attempts), failed, late, f"{setups[len(setups) // 2]:.2f}", f"{setups[-1]:.2f}"]
    print(f"{title:28}" + "".join(f"{cell!s:>10}" for cell in [*cells, *more]))


def report(attempts: Sequence[Attempt], blows: Sequence[Blow]) -> tuple[float, float]:
    """Returns the shares that succeeded, and that were set up promptly."""
    heads = ("attempts", "failed", "over 3 s", "median s", "worst s", "ringing", "failed")
    print(" " * 28 + "".join(f"{head:>10}" for head in heads))
    all_ringing = []
    for blow in blows:
        # A call that began before the fault may still be up when it comes.
        start = blow.moment - 4
        turn = [one for one in attempts if start <= one.times["began"] < start + TURN]
        ringing = [one for one in turn if one.was_ringing(blow.moment) and blow.site.carried(one)]
        all_ringing += ringing
        title = f"{blow.site.server.name} {blow.fault.__name__.replace('_', ' ')}"
        row(title, turn, len(ringing), sum(one.missing is not None for one in ringing))
    row("ringing at a fault", all_ringing)
    row("calls", [one for one in attempts if one.is_call])
    row("registrations", [one for one in attempts if not one.is_call])
    row("all", attempts)
    for step, count in Counter(one.missing for one in attempts if one.missing).items():
        print(f"{count} never reached the step {step!r}")
    print(f"{sum(one.challenges > 1 for one in attempts)} were challenged more than once")
    succeeded = sum(not one.missing for one in attempts) / len(attempts)
    prompt = sum(one.setup <= PROMPT_SECONDS for one in attempts) / len(attempts)
    print(f"{succeeded:.4%} succeeded, and {prompt:.4%} were set up within 3 s\n", flush=True)
    return succeeded, prompt


def main() -> int:
    faults = [(fault, name) for fault in FAULTS for name in SITES]
    restarts: list[tuple[Fault, str]] = [(Site.restarted, name) for name in SITES]
    runs = {
        "faults": (list(SITES), faults, TARGET_SUCCESS, TARGET_PROMPT),
        "single": (["a"], faults, 0, 0),
        "restart": (list(SITES), restarts, 1, TARGET_PROMPT),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", default=list(runs), help=", ".join(runs))
    parser.add_argument("--rate", type=int, default=1200, help="attempts a second")
    parser.add_argument("--failover-ms", type=int, default=1000, help="sip.failover_ms")
    parser.add_argument("--turns", type=int, nargs="+", help="only these faults, counted from 0")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the logs")
    options = parser.parse_args()
    if unknown := set(options.runs) - set(runs):
        parser.error(f"there is no run named {unknown.pop()}")
    isolate()
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        for title in options.runs:
            names, turns, least_succeeded, least_prompt = runs[title]
            folder = (options.keep or Path(scratch)).resolve() / title
            folder.mkdir(parents=True)
            print(title, flush=True)
            chosen = [turns[number] for number in options.turns] if options.turns else turns
            succeeded, prompt = report(*run(folder, names, chosen, options))
            met &= succeeded >= least_succeeded and prompt >= least_prompt
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
