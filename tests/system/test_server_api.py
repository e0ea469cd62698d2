"""Metrics, health and the admin API."""

import socket
from contextlib import ExitStack
from typing import Any
from urllib.parse import quote

from harness import DOMAIN, Server, Sipp, wait_until


def pages(server: Server, path: str) -> list[list[Any]]:
    found, after = [], ""
    while after is not None:
        page = server.api("GET", f"{path}&after={quote(after, safe='')}")
        found.append(page["items"])
        after = page["next"]
    return found


def test_only_metrics_and_health_need_no_token(server: Server) -> None:
    for path in ("/metrics", "/healthz", "/readyz"):
        assert server.http("GET", path)[0] == 200
    for token in (None, "wrong", server.token[:-1], server.token + "0"):
        for method, path in [("GET", "/users"), ("POST", "/drain"), ("GET", "/nothing")]:
            assert server.http(method, "/api/v1" + path, token=token)[0] == 401
    assert server.ready() and "error" in server.api("GET", "/nothing", expect=404)


def test_the_token_is_private_and_lasts(server: Server) -> None:
    token = server.token
    assert (server.folder / "data/keys/admin.token").stat().st_mode & 0o777 == 0o600
    server.stop()
    assert server.start().token == token and token not in server.log()


def test_metrics_cover_the_node_and_the_process_once_each(server: Server) -> None:
    server.registered("alice")
    assert server.metric("tandem_bindings") == 1
    assert server.metric("process_resident_memory_bytes") > 0
    types = [line for line in server.http("GET", "/metrics")[1].splitlines() if "# TYPE" in line]
    assert len(set(types)) == len(types)
    assert all(
        name.endswith("_total") for *_, name, kind in map(str.split, types) if kind == "counter"
    )


def test_a_change_of_users_is_in_force_when_it_is_answered(server: Server) -> None:
    made = server.api("POST", "/users", {"user": "+49/1", "password": "one"}, expect=201)
    assert made == {
        "user": f"+49/1@{DOMAIN}",
        "disabled": False,
        "aliases": [],
        "digests": ["MD5", "SHA-256"],
    }
    path = "/users/" + quote(made["user"], safe="")
    phone = server.registered("+49/1", password="one")
    assert server.api("PUT", path + "/aliases/9")["aliases"] == [f"9@{DOMAIN}"]
    assert [c["uri"] for c in server.api("GET", "/users/9/contacts")["items"]] == [phone.contact]
    assert server.api("DELETE", path + "/aliases/9") == made

    server.api("PATCH", path, {"password": "two"})
    assert phone.register().status == 401
    assert server.api("PATCH", path, {"disabled": True})["disabled"]
    server.api("DELETE", path, expect=204)
    server.api("GET", path, expect=404)


def test_a_bad_request_gets_its_cure_and_no_secret_back(server: Server) -> None:
    for method, path, body, status in [
        ("POST", "/users", {"user": "alice", "password": "hunter2"}, 409),
        ("POST", "/users", {"user": "a@other.test", "password": "hunter2"}, 400),
        ("POST", "/users", {"user": "a", "password": ""}, 400),
        ("POST", "/users", "hunter2", 422),
        ("PATCH", "/users/alice", {"disabled": "hunter2"}, 422),
        ("PUT", "/users/alice/aliases/bob", None, 409),
        ("PUT", "/users", None, 405),
        ("GET", "/users?limit=0", None, 400),
        ("GET", "/contacts?after=x", None, 400),
        ("GET", "/contacts?domain=other.test", None, 400),
        ("DELETE", "/users/alice/contacts/0", None, 404),
        ("DELETE", "/bans/nobody", None, 400),
    ]:
        assert "hunter2" not in server.api(method, path, body, expect=status)["error"]


def test_pages_hold_everything_once(stopped: Server, stack: ExitStack) -> None:
    users = [f"u{number}" for number in range(150)]
    stopped.add_users(users)
    stopped.start()
    for port in (5080, 5081):
        run = Sipp.register(
            stopped.folder, stopped.address(), users, port=port, rate=500, at_once=10
        )
        assert stack.enter_context(run).finish().successful == len(users)
    everyone = sorted(f"{user}@{DOMAIN}" for user in users)
    for path, copies in [("/users?limit=50", 1), (f"/contacts?limit=7&domain={DOMAIN}", 2)]:
        found = pages(stopped, path)
        assert sorted(item["user"] for page in found for item in page) == sorted(everyone * copies)
        assert len(found) == {1: 3, 2: 43}[copies]


def test_idle_connections_are_bounded(server: Server) -> None:
    with ExitStack() as held:
        for _ in range(300):
            last = held.enter_context(socket.create_connection(("127.0.0.1", 9060), timeout=20))
        assert last.recv(1) == b""
        server.registered("alice")
    wait_until(server.ready)
    assert server.metric("tandem_http_connections_refused_total") >= 300 - 256
