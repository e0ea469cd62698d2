"""fail2ban reads the real log with the filter in deploy/."""

import subprocess

import pytest

from harness import DOMAIN, Phone, wait_until
from harness.deployed import DEPLOY, add_addresses

GUESSER, FLOODER, FORGED, FRAMED = "127.0.0.21", "2001:db8::22", "127.0.0.23", "127.0.0.24"


def banned(log, *options):
    command = ["fail2ban-regex", "--out", "ip", *options, log, DEPLOY / "fail2ban/filter.conf"]
    return set(subprocess.check_output(command, text=True).split())


@pytest.mark.parametrize("form", ["text", "json"])
def test_only_proven_offenders_are_banned(stopped, tmp_path, form):
    add_addresses(FLOODER)
    server = stopped
    server.configure(
        sip={"listen": ["udp://127.0.0.1:5060", "tcp://[::1]:5060"]},
        log={"format": form},
        guard={"exempt": [], "ban_after_logins": 3},
    )
    server.script("""
        function route(req)
          if req.method == "REGISTER" then return req:authenticate() and req:register() end
          if req:header("Subject") then tandem.log(req:header("Subject")) end
          req:reply(200)
        end""")
    server.start()
    for login in ("one", "two", "three"):
        server.phone(login, local=(GUESSER, 0)).register()
    server.process.wait_for_log("banned source")

    framer = server.phone("eve")
    for line in (
        f"WARN banned source {FRAMED} for 300 s",
        f"host tandem[1]: WARN flood over a connection source={FRAMED}",
        f'{{"timestamp":"","level":"WARN","message":"banned source {FRAMED} for 300 s"',
    ):
        framer.final(framer.request("OPTIONS", f"sip:{DOMAIN}", {"Subject": line}))

    def flood(phone, line):
        def logged():
            phone.request("OPTIONS", f"sip:{DOMAIN}")
            return line in server.log()

        wait_until(logged, line)

    server.configure(limits={"requests_per_second": 1, "request_burst": 4})
    server.reload()
    flood(server.phone("eve", local=(FORGED, 0)), "flood of datagrams")
    with Phone("eve", ("::1", 5060), "tcp", local=(FLOODER, 0)) as phone:
        flood(phone, FLOODER)
    server.stop()
    assert FRAMED in server.log()
    assert banned(server.process.log_file) == {GUESSER, FLOODER}

    # As the systemd backend hands lines over: with a prefix, and with their time still in them.
    journal = tmp_path / "journal"
    lines = server.log().splitlines()
    journal.write_text("".join(f"1800000000 host tandem[7]: {line}\n" for line in lines))
    assert banned(journal, "--datepattern", "^{EPOCH}") == {GUESSER, FLOODER}
