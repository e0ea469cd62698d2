"""`tandem trace`, and HEP as sngrep decodes it."""

import json
import re
import socket
import struct
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Authority, Process, Server, connect_call, wait_until, whole_call
from harness.process import PATIENCE, host_port


def trace(server: Server, stack: ExitStack, name: str, *words: str) -> Process:
    command = [str(server.program), "trace", "--config", "tandem.toml", *words]
    process = stack.enter_context(Process(command, server.folder / f"{name}.log"))
    process.wait_for_log("Tracing")
    return process


def test_a_users_call_over_tls_is_drawn_with_its_credentials_masked(
    stopped: Server, stack: ExitStack, tmp_path: Path
) -> None:
    authority = Authority(tmp_path)
    stopped.configure(
        sip={"listen": ["udp://127.0.0.1:5060", "tls://127.0.0.1:5061"]},
        tls={"certificates": [authority.issue(DOMAIN, "127.0.0.1")]},
    )
    stopped.add_users(["alice", "bob", "carol"])
    stopped.cli("user", "alias", "bob", "1001")
    server = stopped.start()
    alice, bob = server.phone("alice", "tls", tls=authority.client()), server.registered("bob")
    ladder = trace(server, stack, "ladder", "bob", "--count", "16")
    full = trace(server, stack, "full", f"alice@{DOMAIN}", "--full", "--count", "4")
    server.registered("carol")
    whole_call(alice, bob, f"sip:1001@{DOMAIN}")
    assert (ladder.child.wait(PATIENCE), full.child.wait(PATIENCE)) == (0, 0)

    assert re.search(r"tls 127\.0\.0\.1:\d+ +a +udp 127\.0\.0\.1:\d+", ladder.log())
    rungs = re.findall(r"^[\d:.]{12}  \|( +\|)?(<?)-+ (\w+)", ladder.log(), re.M)
    drawn = " ".join(f"{'B' if far else 'A'}{back or '>'}{what}" for far, back, what in rungs)
    assert drawn == (
        "A>INVITE A<407 A>ACK A>INVITE A<100 B>INVITE B<180 A<180 B<200 A<200 A>ACK B>ACK "
        "B<BYE A<BYE A>200 B>200"
    ), ladder.log()
    assert 'username="alice"' in full.log()
    assert re.findall(r'response="(.*?)"', full.log()) == ["*" * 32]
    wait_until(lambda: server.metric("tandem_traces") == 0, "the traces to end")


def test_one_call_id_is_followed_and_its_text_cannot_drive_the_terminal(
    server: Server, stack: ExitStack
) -> None:
    lines = trace(server, stack, "json", "--call-id", "a&b@c", "--json", "--count", "2")
    full = trace(server, stack, "full", "--call-id", "a&b@c", "--full")
    phone = server.phone("alice")
    for call_id in ("other", "a&b@c"):
        headers = {"Call-ID": call_id}
        phone.final(phone.request("OPTIONS", f"sip:{DOMAIN}", headers, b"\x1b[2J\xff"))
    assert lines.child.wait(PATIENCE) == 0
    seen = [json.loads(line) for line in lines.log().splitlines()[1:]]
    assert [(one["direction"], one["local"]) for one in seen] == [
        ("in", "127.0.0.1:5060"),
        ("out", "127.0.0.1:5060"),
    ]
    assert all("a&b@c" in one["message"] for one in seen)
    full.wait_for_log("200 OK")
    assert "\x1b" not in full.log()
    server.stop()
    assert full.child.wait(PATIENCE) == 1
    server.start().api("GET", "/trace", expect=400)
    assert "write a user" in server.refusal("trace", "@")


def captured(file: Path) -> list[bytes]:
    """The whole frames in a pcap file."""
    rest, frames = (file.read_bytes()[24:] if file.exists() else b""), []
    while len(rest) >= 16:
        end = 16 + struct.unpack_from("I", rest, 8)[0]
        frames.append(rest[16:end])
        rest = rest[end:]
    return frames


def test_sngrep_reads_a_whole_call_from_hep(
    server: Server, stack: ExitStack, tmp_path: Path
) -> None:
    alice, bob = server.phone("alice"), server.registered("bob")
    (tmp_path / "rc").write_text("set eep.listen.pass sesame\n")
    pcap = tmp_path / "call.pcap"
    command = ["sngrep", "-F", "-f", "rc", "-N", "-L", "udp:127.0.0.1:9061", "-O", str(pcap)]
    sngrep = stack.enter_context(Process(command, tmp_path / "sngrep.log"))
    wait_until(lambda: f":{9061:04X} " in Path("/proc/thread-self/net/udp").read_text(), "sngrep")
    server.configure(trace={"hep": "127.0.0.1:9061", "hep_id": 7, "hep_password": "sesame"})
    server.reload()
    wait_until(lambda: alice.final(alice.request("OPTIONS", f"sip:{DOMAIN}")) and captured(pcap))
    connect_call(alice, bob)[0].hang_up(bob)

    def call() -> list[bytes]:
        return [frame for frame in captured(pcap) if b" OPTIONS\r\n" not in frame]

    wait_until(lambda: len(call()) == 16, f"16 messages: {sngrep.log()}")
    [invite] = [message for message in bob.history if message.startswith(b"INVITE")]
    [frame] = [frame for frame in call() if frame.endswith(invite)]
    ends = socket.inet_aton("127.0.0.1") * 2 + struct.pack("!HH", 5060, bob.wire.local[1])
    assert ends in frame
    assert re.findall(rb'response="(.*?)"', b"".join(call())) == [b"*" * 32]


@pytest.mark.parametrize(("host", "transport"), [("127.0.0.1", "udp"), ("::1", "tcp")])
def test_hep_names_the_ends_and_stops_on_a_reload(
    make_server: Callable[..., Server], stack: ExitStack, host: str, transport: str
) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    collector = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
    collector.bind((host, 9061))
    collector.settimeout(PATIENCE)
    server = make_server("a", host, trace={"hep": host_port(host, 9061), "hep_id": 7}).start()
    phone = server.phone("alice", transport)
    phone.final(phone.request("OPTIONS", f"sip:{DOMAIN}"))
    rest, chunks = collector.recv(65535)[6:], {}
    while rest:
        _, kind, length = struct.unpack_from("!HHH", rest)
        chunks[kind], rest = rest[6:length], rest[length:]
    assert chunks[1] + chunks[2] == bytes([family, socket.getprotobyname(transport)])
    assert chunks[5 if ":" in host else 3] == socket.inet_pton(family, host)
    assert [int.from_bytes(chunks[kind]) for kind in (7, 8, 12)] == [phone.wire.local[1], 5060, 7]
    server.configure(trace={"hep": None})
    server.reload()

    def is_quiet() -> bool:
        before = server.metric("tandem_hep_packets_total")
        phone.final(phone.request("OPTIONS", f"sip:{DOMAIN}"))
        return server.metric("tandem_hep_packets_total") == before

    wait_until(is_quiet, "the export to stop")
