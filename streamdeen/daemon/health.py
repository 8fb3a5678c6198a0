"""Decide whether the daemon is alive and ready, and serve /healthz, /readyz and /metrics."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, MetricsHandler

from streamdeen.clock import Clock
from streamdeen.daemon.bounded_server import BoundedServer
from streamdeen.daemon.refusals import RefusalMonitor
from streamdeen.daemon.shard import Shard
from streamdeen.errors import UnavailableError

STALL_SECONDS = 600
"""The loop counts as stuck after this long, which is far more than the largest window takes."""


class Health:
    """The answers to the two probes. The loop writes them, and the HTTP threads read them."""

    def __init__(self, clock: Clock) -> None:
        self.problem: str | None = "starting"
        """Why the daemon is not ready, or None if it is."""
        self._clock = clock
        self.beat()

    def beat(self) -> None:
        """Note that the loop is making progress."""
        self._last_beat = self._clock.monotonic()

    @property
    def ready(self) -> bool:
        return self.problem is None

    @property
    def alive(self) -> bool:
        return self._clock.monotonic() - self._last_beat < STALL_SECONDS


@contextmanager
def listening(address: tuple[str, int]) -> Iterator[socket.AddressFamily]:
    """Yield an address's family, and explain the block's failure to listen on it."""
    try:
        yield socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    except OSError as error:
        raise UnavailableError(
            f"cannot listen on {address[0]}:{address[1]}: {error.strerror}"
        ) from None


@contextmanager
def http_server(
    address: tuple[str, int], metrics: CollectorRegistry, health: Health
) -> Iterator[None]:
    """Serve the three routes from a background thread until the block ends."""

    class Handler(MetricsHandler):
        registry = metrics

        def do_GET(self) -> None:
            if urlsplit(self.path).path == "/metrics":
                server.note_request(self.connection)
                super().do_GET()
            else:
                self.wfile.write(self._send_head().encode())

        def do_HEAD(self) -> None:
            self._send_head()

        def _send_head(self) -> str:
            """Send the status and headers of a probe's answer, and return its body."""
            server.note_request(self.connection)
            path = urlsplit(self.path).path
            problem = health.problem if path == "/readyz" else None
            routes = {"/healthz": health.alive, "/readyz": problem is None, "/metrics": True}
            statuses = {True: HTTPStatus.OK, False: HTTPStatus.SERVICE_UNAVAILABLE}
            status = statuses[routes[path]] if path in routes else HTTPStatus.NOT_FOUND
            self.send_response(status)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            return f"{status.phrase}{f': {problem}' if problem else ''}\n"

    with listening(address) as family:
        server = BoundedServer(address, family, Handler)
    with server:
        serving = partial(server.serve_forever, poll_interval=0.1)  # a stop waits up to that long
        threading.Thread(target=serving, name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _FailedCommit(NamedTuple):
    """What is remembered of a shard's commit that failed."""

    checkpoint: str | None  # the last that was known to be committed
    had_forecasts: bool


class Readiness:
    """Works out whether the daemon is doing its job, and tells `Health`.

    It outlives the Kafka clients, since connecting again does not show that a commit would work.
    """

    def __init__(self, health: Health, clock: Clock) -> None:
        self.health, self.refusals = health, RefusalMonitor(clock)
        self._failed: dict[str, _FailedCommit] = {}
        self._has_joined = False

    def follow(self, shards: list[Shard] | None) -> None:
        """Note which shards are open. None says that the group has not answered."""
        self._has_joined = shards is not None
        if shards is None:
            return
        # A shard that opens at a later checkpoint was committed after all, here or elsewhere.
        checkpoints = {shard.name: shard.checkpoint for shard in shards}
        self._failed = {
            name: failed
            for name, failed in self._failed.items()
            if name in checkpoints and checkpoints[name] == failed.checkpoint
        }
        if not shards:
            self.refusals.forget_recent()

    @contextmanager
    def committing(self, shard: Shard) -> Iterator[None]:
        """Wrap a commit. A failure is remembered until a commit gets as far as that one."""
        has_forecasts, earlier = bool(shard.updates), self._failed.pop(shard.name, None)
        awaits_forecasts = earlier is not None and earlier.had_forecasts
        try:
            yield
        except UnavailableError:
            self._failed[shard.name] = _FailedCommit(
                shard.checkpoint, has_forecasts or awaits_forecasts
            )
            raise
        if awaits_forecasts and not has_forecasts:
            self._failed[shard.name] = _FailedCommit(shard.checkpoint, had_forecasts=True)

    def report(
        self, *, answered: bool, awaits_registry: bool = False, standby_problem: str | None = None
    ) -> None:
        """Update `health`. `answered` says whether Kafka answered the last request."""
        problems = {
            "it cannot commit": bool(self._failed),
            "Kafka does not answer, or refuses it": not answered,
            "it has not joined its consumer group": not self._has_joined,
            "it waits for the schema registry": awaits_registry,
            "it refuses nearly all events": self.refusals.refuses_nearly_all,
        }
        self.health.problem = next(
            (text for text, holds in problems.items() if holds), standby_problem
        )
        self.health.beat()
