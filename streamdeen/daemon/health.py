"""/metrics, /healthz and /readyz."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, MetricsHandler

from streamdeen.errors import UnavailableError

STALL_SECONDS = 600
"""Far longer than one window of the largest network takes."""


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.problem: str | None = "starting"
        """Why the daemon is not ready, or None if it is."""
        self._clock = clock
        self.beat()

    def beat(self) -> None:
        self._last_beat = self._clock()

    @property
    def ready(self) -> bool:
        return self.problem is None

    @property
    def alive(self) -> bool:
        return self._clock() - self._last_beat < STALL_SECONDS


@contextmanager
def http_server(
    address: tuple[str, int], metrics: CollectorRegistry, health: Health
) -> Iterator[None]:
    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def do_GET(self) -> None:
            path = urlsplit(self.path).path
            if path == "/metrics":
                return super().do_GET()
            problem = health.problem if path == "/readyz" else None
            passes = {"/healthz": health.alive, "/readyz": problem is None}.get(path)
            statuses = {True: HTTPStatus.OK, False: HTTPStatus.SERVICE_UNAVAILABLE}
            status = HTTPStatus.NOT_FOUND if passes is None else statuses[passes]
            self.send_response(status)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{status.phrase}{f': {problem}' if problem else ''}\n".encode())
            return None

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            """A client that hangs up is not worth a traceback."""

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise UnavailableError(
            f"cannot listen on {address[0]}:{address[1]}: {error.strerror}"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
