"""The store under the real binary: crashes, outages, provisioning by SQL, and moving house."""

import hashlib
import json
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from harness import DOMAIN, Server, Sipp, wait_until, whole_call
from harness.postgres import Postgres

USERS = [f"u{number}" for number in range(8000)]


@pytest.fixture
def postgres(stack: ExitStack) -> Postgres:
    return stack.enter_context(Postgres())


@pytest.fixture(params=["sqlite", "postgres"])
def either(request: pytest.FixtureRequest, stopped: Server) -> Server:
    """A stopped server on each database."""
    if request.param == "postgres":
        stopped.configure(store={"url": request.getfixturevalue("postgres").url})
    return stopped


def registered(server: Server) -> set[str]:
    contacts = json.loads(server.cli("contact", "list", "--json"))
    return {contact["user"].partition("@")[0] for contact in contacts}


def keep_registering(server: Server, users: Iterator[str], answered: dict[str, float]) -> None:
    """One user after another, until the server is gone."""
    phone = server.phone("nobody")
    with suppress(TimeoutError):
        for user in users:
            phone.login, phone.aor = user, f"sip:{user}@{DOMAIN}"
            request = phone.request("REGISTER", f"sip:{DOMAIN}", {"To": f"<{phone.aor}>"})
            if phone.final(request, timeout=1).status == 200:
                answered[user] = time.monotonic()


@pytest.mark.parametrize(("mode", "may_lose"), [("write-through", 0), ("write-back", 1)])
def test_a_kill_under_load_loses_no_more_than_the_mode_allows(
    either: Server, mode: str, may_lose: int
) -> None:
    either.configure(store={"location": mode})
    either.add_users(USERS)
    either.start()
    answered: dict[str, float] = {}
    with ThreadPoolExecutor(8) as threads:
        users = iter(USERS)
        load = [threads.submit(keep_registering, either, users, answered) for _ in range(8)]
        wait_until(lambda: len(answered) > 50, "the load to build up")
        enough = time.monotonic() + may_lose + 0.5
        wait_until(lambda: time.monotonic() > enough or len(answered) > len(USERS) * 0.9)
        killed = time.monotonic()
        either.kill()
    for thread in load:
        thread.result()

    owed = {user for user, when in answered.items() if not may_lose or when < killed - may_lose}
    kept = registered(either.start())
    print(f"{len(answered)} answered, {len(owed)} owed, {len(answered.keys() - kept)} lost")
    assert owed
    assert owed <= kept


def test_thirty_seconds_without_postgres_fail_nothing(
    stopped: Server, postgres: Postgres, stack: ExitStack, tmp_path: Path
) -> None:
    stopped.configure(store={"url": postgres.url})
    stopped.add_users(USERS)
    server, callees, newcomers = stopped.start(), USERS[:100], USERS[100:3100]
    with Sipp.register(tmp_path, server.address(), callees, rate=500, at_once=10) as first:
        assert first.finish().successful == len(callees)
    stack.enter_context(Sipp.callee(tmp_path, timeout=120))
    pairs = zip(reversed(callees), callees, strict=True)
    calls = Sipp.caller(
        tmp_path, server.address(), pairs, calls=5000, rate=50, at_once=10, timeout=120
    )
    # It goes round the users, so that later registrations are refreshes with a new Call-ID.
    registrations = Sipp.register(
        tmp_path,
        server.address(),
        newcomers,
        port=5082,
        calls=20_000,
        rate=200,
        at_once=10,
        timeout=120,
    )
    load = [stack.enter_context(calls), stack.enter_context(registrations)]
    wait_until(lambda: server.metric("tandem_store_rows_written_total") > 150)

    postgres.stop()
    server.cli("contact", "remove", newcomers[0])
    wait_until(lambda: server.metric("tandem_store_lag_seconds") >= 30, timeout=50)
    assert server.ready()
    assert server.metric("tandem_store_up") == 0
    assert 0 < server.metric("tandem_store_backlog") <= len(callees) + len(newcomers)
    postgres.start()
    wait_until(lambda: server.metric("tandem_store_up") == 1)

    for sipp in load:
        wait_until(lambda sipp=sipp: sipp.statistics().successful > 1000, "the load", timeout=60)
        statistics = sipp.wind_down()
        print(f"{statistics.successful} succeeded, {statistics.failed} failed")
        assert statistics.failed == 0, sipp.errors()
    wait_until(lambda: server.metric("tandem_store_backlog") == 0)

    def table() -> list[str]:
        contacts = json.loads(server.cli("contact", "list", "--json"))
        return sorted(json.dumps(contact | {"expires_in": None}) for contact in contacts)

    memory = table()
    assert postgres.sql("SELECT count(*) FROM bindings WHERE live_until > 0") == [
        [str(len(memory))]
    ]
    server.kill()
    server.start()
    assert table() == memory


