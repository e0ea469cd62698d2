"""TLS against OpenSSL: a real phone, renewal, and client certificates."""

import contextlib
import shutil
import ssl
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Authority, Baresip, Server, connect_call, whole_call
from harness.process import PATIENCE


@pytest.fixture
def authority(tmp_path: Path) -> Authority:
    return Authority(tmp_path)


@pytest.fixture
def secure(stopped: Server, authority: Authority) -> Server:
    """Not yet started."""
    stopped.configure(
        sip={"listen": ["udp://127.0.0.1:5060", "tls://127.0.0.1:5061"]},
        tls={"certificates": [authority.issue(DOMAIN, "127.0.0.1")], "ca": authority.certificate},
    )
    stopped.add_users(["alice", "bob"])
    return stopped


def test_two_baresips_talk_over_tls(
    secure: Server, authority: Authority, stack: ExitStack, tmp_path: Path
) -> None:
    secure.start()

    def baresip(user: str, port: int, pitch: int, dial: str | None = None) -> Baresip:
        proxy, trust = "sip:127.0.0.1:5061;transport=tls", [f"sip_cafile {authority.certificate}"]
        phone = Baresip(tmp_path, user, proxy, port=port, pitch=pitch, dial=dial, settings=trust)
        stack.enter_context(phone).wait_registered()
        return phone

    bob = baresip("bob", 5070, 440)
    alice = baresip("alice", 5080, 1000, f"sip:bob@{DOMAIN}")
    alice.wait_to_hear(bob)
    bob.wait_to_hear(alice)
    assert secure.metric("tandem_connections", transport="tls") == 2
    alice.stop()
    bob.wait_for_log("session closed|terminated")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_sips_call_stays_on_tls(
    secure: Server, authority: Authority, version: ssl.TLSVersion
) -> None:
    context = authority.client()
    context.minimum_version = context.maximum_version = version
    secure.start()
    alice, bob = secure.phone("alice", "tls", tls=context), secure.phone("bob", "tls", tls=context)
    for phone in (alice, bob):
        phone.contact = f"sips:{phone.user}@{phone.sent_by}"
    in_the_clear = secure.registered("bob")
    assert bob.register().status == 200
    whole_call(alice, bob, f"sips:bob@{DOMAIN}")
    assert in_the_clear.unread() == []


def test_a_renewal_drops_no_call(secure: Server, authority: Authority, tmp_path: Path) -> None:
    secure.start()
    alice, bob = (secure.registered(u, "tls", tls=authority.client()) for u in ("alice", "bob"))
    call, _ = connect_call(alice, bob)
    next_authority = Authority(tmp_path, "next")
    files, renewed = secure.config["tls"]["certificates"][0], next_authority.issue(DOMAIN)

    shutil.copy(renewed["certificate"], files["certificate"])
    assert "is not the key of" in secure.refusal("reload")
    secure.registered("alice", "tls", tls=authority.client())

    shutil.copy(renewed["key"], files["key"])
    secure.reload()
    secure.registered("alice", "tls", tls=next_authority.client())
    call.hang_up(bob)


def test_a_required_client_certificate_must_come_from_the_authority(
    secure: Server, authority: Authority, tmp_path: Path
) -> None:
    secure.configure(tls={"client_certificates": "required"})
    secure.start()
    secure.registered("alice", "tls", tls=authority.client(authority.issue("desk.test")))
    for identity in (None, Authority(tmp_path, "other").issue("desk.test")):
        # In TLS 1.3 a client learns of its refusal only after its side of the handshake.
        with contextlib.suppress(ssl.SSLError):
            bob = secure.phone("bob", "tls", tls=authority.client(identity))
            assert bob.wire.closed.wait(PATIENCE)
    assert secure.metric("tandem_connections_closed_total", reason="handshake") == 2


def test_check_names_a_certificate_that_cannot_be_read(secure: Server) -> None:
    Path(secure.config["tls"]["certificates"][0]["key"]).unlink()
    assert f"{DOMAIN}.key" in secure.refusal("check")
