"""Phones behind routers that masquerade with nftables."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Baresip, Namespace, Phone, Server, wait_until, whole_call
from harness.nat import PUBLIC, home
from harness.services import Rtpengine

# Several keep-alives long, so that a stall of the machine does not end a mapping.
MAPPING_SECONDS = 6


@pytest.fixture
def public(make_server: Callable[..., Server], network: Namespace) -> Server:
    """A server on the internet, not yet started."""
    network.ip(f"address add {PUBLIC}/32 dev lo")
    server = make_server("a", PUBLIC, http={"listen": "127.0.0.1:9060"})
    server.add_users(["alice", "bob", "carol"])
    return server


def behind(place: tuple[Namespace, str], server: Server, user: str, transport: str) -> Phone:
    with place[0].entered():
        return server.registered(user, transport, local=(place[1], 0))


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_phones_behind_two_nats_reach_each_other_within_a_dialog(
    public: Server, stack: ExitStack, network: Namespace, transport: str
) -> None:
    public.start()
    alice = behind(home(stack, network, 1), public, "alice", transport)
    bob = behind(home(stack, network, 2), public, "bob", "udp")
    whole_call(alice, bob)
    whole_call(bob, alice)


def test_a_phone_is_rung_after_its_mapping_would_have_timed_out(
    public: Server, make_server: Callable[..., Server], stack: ExitStack, network: Namespace
) -> None:
    public.configure(nat={"keepalive": 1})
    # The same again with no keep-alives, to show that the router does forget.
    lax = make_server("lax", PUBLIC, sip={"listen": [f"udp://{PUBLIC}:5062"]}, nat={"keepalive": 0})
    lax.add_users(["alice", "bob"])
    public.start()
    lax.start()
    place = home(stack, network, 1, MAPPING_SECONDS)
    forgotten = behind(place, lax, "bob", "udp")
    kept = [behind(place, public, "bob", "udp"), behind(place, public, "carol", "tcp")]
    time.sleep(2 * MAPPING_SECONDS + 1)

    caller = lax.phone("alice", local=(PUBLIC, 0))
    caller.expect(100, caller.invite(forgotten.aor))
    for phone in kept:
        whole_call(public.phone("alice", local=(PUBLIC, 0)), phone)
    assert forgotten.poll(lambda message: message.method == "INVITE", 0.2) is None


def test_two_baresips_behind_nats_hear_each_other_through_rtpengine(
    public: Server, stack: ExitStack, network: Namespace, tmp_path: Path
) -> None:
    relay = stack.enter_context(Rtpengine(tmp_path, PUBLIC))
    public.configure(media={"rtpengine": [relay.address]})
    public.start()

    def baresip(user: str, number: int, dial: str | None = None) -> Baresip:
        inside, host = home(stack, network, number)
        with inside.entered():
            proxy, pitch = f"sip:{PUBLIC}", 500 * number
            phone = Baresip(tmp_path, user, proxy, port=5060, pitch=pitch, dial=dial, host=host)
        stack.enter_context(phone).wait_registered()
        return phone

    bob = baresip("bob", 1)
    alice = baresip("alice", 2, f"sip:bob@{DOMAIN}")
    alice.wait_to_hear(bob)
    bob.wait_to_hear(alice)
    assert not relay.is_empty()
    alice.stop()
    wait_until(relay.is_empty, "the relay to be released")
