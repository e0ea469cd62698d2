"""One installation of Tandem: its folder, its configuration, its commands and its process."""

import http.client
import json
import os
import re
import signal
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from .network import Namespace
from .phone import Phone
from .process import DOMAIN, PASSWORD, PATIENCE, Process, host_port, wait_until

ROOT = Path(__file__).resolve().parents[2]


def binary(profile: str = "debug") -> Path:
    """What TANDEM_BINARY names, or else this checkout's build."""
    path = Path(os.environ.get("TANDEM_BINARY") or ROOT / "target" / profile / "tandem").resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; build it, or set TANDEM_BINARY")
    return path


def toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


class Server:
    """Listens on `host`: SIP on UDP and TCP 5060, HTTP on 9060. Other keywords go to `configure`.

    It belongs to the network namespace in which it was made. Leaving a `with` block kills it and
    closes its phones.
    """

    def __init__(
        self,
        folder: Path,
        name: str = "a",
        host: str = "127.0.0.1",
        *,
        program: Path | None = None,
        **sections: Any,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.name, self.host = folder, name, host
        self.program = program or binary()
        self.config_file = folder / "tandem.toml"
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("TANDEM_")}
        self._process: Process | None = None
        self._owned = ExitStack()
        self.namespace = self._owned.enter_context(Namespace())
        # TOML to follow the sections, such as the output of `peer card`.
        self.extra = ""
        self.config: dict[str, Any] = {
            "node": {"name": name, "data_dir": "data"},
            "sip": {"listen": [f"{kind}://{host_port(host, 5060)}" for kind in ("udp", "tcp")]},
            "http": {"listen": host_port(host, 9060)},
            "registrar": {"min_expires": 1},
            "guard": {"exempt": ["127.0.0.0/8", "::1"]},
            "domain": [{"name": DOMAIN}],
        }
        self.configure(**sections)

    def configure(self, extra: str | None = None, **sections: Any) -> None:
        """Rewrites the file. A dict is merged into its section, a list replaces, None removes."""
        self.extra = self.extra if extra is None else extra
        for name, keys in sections.items():
            self.config[name] = self.config.get(name, {}) | keys if isinstance(keys, dict) else keys
        lines = []
        for name, keys in self.config.items():
            title = f"[{name}]" if isinstance(keys, dict) else f"[[{name}]]"
            for block in [keys] if isinstance(keys, dict) else keys or []:
                lines += [title, *(f"{k} = {toml(v)}" for k, v in block.items() if v is not None)]
        self.config_file.write_text("\n".join([*lines, self.extra]))

    def script(self, source: str) -> None:
        (self.folder / "route.lua").write_text(source)
        self.configure(routing={"script": "route.lua"})

    def run(
        self,
        *words: str | Path,
        stdin: str = "",
        stdout: int = subprocess.PIPE,
        timeout: float = 120,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a command with this configuration, whatever its exit status."""
        with self.namespace.entered():
            return subprocess.run(
                [self.program, *words, "--config", self.config_file.name],
                cwd=self.folder,
                env=self.env,
                input=stdin,
                stdout=stdout,
                stderr=subprocess.PIPE,
                text=True,
                timeout=timeout,
            )

    def run_unread(self, *words: str | Path) -> subprocess.CompletedProcess[str]:
        """Runs a command into a pipe whose reader has gone."""
        reader, writer = os.pipe()
        os.close(reader)
        try:
            return self.run(*words, stdout=writer)
        finally:
            os.close(writer)

    def cli(self, *words: str | Path, stdin: str = "") -> str:
        """The output of a command that must succeed."""
        done = self.run(*words, stdin=stdin)
        assert done.returncode == 0, f"{words} ended with {done.returncode}: {done.stderr}"
        return done.stdout

    def refusal(self, *words: str | Path, stdin: str = "") -> str:
        """The complaint of a command that must fail."""
        done = self.run(*words, stdin=stdin, timeout=PATIENCE)
        assert done.returncode == 1, f"{words} ended with {done.returncode}: {done.stderr}"
        return done.stderr

    def add_users(self, users: Iterable[str], domain: str = DOMAIN) -> None:
        """Each gets PASSWORD."""
        rows = "".join(f"{user},{domain},{PASSWORD}\n" for user in users)
        self.cli("user", "import", "-", stdin="username,domain,password\n" + rows)

    def start(self, *options: str, wait: bool = True, timeout: float = 30) -> Self:
        assert not (self._process and self._process.running), "it is running already"
        command = [str(self.program), "serve", "--config", self.config_file.name, *options]
        with self.namespace.entered():
            self._process = Process(command, self.folder / "server.log", self.env)
        if wait:
            wait_until(lambda: not self.process.running or self.ready(), "/readyz", timeout)
            assert self.process.running, f"the server ended:\n{self.log()}"
        return self

    @property
    def process(self) -> Process:
        assert self._process, "it has not been started"
        return self._process

    def ready(self) -> bool:
        try:
            return self.http("GET", "/readyz")[0] == 200
        except OSError:
            return False

    def stop(self) -> None:
        """SIGTERM, which must end it cleanly."""
        status = self.process.stop()
        assert status == 0, f"the server ended with {status}:\n{self.log()}"

    def kill(self) -> None:
        if self._process:
            self._process.kill()

    def signal(self, number: signal.Signals) -> None:
        self.process.child.send_signal(number)

    def reload(self) -> None:
        """Returns once the new configuration and script are in force."""
        self.cli("reload")

    def log(self) -> str:
        """Of every run so far."""
        return self._process.log() if self._process else ""

    def http(
        self, method: str, path: str, body: str | None = None, token: str | None = None
    ) -> tuple[int, str]:
        headers = {"Content-Type": "application/json"} if body else {}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        host, _, port = self.config["http"]["listen"].rpartition(":")
        connection = http.client.HTTPConnection(host.strip("[]"), int(port), timeout=PATIENCE)
        try:
            with self.namespace.entered():
                connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    @property
    def token(self) -> str:
        data: Path = self.folder / self.config["node"]["data_dir"]
        return (data / "keys" / "admin.token").read_text().strip()

    def api(self, method: str, path: str, body: object = None, expect: int = 200) -> Any:
        """The JSON from a route under /api/v1."""
        sent = None if body is None else json.dumps(body)
        status, text = self.http(method, "/api/v1" + path, sent, self.token)
        assert status == expect, f"{method} {path}: {status} {text}"
        return json.loads(text) if text else None

    def metrics(self) -> dict[str, float]:
        """Each series, such as `name{label="value"}`, and its value."""
        lines = self.http("GET", "/metrics")[1].splitlines()
        samples = (line.rpartition(" ") for line in lines if line and not line.startswith("#"))
        return {series: float(value) for series, _, value in samples}

    def metric(self, name: str, /, **labels: str) -> float:
        """The sum of the series that have these labels; 0 if there is none."""
        return sum(
            value
            for series, value in self.metrics().items()
            if series.partition("{")[0] == name
            and labels.items() <= dict(re.findall(r'(\w+)="([^"]*)"', series)).items()
        )

    def address(self, transport: str = "udp") -> tuple[str, int]:
        """Of the first listener for that transport."""
        listeners = " ".join(self.config["sip"]["listen"])
        found = re.search(rf"\b{transport}://[^ ?]*:(\d+)", listeners)
        assert found, f"there is no {transport} listener"
        return self.host, int(found[1])

    def phone(self, user: str, transport: str = "udp", **options: Any) -> Phone:
        """A phone in the caller's namespace that sends everything here. See `Phone` for options."""
        return self._owned.enter_context(Phone(user, self.address(transport), transport, **options))

    def registered(self, user: str, transport: str = "udp", **options: Any) -> Phone:
        phone = self.phone(user, transport, **options)
        response = phone.register()
        assert response.status == 200, response
        return phone

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._owned.close()
