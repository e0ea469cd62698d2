"""The container files. No engine runs them: their commands and settings run as plain processes."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

from harness import binary, wait_until, whole_call
from harness.deployed import DEPLOY, add_addresses
from harness.federation import await_sync, start_all
from harness.postgres import Postgres
from harness.server import ROOT

DOCKERFILE = (DEPLOY / "docker/Dockerfile").read_text()
COMPOSE = DEPLOY / "compose/compose.yaml"
KUBERNETES = DEPLOY / "kubernetes/tandem.yaml"


def contain(server, config, **environment):
    """Gives the server this configuration and these variables, and its own folder for a volume."""
    server.config_file.write_text(config)
    server.config["node"]["data_dir"] = "."
    server.env |= environment | {"TANDEM_NODE_DATA_DIR": str(server.folder)}


def call_at(server, domain):
    whole_call(server.phone("alice", domain=domain), server.registered("bob", domain=domain))


def test_the_image_is_built_from_files_that_are_there():
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M)
    copied = {name for line in copies for name in line.split()}
    admitted = re.findall(r"^!(.*)", (DEPLOY / "docker/Dockerfile.dockerignore").read_text(), re.M)
    assert copied == set(admitted)
    assert all((ROOT / name).exists() for name in copied)
    for source in (ROOT / "src").rglob("*.rs"):
        for name in re.findall(r'include_(?:str|bytes)!\("(.*?)"', source.read_text()):
            included = (source.parent / name).resolve().relative_to(ROOT)
            assert included.parts[0] in copied or "tests" in str(source), source
    needed = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["rust-version"]
    assert f"FROM rust:{needed}-" in DOCKERFILE


def test_the_image_needs_only_a_domain(stopped):
    config = (DEPLOY / "docker/tandem.toml").read_text()
    contain(stopped, config, TANDEM_DOMAIN='[{ name = "example.org" }]')
    stopped.add_users(["alice", "bob"], "example.org")
    call_at(stopped.start(), "example.org")
    assert "http://127.0.0.1:9060/readyz" in DOCKERFILE


def test_compose_accepts_its_file():
    environment = os.environ | {"POSTGRES_PASSWORD": "secret"}
    subprocess.check_call(["docker-compose", "-f", COMPOSE, "config", "-q"], env=environment)
    subprocess.check_call(
        ["promtool", "check", "config", "--syntax-only", COMPOSE.with_name("prometheus.yml")]
    )


def test_the_three_sites_federate(make_server, stack, tmp_path):
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    hosts = {name: services[name]["networks"]["default"]["ipv4_address"] for name in "abc"}
    add_addresses(*hosts.values())
    sites = [make_server(name, host) for name, host in hosts.items()]
    swap = [
        word.replace("/sites", str(tmp_path)).replace("/compose/", f"{COMPOSE.parent}/")
        for word in services["cards"]["entrypoint"]
    ]
    (tmp_path / "tandem").symlink_to(binary())
    path = f"{tmp_path}:{os.environ['PATH']}"
    subprocess.check_call(swap, env={"PATH": path, "OWNER": str(os.getuid())})
    for site in sites:
        # They share one network here, and it has no DNS.
        config = site.config_file.read_text().replace("0.0.0.0", site.host)
        for name, host in hosts.items():
            config = config.replace(f'"{name}:5065"', f'"{host}:5065"')
        contain(site, config, **services[site.name]["environment"])
        if "TANDEM_STORE_URL" in site.env:
            site.env["TANDEM_STORE_URL"] = stack.enter_context(Postgres()).url
    sites[0].add_users(["alice", "bob"], "a.test")
    start_all(sites)
    wait_until(lambda: sites[2].metric("tandem_pairs_covered_users", domain="a.test") == 2)
    sites[0].kill()
    call_at(sites[2], "a.test")


def test_the_manifests_fit_the_schemas_of_kubernetes():
    validate = Path(sys.executable).with_name("kubernetes-validate")
    report = subprocess.check_output([validate, "--strict", KUBERNETES], text=True)
    assert report.count("passed") == len(list(yaml.safe_load_all(KUBERNETES.read_text())))


def test_the_pods_federate_answer_their_probes_and_drain(make_server):
    manifests = {one["kind"]: one for one in yaml.safe_load_all(KUBERNETES.read_text())}
    config = manifests["ConfigMap"]["data"]["tandem.toml"]
    spec = manifests["StatefulSet"]["spec"]["template"]["spec"]
    (container,) = spec["containers"]
    assert tomllib.loads(config)["node"]["drain_timeout"] < spec["terminationGracePeriodSeconds"]
    pods = [make_server(f"tandem-{number}", f"127.0.0.{number + 1}") for number in (0, 1)]
    for pod in pods:
        fields = {"metadata.name": pod.name, "metadata.namespace": "sip", "status.podIP": pod.host}
        known = {}
        for entry in container["env"]:
            value = entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            known[entry["name"]] = re.sub(r"\$\((\w+)\)", r"{\1}", value).format(**known)
        contain(pod, config, **known)
        # A card can be had only from a pod that runs without its peer's.
        pod.start()
    cards = "".join(
        pod.cli("peer", "card").replace(f"{pod.name}.tandem.sip.svc", pod.host) for pod in pods
    )
    for pod in pods:
        pod.config_file.write_text(config + cards)
        pod.reload()
    await_sync(pods)
    primary, backup = pods
    primary.add_users(["alice", "bob"], "example.org")
    wait_until(lambda: backup.metric("tandem_pairs_covered_users") == 2)

    def probes():
        kinds = ("startupProbe", "livenessProbe", "readinessProbe")
        return [primary.http("GET", container[kind]["httpGet"]["path"])[0] for kind in kinds]

    assert probes() == [200, 200, 200]
    primary.process.child.terminate()
    wait_until(lambda: probes() == [200, 200, 503], "the pod to be alive and not ready")
    assert primary.phone("bob", domain="example.org").register().status == 503
    call_at(backup, "example.org")
