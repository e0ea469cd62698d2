"""A Postgres cluster of one's own, to stop and to freeze."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

SCRIPT = Path(__file__).resolve().parents[1] / "postgres"


class Postgres:
    """Running once it is made. Leaving a `with` block stops and deletes it."""

    def __init__(self) -> None:
        # Directly in the temporary folder, which the user postgres can reach.
        self.folder = Path(tempfile.mkdtemp(prefix="tandem-postgres-"))
        self.url = self.start()

    def start(self) -> str:
        return subprocess.check_output([SCRIPT, "start", self.folder], text=True).strip()

    def stop(self) -> None:
        """At once, as a crash would."""
        subprocess.check_call([SCRIPT, "stop", self.folder])

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Its sockets stay open, and nothing answers."""
        leader = int((self.folder / "data/postmaster.pid").read_text().split()[0])
        os.kill(leader, signal.SIGSTOP)
        children = subprocess.check_output(["ps", "-o", "pid=", "--ppid", str(leader)], text=True)

        def tell_all(number: signal.Signals) -> None:
            for process in [*map(int, children.split()), leader]:
                with suppress(ProcessLookupError):
                    os.kill(process, number)

        tell_all(signal.SIGSTOP)
        try:
            yield
        finally:
            tell_all(signal.SIGCONT)

    def sql(self, statement: str) -> list[list[str]]:
        command = ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1", self.url, "-c", statement]
        lines = subprocess.check_output(command, text=True).splitlines()
        return [line.split("|") for line in lines]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.folder)
