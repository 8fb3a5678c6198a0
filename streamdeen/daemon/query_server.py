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
    """aiohttp's server, with a limit on connections and on their wait for a first request."""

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
        self._deadlines: dict[web.RequestHandler, asyncio.TimerHandle] = {}

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        self._listener = await asyncio.get_running_loop().create_server(self._accept, sock=listener)

    async def stop(self) -> None:
        self._listener.close()
        await self._runner.cleanup()

    def _accept(self) -> asyncio.Protocol:
        server = self._runner.server
        assert server is not None
        if len(server.connections) >= MAX_CONNECTIONS:
            return _HangUp()
        connection, loop = server(), asyncio.get_running_loop()
        self._deadlines[connection] = loop.call_later(_IDLE_SECONDS, self._give_up, connection)
        return connection

    def _give_up(self, connection: web.RequestHandler) -> None:
        del self._deadlines[connection]
        connection.force_close()

    @web.middleware
    async def _note_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Leave the connection to aiohttp, which times it out only after its first request."""
        if deadline := self._deadlines.pop(request.protocol, None):
            deadline.cancel()
        return await handler(request)


class _HangUp(asyncio.Protocol):
    """Closes a connection as soon as it is made."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        cast(asyncio.Transport, transport).abort()
