"""The routes of the query API, which docs/schemas/openapi.json describes.

This module is imported only if `--api-port` is given. `query_server` runs the routes.
"""

import asyncio
import codecs
import hmac
import logging
import re
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from http import HTTPStatus
from itertools import starmap
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Histogram

from streamdeen.daemon.committed import CommittedForecasts, QueryError
from streamdeen.daemon.query_settings import is_loopback
from streamdeen.pipeline.messages import next_message
from streamdeen.pipeline.queries import pair_table
from streamdeen.stream.events import DEFAULT_NETWORK
from streamdeen.stream.limits import MAX_ID_LENGTH
from streamdeen.stream.serialization import JSON

T = TypeVar("T")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

MAX_BODY_BYTES = 2**20
MAX_PAIRS = 10_000
MAX_EXPLAINED_PAIRS = 1000
_COMPRESSIONS = ("gzip", "x-gzip", "deflate", "compress", "br", "zstd")
_BODY_SECONDS = 10.0
MAX_LIST_LENGTH = 10_000
_NEXT_PARTNERS, _SHORT_LIST = 10, 100
"""The default length of a list of next partners, and the longest that is made at once."""
_LINKS, _SOURCES, _NEXT, _SCORE = "/v1/links", "/v1/sources", "/v1/next", "/v1/score"
_GROUPS, _GROUP = "/v1/groups", "/v1/groups/{id}"
_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
}
_log = logging.getLogger(__name__)

_Text = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
_Id = _Text | int | Annotated[float, msgspec.Meta(multiple_of=1)]
"""As in an event, 7, 7.0 and "7" are the same id."""


