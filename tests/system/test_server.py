"""Starting, reloading and stopping."""

import json
import os
import re
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Phone, Process, Server, binary, connect_call, wait_until, whole_call

REFUSING_CALLS = """
function route(req)
  if req.in_dialog then return req:relay() end
  return req:reply(603)
end
"""


def answer_to_a_call(phone: Phone) -> int:
    return phone.final(phone.invite(f"sip:carol@{DOMAIN}")).status


def demo_accounts(demo: Process) -> dict[str, str]:
    demo.wait_for_log("Ctrl-C")
    return dict(re.findall(r"User +(\w+)\n +Password +(\w+)", demo.log()))


def test_the_demo_needs_nothing_and_leaves_nothing(tmp_path: Path, stack: ExitStack) -> None:
    command = [str(binary()), "serve", "--demo"]
    demo = stack.enter_context(Process(command, tmp_path / "log", {"TMPDIR": str(tmp_path)}))
    alice, bob = (
        stack.enter_context(Phone(user, domain="127.0.0.1", password=password))
        for user, password in demo_accounts(demo).items()
    )
    assert bob.register().status == 200
    whole_call(alice, bob)

    suggestion = demo.wait_for_log(r"tandem (contact list .*)")[1].split()
    with Process([str(binary()), *suggestion], tmp_path / "list") as listing:
        listing.wait_for_log("bob@127.0.0.1")
    demo.child.send_signal(signal.SIGINT)
    assert demo.child.wait() == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["list", "log"]


def test_the_demo_stays_on_loopback_and_away_from_real_users(stopped: Server) -> None:
    stopped.add_users(["alice"])
    stopped.configure(sip={"listen": ["udp://0.0.0.0:5062"]})
    stopped.configure(calls={"records": "file", "folder": "records"})
    passwords = demo_accounts(stopped.start("--demo").process)
    whole_call(*(stopped.registered(user, password=word) for user, word in passwords.items()))
    with socket.socket(type=socket.SOCK_DGRAM) as elsewhere:
        elsewhere.bind(("127.0.0.2", 5062))
    stopped.stop()
    assert not (stopped.folder / "records").exists()
    stopped.start().registered("alice")
    assert "bob" not in stopped.cli("user", "list")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_call_over_ipv6(stopped: Server, transport: str) -> None:
    stopped.host = "::1"
    stopped.configure(sip={"listen": [f"{transport}://[::]:5060"]})
    stopped.add_users(["alice", "bob"])
    whole_call(stopped.start().phone("alice", transport), stopped.registered("bob", transport))


def test_bindings_and_calls_outlive_a_restart(server: Server) -> None:
    alice, bob = server.phone("alice"), server.registered("bob")
    call, _ = connect_call(alice, bob)
    server.stop()
    server.start()
    call.hang_up(bob)
    whole_call(alice, bob)


def test_sighup_takes_a_new_script_and_drops_no_call(server: Server) -> None:
    alice, bob = server.phone("alice"), server.registered("bob", "tcp")
    talking, _ = connect_call(alice, bob)
    ringing, invite = alice.invite(bob.aor), bob.expect("INVITE")
    server.script(REFUSING_CALLS)
    server.signal(signal.SIGHUP)
    wait_until(lambda: answer_to_a_call(alice) == 603)
    bob.reply(invite, 486)
    alice.expect(486, ringing)
    talking.hang_up(bob)


def test_a_broken_script_or_configuration_leaves_the_old_one_running(server: Server) -> None:
    server.script(REFUSING_CALLS)
    server.reload()
    server.script("function route(req)\n  oops oops\nend")
    server.signal(signal.SIGHUP)
    server.process.wait_for_log(r"route\.lua:2")
    assert "route.lua:2" in server.refusal("reload")
    server.configure(routing={"script": None, "scrip": "x"})
    assert "did you mean `script`" in server.api("POST", "/reload", expect=422)["error"]
    assert answer_to_a_call(server.phone("alice")) == 603


