"""The metrics, their reference page, the alerts and the dashboard, against a real Prometheus."""

import json
import re
import subprocess

import pytest
import yaml

from harness import DOMAIN, wait_until, whole_call
from harness.deployed import DEPLOY
from harness.federation import federate, start_all
from harness.gateway import Gateway
from harness.prometheus import Prometheus
from harness.server import ROOT

ALERTS = DEPLOY / "prometheus/alerts.yml"
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
PANELS = json.loads((DEPLOY / "grafana/tandem.json").read_text())["panels"]
PAGE = (ROOT / "docs/metrics.md").read_text()


def queries(title=None):
    return [
        target["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
        for panel in PANELS
        if title is None or panel["title"].startswith(title)
        for target in panel.get("targets", [])
    ]


def promtool(*words, stdin=""):
    done = subprocess.run(["promtool", *words], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def federation(make_server, stack):
    """A primary and two backups with every feature that has metrics, after some mishaps."""
    stack.enter_context(Gateway("127.0.0.11"))
    features = {
        "trunk": [{"name": "carrier", "gateways": [{"uri": "sip:127.0.0.11"}]}],
        "media": {"rtpengine": ["127.0.0.1:2223"], "relay": "always"},
        "dns": {"servers": ["127.0.0.1:53"], "timeout_ms": 100},
        "guard": {"allow_private": ["127.0.0.0/8"]},
        "limits": {"connections": 4},
    }
    servers = [make_server(name, f"127.0.0.{at}", **features) for at, name in enumerate("abc", 1)]
    federate(servers)
    servers[0].add_users(["alice", "bob"])
    start_all(servers)
    alice = servers[0].phone("alice")
    whole_call(alice, servers[0].registered("bob"))
    for nowhere in ("sip:bob@nowhere.test", "sip:bob@127.0.0.99;transport=tcp"):
        alice.final(alice.invite(nowhere))
    for _ in range(5):
        servers[0].phone("bob", "tcp")
    for late in ("gateway_up", "pairs_covered_users", "calls_total", "connections_refused_total"):
        wait_until(lambda name=late: servers[0].metric(f"tandem_{name}"), late)
    return servers


def test_promtool_passes_the_alerts_and_their_unit_tests():
    promtool("check", "rules", "--lint-fatal", ALERTS)
    cases = ALERTS.with_name("alerts_test.yml")
    promtool("test", "rules", cases)
    names = {rule["alert"] for rule in RULES}
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == names
    assert set(re.findall(r"`(Tandem\w+)`", PAGE)) == names


def test_the_reference_page_lists_exactly_what_is_exposed(federation):
    text = federation[0].http("GET", "/metrics")[1]
    promtool("check", "metrics", stdin=text)
    exposed = {name: (kind, set()) for name, kind in re.findall(r"# TYPE (\w+) (\w+)", text)}
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", text, re.M):
        exposed.get(name, (None, set()))[1].update(re.findall(r'(\w+)="', labels))
    rows = re.findall(r"^\| `(\w+)(?:\{(.*?)\})?` \| (counter|gauge|histogram) \|", PAGE, re.M)
    assert {n: (kind, set(re.findall(r"\w+", labels))) for n, labels, kind in rows} == exposed

    # A metric with labels is not exposed until it has a series, so the fixture may lack one.
    sources = (path for path in (ROOT / "src").rglob("*.rs") if "store/open" not in str(path))
    declared = {
        name for path in sources for name in re.findall(r'"(tandem_\w+)"', path.read_text())
    }
    assert {re.sub(r"_(count|sum|bucket)$", "", name) for name in declared} <= exposed.keys()
    # OpenMetrics names a counter's family without its suffix.
    assert not {f"{name}_total" for name in exposed} & exposed.keys()


def test_a_counter_has_its_series_before_its_first_event(server):
    """`rate()` misses the event that makes a series."""
    rows = re.findall(r"^\| `(\w+_total)\{(?!peer).*?\}` \| counter \|(.*)", PAGE, re.M)
    assert rows
    for name, meaning in rows:
        series = " ".join(one for one in server.metrics() if one.startswith(name + "{"))
        assert series, name
        assert set(re.findall(r"`(\w+)`", meaning)) <= set(re.findall(r'"(\w+)"', series)), name


def test_no_label_takes_a_value_from_the_wire(server):
    before = server.metrics().keys()
    phone = server.phone("eve", domain="elsewhere.test")
    for method in ("INVITE", "MADEUP"):
        phone.final(phone.request(method, f"sip:nobody@{DOMAIN}"))
    assert server.metrics().keys() == before


def test_prometheus_scrapes_a_federation_and_sees_it_lose_its_backups(federation, stack, tmp_path):
    prometheus = stack.enter_context(Prometheus(tmp_path, federation, ALERTS))
    for query in queries() + [rule["expr"] for rule in RULES]:
        prometheus.query(query)
        # With its labels, so that a misspelt one fails too.
        selectors = re.findall(r"\b(?:tandem_\w+|process_\w+|up\b)(?:\{.*?\})?", query)
        assert selectors, query
        for selector in selectors:
            assert prometheus.query(selector), f"{selector} matches nothing"

    # A rate needs two scrapes, and is 0 here.
    for query in queries():
        wait_until(lambda query=query: prometheus.query(query.removesuffix(" > 0")), query)

    def survives():
        return prometheus.query(*queries("A backup is in sync"))

    def alerts():
        return {alert["labels"]["alertname"] for alert in prometheus.api("alerts")["alerts"]}

    wait_until(lambda: survives() == [({"domain": DOMAIN}, 1)], "the domain to be safe")
    wait_until(lambda: alerts() == {"TandemRtpengineDown"}, "only rtpengine to be missed")
    federation[1].kill()
    wait_until(lambda: {"TandemDown", "TandemPeerDown"} <= alerts(), "alerts for b")
    assert survives() == [({"domain": DOMAIN}, 1)]
    federation[2].kill()
    wait_until(lambda: "TandemNoBackupReady" in alerts(), "an alert for the domain")
    assert survives() == [({"domain": DOMAIN}, 0)]
