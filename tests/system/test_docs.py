"""Every example in README.md and docs/ is checked, by the language on its fence.

An example of configuration may leave out the node, the domain and the files that it names, and
may shorten a fingerprint with "…". A piece of Lua that defines no function is the body of `route`.
"""

import configparser
import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from itertools import takewhile

import pytest

from harness import Authority, binary
from harness.deployed import DEPLOY
from harness.manual import PAGES, anchors, blocks, commands, prose
from harness.postgres import Postgres
from harness.server import ROOT

CHECKED = {"toml", "lua", "sh", "bash", "console", "yaml", "sql", "ini", "js", "json", "python"}
SHOWN = {"", "text", "mermaid"}
BUILT_IN = (ROOT / "src/routing/default.lua").read_text()


def each(*languages):
    return pytest.mark.parametrize("block", blocks(*languages), ids=str)


def succeeds(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"


def parse(words):
    """The real parser reads them. The command then stops at a configuration that is not there."""
    kept = re.sub(r"(^| )(--config|-c)[ =]\S+", "", shlex.join(words))
    command = [binary(), "--config", "/nonexistent/tandem.toml", *shlex.split(kept)]
    done = subprocess.run(command, input="", capture_output=True, text=True, timeout=20)
    assert done.returncode in (0, 1), f"tandem {kept}: {done.stderr}"


def test_no_example_escapes():
    for block in blocks():
        assert block.language in CHECKED | SHOWN, f"{block}: add a check for {block.language}"
        if block.language in SHOWN:
            example = re.search(r"^(\$ |tandem \w|\[\[?\w+\]\]?$|function \w+\()", block.text, re.M)
            assert not example, f"{block}: name its language"
    for page in PAGES:
        assert not re.search(r"\n\n {4}(\$ |tandem |\[)", prose(page)), f"{page}: use a fence"


def test_the_checks_notice_mistakes():
    line = "a | sudo -u tandem tandem user add 'x y' 2> log && X=1 tandem check # why"
    assert list(commands(line)) == [["a"], ["tandem", "user", "add", "x y"], ["tandem", "check"]]
    for wrong in (["user", "ad"], ["user", "add"], ["check", "--fast"], ["peer", "cart", "--help"]):
        with pytest.raises(AssertionError):
            parse(wrong)


@each("toml")
def test_configuration(block, stopped):
    text = re.sub(r"sha256:(\w*)…", lambda short: f"sha256:{short[1]:0<64}", block.text)
    given = tomllib.loads(text)
    if "case" in given:
        # Cases are for the script that comes last before them.
        scripts = [b.text for b in blocks("lua") if b.page == block.page and b.line < block.line]
        stopped.script([BUILT_IN, *scripts][-1])
        stopped.configure(domain=[{"name": "example.org"}])
        (stopped.folder / "cases.toml").write_text(text)
        stopped.cli("route", "test", "cases.toml")
        return

    if "domain" not in given:
        text += '\n[[domain]]\nname = "example.org"\n'
    elif "name" not in given.get("node", {}) and (primary := given["domain"][0].get("primary")):
        stopped.env["TANDEM_NODE_NAME"] = primary if isinstance(primary, str) else primary[0]
    files = re.findall(r'\b(certificate|key|ca) = "(.*?)"', text)
    made = Authority(stopped.folder).issue("example.org") if files else {}
    for key, name in files:
        text = text.replace(f'"{name}"', json.dumps(made.get(key, made["certificate"])))
    if script := given.get("routing", {}).get("script"):
        text = text.replace(f'"{script}"', json.dumps(str(ROOT / "src/routing/default.lua")))
    stopped.config_file.write_text(text)
    stopped.cli("check")


@each("lua")
def test_script(block, stopped):
    source = block.text
    if not re.search(r"^function ", source, re.M):
        source = f"function route(req)\n{source}end\n"
    elif "function route(" not in source:
        source += BUILT_IN
    stopped.script(source)
    stopped.cli("check")


@each("sh", "bash", "console")
def test_commands(block, stopped):
    succeeds("bash", "-n", input=block.shell)
    for words in filter(None, commands(block.shell)):
        if re.fullmatch(r"([^=]*/)?tandem", words[0]):
            parse(words[1:])
        elif words[:2] == ["cargo", "run"] and "--" in words:
            parse(words[words.index("--") + 1 :])
        for path in filter(re.compile(r"(\./)?(deploy|tests|benches|\.ci)/[\w./-]*$").match, words):
            assert (ROOT / path).exists(), path
            assert path != words[0] or os.access(ROOT / path, os.X_OK), f"{path} cannot be run"

    variables = re.findall(r"\bTANDEM_(?!CONFIG|BINARY)\w+=(?:'[^']*'|\S*)", block.shell)
    if variables:
        stopped.env |= dict(shlex.split(one)[0].split("=", 1) for one in variables)
        stopped.cli("check")
    for request in re.findall(r"^curl (.*//127\.0\.0\.1:9060/.*)", block.shell, re.M):
        if not stopped.ready():
            stopped.start()
        succeeds("bash", "-c", f"curl --noproxy '*' --fail {request}", cwd=stopped.folder)


@each("yaml")
def test_prometheus_configuration(block, tmp_path):
    shutil.copy(DEPLOY / "prometheus/alerts.yml", tmp_path)
    (tmp_path / "example.yml").write_text(block.text)
    kind = "rules" if block.text.startswith("groups:") else "config"
    succeeds("promtool", "check", kind, tmp_path / "example.yml")


@each("sql")
def test_sql(block, stopped, stack):
    postgres = stack.enter_context(Postgres())
    stopped.configure(store={"url": postgres.url})
    stopped.add_users(["zoe"])
    postgres.sql(block.text)
    stopped.cli("user", "list")


@each("ini", "js", "json", "python")
def test_syntax(block, tmp_path):
    file = tmp_path / ("example.js" if block.language == "js" else "example.conf")
    file.write_text(block.text)
    match block.language:
        case "ini":
            configparser.ConfigParser(strict=False).read_string(block.text)
        case "js":
            succeeds("node", "--check", file)
        case "json":
            json.loads(block.text)
        case "python":
            compile(block.text, str(block), "exec")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_commands_and_metrics_in_the_text(page):
    text = prose(page)
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), f"the link to {path}"
        assert not anchor or anchor in anchors(target), f"the link to {path}#{anchor}"
    for span in set(re.findall(r"`tandem\s([^`]*)`", text)):
        # A mention may leave arguments out, or hold their names.
        words = next(commands("tandem " + re.sub(r"[\[\]\n]|\.\.\.|…", " ", span)))[1:]
        parse([*takewhile(lambda word: not word.isupper(), words), "--help"])
    listed = set(re.findall(r"`(tandem_\w+)", (ROOT / "docs/metrics.md").read_text()))
    named = set(re.findall(r"\btandem_[a-z_]*[a-z]\b(?![.*])", page.read_text()))
    metrics = {re.sub(r"_(bucket|sum|count)$", "", name) for name in named}
    assert metrics - {"tandem_migrations"} <= listed
