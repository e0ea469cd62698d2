"""Kamailio as a plain registrar."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import DOMAIN, Phone, Process, Server, wait_until
from harness.federation import peer

ADDRESS = ("127.0.0.9", 5060)

# Writes come only from Tandem's address. Anyone may ask.
CONFIG = """
log_stderror=yes
children=1
disable_tcp=yes
auto_aliases=no
dns=no
rev_dns=no
listen=udp:127.0.0.9:5060
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "pv.so"
loadmodule "sanity.so"
loadmodule "textops.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"
modparam("registrar", "use_path", 1)
request_route {
    if (!sanity_check()) exit;
    if (is_present_hf("Contact") && src_ip != 127.0.0.3) {
        sl_send_reply("403", "Forbidden");
        exit;
    }
    save("location");
}
"""


@contextmanager
def kamailio(folder: Path) -> Iterator[None]:
    (folder / "kamailio.cfg").write_text(CONFIG)
    program = shutil.which("kamailio", path=os.environ["PATH"] + ":/usr/sbin")
    assert program, "kamailio is not installed"
    command = [program, "-DD", "-Y", str(folder), "-f", str(folder / "kamailio.cfg")]
    process = Process(command, folder / "kamailio.log")
    try:
        process.wait_for_log("Listening on")
        yield
    finally:
        process.stop()  # only SIGTERM ends its children too


def test_kamailio_is_sent_what_it_missed_and_each_later_change(
    stopped: Server, stack: ExitStack, tmp_path: Path
) -> None:
    stopped.configure(
        federation={"listen": "127.0.0.3:5065"},
        domain=[{"name": DOMAIN, "backups": ["k"]}],
        peer=[{"name": "k", "kind": "registrar", "address": ADDRESS[0]}],
    )
    stopped.add_users(["alice", "bob"])
    server = stopped.start()

    def listed(user: str) -> str:
        wait_until(lambda: not peer(server, "k")["backlog"], "Kamailio to answer")
        asker = stack.enter_context(Phone(user, ADDRESS))
        return " ".join(asker.register(headers={"Contact": None}).values("Contact"))

    alice, bob = server.registered("alice"), server.registered("bob")
    wait_until(lambda: peer(server, "k")["state"] == "down", "Kamailio to be missed")
    with kamailio(tmp_path):
        assert alice.contact in listed("alice") and bob.contact in listed("bob")
        path = {"Path": "<sip:127.0.0.7;lr>", "Supported": "path"}
        assert alice.register(600, {"Contact": f"<{alice.contact}>;q=0.5", **path}).status == 200
        assert "q=0.5" in listed("alice")

        assert alice.register(0).status == 200
        server.cli("contact", "remove", f"bob@{DOMAIN}")
        assert listed("alice") == listed("bob") == ""
        status = peer(server, "k")
        assert (status["in_sync"], status["successes"], status["errors"]) == (True, 5, 0)
    assert server.metric("tandem_pairs_sent_total") == 0
