"""Network namespaces. They have no names, so they vanish with whatever is in them."""

import ctypes
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from .process import wait_until

CLONE_NEWUSER, CLONE_NEWNET = 0x1000_0000, 0x4000_0000
CAP_NET_BIND_SERVICE, CAP_NET_ADMIN, CAP_SYS_PTRACE, CAP_SYS_ADMIN = 10, 12, 19, 21
CAPABILITY_VERSION_3, PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE = 0x2008_0522, 47, 2


def _system_call(name: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments) != 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{name}: {os.strerror(number)}; run as root or allow namespaces")


def gain_privilege() -> None:
    """Lets an ordinary user make namespaces. It must be called before any thread is started."""
    header, sets = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    _system_call("capget", header, sets)
    if sets[0] >> CAP_SYS_ADMIN & 1:
        return
    user, group = os.geteuid(), os.getegid()
    _system_call("unshare", CLONE_NEWUSER)
    # The user keeps its own number, because Postgres refuses to run as root.
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
    Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    # Children such as `ip` get only the capabilities that are inheritable and ambient. They need
    # CAP_SYS_PTRACE to open a namespace by our descriptor.
    _system_call("capget", header, sets)
    sets[2] = sets[1]
    _system_call("capset", header, sets)
    for capability in (CAP_NET_BIND_SERVICE, CAP_NET_ADMIN, CAP_SYS_PTRACE, CAP_SYS_ADMIN):
        arguments = (PR_CAP_AMBIENT_RAISE, capability, 0, 0)
        _system_call("prctl", PR_CAP_AMBIENT, *map(ctypes.c_ulong, arguments))


def isolate() -> None:
    """Moves this thread, and all that it starts from now, to a new namespace with only loopback."""
    gain_privilege()
    _system_call("unshare", CLONE_NEWNET)
    run("ip", "link", "set", "lo", "up")


def run(*command: str, stdin: str = "") -> str:
    """Runs a network tool. An ordinary user's PATH may lack them."""
    env = {**os.environ, "PATH": os.environ.get("PATH", "") + ":/usr/sbin:/sbin"}
    done = subprocess.run(command, input=stdin, env=env, capture_output=True, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(command)}: {done.stderr.strip()}")
    return done.stdout


class Namespace:
    """One host's network. Sockets and processes made within `entered()` stay in it."""

    def __init__(self) -> None:
        """The namespace that this thread is in. `Namespace.new()` makes another."""
        self._descriptor = os.open("/proc/thread-self/ns/net", os.O_RDONLY)

    @classmethod
    def new(cls) -> Self:
        with cls() as here, here.entered():
            isolate()
            return cls()

    @property
    def path(self) -> str:
        return f"/proc/{os.getpid()}/fd/{self._descriptor}"

    @contextmanager
    def entered(self) -> Iterator[None]:
        with Namespace() as before:
            if not os.path.samefile(before.path, self.path):
                _system_call("setns", self._descriptor, CLONE_NEWNET)
            try:
                yield
            finally:
                if not os.path.samefile(before.path, "/proc/thread-self/ns/net"):
                    _system_call("setns", before._descriptor, CLONE_NEWNET)

    def run(self, *command: str, stdin: str = "") -> str:
        with self.entered():
            return run(*command, stdin=stdin)

    def ip(self, words: str) -> str:
        return self.run("ip", *words.split())

    def nft(self, rules: str) -> None:
        self.run("nft", "-f", "-", stdin=rules)

    def forward(self) -> None:
        """Makes it a router."""
        with self.entered():
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
            Path("/proc/sys/net/ipv6/conf/all/forwarding").write_text("1")

    @contextmanager
    def dropping(self, *matches: str) -> Iterator[None]:
        """Drops arriving packets that fit any nftables match, such as "tcp dport 5065"."""
        rules = "".join(f"{match} drop\n" for match in matches)
        table = f"inet dropping{id(rules)}"
        self.nft(f"table {table} {{ chain in {{ type filter hook input priority 0\n{rules}}}; }}")
        try:
            yield
        finally:
            self.nft(f"delete table {table}")

    def close(self) -> None:
        os.close(self._descriptor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def link(name: str, one: Namespace, address: str, other: Namespace, other_address: str) -> None:
    """Joins two namespaces by a cable, `name` at both ends. Addresses are like 10.0.0.1/24."""
    one.ip(f"link add name {name} type veth peer name {name} netns {other.path}")
    for end, own in ((one, address), (other, other_address)):
        end.ip(f"address add {own} dev {name}" + (" nodad" if ":" in own else ""))
        end.ip(f"link set dev {name} up")
    wait_until(lambda: all("state UP" in end.ip(f"link show {name}") for end in (one, other)), name)