def test_sigterm_turns_new_calls_away_and_lets_a_ringing_one_finish(server: Server) -> None:
    alice, bob = server.phone("alice"), server.registered("bob")
    ringing, invite = alice.invite(bob.aor), bob.expect("INVITE")
    bob.reply(invite, 180)
    server.signal(signal.SIGTERM)
    wait_until(lambda: server.http("GET", "/readyz") == (503, "draining\n"))
    refusal = alice.final(alice.invite(bob.aor))
    assert refusal.status == 503 and refusal["Retry-After"]
    assert server.http("GET", "/healthz")[0] == 200
    bob.reply(invite, 200)
    alice.expect(200, ringing)
    assert server.process.child.wait(30) == 0


def test_drain_returns_when_the_server_has_stopped(server: Server) -> None:
    assert server.cli("drain") == "Drained; the server has stopped.\n"
    assert server.process.child.wait(20) == 0


def test_json_logs_are_one_object_a_line_and_the_level_reloads(stopped: Server) -> None:
    stopped.configure(log={"format": "json", "level": "error"})
    stopped.start().api("POST", "/users", {"user": "quiet", "password": "x"}, expect=201)
    stopped.configure(log={"level": "info"})
    stopped.reload()
    stopped.api("POST", "/users", {"user": "loud", "password": "x"}, expect=201)
    stopped.stop()
    events = [json.loads(line) for line in stopped.log().splitlines()]
    assert all({"timestamp", "level", "message"} <= event.keys() for event in events)
    assert [event["user"] for event in events if "user" in event] == [f"loud@{DOMAIN}"]


def test_a_refused_reload_leaves_the_log_level(stopped: Server) -> None:
    stopped.configure(log={"level": "info"})
    stopped.start()
    stopped.configure(log={"level": "error"})
    stopped.script("function route(")
    stopped.refusal("reload")
    stopped.api("POST", "/users", {"user": "loud", "password": "x"}, expect=201)
    stopped.stop()
    assert f"loud@{DOMAIN}" in stopped.log()


@pytest.mark.parametrize(
    ("kind", "port", "key"),
    [
        (socket.SOCK_DGRAM, 5060, "sip.listen"),
        (socket.SOCK_STREAM, 5060, "sip.listen"),
        (socket.SOCK_STREAM, 9060, "http.listen"),
    ],
)
def test_a_port_in_use_gets_one_line(
    stopped: Server, kind: socket.SocketKind, port: int, key: str
) -> None:
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", port))
        [line] = stopped.refusal("serve").splitlines()
    assert f"127.0.0.1:{port}" in line and key in line


def test_a_second_server_cannot_share_the_ports_or_the_data(server: Server) -> None:
    server.configure(node={"data_dir": "other"}, http={"listen": "127.0.0.1:9061"})
    server.configure(sip={"listen": ["udp://127.0.0.1:5060"]})
    assert "127.0.0.1:5060" in server.refusal("serve")
    server.configure(node={"data_dir": "data"}, sip={"listen": ["udp://127.0.0.1:5062"]})
    assert "data_dir" in server.refusal("serve")


def test_a_folder_that_cannot_be_written_gets_one_line(stopped: Server) -> None:
    # Permissions would not stop root.
    stopped.configure(node={"data_dir": "tandem.toml/data"})
    for command in (["serve"], ["user", "list"]):
        [line] = stopped.refusal(*command).splitlines()
        assert "tandem.toml/data" in line and "write to" in line


def test_a_damaged_key_gets_one_line_and_is_not_replaced(server: Server) -> None:
    server.stop()
    keys = list((server.folder / "data/keys").iterdir())
    assert len(keys) >= 2
    for key in keys:
        good = key.read_bytes()
        key.write_text("damaged")
        [line] = server.refusal("serve").splitlines()
        assert key.name in line and key.read_text() == "damaged"
        key.write_bytes(good)


def test_workers_run_as_batch_threads(server: Server) -> None:
    def policies() -> set[int]:
        tasks = Path(f"/proc/{server.process.child.pid}/task").iterdir()
        workers = [task for task in tasks if "sip" in (task / "comm").read_text()]
        return {os.sched_getscheduler(int(task.name)) for task in workers}

    wait_until(lambda: policies() == {os.SCHED_BATCH}, "the workers' policy")
