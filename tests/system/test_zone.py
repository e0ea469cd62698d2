"""`tandem dns`: the records that it prints, and its check of those that dnsmasq serves."""

from collections.abc import Callable
from pathlib import Path

import pytest

from harness import Server
from harness.federation import federate
from harness.services import Dnsmasq

ZONE = """\
example.test. 3600 IN NAPTR 10 0 "s" "SIP+D2T" "" _sip._tcp.example.test.
example.test. 3600 IN NAPTR 20 0 "s" "SIP+D2U" "" _sip._udp.example.test.
_sip._tcp.example.test. 3600 IN SRV 10 10 5060 sip-a.example.test.
_sip._udp.example.test. 3600 IN SRV 10 10 5060 sip-a.example.test.
_sip._udp.example.test. 3600 IN SRV 20 10 5070 b.other.test.
sip-a.example.test. 3600 IN A 127.0.0.1
"""
BACKUP = "_sip._udp.example.test. 3600 IN SRV 20 10 5070 b.other.test.\n"
BACKUP_ADDRESS = "b.other.test. 3600 IN A 127.0.0.2\n"


@pytest.fixture
def members(make_server: Callable[..., Server]) -> list[Server]:
    a = make_server("a", dns={"servers": [Dnsmasq.ADDRESS], "timeout_ms": 2000})
    b = make_server(
        "b", "127.0.0.2", sip={"listen": ["udp://0.0.0.0:5070"], "advertise": "b.other.test"}
    )
    federate([a, b])
    return [a, b]


def serve(folder: Path, zone: str) -> Dnsmasq:
    records = []
    for name, _, _, kind, *data in map(str.split, zone.replace('"', "'").splitlines()):
        fields = [field.strip("'").rstrip(".") for field in [name, *data]]
        if kind == "SRV":
            fields = [fields[at] for at in (0, 4, 3, 1, 2)]
        option = {"NAPTR": "naptr-record", "SRV": "srv-host", "A": "host-record"}[kind]
        records.append(f"{option}={','.join(fields)}")
    return Dnsmasq(folder, *records)


def test_every_member_prints_the_same_records(members: list[Server]) -> None:
    assert [member.cli("dns") for member in members] == [ZONE, ZONE]


@pytest.mark.parametrize(
    ("old", "new"), [("", ""), ("sip-a.", "Phones."), ("SRV 20 10", "SRV 11 0")]
)
def test_records_that_lead_to_the_same_places_agree(
    members: list[Server], tmp_path: Path, old: str, new: str
) -> None:
    with serve(tmp_path, ZONE.replace(old, new) + BACKUP_ADDRESS):
        assert members[0].cli("dns", "--check") == "example.test: the published records agree\n"


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (BACKUP, "", "has no SRV record for b at udp://b.other.test:5070"),
        (BACKUP_ADDRESS, "", "lists b.other.test., which has no address"),
        ("5070", "5060", "lists b.other.test. port 5060, which is no member's"),
        ("A 127.0.0.1", "A 127.0.0.9", "has no SRV record for a at tcp://127.0.0.1:5060"),
        ("SRV 20", "SRV 10", "must give sip-a.example.test. a lower priority number than b."),
        ("SIP+D2T", "SIPS+D2T", "has no NAPTR record for SIP+D2T"),
        ("SIP+D2T", "SIPS+D2T", "has a NAPTR record for SIPS+D2T, but no tls listener"),
        ('"" _sip._udp', '"" _sip._tcp', "SIP+D2U that does not lead to _sip._udp.example.test."),
    ],
)
def test_a_difference_is_named_and_fails_the_check(
    members: list[Server], tmp_path: Path, old: str, new: str, complaint: str
) -> None:
    with serve(tmp_path, (ZONE + BACKUP_ADDRESS).replace(old, new)):
        done = members[0].run("dns", "--check")
        assert members[0].run_unread("dns", "--check").returncode == 1
    assert done.returncode == 1 and complaint in done.stdout


def test_a_resolver_that_is_down_is_not_taken_for_missing_records(members: list[Server]) -> None:
    assert "cannot look up the NAPTR records" in members[0].refusal("dns", "--check")


def test_anycast_comes_first_and_distributors_are_listed_once(stopped: Server) -> None:
    sip = ["udp://192.0.2.99?anycast", "udp://d1.test", "udp://[2001:db8::1]:5062"]
    peers = [
        {"name": "a", "sip": sip},
        {"name": "a2", "sip": sip, "fingerprint": "sha256:" + "ab" * 32},
        {"name": "plain", "kind": "registrar", "address": "k.test"},
    ]
    domain = {"name": "example.test", "primary": ["a", "a2"], "backups": ["gone", "plain"]}
    stopped.configure(
        peer=peers,
        domain=[domain, {"name": "second.test"}],
        store={"url": "postgres://localhost/unused"},
    )
    lines = stopped.cli("dns", "--domain", "example.test").splitlines()
    assert [line.split(" IN ")[1] for line in lines[1:]] == [
        "SRV 0 10 5060 anycast.example.test.",
        "SRV 10 10 5060 d1.test.",
        "SRV 10 10 5062 sip-a.example.test.",
        "SRV 30 10 5060 k.test.",
        "A 192.0.2.99",
        "AAAA 2001:db8::1",
    ]


def test_what_is_not_known_is_asked_for(stopped: Server) -> None:
    assert "no [[domain]] named" in stopped.refusal("dns", "--domain", "other.test")
    stopped.configure(
        peer=[{"name": "b", "fingerprint": "sha256:" + "ab" * 32}],
        domain=[{"name": "example.test", "backups": ["b"]}],
    )
    assert "to its [[peer]] add sip" in stopped.refusal("dns")
    stopped.configure(sip={"listen": ["udp://0.0.0.0:5060"]})
    assert "add advertise" in stopped.refusal("dns")
    stopped.configure(domain=[{"name": "127.0.0.1"}])
    assert "only a domain with a name" in stopped.refusal("dns")
