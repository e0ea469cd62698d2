"""The commands that manage users, contacts and bans."""

import json
import os
import pty
import re
import subprocess
import termios

from harness import DOMAIN, Server, wait_until, whole_call


def test_a_users_life_with_the_server_running(server: Server) -> None:
    server.cli("user", "add", "dave", "--password-stdin", stdin="first\r\n")
    dave = server.registered("dave", password="first")
    assert "already exists" in server.refusal("user", "add", f"dave@{DOMAIN}", "--generate")

    shown = server.cli("user", "passwd", "dave", "--generate")
    assert dave.register().status == 401
    dave.password = shown.split("Password: ")[1].strip()
    assert dave.register().status == 200

    server.cli("user", "alias", "dave", "+4930", "17")
    whole_call(server.phone("alice"), dave, f"sip:+4930@{DOMAIN}")
    assert server.cli("user", "alias", "dave", "17", "--remove").endswith("is also +4930.\n")

    server.cli("user", "disable", "dave")
    assert re.search(rf"dave@{DOMAIN} +disabled +MD5,SHA-256 +\+4930", server.cli("user", "list"))
    assert server.cli("contact", "list", "dave", "--json") == "[]\n"
    assert dave.register().status == 401
    server.cli("user", "enable", "dave")
    assert dave.register().status == 200

    server.cli("user", "remove", "dave")
    assert server.cli("contact", "list", "dave", "--json") == "[]\n"
    assert server.refusal("user", "remove", "dave") == f"tandem: there is no user dave@{DOMAIN}\n"
    stored = b"".join(file.read_bytes() for file in server.folder.glob("data/tandem.db*"))
    assert dave.password.encode() not in stored + server.log().encode()


def test_a_password_is_never_guessed_at_or_repeated(stopped: Server) -> None:
    assert "--password-stdin" in stopped.refusal("user", "add", "ann", stdin="hunter2\n")
    assert "hunter2" not in stopped.refusal("user", "add", "ann", "hunter2")
    assert "is empty" in stopped.refusal("user", "add", "ann", "--password-stdin")
    assert "line break" in stopped.refusal("user", "add", "ann", "--password-stdin", stdin="a\nb")
    assert stopped.cli("user", "list", "--json") == "[]\n"


def test_a_terminal_is_asked_twice_and_shows_nothing(stopped: Server) -> None:
    keyboard, terminal = pty.openpty()
    command = ["setsid", "--ctty", "--wait", str(stopped.program), "user", "add", "ann"]
    screen = b""
    with subprocess.Popen(
        command, cwd=stopped.folder, stdin=terminal, stdout=terminal, stderr=terminal
    ) as child:
        for prompt in (b"Password", b"Again"):
            while prompt not in screen:
                screen += os.read(keyboard, 1000)
            wait_until(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO)
            os.write(keyboard, b"hunter2\n")
        while b"Added" not in screen:
            screen += os.read(keyboard, 1000)
    os.close(keyboard)
    os.close(terminal)
    assert child.returncode == 0 and b"hunter2" not in screen
    stopped.start().registered("ann", password="hunter2")


def test_a_user_needs_a_domain_that_this_node_is_primary_of(stopped: Server) -> None:
    theirs = {"name": "theirs.test", "primary": "b", "backups": ["a"]}
    stopped.configure(domain=[{"name": DOMAIN, "aliases": ["sip.example.test"]}, theirs])
    for user, cure in [
        ("ann", "several domains"),
        ("ann@nowhere.test", "not a configured domain"),
        ("ann@theirs.test", "at the primary"),
        (f"a nn@{DOMAIN}", "cannot hold ' '"),
    ]:
        assert cure in stopped.refusal("user", "add", user, "--generate")
    added = stopped.cli("user", "add", "sip:ann@SIP.example.test", "--password", "-x")
    assert added == f"Added ann@{DOMAIN}.\n"


def test_a_closed_pipe_ends_a_list_quietly(stopped: Server) -> None:
    done = stopped.run_unread("user", "list")
    assert (done.returncode, done.stderr) == (0, "")


def test_contacts_are_listed_and_removed(server: Server) -> None:
    desk, mobile = server.phone("bob"), server.registered("bob", "tcp")
    desk.register(headers={"User-Agent": "Desk \x1b[2J"})
    server.registered("alice")
    table = server.cli("contact", "list")
    assert len(table.splitlines()) == 4 and "Desk \\u{1b}[2J" in table

    assert server.cli("contact", "remove", "bob", desk.contact) == "Removed 1 contact of bob.\n"
    [left] = json.loads(server.cli("contact", "list", "bob", "--json"))
    assert (left["uri"], left["transport"], left["node"]) == (mobile.contact, "tcp", "a")
    assert "has no contact" in server.refusal("contact", "remove", "bob", desk.contact)

    server.cli("contact", "remove", "bob")
    alice = server.phone("alice")
    assert alice.final(alice.invite(desk.aor)).status == 480


def test_a_ban_is_listed_and_lifted(stopped: Server) -> None:
    stopped.configure(guard={"exempt": [], "ban_after_failures": 2})
    stopped.add_users(["alice"])
    forgetful = stopped.start().phone("alice", password="wrong")
    for _ in range(2):
        forgetful.register()
    assert stopped.phone("alice").register().status != 200
    source, login, _ = stopped.cli("ban", "list").splitlines()[1].split()
    assert (source, login) == ("127.0.0.1/32", f"alice@{DOMAIN}")
    stopped.cli("ban", "remove", source)
    stopped.registered("alice")
    assert "is not banned" in stopped.refusal("ban", "remove", "127.0.0.1")


def test_commands_for_a_running_server_say_when_there_is_none(stopped: Server) -> None:
    for command in (["contact", "list"], ["ban", "list"], ["reload"], ["drain"]):
        assert "start `tandem serve`" in stopped.refusal(*command)


def test_bash_completes_commands_and_options(stopped: Server) -> None:
    script = stopped.cli("completions", "bash")
    for typed, expected in [("user imp", "import"), ("user import --dr", "--dry-run")]:
        words = ["tandem", *typed.split()]
        ask = f"COMP_WORDS=({' '.join(words)}); COMP_CWORD={len(words) - 1}; "
        ask += f"_tandem tandem {words[-1]} {words[-2]}; echo ${{COMPREPLY[*]}}"
        done = subprocess.run(["bash"], input=script + ask, capture_output=True, text=True)
        assert done.stdout == expected + "\n", done.stderr
