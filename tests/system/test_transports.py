"""Calls across transports and address families, and what a listener puts up with."""

import itertools
import resource
import socket
from contextlib import ExitStack
from pathlib import Path

from harness import DOMAIN, Authority, Phone, Server, wait_until, whole_call
from harness.process import PATIENCE

PORTS = {"udp": 5060, "tcp": 5060, "tls": 5061, "ws": 5080, "wss": 5443}


def test_calls_pass_between_every_pair_of_transports_and_families(
    stopped: Server, stack: ExitStack, tmp_path: Path
) -> None:
    authority = Authority(tmp_path)
    listen = [
        f"{kind}://{any}:{port}" for kind, port in PORTS.items() for any in ("0.0.0.0", "[::]")
    ]
    stopped.configure(sip={"listen": listen}, tls={"certificates": [authority.issue(DOMAIN)]})
    ends = list(itertools.product(PORTS, ("127.0.0.7", "::1")))
    stopped.add_users(f"{side}{n}" for side in ("caller", "callee") for n in range(len(ends)))
    stopped.start()

    def phones(side: str) -> list[Phone]:
        return [
            stack.enter_context(
                Phone(f"{side}{n}", (host, PORTS[kind]), kind, tls=authority.client())
            )
            for n, (kind, host) in enumerate(ends)
        ]

    callers, callees = phones("caller"), phones("callee")
    assert [callee.register().status for callee in callees] == [200] * len(ends)
    for caller, callee in itertools.product(callers, callees):
        print(caller.transport, caller.server, "calls", callee.transport, callee.server)
        whole_call(caller, callee)
    assert stopped.metric("tandem_connections") == 16, "each phone's own connection was used"


def test_a_wildcard_listener_speaks_from_the_address_that_the_phone_chose(
    stopped: Server, stack: ExitStack
) -> None:
    stopped.configure(sip={"listen": ["udp://0.0.0.0:5060"]})
    stopped.add_users(["alice", "bob"])
    stopped.start()
    alice = stack.enter_context(Phone("alice", ("127.0.0.7", 5060)))
    bob = stack.enter_context(Phone("bob", ("127.0.0.8", 5060)))
    assert bob.register().source == bob.server
    alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    assert invite.source == bob.server
    assert "127.0.0.8" in invite["Via"]
    bob.reply(invite, 486)
    assert alice.expect(486).source == alice.server


def test_a_request_too_large_for_udp_goes_by_tcp_or_falls_back(server: Server) -> None:
    server.configure(guard={"allow_private": ["127.0.0.0/8"]})
    server.reload()
    alice, body = server.phone("alice"), b"x" * 2000
    for transport, host in (("tcp", "127.0.0.2"), ("udp", "127.0.0.3")):
        bob = server.phone("bob", transport, local=(host, 5070))
        sent = alice.request("MESSAGE", f"sip:bob@{host}:5070", body=body)
        message = bob.expect("MESSAGE")
        assert message["Via"].startswith(f"SIP/2.0/{transport.upper()}")
        assert message.body == body
        bob.reply(message, 200)
        alice.expect(200, sent)


def test_keep_alives_are_answered(server: Server) -> None:
    stream, datagrams = server.phone("alice", "tcp"), server.phone("bob")
    stream.send(b"\r\n\r\n")
    assert wait_until(lambda: stream.history) == [b"\r\n"]
    datagrams.send(b"\r\n\r\n")
    datagrams.send(b"\x00\x01\x00\x00\x21\x12\xa4\x42transaction!")
    port = (datagrams.wire.local[1] ^ 0x2112).to_bytes(2)
    assert wait_until(lambda: datagrams.history)[0].endswith(port + b"\x5e\x12\xa4\x43")


def test_an_outsize_message_is_refused_before_the_connection_closes(server: Server) -> None:
    alice = server.phone("alice", "tcp")
    request = alice.request("MESSAGE", f"sip:bob@{DOMAIN}", body=b"x" * 200_000)
    assert alice.final(request).status == 513
    assert alice.wire.closed.wait(PATIENCE)


def test_running_out_of_descriptors_is_survived_and_reported(
    server: Server, stack: ExitStack
) -> None:
    alice, bob = server.phone("alice", "tcp"), server.registered("bob")
    whole_call(alice, bob)
    pid = server.process.child.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    in_use = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (in_use + 2, limits[1]))
    for _ in range(20):
        stack.enter_context(socket.create_connection(server.address("tcp")))
    carol = server.phone("carol", "tcp")
    waiting = carol.request("OPTIONS", f"sip:{DOMAIN}")
    server.process.wait_for_log("cannot accept connections")
    whole_call(alice, bob)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert carol.final(waiting).status == 200
    assert server.metric("tandem_accept_errors_total") > 0
