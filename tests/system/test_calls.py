"""Call records on the real binary: where they go, restarts, retention and export."""

import csv
import io
import json
import sqlite3
from contextlib import ExitStack, closing
from typing import Any

import pytest

from harness import DOMAIN, Server, connect_call, wait_until, whole_call
from harness.postgres import Postgres


def recording(server: Server, records: str, stack: ExitStack) -> Server:
    if records == "postgres":
        server.configure(store={"url": stack.enter_context(Postgres()).url})
    server.configure(calls={"records": records.replace("postgres", "store")})
    server.add_users(["alice", "bob"])
    return server.start()


def exported(server: Server, *options: str) -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(server.cli("call", "export", *options))))


def calls(server: Server, query: str = "") -> Any:
    return server.api("GET", f"/calls?{query}")


def test_recent_calls_are_listed_paged_and_searched_by_default(server: Server) -> None:
    alice, bob, carol = (server.registered(user) for user in ("alice", "bob", "carol"))
    whole_call(alice, bob)
    carol.final(carol.invite(f"sip:nobody@{DOMAIN}"))
    connect_call(bob, carol)
    everything = calls(server)["items"]
    assert {(call["callee"], call["result"], call["ended_by"]) for call in everything} == {
        (f"carol@{DOMAIN}", "answered", None),
        (f"nobody@{DOMAIN}", "unanswered", "server"),
        (f"bob@{DOMAIN}", "answered", "callee"),
    }
    assert everything == sorted(everything, key=lambda call: call["started"], reverse=True)
    first = calls(server, "limit=2")
    rest = calls(server, f"after={first['next']}")
    assert (first["items"] + rest["items"], rest["next"]) == (everything, None)
    assert len(json.loads(server.cli("call", "list", "--user", "bob", "--json"))) == 2
    assert len(server.cli("call", "list", "--limit", "1").splitlines()) == 2
    assert len(exported(server)) == 2
    assert exported(server, "--until", "2020-01-01") == []
    for bad in ("after=x", "since=yesterday", "user="):
        server.api("GET", f"/calls?{bad}", expect=400)
    assert server.http("GET", "/api/v1/calls")[0] == 401


@pytest.mark.parametrize("records", ["file", "store", "postgres"])
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_call_across_a_restart_has_one_whole_record(
    stopped: Server, stack: ExitStack, records: str, ending: str
) -> None:
    server = recording(stopped, records, stack)
    alice, bob = server.phone("alice"), server.registered("bob")
    call, _ = connect_call(alice, bob)
    if ending == "kill":
        wait_until((server.folder / "data/open-calls.jsonl").exists, "the spool")
        wait_until(lambda: (server.folder / "data/open-calls.jsonl").read_text(), "the call")
    getattr(server, ending)()
    server.start()
    call.hang_up(bob)
    server.stop()
    [row] = exported(server, "--user", f"alice@{DOMAIN}", "--since", "2020-01-01")
    assert (row["account"], row["status"], row["ended_by"]) == (f"alice@{DOMAIN}", "200", "caller")
    assert int(row["duration_ms"]) > 0
    if records != "file":
        assert [found["id"] for found in calls(server.start())["items"]] == [row["id"]]


def test_calls_go_on_while_postgres_is_down_and_are_saved_later(
    stopped: Server, stack: ExitStack
) -> None:
    postgres = stack.enter_context(Postgres())
    stopped.configure(store={"url": postgres.url})
    server = recording(stopped, "store", stack)
    alice, bob = server.phone("alice"), server.registered("bob")
    postgres.stop()
    whole_call(alice, bob)
    wait_until(lambda: server.metric("tandem_call_records_unsaved") == 1, "a waiting record")
    wait_until(lambda: server.metric("tandem_call_record_errors_total"), "a failure")
    postgres.start()
    wait_until(lambda: server.metric("tandem_call_records_saved_total") == 1, "the record")
    assert len(exported(server)) == 1


@pytest.mark.parametrize("records", ["file", "store"])
def test_hostile_names_stay_text(stopped: Server, stack: ExitStack, records: str) -> None:
    stopped.script(
        'function route(req) print(req:header("From"), req.from_user) req:reply(486) end'
    )
    server = recording(stopped, records, stack)
    name = "=cmd|'/c calc'!A1\r\n <img src=x>\\\x1b[2J;+1"
    phone = server.phone("x", domain="far.test")
    phone.final(
        phone.invite(f"sip:bob@{DOMAIN}", {"From": f'"{name}" <sip:-1%0Ax@far.test>;tag=1'})
    )
    assert calls(server)["items"][0]["caller_name"] == "=cmd|'/c calc'!A1 <img src=x> [2J;+1"
    assert len(server.cli("call", "list").splitlines()) == 2
    server.stop()
    [row] = exported(server)
    assert row["caller_name"] == "'=cmd|'/c calc'!A1 <img src=x> [2J;'+1"
    assert row["caller"] == "'-1%0Ax@far.test"
    [line] = [line for line in server.log().splitlines() if "calc" in line]
    assert "\x1b" not in server.log()
    assert line.endswith('-1\\nx"')


def test_old_records_are_removed(stopped: Server, stack: ExitStack) -> None:
    server = recording(stopped, "store", stack)
    phone = server.phone("alice")
    for user in ("old", "new"):
        phone.final(phone.invite(f"sip:{user}@{DOMAIN}"))
    server.stop()
    with closing(sqlite3.connect(server.folder / "data/tandem.db")) as database, database:
        database.execute("UPDATE calls SET started = started - 89 * 86400000")
        database.execute("UPDATE calls SET started = started - 86400000 WHERE callee LIKE 'old%'")
    server.start()
    wait_until(lambda: [row["callee"] for row in exported(server)] == [f"new@{DOMAIN}"], "pruning")


def test_a_folder_that_cannot_be_written_stops_the_start(stopped: Server) -> None:
    stopped.configure(calls={"records": "file", "folder": "tandem.toml/calls"})
    assert "calls.folder" in stopped.refusal("serve")


def test_a_reload_says_that_a_change_of_records_needs_a_restart(server: Server) -> None:
    server.configure(calls={"records": "file"})
    assert "calls has changed" in server.run("reload").stderr
