#!/usr/bin/env python3
"""Measures the server's memory for each idle, registered connection.

    cargo build --release && benches/connections.py

The figure is the growth of resident memory, divided by the number of phones. It includes each
phone's binding, and leaves out the kernel's buffers. It exits with 1 if a target is missed.
"""

import argparse
import resource
import socket
import ssl
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import DOMAIN, PASSWORD, Authority, Message, Server, binary, isolate
from harness.message import credentials
from harness.process import PATIENCE

TARGET_BYTES = {"tcp": 6_000, "tls": 25_000}
SPARE_FILES = 200


def ask(connection: socket.socket, request: Message) -> Message:
    connection.sendall(bytes(request))
    response = b""
    while not response.endswith(b"\r\n\r\n"):
        if not (more := connection.recv(65536)):
            raise ConnectionError("the server closed a connection")
        response += more
    return Message.parse(response)


def register(connection: socket.socket, user: str, transport: str) -> None:
    host, port = connection.getsockname()
    via = f"SIP/2.0/{transport.upper()} {host}:{port};rport;branch=z9hG4bK{user}"
    request = Message(f"REGISTER sip:{DOMAIN} SIP/2.0").update(
        {
            "Via": f"{via}.1",
            "Max-Forwards": "70",
            "From": f"<sip:{user}@{DOMAIN}>;tag=1",
            "To": f"<sip:{user}@{DOMAIN}>",
            "Call-ID": f"{user}@{host}",
            "CSeq": "1 REGISTER",
            "Contact": f"<sip:{user}@{host}:{port};transport={transport}>",
        }
    )
    challenge = ask(connection, request)["WWW-Authenticate"]
    proof = credentials(challenge, "REGISTER", request.uri, user, PASSWORD)
    request.update({"Via": f"{via}.2", "CSeq": "2 REGISTER", "Authorization": proof})
    if (response := ask(connection, request)).status != 200:
        raise RuntimeError(f"{user} got {response.start}")


def measure(folder: Path, transport: str, count: int, idle: float) -> float:
    """Bytes for each connection."""
    authority = Authority(folder)
    context: ssl.SSLContext | None = authority.client() if transport == "tls" else None
    with ExitStack() as stack:
        server = stack.enter_context(Server(folder / transport, program=binary("release")))
        server.configure(
            sip={"listen": [f"{transport}://127.0.0.1:5060"]},
            tls={"certificates": [authority.issue(DOMAIN)]},
        )
        users = [f"user{number}" for number in range(count)]
        server.add_users(users)
        server.start()
        # The allocator must first give back what loading the users took, or it would be reused.
        time.sleep(idle)
        before = server.process.resident_bytes()
        connections = []
        for user in users:
            connection = socket.create_connection(server.address(transport), PATIENCE)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                connection = context.wrap_socket(connection, server_hostname=DOMAIN)
            connections.append(stack.enter_context(connection))
            register(connection, user, transport)
        cpu = server.process.cpu_seconds()
        time.sleep(idle)
        after, cpu = server.process.resident_bytes(), server.process.cpu_seconds() - cpu
        for connection in connections:
            connection.sendall(b"\r\n\r\n")
            if connection.recv(2) != b"\r\n":
                raise ConnectionError("a connection did not last")
    each = (after - before) / count
    print(
        f"{transport}: {count} connections took memory from {before / 1e6:.1f} to "
        f"{after / 1e6:.1f} MB, {each / 1000:.2f} kB each "
        f"(target {TARGET_BYTES[transport] / 1000:.0f} kB); idle CPU {cpu / idle:.1%}"
    )
    return each


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--connections", type=int, default=10_000)
    parser.add_argument("--idle", type=float, default=3, help="seconds before each reading")
    options = parser.parse_args()
    _, files = resource.getrlimit(resource.RLIMIT_NOFILE)
    # The server keeps an eighth of its descriptors from callers.
    if files < (needed := options.connections * 8 // 7 + SPARE_FILES):
        parser.error(f"the limit on open files is {files}; raise it to {needed}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    isolate()
    with tempfile.TemporaryDirectory() as folder:
        met = [
            measure(Path(folder), transport, options.connections, options.idle) <= target
            for transport, target in TARGET_BYTES.items()
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
