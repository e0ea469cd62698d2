"""`tandem user import`. The layouts of a sheet are tested beside its reader."""

import hashlib
import json

import pytest

from harness import DOMAIN, Server


def names(server: Server) -> list[str]:
    return [user["user"].split("@")[0] for user in json.loads(server.cli("user", "list", "--json"))]


def md5(text: str) -> str:
    return hashlib.md5(text.encode()).hexdigest()


@pytest.mark.parametrize(
    ("encoding", "separator"), [("utf-8-sig", ","), ("utf-16", "\t"), ("cp1252", ";")]
)
def test_a_spreadsheets_users_can_register(stopped: Server, encoding: str, separator: str) -> None:
    rows = ["Phones||", "||", "Password|USERNAME|Domain", f"Grüße€|007|{DOMAIN}", "0012|+4930|"]
    text = "\n".join(rows).replace("|", separator)
    (stopped.folder / "users.csv").write_text(text, encoding=encoding, newline="\r\n")
    done = stopped.start().run("user", "import", "users.csv")
    assert done.stdout == "Imported 2 users: 2 new, 0 updated.\n"
    assert ("read as Windows-1252" in done.stderr) == (encoding == "cp1252")
    stopped.registered("007", password="Grüße€")
    stopped.registered("+4930", password="0012")


def test_another_code_page_can_be_named(stopped: Server) -> None:
    (stopped.folder / "users.csv").write_text("username,password\nюля,x", encoding="cp1251")
    stopped.cli("user", "import", "users.csv", "--encoding", "windows-1251")
    assert names(stopped) == ["юля"]


def test_a_kamailio_export_keeps_both_forms_of_login(stopped: Server) -> None:
    ha1, ha1b = md5(f"ann:{DOMAIN}:old"), md5(f"ann@{DOMAIN}:{DOMAIN}:old")
    export = f"id,username,domain,password,ha1,ha1b\n1,ann,{DOMAIN},,{ha1},{ha1b}\n"
    stopped.cli("user", "import", "-", stdin=export)
    stopped.start().registered("ann", password="old")
    stopped.registered("ann", password="old", login=f"ann@{DOMAIN}")
    assert stopped.phone("ann", password=ha1).register().status == 401


def test_bad_rows_are_all_named_and_nothing_is_stored(stopped: Server) -> None:
    sheet = "username,domain,password\nann,,a\nbo,other.test,b\n\ncy,,\n"
    lines = stopped.refusal("user", "import", "-", stdin=sheet).splitlines()
    assert [line.split(": ")[0] for line in lines] == ["stdin:3", "stdin:5", "tandem"]
    assert names(stopped) == []


def test_a_clash_with_the_store_takes_everything_back(stopped: Server) -> None:
    stopped.cli("user", "import", "-", stdin="username,password,aliases\nann,a,100\n")
    complaint = stopped.refusal("user", "import", "-", stdin="username,password\nbo,b\n100,c\n")
    assert f"stdin:3: 100@{DOMAIN} is already an alias of ann@" in complaint
    assert names(stopped) == ["ann"]


def test_a_dry_run_counts_and_changes_nothing(stopped: Server) -> None:
    stopped.add_users(["ann"])
    report = stopped.cli("user", "import", "--dry-run", "-", stdin="user,password\nann,x\nbo,y")
    assert report == "Would import 2 users: 1 new, 1 updated.\n"
    assert names(stopped) == ["ann"]
    stopped.start().registered("ann")
