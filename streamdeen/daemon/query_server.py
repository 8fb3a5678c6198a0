"""Run the query API on two threads of its own: one for HTTP, and one that scores pairs.

The daemon's loop shares no lock with them. It does share the process's file descriptors, which a
commit needs, so the number of connections is limited.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import cast

from aiohttp import web
from prometheus_client import CollectorRegistry

from streamdeen.daemon.committed import CommittedForecasts
from streamdeen.daemon.health import listening
from streamdeen.daemon.query_api import Handler, QueryApi, QueryMetrics
from streamdeen.daemon.query_settings import QuerySettings

MAX_CONNECTIONS = 256
_IDLE_SECONDS = 60.0
"""A client has this long to read an answer and send its next request."""
_MAX_LINE_BYTES = 32_768
"""This holds the longest id and the longest network name, with every byte of them escaped."""
_SHUTDOWN_SECONDS = 2.0
_log = logging.getLogger(__name__)


@contextmanager
def query_server(
    options: QuerySettings, registry: CollectorRegistry
) -> Iterator[CommittedForecasts]:
    """Answer queries until the block ends, from whatever is offered to the yielded object."""
    assert options.api_port is not None
    token, committed = options.read_api_token(), CommittedForecasts()
    with ThreadPoolExecutor(1, "scorer") as scorer:
        api = QueryApi(committed, token, QueryMetrics(registry), scorer)
        with running(api.application(), (options.api_host, options.api_port)):
            _log.info("answering queries on %s port %d", options.api_host, options.api_port)
            yield committed


@contextmanager
def running(application: web.Application, address: tuple[str, int]) -> Iterator[None]:
    """Serve an application from a background thread until the block ends."""
    with listening(address) as family:
        listener = socket.create_server(address, family=family)
    with listener, closing(asyncio.new_event_loop()) as loop:
        server = _Server(application)
        loop.run_until_complete(server.start(listener))
        thread = threading.Thread(target=loop.run_forever, name="queries", daemon=True)
        thread.start()
        try:
            yield
        finally:
            asyncio.run_coroutine_threadsafe(server.stop(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


class _Server:
    """aiohttp's server, with a limit on connections and on the time that a client may stall."""

    def __init__(self, application: web.Application) -> None:
        application.middlewares.insert(0, self._note_request)
        # aiohttp would log a request that it cannot parse, and with it perhaps the token.
        unheard = logging.Logger("aiohttp", logging.CRITICAL + 1)
        self._runner = web.AppRunner(
            application,
            access_log=None,
            logger=unheard,
            keepalive_timeout=_IDLE_SECONDS,
            shutdown_timeout=_SHUTDOWN_SECONDS,
            max_line_size=_MAX_LINE_BYTES,
            auto_decompress=False,
            handler_cancellation=True,  # so that pairs are not scored for a client that has left
        )
        self._open: set[_Connection] = set()

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        self._listener = await asyncio.get_running_loop().create_server(self._accept, sock=listener)

    async def stop(self) -> None:
        self._listener.close()
        await self._runner.cleanup()
        for connection in list(self._open):
            connection.drop()

    def _accept(self) -> asyncio.Protocol:
        assert self._runner.server is not None
        return _Connection(self._runner.server, self._open)

    @web.middleware
    async def _note_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Stop a connection's clock while its query is being answered."""
        if request.transport is None:  # the client has already left
            return await handler(request)
        with cast(_Connection, request.transport.get_protocol()).untimed():
            return await handler(request)


class _Connection(asyncio.Protocol):
    """Passes a connection on to aiohttp, but drops it if it is one too many or its client stalls.

    aiohttp times out neither a first request nor the reading of an answer, and when it closes a
    connection it waits without end until the client has read what was sent.
    """

    def __init__(self, server: web.Server, all_open: set["_Connection"]) -> None:
        self._server, self._all_open = server, all_open
        self._inner = asyncio.Protocol()
        self._deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if len(self._all_open) >= MAX_CONNECTIONS:
            self.drop()
            return
        self._all_open.add(self)
        self._inner = cast(asyncio.Protocol, self._server())
        self._inner.connection_made(transport)
        self._start_clock()

    def connection_lost(self, error: Exception | None) -> None:
        self._all_open.discard(self)
        self._stop_clock()
        self._inner.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

    def drop(self) -> None:
        """Close the connection at once, and discard whatever has not been sent."""
        self._transport.abort()

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """Count none of the block's time against the client, which gets a whole wait after it."""
        self._stop_clock()
        try:
            yield
        finally:
            if self in self._all_open:
                self._start_clock()

    def _start_clock(self) -> None:
        self._deadline = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self.drop)

    def _stop_clock(self) -> None:
        if self._deadline:
            self._deadline.cancel()
