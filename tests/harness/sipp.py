"""SIPp, on the scenarios beside this file."""

import csv
import signal
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .process import DOMAIN, PASSWORD, Process, host_port, wait_until

SCENARIOS = Path(__file__).resolve().parent / "scenarios"


@dataclass(frozen=True)
class Statistics:
    successful: int
    failed: int
    retransmissions: int
    # Calls begun in a second, over the whole run.
    rate: float
    # SIPp's last line of statistics, by column.
    columns: dict[str, str]


class Sipp(Process):
    """One run, which ends by itself after `calls` calls or `timeout` seconds.

    Call by call it goes round `rows`, each a user of ours and the user that it calls.
    A test that allows no failure sets `at_once`, so that a slow machine slows the load and is not
    overloaded by it.
    """

    def __init__(
        self,
        folder: Path,
        scenario: str | Path,
        server: tuple[str, int] | None,
        *,
        port: int,
        rows: Iterable[tuple[str, str]] = (),
        calls: int | None = None,
        rate: int = 100,
        at_once: int = 100_000,
        transport: str = "udp",
        host: str = "127.0.0.1",
        domain: str = DOMAIN,
        timeout: int = 60,
        options: Sequence[str] = (),
    ) -> None:
        file = SCENARIOS / f"{scenario}.xml" if isinstance(scenario, str) else scenario
        stem = folder.resolve() / f"sipp-{file.stem}-{host}-{port}"
        self._statistics, self._errors = Path(f"{stem}.csv"), Path(f"{stem}.errors")
        self._statistics.unlink(missing_ok=True)
        self._timeout = timeout
        command = ["sipp", "-sf", str(file), "-nostdin", "-i", host, "-p", str(port)]
        command += ["-t", {"udp": "u1", "tcp": "t1"}[transport], "-key", "domain", domain]
        command += ["-r", str(rate), "-l", str(at_once), "-skip_rlimit", "-timeout", str(timeout)]
        command += ["-recv_timeout", "32000", "-buff_size", str(4 << 20), "-max_socket", "100"]
        command += ["-trace_stat", "-fd", "1", "-stf", str(self._statistics)]
        command += ["-trace_err", "-error_file", str(self._errors)]
        command += ["-m", str(calls)] if calls else []
        lines = [
            f"{user};[authentication username={user} password={PASSWORD}];{other}\n"
            for user, other in rows
        ]
        if lines:
            Path(f"{stem}.users").write_text("SEQUENTIAL\n" + "".join(lines))
            command += ["-inf", f"{stem}.users"]
        command += [*options, host_port(*server)] if server else options
        super().__init__(command, Path(f"{stem}.log"))

    @classmethod
    def register(
        cls,
        folder: Path,
        server: tuple[str, int],
        users: Sequence[str],
        *,
        port: int = 5080,
        expires: int = 3600,
        **options: Any,
    ) -> Self:
        """Binds each user to `port`, where `Sipp.callee` can answer once this has finished."""
        options.setdefault("calls", len(users))
        options["options"] = ["-key", "expires", str(expires), *options.get("options", ())]
        options["options"] += ["-auth_uri", options.get("domain", DOMAIN)]
        return cls(folder, "register", server, port=port, rows=((u, "") for u in users), **options)

    @classmethod
    def callee(
        cls, folder: Path, *, port: int = 5080, scenario: str | Path = "callee", **options: Any
    ) -> Self:
        """Returns once it is listening."""
        sipp = cls(folder, scenario, None, port=port, **options)
        table = Path(f"/proc/{sipp.child.pid}/net/{options.get('transport', 'udp')}")
        table = table.with_name(table.name + ("6" if ":" in options.get("host", "") else ""))

        def listening() -> bool:
            assert sipp.running, sipp.log()
            sockets = (line.split() for line in table.read_text().splitlines()[1:])
            return any(s[1].endswith(f":{port:04X}") and s[3] in ("07", "0A") for s in sockets)

        wait_until(listening, "SIPp to listen")
        return sipp

    @classmethod
    def caller(
        cls,
        folder: Path,
        server: tuple[str, int],
        pairs: Iterable[tuple[str, str]],
        *,
        calls: int,
        port: int = 5070,
        hold_ms: int = 0,
        scenario: str | Path = "caller",
        **options: Any,
    ) -> Self:
        """Calls from the first of each pair to the second, and answers a 407 if there is one."""
        options["options"] = ["-d", str(hold_ms), *options.get("options", ())]
        return cls(folder, scenario, server, port=port, rows=pairs, calls=calls, **options)

    def finish(self) -> Statistics:
        """Waits for the end of the run."""
        status = self.child.wait(self._timeout + 40)
        assert status in (0, 1), f"SIPp ended with {status}: {self.errors() or self.log()[-2000:]}"
        return self.statistics()

    def wind_down(self) -> Statistics:
        """Begins no more calls, and waits for the open ones."""
        self.child.send_signal(signal.SIGUSR1)
        return self.finish()

    def statistics(self) -> Statistics:
        """At most a second old."""
        *_, last = csv.DictReader(self._statistics.read_text().splitlines(), delimiter=";")
        names = ("SuccessfulCall(C)", "FailedCall(C)", "Retransmissions(C)")
        successful, failed, retransmissions = (int(last[name]) for name in names)
        return Statistics(successful, failed, retransmissions, float(last["CallRate(C)"]), last)

    def errors(self) -> str:
        """The start of SIPp's account of what went wrong."""
        return self._errors.read_text(errors="replace")[:4000] if self._errors.exists() else ""
