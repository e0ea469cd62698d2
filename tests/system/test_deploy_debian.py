"""The Debian package and its systemd unit."""

import os
import re
import socket
import subprocess
from pathlib import Path

from harness import PASSWORD, Phone, Process, binary, whole_call
from harness.deployed import DEPLOY
from harness.machine import Machine
from harness.process import PATIENCE

UNIT = DEPLOY / "systemd/tandem.service"
CONFIG = "/etc/tandem/tandem.toml"
ENABLED = "/etc/systemd/system/multi-user.target.wants/tandem.service"


def setting(name):
    return re.search(rf"^{name}=(.*)", UNIT.read_text(), re.M)[1]


def test_systemd_finds_the_unit_sound_and_hardened(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/bin/tandem", str(binary())))
    verify = ["systemd-analyze", "verify", "--recursive-errors=no", unit]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    subprocess.check_call(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit])


def test_the_package_installs_serves_a_call_upgrades_and_goes(tmp_path, stack):
    quick = os.environ | {"DPKG_DEB_COMPRESSOR_LEVEL": "0"}
    build = [DEPLOY / "debian/build", binary(), tmp_path]
    package = subprocess.check_output(build, env=quick, text=True).strip()
    accounts = Path("/etc/passwd").read_text()
    machine = stack.enter_context(Machine(tmp_path))
    machine.run("dpkg", "--install", package)
    assert machine.path(ENABLED).is_symlink()
    modes = machine.run("stat", "-c", "%U:%G %a", "/etc/tandem", "/var/lib/tandem")
    assert modes.splitlines() == ["root:tandem 750", "tandem:tandem 700"]
    completions = "/usr/share/bash-completion/completions/tandem"
    assert "_tandem" in machine.run("bash", "-c", f". {completions}; complete -p tandem")

    # What systemd would do, but for the sandbox.
    user = setting("User")
    for name in ("alice", "bob"):
        machine.run("tandem", "user", "add", name, "--password", PASSWORD, "-c", CONFIG, user=user)
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind("\0systemd")
    systemd.settimeout(PATIENCE)
    start = ["env", "NOTIFY_SOCKET=@systemd", *setting("ExecStart").split()]
    server = stack.enter_context(Process(machine.command(*start, user=user), tmp_path / "log"))
    assert systemd.recv(100) == b"READY=1"
    alice, bob = (stack.enter_context(Phone(n, domain="example.org")) for n in ("alice", "bob"))
    assert bob.register().status == 200
    whole_call(alice, bob)

    config, reload = machine.path(CONFIG), setting("ExecReload").split()
    edited = config.read_text() + "\n[registrar]\nmax_contacts = 5\n"
    config.write_text(edited + "nonsense = 1\n")
    assert subprocess.run(machine.command(*reload, user=user)).returncode == 1
    config.write_text(edited)
    machine.run(*reload, user=user)
    assert server.stop() == 0
    assert systemd.recv(100) == b"STOPPING=1"

    machine.run("dpkg", "--install", package)
    assert config.read_text() == edited
    machine.run("dpkg", "--purge", "tandem")
    assert not config.exists() and not machine.path(ENABLED).is_symlink()
    assert machine.path("/var/lib/tandem/tandem.db").exists()
    assert Path("/etc/passwd").read_text() == accounts
