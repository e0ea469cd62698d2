"""Real softphones call each other, and each hears the other's tone."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Baresip, Server


@pytest.mark.parametrize(("near", "far"), [("udp", "udp"), ("tcp", "tcp"), ("tcp", "udp")])
def test_a_call_is_heard_both_ways_and_ends(
    server: Server, tmp_path: Path, stack: ExitStack, near: str, far: str
) -> None:
    proxy = "sip:127.0.0.1:5060;transport="
    bob = stack.enter_context(Baresip(tmp_path, "bob", proxy + far, port=5080, pitch=700))
    bob.wait_registered()
    alice = Baresip(tmp_path, "alice", proxy + near, port=5070, pitch=1100, dial=f"bob@{DOMAIN}")
    stack.enter_context(alice).wait_to_hear(bob)
    bob.wait_to_hear(alice)
    alice.stop()
    bob.wait_for_log("session closed")
    assert server.api("GET", "/users/alice/contacts")["items"] == []
