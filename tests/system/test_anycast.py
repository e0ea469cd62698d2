"""Two members share an address, and the route to it moves at the worst moments."""

import signal
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, PASSWORD, Dialog, Phone, connect_call, wait_until, whole_call
from harness.anycast import PHONES, SHARED, Sites
from harness.federation import await_sync, peer
from harness.message import credentials
from harness.phone import SDP

FATES = pytest.mark.parametrize("fate", ["lives", "dies"])


@pytest.fixture
def sites(stack: ExitStack, tmp_path: Path) -> Sites:
    return Sites(stack, tmp_path, node={"drain_linger": 10})


def phones(stack: ExitStack, sites: Sites) -> tuple[Phone, Phone]:
    """Registered at `a`. They claim private addresses, so only their flows reach them."""
    alice, bob = (
        stack.enter_context(Phone(user, (SHARED, 5060), local=(PHONES, 0), claims="10.0.0.2:5060"))
        for user in ("alice", "bob")
    )
    assert alice.register().status == bob.register().status == 200
    await_sync([sites.a, sites.b])
    return alice, bob


@pytest.fixture
def pair(stack: ExitStack, sites: Sites) -> tuple[Phone, Phone]:
    sites.route_to(sites.a)
    return phones(stack, sites)


def move(sites: Sites, fate: str) -> None:
    sites.route_to(sites.b)
    if fate == "dies":
        sites.a.kill()
        wait_until(lambda: not peer(sites.b, "a")["carries_calls"], "b to miss a")


@FATES
def test_the_route_moves_during_a_call(sites: Sites, pair: tuple[Phone, Phone], fate: str) -> None:
    alice, bob = pair
    near, far = connect_call(alice, bob)
    move(sites, fate)
    hold = near.request("INVITE", body=SDP)
    offer = bob.expect("INVITE")
    assert offer.source == (SHARED, 5060)
    bob.reply(offer, 200, body=SDP)
    near.ack(alice.expect(200, hold))
    assert bob.expect("ACK").cseq == hold.cseq
    far.hang_up(alice)


@FATES
def test_the_route_moves_while_it_rings(sites: Sites, pair: tuple[Phone, Phone], fate: str) -> None:
    alice, bob = pair
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    shared, own, _ = invite.values("Via")
    assert SHARED in shared and sites.a.host in own
    assert f";unicast={sites.a.host}" in invite["Record-Route"]
    bob.reply(invite, 180)
    alice.expect(180, sent)
    move(sites, fate)
    bob.reply(invite, 200, body=SDP)
    answer = alice.expect(200, sent)
    assert answer.source == (SHARED, 5060) and len(answer.values("Via")) == 1
    near = Dialog.of_caller(alice, answer)
    near.ack(answer)
    bob.expect("ACK")
    near.hang_up(bob)


@FATES
def test_a_cancel_lands_on_the_other_member(
    sites: Sites, pair: tuple[Phone, Phone], fate: str
) -> None:
    alice, bob = pair
    sent = alice.invite(bob.aor)
    invite = bob.expect("INVITE")
    bob.reply(invite, 180)
    alice.expect(180, sent)
    move(sites, fate)
    cancelled = alice.cancel(sent)
    cancel = bob.expect("CANCEL")
    assert cancel.branch == invite.branch
    bob.reply(cancel, 200)
    bob.reply(invite, 487)
    alice.expect(200, cancelled)
    alice.expect(487, sent)
    assert bob.expect("ACK").branch == invite.branch


@FATES
def test_a_new_call_reaches_a_phone_that_registered_elsewhere(
    sites: Sites, pair: tuple[Phone, Phone], fate: str
) -> None:
    move(sites, fate)
    whole_call(*pair)


@pytest.mark.parametrize(("fate", "statuses"), [("lives", [200]), ("dies", [401, 200])])
def test_a_challenge_answered_at_the_other_member_does_not_loop(
    sites: Sites, stack: ExitStack, fate: str, statuses: list[int]
) -> None:
    sites.route_to(sites.a)
    alice = stack.enter_context(Phone("alice", (SHARED, 5060), local=(PHONES, 0), password=None))
    response = alice.register()
    move(sites, fate)
    for status in statuses:
        challenge = response["WWW-Authenticate"]
        proof = credentials(challenge, "REGISTER", f"sip:{DOMAIN}", "alice", PASSWORD)
        response = alice.register(headers={"Authorization": proof})
        assert response.status == status
        assert status == 200 or "stale=true" in response["WWW-Authenticate"]


def test_a_draining_member_serves_until_the_route_has_moved(
    sites: Sites, pair: tuple[Phone, Phone]
) -> None:
    sites.a.signal(signal.SIGTERM)
    wait_until(lambda: not sites.a.ready(), "/readyz to fail")
    whole_call(*pair)


def test_bird_announces_the_address_only_while_the_member_is_ready(
    sites: Sites, stack: ExitStack
) -> None:
    sites.announce()
    alice, bob = phones(stack, sites)
    near, _ = connect_call(alice, bob)
    sites.a.signal(signal.SIGTERM)
    sites.await_route(sites.b)
    assert sites.a.process.running
    near.hang_up(bob)
    sites.a.kill()
    sites.a.start()
    sites.await_route(sites.a)
    with sites.router.dropping('iifname "site-a"'):
        sites.await_route(sites.b)