class _Query(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    network: _Text = DEFAULT_NETWORK


class _ListQuery(_Query, kw_only=True):
    k: Annotated[int, msgspec.Meta(ge=1, le=MAX_LIST_LENGTH)] | None = None
    exclude: list[_Text] = msgspec.field(default_factory=list)


class _LinksQuery(_ListQuery):
    src: _Text


class _SourcesQuery(_ListQuery):
    dst: _Text


class _NextQuery(_ListQuery):
    src: _Text
    new: bool = False
    explain: bool = False


class _ScoreQuery(msgspec.Struct, forbid_unknown_fields=True):
    pairs: list[tuple[_Id, _Id]]
    network: _Id = DEFAULT_NETWORK
    explain: bool = False


class QueryMetrics:
    """The metrics of the query API. They are registered only if it is served."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self.queries = Counter(
            "streamdeen_queries", "Queries answered", ["route", "status"], registry=registry
        )
        self.seconds = Histogram(
            "streamdeen_query_seconds",
            "Time to answer a query",
            ["route"],
            buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10),
            registry=registry,
        )


class QueryApi:
    """Answers queries from `committed`. If there is a `token`, each must carry it.

    Pairs are scored by the `scorer`, so that a large batch does not delay anyone's lists.
    """

    def __init__(
        self,
        committed: CommittedForecasts,
        token: str | None,
        metrics: QueryMetrics,
        scorer: Executor,
    ) -> None:
        self._committed, self._token = committed, token
        self._metrics, self._scorer = metrics, scorer

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._answer], client_max_size=MAX_BODY_BYTES)
        lists = {_LINKS: self._links, _SOURCES: self._sources, _NEXT: self._next}
        lists |= {_GROUPS: self._groups, _GROUP: self._group}
        application.add_routes([*starmap(web.get, lists.items()), web.post(_SCORE, self._score)])
        return application

    @web.middleware
    async def _answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Check who is asking, run the route, turn any failure into JSON, and count the query."""
        began = time.monotonic()
        try:
            self._check_caller(request)
            response = await handler(request)
        except Exception as error:
            response = _error_response(error)
        route = _route_of(request.path)
        self._metrics.queries.labels(route, response.status).inc()
        self._metrics.seconds.labels(route).observe(time.monotonic() - began)
        return response

    def _check_caller(self, request: web.Request) -> None:
        """Demand the token. If there is none, refuse what a web page may have had a browser send.

        A page can point its own host name at loopback, or post across sites, but it cannot forge
        the Host and Origin headers.
        """
        headers = request.headers
        if self._token is not None:
            scheme, _, given = headers.get("Authorization", "").partition(" ")
            fits = hmac.compare_digest(given.strip().encode(errors="replace"), self._token.encode())
            if not fits or scheme.lower() != "bearer":
                message = "send the daemon's token in the header 'Authorization: Bearer TOKEN'"
                raise QueryError(HTTPStatus.UNAUTHORIZED, "unauthorized", message)
        elif not (
            _names_loopback(f"//{headers.get('Host', 'localhost')}")
            and _names_loopback(headers.get("Origin", "//localhost"))
        ):
            message = (
                "without a token, the Host and Origin of a query must be localhost or a loopback "
                "address; give the daemon a token to use any other name"
            )
            raise QueryError(HTTPStatus.FORBIDDEN, "forbidden_host", message)

    async def _links(self, request: web.Request) -> web.Response:
        query = _parameters(request, _LinksQuery, "?src=ID&k=10&exclude=ID&network=NAME")

        def answer() -> dict[str, Any]:
            view = self._committed.view_of(query.network)
            if message := view.links_message(query.src, query.k, query.exclude):
                return message
            code = "no_links" if view.knows(query.src) else "unknown_vertex"
            reason = f"{query.src!r} has no links message: {view.why_no_links(query.src)}"
            raise QueryError(HTTPStatus.NOT_FOUND, code, reason)

        return await self._respond(answer, is_slow=bool(query.k or query.exclude))

    async def _sources(self, request: web.Request) -> web.Response:
        query = _parameters(request, _SourcesQuery, "?dst=ID&k=10&exclude=ID&network=NAME")

        def answer() -> dict[str, Any]:
            view = self._committed.view_of(query.network)
            if message := view.sources_message(query.dst, query.k, query.exclude):
                return message
            reason = f"no window that has closed has {query.dst!r} as a target"
            raise QueryError(HTTPStatus.NOT_FOUND, "unknown_vertex", reason)

        return await self._respond(answer, is_slow=True)

    async def _next(self, request: web.Request) -> web.Response:
        query = _parameters(request, _NextQuery, "?src=ID&k=10&new=true&exclude=ID&network=NAME")
        k = query.k or _NEXT_PARTNERS
        if query.explain and k > MAX_EXPLAINED_PAIRS:
            message = f"with explain, k may be at most {MAX_EXPLAINED_PAIRS:,}"
            raise QueryError(HTTPStatus.BAD_REQUEST, "bad_request", message)

        def answer() -> dict[str, Any]:
            layer = self._committed.partners_of(query.network)
            time = layer.time
            [partners] = layer.lists([query.src], k, time, query.new, query.exclude)
            message = next_message(query.network, query.src, time, partners)
            if query.explain:
                pairs = pair_table([query.src] * len(partners), [x["dst"] for x in partners])
                message["explanations"] = layer.explain(pairs, time)
            return message

        return await self._respond(answer, is_slow=query.explain or k > _SHORT_LIST)

    async def _groups(self, request: web.Request) -> web.Response:
        network = _parameters(request, _Query, "?network=NAME").network
        return await self._respond(
            lambda: self._committed.view_of(network).groups.groups_message(), is_slow=True
        )

    async def _group(self, request: web.Request) -> web.Response:
        network = _parameters(request, _Query, "?network=NAME").network
        if not re.fullmatch("[0-9]{1,18}", number := request.match_info["id"]):
            message = f"a group is named by its number, as in {_GROUPS}/3"
            raise QueryError(HTTPStatus.BAD_REQUEST, "bad_request", message)

        def answer() -> dict[str, Any]:
            if message := self._committed.view_of(network).groups.group_message(int(number)):
                return message
            reason = f"there is no group {number}, or it has merged or ended; {_GROUPS} lists them"
            raise QueryError(HTTPStatus.NOT_FOUND, "unknown_group", reason)

        return await self._respond(answer, is_slow=True)

    async def _respond(self, answer: Callable[[], dict[str, Any]], is_slow: bool) -> web.Response:
        """Encode an answer. A slow one waits its turn, and uses the latest commit by then."""

        def response() -> web.Response:
            try:
                return _json_response(JSON.dumps(answer()))
            except QueryError as error:  # Raised through a future, it would keep its frames alive.
                return _error_response(error)

        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._scorer, response) if is_slow else response()

    async def _score(self, request: web.Request) -> web.Response:
        if request.headers.get("Content-Encoding", "").strip().lower() in _COMPRESSIONS:
            message = "send the body as plain JSON, without compressing it"
            raise QueryError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "compressed_body", message)
        if (request.content_length or 0) > MAX_BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(MAX_BODY_BYTES, request.content_length or 0)
        async with asyncio.timeout(_BODY_SECONDS):
            body = await request.read()  # it stops at the limit, if no length was announced
        body = body.removeprefix(codecs.BOM_UTF8)  # which a file that was saved on Windows may have
        example = 'JSON like {"network": "default", "pairs": [["ana", "bo"]], "explain": false}'
        query = _parsed(lambda: msgspec.json.decode(body, type=_ScoreQuery), example)
        if len(query.pairs) > (MAX_EXPLAINED_PAIRS if query.explain else MAX_PAIRS):
            message = (
                f"there are {len(query.pairs):,} pairs; send at most {MAX_PAIRS:,} in one query, "
                f"or {MAX_EXPLAINED_PAIRS:,} with explain"
            )
            raise QueryError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "too_many_pairs", message)
        return await self._respond(lambda: self._scores(query), is_slow=True)

    def _scores(self, query: _ScoreQuery) -> dict[str, Any]:
        view = self._committed.view_of(_as_text(query.network))
        pairs = pair_table(*([_as_text(pair[end]) for pair in query.pairs] for end in (0, 1)))
        p = view.score(pairs).tolist()
        answer: dict[str, Any] = {"window_start": view.start, "window_end": view.end, "p": p}
        if query.explain:
            answer["explanations"] = view.explain(pairs)
        return answer


