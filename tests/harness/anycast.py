"""Two members that share an address, each in a namespace of its own behind one router."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .federation import federate, start_all
from .network import Namespace, link
from .process import Process, wait_until
from .server import ROOT, Server

SHARED = "192.0.2.99"
# The phones are in the router's namespace.
PHONES = "203.0.113.1"
# The router's end of each site's cable, and the site's.
CABLES = {"a": ("198.51.100.1", "198.51.100.2"), "b": ("198.51.100.5", "198.51.100.6")}

EXAMPLE = ROOT / "deploy" / "anycast"
ROUTER = """
router id 198.51.100.1;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol bfd { interface "*" { interval 200 ms; multiplier 3; }; }
template bgp site { local as 64496; passive; bfd on; ipv4 { import all; export none; }; }
protocol bgp a from site { neighbor 198.51.100.2 as 64512; }
protocol bgp b from site { neighbor 198.51.100.6 as 64512; }
"""


class Sites:
    """`a` is the primary, with the users alice and bob. This thread's namespace is the router."""

    def __init__(self, stack: ExitStack, folder: Path, **options: Any) -> None:
        self._stack, self._folder = stack, folder
        self.router = stack.enter_context(Namespace())
        self.router.forward()
        self.router.ip(f"address add {PHONES}/32 dev lo")
        self.a, self.b = (self._site(name, options) for name in CABLES)
        federate([self.a, self.b])
        self.a.add_users(["alice", "bob"])
        start_all([self.a, self.b])

    def route_to(self, server: Server) -> None:
        self.router.ip(f"route replace {SHARED}/32 via {server.host}")

    def is_routed_to(self, server: Server) -> bool:
        return f"via {server.host} " in self.router.ip(f"route show {SHARED}/32")

    def announce(self) -> None:
        """Leaves the route to BIRD, set up as deploy/anycast has it. The router prefers `a`."""
        self._bird(self.router, "router", ROUTER)
        for server in (self.b, self.a):
            text = (EXAMPLE / "bird.conf").read_text()
            for example, own in zip(CABLES["a"], CABLES[server.name], strict=True):
                text = text.replace(example, own)
            control = self._bird(server.namespace, server.name, text)
            command = ["env", "PATH=/usr/bin:/usr/sbin", str(EXAMPLE / "follow-readiness")]
            command += [f"http://{server.host}:9060/readyz", control.name]
            with server.namespace.entered():
                self._stack.enter_context(Process(command, control.with_suffix(".follow")))
            self.await_route(server)

    def await_route(self, server: Server) -> None:
        wait_until(lambda: self.is_routed_to(server), f"the route to {server.name}")

    def _site(self, name: str, options: dict[str, Any]) -> Server:
        gateway, own = CABLES[name]
        namespace = self._stack.enter_context(Namespace.new())
        link(f"site-{name}", self.router, f"{gateway}/30", namespace, f"{own}/30")
        namespace.ip(f"route add default via {gateway}")
        namespace.ip(f"address add {SHARED}/32 dev lo")
        listen = [f"udp://{own}:5060", f"tcp://{own}:5060", f"udp://{SHARED}:5060?anycast"]
        with namespace.entered():
            server = Server(self._folder / name, name, own, **options)
        server.configure(sip={"listen": listen})
        return self._stack.enter_context(server)

    def _bird(self, namespace: Namespace, name: str, text: str) -> Path:
        file, control = (self._folder / f"bird-{name}.{end}" for end in ("conf", "ctl"))
        file.write_text(text)
        command = [shutil.which("bird") or "/usr/sbin/bird", "-f", "-c", file.name]
        with namespace.entered():
            bird = Process([*command, "-s", control.name], file.with_suffix(".log"))
        self._stack.enter_context(bird)
        wait_until(lambda: control.exists() or not bird.running, "BIRD")
        assert bird.running, bird.log()
        return control