def test_write_through_turns_phones_away_while_postgres_hangs_but_calls_go_on(
    stopped: Server, postgres: Postgres
) -> None:
    stopped.configure(store={"url": postgres.url, "location": "write-through"})
    stopped.add_users(["alice", "bob", "carol"])
    server = stopped.start()
    bob, carol = server.registered("bob"), server.phone("carol")
    with postgres.frozen():
        waiting = carol.request("REGISTER", f"sip:{DOMAIN}", {"To": f"<{carol.aor}>"})
        whole_call(server.phone("alice"), bob)
        refusal = carol.final(waiting)
        assert 500 <= refusal.status < 600
        assert int(refusal["Retry-After"]) > 0
        assert registered(server) == {"bob"}
    wait_until(lambda: carol.register().status == 200)


def test_two_nodes_follow_what_plain_sql_does_to_a_user(
    make_server: Callable[..., Server], postgres: Postgres
) -> None:
    nodes = [
        make_server(name, host, store={"url": postgres.url}).start(wait=False)
        for name, host in (("a", "127.0.0.1"), ("b", "127.0.0.2"))
    ]
    wait_until(lambda: all(node.ready() for node in nodes))
    postgres.sql(
        "INSERT INTO subscribers (domain, username, ha1) "
        f"VALUES ('{DOMAIN}', 'dave', md5('dave:{DOMAIN}:secret'))"
    )
    phones = [node.phone("dave", password="secret") for node in nodes]
    wait_until(lambda: all(phone.register().status == 200 for phone in phones))
    wait_until(lambda: postgres.sql("SELECT node FROM bindings ORDER BY 1") == [["a"], ["b"]])

    postgres.sql("UPDATE subscribers SET disabled = true")
    wait_until(lambda: not any(registered(node) for node in nodes))
    assert all(phone.register().status != 200 for phone in phones)


def test_another_program_can_provision_the_sqlite_file(server: Server) -> None:
    ha1 = hashlib.md5(f"dave:{DOMAIN}:secret".encode()).hexdigest()
    with closing(sqlite3.connect(server.folder / "data/tandem.db")) as database, database:
        insert = "INSERT INTO subscribers (domain, username, ha1) VALUES (?, 'dave', ?)"
        database.execute(insert, (DOMAIN, ha1))
        database.execute("INSERT INTO aliases VALUES (?, '+15550100', 'dave')", (DOMAIN,))
    dave = server.phone("dave", password="secret")
    wait_until(lambda: dave.register().status == 200)
    whole_call(server.phone("alice"), dave, f"sip:+15550100@{DOMAIN}")


def test_an_installation_moves_to_postgres_and_is_restored_from_a_backup(
    server: Server, postgres: Postgres
) -> None:
    bob = server.registered("bob")
    server.stop()
    assert "3 subscribers" in server.cli("store", "copy", "--to", postgres.url)
    assert "empty database" in server.refusal("store", "copy", "--to", postgres.url)
    for file in (server.folder / "data").glob("tandem.db*"):
        file.unlink()
    assert "there is no store" in server.refusal("store", "backup", "empty.db")

    server.configure(store={"url": postgres.url})
    whole_call(server.start().phone("alice"), bob)
    server.cli("store", "backup", "backup.db")
    server.stop()

    (server.folder / "backup.db").rename(server.folder / "data/tandem.db")
    server.configure(store={"url": None})
    whole_call(server.start().phone("alice"), bob)