def _route_of(path: str) -> str:
    """Name a path in the metrics, whose labels must not grow with what callers send."""
    if path.startswith(f"{_GROUPS}/"):
        return _GROUP
    return path if path in (_LINKS, _SOURCES, _NEXT, _SCORE, _GROUPS) else "other"


def _parameters(request: web.Request, kind: type[T], example: str) -> T:
    """Read the parameters in a URL. Only `exclude` may be repeated."""
    given: dict[str, Any] = {name: x for name, x in request.query.items() if name != "exclude"}
    excluded = request.query.getall("exclude", [])
    if len(given) + len(excluded) < len(request.query):
        message = "give each parameter only once, apart from exclude"
        raise QueryError(HTTPStatus.BAD_REQUEST, "bad_request", message)
    given |= {"exclude": excluded} if excluded else {}
    return _parsed(lambda: msgspec.convert(given, kind, strict=False), example)


def _parsed(parse: Callable[[], T], example: str) -> T:
    try:
        return parse()
    except (msgspec.DecodeError, UnicodeError) as error:
        raise QueryError(
            HTTPStatus.BAD_REQUEST, "bad_request", f"{error}; send {example}"
        ) from None


def _as_text(value: str | float) -> str:
    return value if isinstance(value, str) else str(int(value))


def _names_loopback(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False


def _error_response(error: Exception) -> web.Response:
    """Answer with the JSON that names the cause of a failure."""
    failure = error if isinstance(error, QueryError) else _as_query_error(error)
    body = JSON.dumps({"error": failure.code, "message": str(failure)})
    response = _json_response(body, failure.status)
    response.headers.update(_HEADERS.get(failure.status, {}))
    if isinstance(error, web.HTTPMethodNotAllowed):
        response.headers["Allow"] = error.headers["Allow"]
    return response


def _as_query_error(error: Exception) -> QueryError:
    """Put one of aiohttp's failures into the API's words. Any other failure is a defect."""
    lists = f"{_LINKS}, {_SOURCES}, {_NEXT}, {_GROUPS} and {_GROUPS}/ID"
    routes = f"the routes are GET {lists}, and POST {_SCORE}"
    match error:
        case web.HTTPNotFound():
            return QueryError(HTTPStatus.NOT_FOUND, "unknown_route", routes)
        case web.HTTPMethodNotAllowed():
            return QueryError(HTTPStatus.METHOD_NOT_ALLOWED, "wrong_method", routes)
        case web.HTTPRequestEntityTooLarge():
            message = f"a body may have at most {MAX_BODY_BYTES:,} bytes; send fewer pairs"
            return QueryError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "body_too_large", message)
        case TimeoutError():
            message = f"the body did not arrive within {_BODY_SECONDS:g} seconds"
            return QueryError(HTTPStatus.REQUEST_TIMEOUT, "timeout", message)
        case ConnectionError() | web.RequestPayloadError():
            return QueryError(HTTPStatus.BAD_REQUEST, "bad_request", "the body is cut short")
    _log.error("a query failed: %r", error)
    message = "the query failed, and the daemon's log says why"
    return QueryError(HTTPStatus.INTERNAL_SERVER_ERROR, "internal", message)


def _json_response(body: bytes, status: int = HTTPStatus.OK) -> web.Response:
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    return web.Response(
        body=body, status=int(status), content_type="application/json", headers=headers
    )
