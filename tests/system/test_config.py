"""The configuration, as `tandem check` and the other commands read it."""

import re
import subprocess
from pathlib import Path

import pytest

from harness import Server, binary
from harness.server import ROOT

SCRIPT = "-- Büro\nfunction route(req)\n  return req:reply(486)\nend\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_load_as_windows_editors_save_them(stopped: Server, encoding: str) -> None:
    stopped.script(SCRIPT)
    stopped.configure(node={"data_dir": "Büro"})
    for file in (stopped.config_file, stopped.folder / "route.lua"):
        file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
    alice = stopped.start().phone("alice")
    assert alice.register().status == 486
    assert (stopped.folder / "Büro" / "tandem.db").exists()


def test_a_slip_gets_one_line_with_its_place_and_cure(stopped: Server) -> None:
    stopped.config_file.write_text("[registrar]\nmin_expire = 5\n")
    cure = "unknown key; did you mean `min_expires`?"
    for command in (["check"], ["serve"], ["user", "list"]):
        assert stopped.refusal(*command) == f"tandem: tandem.toml:2: registrar.min_expire: {cure}\n"


def test_check_names_the_line_of_a_broken_script_and_writes_nothing(stopped: Server) -> None:
    assert stopped.cli("check") == "tandem.toml is valid.\n"
    stopped.script("function route(req)\n  return req:reply(\nend\n")
    assert "route.lua:3" in stopped.refusal("check")
    assert not (stopped.folder / "data").exists()


def test_variables_override_the_file(stopped: Server) -> None:
    stopped.env |= {"TANDEM_REGISTRAR_MIN_EXPIRES": "120", "TANDEM_PORT": "udp://10.0.0.1:5060"}
    stopped.add_users(["alice"])
    refusal = stopped.start().phone("alice").register(expires=60)
    assert (refusal.status, refusal["Min-Expires"]) == (423, "120")


def test_the_file_is_found_and_paths_follow_it(stopped: Server, tmp_path: Path) -> None:
    def add(user: str, folder: Path, *options: str, **env: str) -> None:
        command = [str(binary()), *options, "user", "add", user, "--generate"]
        subprocess.run(command, cwd=folder, env=stopped.env | env, check=True)

    add("here", stopped.folder)
    add("named", tmp_path, "--config", "a/tandem.toml")
    add("variable", tmp_path, TANDEM_CONFIG=str(stopped.config_file))
    assert re.findall(r"(\w+)@", stopped.cli("user", "list")) == ["here", "named", "variable"]


def test_a_named_file_must_exist(stopped: Server) -> None:
    stopped.config_file.unlink()
    assert stopped.refusal("check").startswith("tandem: cannot read tandem.toml: No such file")


def test_the_manual_lists_every_key_and_no_other(stopped: Server) -> None:
    """The complaint about an unknown key lists the known ones."""

    def keys(text: str) -> list[str]:
        stopped.config_file.write_text(text + "\n_ = 1")
        return stopped.refusal("check").rpartition("the keys here are ")[2].strip().split(", ")

    manual = (ROOT / "docs" / "configuration.md").read_text()
    sections = re.findall(r"^## `(\[+\w+\]+)`\n(.*?)(?=^## |\Z)", manual, re.M | re.S)
    assert sorted(title.strip("[]") for title, _ in sections) == sorted(keys(""))
    for title, text in sections:
        assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.M)) == sorted(keys(title)), title


def test_the_manuals_example_is_valid(stopped: Server) -> None:
    manual = (ROOT / "docs" / "configuration.md").read_text()
    [example] = re.findall(r"```toml\n(.*?)```", manual, re.S)
    stopped.config_file.write_text(example)
    assert stopped.run("check").stderr == ""
