"""The HTTP server of the metrics and probes, which bounds the number and the age of connections.

Each connection takes a thread and a file descriptor, and a commit needs descriptors too. When all
places are taken, an old connection is dropped and the new one is kept. Otherwise idle clients could
keep out the liveness probe, and so have the daemon restarted.
"""

import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

MAX_CONNECTIONS = 64
_REQUEST_SECONDS = 10.0
_ANSWER_SECONDS = 60.0
"""A client has this long to send its whole request, and then this long to read the answer."""


class _Wait(NamedTuple):
    """What a connection is waiting for. The least is the first to be dropped."""

    has_asked: bool
    deadline: float


class BoundedServer(ThreadingHTTPServer):
    """Answers one request on each connection. Its handler must call `note_request`."""

    request_queue_size = 128

    def __init__(
        self,
        address: tuple[str, int],
        family: socket.AddressFamily,
        handler: type[BaseHTTPRequestHandler],
    ) -> None:
        self.address_family = family
        self._open: dict[socket.socket, _Wait] = {}
        self._changed = threading.Condition()
        super().__init__(address, handler)

    def note_request(self, connection: socket.socket) -> None:
        """Start the time that a connection has for its answer."""
        with self._changed:
            self._open[connection] = _Wait(True, time.monotonic() + _ANSWER_SECONDS)

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._changed:
            while len(self._open) >= MAX_CONNECTIONS:
                _hang_up(min(self._open, key=self._open.__getitem__))
                self._changed.wait()
            self._open[request] = _Wait(False, time.monotonic() + _REQUEST_SECONDS)
        super().process_request(request, client_address)

    def service_actions(self) -> None:
        """Drop the connections whose time is up. The server calls this between its polls."""
        with self._changed:
            for connection, wait in self._open.items():
                if time.monotonic() > wait.deadline:
                    _hang_up(connection)

    def shutdown_request(self, request: Any) -> None:
        with self._changed:
            self._open.pop(request, None)
            super().shutdown_request(request)
            self._changed.notify()

    def server_close(self) -> None:
        super().server_close()
        with self._changed:
            for connection in self._open:
                _hang_up(connection)

    def handle_error(self, *_: Any) -> None:
        """A client that hangs up is not worth a traceback."""


def _hang_up(connection: socket.socket) -> None:
    """End any read or write of the connection's thread, which then closes it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
