"""`tandem route test`, and what `tandem check` finds in a script."""

import re

import pytest

from harness import Server
from harness.server import ROOT

MANUAL = (ROOT / "docs/script.md").read_text()
BOB = '[[user]]\nname = "bob"\ncontacts = ["sip:bob@198.51.100.9"]\n'


def cases(server: Server, text: str) -> tuple[int, str]:
    (server.folder / "cases.toml").write_text(text)
    done = server.run("route", "test", "cases.toml")
    return done.returncode, done.stdout + done.stderr


def test_the_manuals_script_passes_the_manuals_cases(stopped: Server) -> None:
    stopped.configure(domain=[{"name": "example.org"}])
    stopped.script(re.findall(r"```lua\n(.*?)```", MANUAL, re.S)[1])
    [text] = re.findall(r"```toml\n(.*?)```", MANUAL, re.S)
    status, output = cases(stopped, text)
    assert (status, output.splitlines()[-1]) == (0, "2 cases passed."), output
    assert "line 9: req:lookup() = true" in output
    assert "to udp vm.example.org:5060: INVITE sip:voicemail@vm.example.org" in output
    status, output = cases(stopped, text.replace("[486, 200]", "[180, 200]"))
    assert status == 0, output
    assert "(20 s pass)" in output
    assert not (stopped.folder / "data").exists()


@pytest.mark.parametrize(
    ("expectation", "complaint"),
    [
        ("status = 200", "expected status 200, got 486"),
        ("sent = []", 'expected sent = [], got ["sip:bob@198.51.100.9"]'),
        ('next_hops = ["198.51.100.9:5070"]', 'got ["198.51.100.9:5060"]'),
        ('sent_headers = { Max-Forwards = "70" }', 'got ["69"]'),
        ("sent_headers = { Record-Route = false }", "expected no Record-Route"),
        ("reply_headers = { Require = true }", "expected Require in the reply"),
    ],
)
def test_each_mismatch_fails_and_says_what_came(
    stopped: Server, expectation: str, complaint: str
) -> None:
    case = '[[case]]\nuri = "sip:bob@example.test"\nanswers = [486]\nexpect.'
    status, output = cases(stopped, f"{BOB}{case}{expectation}\n{case}status = 486")
    assert status == 1
    assert complaint in output
    assert "1 of 2 cases failed" in output


@pytest.mark.parametrize(("expected", "status"), [(486, 0), (200, 1)])
def test_a_closed_pipe_does_not_change_the_verdict(
    stopped: Server, expected: int, status: int
) -> None:
    case = '[[case]]\nuri = "sip:bob@example.test"\nanswers = [486]\nexpect.status = '
    (stopped.folder / "cases.toml").write_text(f"{BOB}{case}486\n{case}{expected}")
    assert stopped.run_unread("route", "test", "cases.toml").returncode == status


def test_trunks_registrations_and_relaying_at_a_backup_with_sha_256(stopped: Server) -> None:
    gateway = {"gateways": [{"uri": "sip:gw.example.net;transport=tcp"}]}
    stopped.configure(
        domain=[{"name": "example.test", "primary": "b", "backups": ["a"], "digest": "SHA-256"}],
        trunk=[{"name": "carrier", "trust_addresses": ["192.0.2.77"], **gateway}],
        route=[{"prefix": "00", "trunk": "carrier", "strip": 2, "prepend": "+"}],
    )
    status, output = cases(
        stopped,
        BOB
        + """
        [[case]]
        uri = "sip:0049@example.test"
        from = "sip:alice@example.test"
        authenticated = true
        answers = [200]
        hang_up = true
        expect.next_hops = ["gw.example.net"]
        [[case]]
        uri = "sip:someone@example.net"
        expect = { status = 403, sent = [] }
        [[case]]
        uri = "sip:bob@example.test"
        from = "sip:+49@example.test"
        source = "192.0.2.77"
        answers = [0]
        expect.status = 408
        [[case]]
        method = "REGISTER"
        uri = "sip:example.test"
        from = "sip:bob@example.test"
        authenticated = true
        expect = { status = 200, reply_headers = { Contact = true } }
        """,
    )
    assert status == 0, output


def test_a_single_message_shows_each_decision_and_what_is_sent(stopped: Server) -> None:
    message = "MESSAGE sip:bob@example.test SIP/2.0\nContent-Type: text/plain\nl: 99\n\nhello\n"
    (stopped.folder / "one.sip").write_text(message)
    words = ["route", "test", "one.sip", "--contact", "bob=sip:bob@198.51.100.9"]
    output = stopped.cli(*words, "--full", "--answer", "202", "--expect", "202")
    for part in ("req.to_local = true", "MESSAGE sip:bob@198.51.100.9 SIP/2.0", "    hello"):
        assert part in output
    assert "1 of 1 case failed" in stopped.refusal(*words, "--expect", "404")


def test_a_script_error_and_a_forgotten_dialog_fail_a_case(stopped: Server) -> None:
    case = BOB + '[[case]]\nuri = "sip:bob@example.test"\nanswers = [200]\n'
    stopped.script("function route(req)\n  req:reply(99)\nend")
    status, output = cases(stopped, case + "expect.status = 500")
    assert (status, "route.lua:2: reply takes" in output) == (1, True), output
    stopped.script(
        "function route(req) if req.to_local then req:lookup() req:relay() end req:reply(404) end"
    )
    status, output = cases(stopped, case + "hang_up = true")
    assert (status, "ACK and BYE" in output) == (1, True), output


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "has no [[case]]"),
        ('[[case]]\nuri = "sip:a@b"', "expects nothing"),
        ("[[case]]\nexpect.staus = 1", "cases.toml:2: unknown field `staus`"),
        ("[[case]]\nexpect.status = 1", "give it a `uri`"),
        ('[[case]]\nmessage = "hello"\nexpect.status = 1', "no SIP request"),
        ('[[case]]\nuri = "sip:a@b"\nsource = "tls://192.0.2.1"\nhang_up = true', "sip.listen"),
    ],
)
def test_a_faulty_file_of_cases_is_refused(stopped: Server, text: str, complaint: str) -> None:
    status, output = cases(stopped, text)
    assert (status, complaint in output) == (1, True), output


def test_check_finds_what_does_not_exist_on_lines_that_never_ran(stopped: Server) -> None:
    stopped.script("function route(req)\n  if req.emergncy then\n    req:lokup()\n  end\nend")
    first, second = stopped.refusal("check").splitlines()
    assert first.endswith("route.lua:2: req.emergncy does not exist; the nearest is req.emergency")
    assert second.endswith("route.lua:3: req:lokup does not exist; the nearest is req:lookup()")
