"""Child processes, and waiting for what they do."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

DOMAIN = "example.test"
PASSWORD = "correct-horse"

# Generous, because only a failing test waits this long.
PATIENCE = 20.0

T = TypeVar("T")


def wait_until(probe: Callable[[], T | None], what: str = "", timeout: float = PATIENCE) -> T:
    """Polls until `probe` returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what or probe}")
        time.sleep(0.02)
    return found


def host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Process:
    """A running program whose output goes to a file. Leaving a `with` block kills it."""

    def __init__(
        self, command: Sequence[str | Path], log: Path, env: Mapping[str, str] | None = None
    ) -> None:
        self.log_file = log
        with log.open("ab") as output:
            self.child = subprocess.Popen(
                command,
                cwd=log.parent,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    @property
    def running(self) -> bool:
        return self.child.poll() is None

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def wait_for_log(self, pattern: str, timeout: float = PATIENCE) -> re.Match[str]:
        try:
            return wait_until(lambda: re.search(pattern, self.log()), repr(pattern), timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{error} in:\n{self.log()[-3000:]}") from None

    def stop(self, timeout: float = 30) -> int:
        """Sends SIGTERM and returns the exit status."""
        self.child.send_signal(signal.SIGTERM)
        return self.child.wait(timeout)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def cpu_seconds(self) -> float:
        """User and system time so far."""
        after_name = Path(f"/proc/{self.child.pid}/stat").read_text().rsplit(")", 1)[1]
        user, system = map(int, after_name.split()[11:13])
        return (user + system) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.child.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
