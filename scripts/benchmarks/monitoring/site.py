"""Two daemons of one group, and the events that they read."""

import subprocess
from pathlib import Path

from benchmarks.harness import STREAMDEEN, Process, flags
from streamdeen.kafka.client import Connection
from streamdeen.kafka.topics import create_missing

_SETTINGS = Path(__file__).parents[3] / "services" / "updater" / "settings.toml"
_TOPIC = "events"
WINDOWS = 8


class Site:
    def __init__(self, folder: Path, servers: str) -> None:
        self._folder, self._servers = folder, servers
        self._connection = Connection(bootstrap_servers=servers)
        self._events = str(folder / "events.csv")
        create_missing(self._connection, {_TOPIC: {}})
        _run("simulate", *flags(output=self._events, window="1h", slots=WINDOWS, edges=300))

    def daemon(self, port: int) -> Process:
        options = flags(
            config=_SETTINGS,
            bootstrap_servers=self._servers,
            state=self._folder / "state",
            metrics_port=port,
            communities=4,
            surprise_rate=0.05,
            live=True,
        )
        return Process([*STREAMDEEN, "serve", *options], self._folder / f"{port}.log")

    def feed(self) -> None:
        """Feed the events at one window a second. On a second call, the first windows are late."""
        options = flags(bootstrap_servers=self._servers, topic=_TOPIC, speed=3600, close="1h")
        _run("feed", self._events, *options)

    def send_nonsense(self) -> None:
        with self._connection.producer() as producer:
            producer.send(_TOPIC, b"not an event").get()


def _run(*words: str) -> None:
    done = subprocess.run([*STREAMDEEN, *words], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
