"""Two primaries on one Postgres behind two distributors, set up as deploy/cluster has it."""

import tomllib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from harness import DOMAIN, Phone, Server, connect_call, wait_until, whole_call
from harness.federation import await_sync, card, peer, start_all
from harness.postgres import Postgres
from harness.server import ROOT
from harness.services import Dnsmasq

EXAMPLE = ROOT / "deploy" / "cluster"
USERS = [f"user{number}" for number in range(24)]
Cluster = tuple[Server, Server, Server, Server]


def example(file: str, first: str, host: str) -> dict[str, Any]:
    """Its sections, moved to loopback, with `host` in place of the address `first`."""
    text = (EXAMPLE / file).read_text().replace("example.org", DOMAIN)
    sections = tomllib.loads(text.replace(f"{first}:", f"{host}:").replace("192.0.2.", "127.0.2."))
    del sections["node"]["name"]
    return sections


@pytest.fixture
def cluster(make_server: Callable[..., Server], stack: ExitStack, tmp_path: Path) -> Cluster:
    database = stack.enter_context(Postgres())
    hosts = {"a1": "127.0.2.11", "a2": "127.0.2.12", "d1": "127.0.2.1", "d2": "127.0.2.2"}
    records = (f"host-record=primaries.{DOMAIN},{hosts[name]}" for name in ("a1", "a2"))
    stack.enter_context(Dnsmasq(tmp_path, *records))
    a1, a2, d1, d2 = (make_server(name, host) for name, host in hosts.items())
    for primary in (a1, a2):
        primary.configure(**example("primary.toml", "192.0.2.11", primary.host))
        primary.configure(store={"url": database.url})
    cards = card(a1) + card(a2)
    for primary in (a1, a2):
        primary.configure(cards)
    a1.add_users(["alice", "bob", *USERS])
    start_all([a1, a2])
    for distributor in (d1, d2):
        distributor.configure(**example("distributor.toml", "192.0.2.1", distributor.host))
        private = {"allow_private": ["127.0.2.0/24"]}
        distributor.configure(domain=None, dns={"servers": [Dnsmasq.ADDRESS]}, guard=private)
        distributor.script((EXAMPLE / "distributor.lua").read_text())
        distributor.start()
    return a1, a2, d1, d2


def chosen(cluster: Cluster, ask: Callable[[], object]) -> str:
    """The primary that challenges the request."""

    def counts() -> list[float]:
        return [one.metric("tandem_auth_total", result="challenged") for one in cluster[:2]]

    before = counts()
    ask()
    changed = [old != new for old, new in zip(before, counts(), strict=True)]
    assert sum(changed) == 1
    return cluster[changed.index(True)].name


def await_loss(distributors: list[Server], primary: Server) -> None:
    def noticed() -> bool:
        gateway = f"sip:{primary.host}"
        return not any(one.metric("tandem_gateway_up", gateway=gateway) for one in distributors)

    wait_until(noticed, f"the probes to miss {primary.name}")


def test_two_distributors_agree(cluster: Cluster) -> None:
    def choices(distributor: Server, user: str) -> tuple[str, str]:
        phone: Phone = distributor.phone(user, password=None)
        call = {"Call-ID": f"call-of-{user}"}
        return (
            chosen(cluster, phone.register),
            chosen(cluster, lambda: phone.final(phone.invite(f"sip:bob@{DOMAIN}", call))),
        )

    first, second = ([choices(one, user) for user in USERS] for one in cluster[2:])
    assert first == second
    assert len(set(first)) == 4, "both are used, and a user's calls are spread apart from it"


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_calls_pass_between_the_distributors(cluster: Cluster, transport: str) -> None:
    _, _, d1, d2 = cluster
    alice = d1.registered("alice", transport, claims="10.0.0.2:5060")
    bob = d2.registered("bob", transport, claims="10.0.0.3:5060")
    await_sync(cluster[:2])
    for number in range(4):
        whole_call(alice, bob)
        sent = bob.invite(alice.aor, {"Call-ID": f"cancelled-{number}"})
        invite = alice.expect("INVITE")
        alice.reply(invite, 180)
        bob.expect(180, sent)
        bob.cancel(sent)
        alice.reply(alice.expect("CANCEL"), 200)
        alice.reply(invite, 487)
        bob.expect(487, sent)
        alice.expect("ACK")


@pytest.mark.parametrize("victim", [0, 1])
def test_the_site_and_its_calls_survive_either_primary(cluster: Cluster, victim: int) -> None:
    dead, alive, (d1, d2) = cluster[victim], cluster[1 - victim], cluster[2:]
    alice, bob = d1.registered("alice"), d2.registered("bob")
    await_sync([dead, alive])
    calls = [connect_call(alice, bob) for _ in range(6)]
    dead.kill()
    await_loss([d1, d2], dead)
    wait_until(lambda: not peer(alive, dead.name)["carries_calls"], "the link to be missed")
    for near, _ in calls:
        near.hang_up(bob)
    for user in USERS[:6]:
        whole_call(d2.registered(user), alice)


def test_a_user_added_at_one_primary_can_register_at_the_other(cluster: Cluster) -> None:
    a1, a2, _, _ = cluster
    a1.add_users(["carol"])
    a2.configure(guard={"exempt": ["127.0.0.1"]})
    a2.reload()
    carol = a2.phone("carol")
    wait_until(lambda: carol.register().status == 200, "a2 to know carol")
