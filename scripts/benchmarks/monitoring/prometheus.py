"""A real Prometheus on loopback, with the project's rules."""

import json
import subprocess
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from benchmarks.harness import Process, flags, free_port

DEPLOY = Path(__file__).parents[3] / "deploy"
JOB = "streamdeen"


def fetch(port: int, path: str) -> str:
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}", timeout=30) as reply:
        return reply.read().decode()


def promtool(*words: str | Path, text: str = "") -> bool:
    done = subprocess.run(["promtool", *words], input=text, text=True, capture_output=True)
    if done.returncode:
        print(done.stdout, done.stderr)
    return not done.returncode


class Prometheus(Process):
    """A Prometheus server that scrapes these ports of 127.0.0.1 every second, and nothing else."""

    def __init__(self, folder: Path, ports: list[int]) -> None:
        self._port, config = free_port(), folder / "prometheus.yml"
        targets = [f"127.0.0.1:{port}" for port in ports]
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(DEPLOY / "prometheus" / "rules.yml")],
            "scrape_configs": [{"job_name": JOB, "static_configs": [{"targets": targets}]}],
        }
        config.write_text(json.dumps(settings))
        options = {
            "config.file": config,
            "storage.tsdb.path": folder / "prometheus",
            "web.listen_address": f"127.0.0.1:{self._port}",
        }
        super().__init__(["prometheus", *flags(**options)], folder / "prometheus.log")

    def query(self, expression: str) -> list[dict[str, Any]]:
        return self._ask("query", query=expression)["result"]

    def rules(self) -> list[dict[str, Any]]:
        return [rule for group in self._ask("rules")["groups"] for rule in group["rules"]]

    def alerts(self) -> set[str]:
        """Return the alerts whose condition holds now, whether they are pending or firing."""
        return {alert["labels"]["alertname"] for alert in self._ask("alerts")["alerts"]}

    def _ask(self, route: str, **parameters: str) -> Any:
        try:
            return json.loads(fetch(self._port, f"/api/v1/{route}?{urlencode(parameters)}"))["data"]
        except HTTPError as error:
            raise RuntimeError(f"Prometheus refused {parameters}: {error.read()!r}") from None
