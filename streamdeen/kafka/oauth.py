"""Get the tokens for SASL/OAUTHBEARER, by the client credentials grant of RFC 6749."""

import base64
import json
import logging
import math
import os
import re
import ssl
import threading
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from kafka.net.sasl.oauth import AbstractTokenProvider

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.errors import UnavailableError

_SOCKET_SECONDS = 5.0
_RETRY_SECONDS = 1.0
_MOST_REPLY_BYTES = 2**20
_BEARER_TOKEN = r"[\w.~+/-]+=*"
_REMEDIES = {
    "invalid_client": "check --sasl-username and its password, which are the client id and secret",
    "unauthorized_client": "allow this client the grant client_credentials",
    "invalid_scope": "check --oauth-scope",
}
_log = logging.getLogger(__name__)


class TokenRequest(NamedTuple):
    """Where to ask for a token, and as whom."""

    url: str
    client_id: str
    read_secret: Callable[[], str]
    scope: str | None
    tls: ssl.SSLContext


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gives one Kafka client its tokens. Making it gets the first, or raises `UnavailableError`.

    The client signs in again shortly before its token expires, and must then be given a new one.
    So a token is renewed once half of its life is over.
    """

    def __init__(
        self, request: TokenRequest, extensions: Mapping[str, str], clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self._request, self._extensions, self._clock = request, dict(extensions), clock
        self._lock, self._token, self._renew_at = threading.Lock(), "", -math.inf
        self._renew()

    def token(self) -> str:
        """Return the newest token. If none can be had, the last may still be good for a while."""
        with self._lock:
            if self._clock.monotonic() >= self._renew_at:
                try:
                    self._renew()
                except UnavailableError as error:  # the client's own thread cannot report it
                    _log.warning("%s", error)
                    self._renew_at = self._clock.monotonic() + _RETRY_SECONDS
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _renew(self) -> None:
        asked_at = self._clock.monotonic()
        self._token, seconds = _fetch(self._request)
        self._renew_at = asked_at + seconds / 2


def _fetch(request: TokenRequest) -> tuple[str, float]:
    """Return a token, and its life in seconds. No message repeats what the server says."""
    failure = f"cannot get a token from {request.url}"
    try:
        status, reply = _post(request)
    except (OSError, HTTPException) as error:
        reason = getattr(error, "strerror", None) or type(error).__name__
        raise UnavailableError(f"{failure}: {reason}") from None
    token = reply.get("access_token")
    if status == HTTPStatus.OK and isinstance(token, str) and re.fullmatch(_BEARER_TOKEN, token):
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            if math.isfinite(seconds := float(reply["expires_in"])):
                return token, seconds
        return token, 0.0  # a token whose life is unknown is not used twice
    cause = "invalid_client" if status == HTTPStatus.UNAUTHORIZED else str(reply.get("error"))
    remedy = _REMEDIES.get(cause, "check that --oauth-token-url is the token endpoint itself")
    raise UnavailableError(f"{failure}: it answers with the status {status} and no token; {remedy}")


def _post(request: TokenRequest) -> tuple[int, dict[str, Any]]:
    """Ask for a token. No redirect or proxy is followed, so the secret goes to no other host."""
    url = urlsplit(request.url)
    parts = (request.client_id, request.read_secret())
    credentials = ":".join(quote(os.fsencode(each), safe="") for each in parts)
    headers = {
        "Authorization": f"Basic {base64.b64encode(credentials.encode()).decode()}",
        "Content-Type": "application/x-www-form-urlencoded",
        "Accept": "application/json",
    }
    form = {"grant_type": "client_credentials"} | (
        {"scope": request.scope} if request.scope else {}
    )
    connection = (
        HTTPSConnection(url.netloc, timeout=_SOCKET_SECONDS, context=request.tls)
        if url.scheme == "https"
        else HTTPConnection(url.netloc, timeout=_SOCKET_SECONDS)
    )
    with closing(connection):
        connection.request("POST", quote(url.path or "/", safe="/%:"), urlencode(form), headers)
        response = connection.getresponse()
        body = response.read(_MOST_REPLY_BYTES)
    try:
        return response.status, dict(json.loads(body))
    except (ValueError, TypeError, RecursionError):
        return response.status, {}
