"""What the speed benchmarks share: the two servers, the load generator, and reading /proc."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import DOMAIN, PASSWORD, Authority, Server, binary
from harness.process import wait_until

ROOT = Path(__file__).resolve().parents[1]
CALLEES = 1000


def build() -> None:
    if "TANDEM_BINARY" not in os.environ:
        command = ["cargo", "build", "--release", "--bin", "tandem", "--example", "load"]
        subprocess.run(command, cwd=ROOT, check=True)


def family(pid: int) -> list[int]:
    found = [pid]
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found


def thread_seconds(pid: int) -> list[tuple[str, float]]:
    """The name and the CPU time of each thread of a process and its children."""
    tasks = (task for one in family(pid) for task in Path(f"/proc/{one}/task").iterdir())
    return [
        (
            (task / "comm").read_text().strip(),
            int((task / "schedstat").read_text().split()[0]) / 1e9,
        )
        for task in tasks
    ]


def cpu_seconds(pid: int) -> float:
    return sum(seconds for _, seconds in thread_seconds(pid))


def memory_mb(pid: int) -> float:
    """Proportional set size, so that memory which processes share counts once."""
    texts = (Path(f"/proc/{one}/smaps_rollup").read_text() for one in family(pid))
    return sum(int(text.split("Pss:")[1].split()[0]) for text in texts) * 1024 / 1e6


@contextmanager
def tandem(folder: Path, users: int = CALLEES, **sections: Any) -> Iterator[Server]:
    """It listens for TLS too, with a certificate from `folder`/ca.pem."""
    with Server(folder, program=binary("release"), store={"location": "memory"}) as server:
        listen = [*server.config["sip"]["listen"], "tls://127.0.0.1:5061"]
        server.configure(
            sip={"listen": listen}, tls={"certificates": [Authority(folder).issue(DOMAIN)]}
        )
        server.configure(**sections)
        server.add_users(f"u{n}" for n in range(users))
        yield server.start()


@contextmanager
def kamailio(folder: Path, tls: bool) -> Iterator[int]:
    folder.mkdir(parents=True, exist_ok=True)
    files = Authority(folder).issue(DOMAIN)
    defines = [f'PASSWORD="{PASSWORD}"', *(f'{k.upper()}="{v}"' for k, v in files.items())]
    command = ["kamailio", "-DD", "-x", "tlsf", "-X", "tlsf", "-m", "4096", "-M", "32"]
    command += ["-Y", str(folder), "-f", str(ROOT / "benches/kamailio.cfg")]
    command += [word for define in defines + ["WITH_TLS"] * tls for word in ("-A", define)]
    child = subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL)

    def answers() -> bool:
        probe = "OPTIONS sip:x@example.test SIP/2.0\r\nVia: SIP/2.0/TCP a.test;branch=z9hG4bK1\r\n"
        probe += "f: <sip:a@a.test>;tag=1\r\nt: <sip:a@a.test>\r\n"
        probe += "i: 1\r\nCSeq: 1 OPTIONS\r\nl: 0\r\n\r\n"
        with suppress(OSError), socket.create_connection(("127.0.0.1", 5060), 2) as connection:
            connection.sendall(probe.encode())
            return bool(connection.recv(4096))
        return False

    try:
        wait_until(answers, "Kamailio")
        yield child.pid
    finally:
        # Its workers hold the ports until each has freed its share of the memory.
        ends = [os.pidfd_open(pid) for pid in family(child.pid)]
        os.killpg(child.pid, signal.SIGKILL)
        for end in ends:
            select.select([end], [], [])
            os.close(end)
        child.wait()


def load(
    pid: int, *words: str | Path, meanwhile: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Runs the generator, and adds what the server `pid` spent to its report."""
    command = [binary("release").parent / "examples/load", *words, "--password", PASSWORD]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout
            if child.stdout.readline() != "begin\n":
                raise RuntimeError("the load generator could not start")
            before = cpu_seconds(pid)
            meanwhile()
            report: dict[str, Any] = json.loads(child.stdout.readline())
        finally:
            child.kill()
    attempts = report["completed"] + report["refused"] + report["failed"]
    return report | {"cpu_us": (cpu_seconds(pid) - before) * 1e6 / attempts, "mb": memory_mb(pid)}
