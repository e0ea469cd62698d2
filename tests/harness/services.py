"""The real servers that Tandem leans on: dnsmasq and rtpengine."""

import re
import secrets
import shutil
import socket
from pathlib import Path

from .process import Process, host_port, wait_until


def _program(name: str) -> str:
    return shutil.which(name) or f"/usr/sbin/{name}"


class Dnsmasq(Process):
    """Answers for `.test` alone. `records` are its options, such as "host-record=a.test,::1"."""

    ADDRESS = "127.0.0.53:5353"

    def __init__(self, folder: Path, *records: str) -> None:
        host, port = self.ADDRESS.split(":")
        options = ["no-daemon", "conf-file=/dev/null", "no-resolv", "no-hosts", "log-queries"]
        options += ["bind-interfaces", f"listen-address={host}", f"port={port}"]
        options += ["local=/test/", "local-ttl=60", *records]
        command = [_program("dnsmasq"), *(f"--{option}" for option in options)]
        super().__init__(command, folder / "dnsmasq.log")
        self.wait_for_log("started")


class Rtpengine(Process):
    """Relays in user space on `host`, from the hundred ports that start at `first_port`."""

    def __init__(
        self, folder: Path, host: str = "127.0.0.1", control: int = 2223, first_port: int = 30000
    ) -> None:
        self._control = ("127.0.0.1", control)
        self.address = host_port(*self._control)
        self.ports = range(first_port, first_port + 100)
        options = ["foreground", "log-stderr", "config-file=none", "table=-1", "delete-delay=0"]
        options += [f"interface={host}", f"listen-ng={self.address}", "num-threads=2"]
        options += [f"port-min={self.ports[0]}", f"port-max={self.ports[-1]}"]
        command = [_program("rtpengine"), *(f"--{option}" for option in options)]
        super().__init__(command, folder / f"rtpengine-{control}.log")
        wait_until(lambda: b"pong" in self._ask("ping"), "rtpengine")

    def relays(self, sdp: bytes) -> bool:
        """Whether this session description sends its audio here."""
        port = re.search(rb"m=audio (\d+)", sdp)
        return port is not None and int(port[1]) in self.ports

    def is_empty(self) -> bool:
        return b"5:callsle" in self._ask("list")

    def _ask(self, command: str) -> bytes:
        with socket.socket(type=socket.SOCK_DGRAM) as control:
            control.settimeout(0.2)
            request = f"{secrets.token_hex(8)} d7:command{len(command)}:{command}e"
            control.sendto(request.encode(), self._control)
            try:
                return control.recv(65535)
            except TimeoutError:
                return b""
