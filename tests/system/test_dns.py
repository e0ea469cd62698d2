"""Two domains that find each other through dnsmasq."""

import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import Authority, Namespace, Phone, Server, connect_call, wait_until, whole_call
from harness.services import Dnsmasq

HOSTS = {"a": "127.0.0.1", "b1": "127.0.0.2", "b2": "127.0.0.3"}
SERVICES = {"udp": ("_sip._udp", 5060), "tcp": ("_sip._tcp", 5060), "tls": ("_sips._tcp", 5061)}

Node = Callable[..., Server]


def zone(transport: str) -> list[str]:
    """a.test has the server a. b.test has b1, and b2 as its backup."""
    service, port = SERVICES[transport]
    records = [f"host-record={name}.hosts.test,{host}" for name, host in HOSTS.items()]
    for priority, name in enumerate(HOSTS):
        records.append(f"srv-host={service}.{name[0]}.test,{name}.hosts.test,{port},{priority}")
    return records


@pytest.fixture
def node(make_server: Callable[..., Server], tmp_path: Path) -> Node:
    """Starts a, b1 or b2, with one user, u. Its certificate is for its domain unless told."""
    authority = Authority(tmp_path)

    def start(name: str, certified: str | None = None, advertise: bool = False) -> Server:
        host, domain = HOSTS[name], f"{name[0]}.test"
        certificate = authority.issue(f"{name}.hosts.test", certified or domain)
        server = make_server(
            name,
            host,
            sip={"listen": [f"{kind}://{host}:{port}" for kind, (_, port) in SERVICES.items()]},
            tls={"certificates": [certificate], "ca": authority.certificate},
            dns={"servers": [Dnsmasq.ADDRESS]},
            guard={"allow_private": ["127.0.0.0/8"]},
            domain=[{"name": domain}],
        )
        if advertise:
            server.config["sip"]["listen"][-1] += f"?advertise={name}.hosts.test:5061"
            server.configure(node={"drain_timeout": 0})
        server.add_users(["u"], domain)
        return server.start()

    return start


def user_of(server: Server) -> Phone:
    return server.registered("u", domain=server.config["domain"][0]["name"])


def seconds_to_ring(caller: Phone, callee: Phone) -> float:
    start = time.monotonic()
    sent = caller.invite(callee.aor)
    invite = callee.expect("INVITE")
    taken = time.monotonic() - start
    callee.reply(invite, 486)
    caller.expect(486, sent)
    return taken


@pytest.mark.parametrize("transport", SERVICES)
def test_two_domains_call_each_other(
    node: Node, stack: ExitStack, tmp_path: Path, transport: str
) -> None:
    dns = stack.enter_context(Dnsmasq(tmp_path, *zone(transport)))
    alice, bob = user_of(node("a")), user_of(node("b1"))
    for _ in range(2):
        whole_call(alice, bob)
        whole_call(bob, alice)
    assert any(f"SIP/2.0/{transport.upper()} 127.0.0.1:506".encode() in m for m in bob.history)
    assert dns.log().count("query[A] b1.hosts.test") == 1, "the answer is cached"


def test_a_dialog_outlives_its_tls_connection_by_the_advertised_name(
    node: Node, stack: ExitStack, tmp_path: Path
) -> None:
    stack.enter_context(Dnsmasq(tmp_path, *zone("tls")))
    home, far = node("a", advertise=True), node("b1", advertise=True)
    alice = user_of(home)
    _, callee = connect_call(alice, user_of(far))
    home.stop()
    home.start()
    callee.hang_up(alice)


def test_naptr_chooses_the_transport(node: Node, stack: ExitStack, tmp_path: Path) -> None:
    preferences = [
        "naptr-record=b.test,10,0,S,SIPS+D2T,,_sips._tcp.b.test",
        "naptr-record=b.test,20,0,S,SIP+D2U,,_sip._udp.b.test",
    ]
    stack.enter_context(Dnsmasq(tmp_path, *zone("udp"), *zone("tls"), *preferences))
    alice, bob = user_of(node("a")), user_of(node("b1"))
    alice.invite(bob.aor)
    assert bob.expect("INVITE").values("Via")[1].startswith("SIP/2.0/TLS")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("trouble", ["refusing", "silent", "503"])
def test_a_call_reaches_the_backup_in_under_3_s_and_the_next_at_once(
    node: Node, stack: ExitStack, tmp_path: Path, trouble: str, transport: str
) -> None:
    stack.enter_context(Dnsmasq(tmp_path, *zone(transport)))
    alice, primary, bob = user_of(node("a")), node("b1"), user_of(node("b2"))
    if trouble == "refusing":
        primary.kill()
    elif trouble == "silent":
        primary.signal(signal.SIGSTOP)
    else:
        primary.script("function route(req) return req:reply(503) end")
        primary.reload()
    first, second = seconds_to_ring(alice, bob), seconds_to_ring(alice, bob)
    print(f"the first call rang after {first:.3f} s, and the second after {second:.3f} s")
    assert first < 3
    assert second < 1, "it did not wait for the primary again"
    whole_call(alice, bob)


def test_calls_return_to_a_primary_that_recovers(
    node: Node, stack: ExitStack, tmp_path: Path
) -> None:
    stack.enter_context(Dnsmasq(tmp_path, *zone("udp")))
    home = node("a")
    home.configure(sip={"remember_dead": 1})
    home.reload()
    alice, at_backup = user_of(home), user_of(node("b2"))
    whole_call(alice, at_backup)
    at_primary = user_of(node("b1"))

    def primary_is_tried() -> bool:
        alice.request("MESSAGE", at_primary.aor, body=b"hello")
        return at_primary.poll(lambda message: message.method == "MESSAGE", 0.3) is not None

    wait_until(primary_is_tried, "a request at the primary")


def test_a_server_with_another_domains_certificate_is_passed_over(
    node: Node, stack: ExitStack, tmp_path: Path
) -> None:
    stack.enter_context(Dnsmasq(tmp_path, *zone("tls")))
    home = node("a")
    at_impostor, bob = user_of(node("b1", certified="other.test")), user_of(node("b2"))
    whole_call(user_of(home), bob)
    assert at_impostor.unread() == []
    assert "the TLS handshake failed" in home.log()


def test_dns_cannot_lead_to_a_private_address_unless_allowed(
    node: Node, stack: ExitStack, tmp_path: Path, network: Namespace
) -> None:
    stack.enter_context(Dnsmasq(tmp_path, *zone("udp")))
    home, bob = node("a"), user_of(node("b1"))
    home.configure(guard={"allow_private": []})
    home.reload()
    network.ip("address add 203.0.113.9/32 dev lo")
    alice = home.phone("u", domain="a.test", local=("203.0.113.9", 0))
    assert alice.final(alice.invite(bob.aor)).status == 403
    assert bob.unread() == []
    home.configure(guard={"allow_private": [HOSTS["b1"]]})
    home.reload()
    whole_call(alice, bob)


def test_a_silent_resolver_delays_no_other_call(stopped: Server, stack: ExitStack) -> None:
    resolver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    resolver.bind(("127.0.0.53", 5353))
    stopped.configure(dns={"servers": [Dnsmasq.ADDRESS], "timeout_ms": 30_000})
    stopped.add_users(["alice", "bob"])
    stopped.start()
    alice, bob = stopped.phone("alice"), stopped.registered("bob")
    for number in range(20):
        alice.invite(f"sip:u@domain{number}.test")
    wait_until(lambda: stopped.metric("tandem_dns_lookups_pending") == 20, "the lookups")
    whole_call(alice, bob)
    assert stopped.metric("tandem_dns_lookups_pending") == 20
