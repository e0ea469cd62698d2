"""Debian's Prometheus, scraping servers as the job "tandem"."""

import http.client
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from .process import PATIENCE, Process, wait_until
from .server import Server


class Prometheus(Process):
    """Each server's `instance` is its name. It has scraped them all once it is made."""

    def __init__(self, folder: Path, servers: Sequence[Server], rules: Path) -> None:
        targets = [
            {"targets": [server.config["http"]["listen"]], "labels": {"instance": server.name}}
            for server in servers
        ]
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(rules)],
            "scrape_configs": [{"job_name": "tandem", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(config))
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=series"]
        super().__init__(
            [*command, "--web.listen-address=127.0.0.1:9090"], folder / "prometheus.log"
        )
        try:
            self.wait_for_log("Server is ready")
            wait_until(lambda: len(self.query("up == 1")) == len(servers), "scrapes", 3 * PATIENCE)
        except BaseException:
            self.kill()
            raise

    def api(self, path: str, **parameters: str) -> Any:
        connection = http.client.HTTPConnection("127.0.0.1", 9090, timeout=PATIENCE)
        try:
            connection.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
            reply = json.load(connection.getresponse())
        finally:
            connection.close()
        assert reply["status"] == "success", (parameters, reply)
        return reply["data"]

    def query(self, expression: str) -> list[tuple[dict[str, str], float]]:
        """The labels and the present value of each series."""
        found = self.api("query", query=expression)["result"]
        return [(series["metric"], float(series["value"][1])) for series in found]
