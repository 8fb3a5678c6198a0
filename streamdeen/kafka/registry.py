"""Fetch schemas from a registry that has Confluent's API.

A record is refused only on the registry's own word: that it has no such schema, or that the schema
is one that cannot be read. Any other failure raises `RegistryError`, and the record waits.
"""

import json
import math
import os
import re
import ssl
import threading
import time
from concurrent.futures import Future, wait
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import quote
from uuid import UUID

import requests
from requests.adapters import HTTPAdapter
from requests.auth import HTTPBasicAuth

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.errors import SettingsError, UnavailableError
from streamdeen.ingest.records import RegistryError, UnreadableError
from streamdeen.ingest.records.avro import AvroSchema
from streamdeen.ingest.records.parsing import Schema
from streamdeen.ingest.records.protobuf import ProtobufSchema
from streamdeen.kafka.client import read_password, tls_context
from streamdeen.kafka.topic_settings import (
    REGISTRY_KEY_PASSWORD,
    REGISTRY_PASSWORD,
    RegistrySettings,
)

_WAIT_SECONDS = 3.0
"""How long a caller waits. The look-up goes on meanwhile, and a later call may find it done."""
_SOCKET_SECONDS = 10.0
_LOOK_UP_SECONDS = 60.0
_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 60.0
_REFUSAL_SECONDS = 10.0
"""How long a refusal is remembered. It is brief, since the schema may yet be registered."""
_MOST_SCHEMA_BYTES = 4 * 2**20
_MOST_REFERENCES = 100
_CACHE_BYTES = 16 * 2**20
_ENTRY_BYTES = 1024
"""What an entry of the cache counts for, beside the text of its schema."""
_NOT_FOUND_CODES = (40401, 40402, 40403)
"""The registry's codes for an unknown subject, version and schema. A wrong URL gives a bare 404."""
_UNUSED_ID = f"schemas/ids/{2**31 - 1}"
_ACCEPT = "application/vnd.schemaregistry.v1+json, application/json"
_OWN_FILE = "streamdeen/record.proto"
"""The registry gives a name only to the Protobuf files that others import."""
_SIGN_IN = "check --schema-registry-username and its password"
_REMEDIES = {401: _SIGN_IN, 403: f"{_SIGN_IN}, and its right to read the schema"}

SchemaId = int | UUID


class _Entry(NamedTuple):
    """What the registry said of an id."""

    schema: Schema | None
    refusal: str | None = None
    size: int = _ENTRY_BYTES
    expiry: float = math.inf


class _LookUp(NamedTuple):
    """A look-up that runs in a thread of its own, so that nothing can hang the caller."""

    schema_id: SchemaId
    result: Future[_Entry]
    deadline: float


class _BusyError(RegistryError):
    """The registry has asked to be left alone for some seconds."""

    seconds = 0.0


class SchemaRegistry:
    """A registry's schemas, of which the most recently used are kept in memory."""

    def __init__(self, settings: RegistrySettings, clock: Clock = SYSTEM_CLOCK) -> None:
        self._settings, self._clock = settings, clock
        self._client: _Client | None = _Client(settings)  # so that a bad option is known at once
        self._cache: dict[SchemaId, _Entry] = {}
        self._cached_bytes = 0
        self._look_up: _LookUp | None = None
        self._failure, self._retry_at = "", -math.inf

    def schema(self, schema_id: SchemaId) -> Schema | None:
        """Return an Avro or Protobuf schema, or None for a JSON Schema."""
        if isinstance(schema_id, int) and schema_id >= 2**31:
            raise UnreadableError("no registry has such an id")
        entry = self._cache.pop(schema_id, None)
        if entry is None or entry.expiry < self._clock.monotonic():
            self._cached_bytes -= entry.size if entry else 0
            entry = self._fetch(schema_id)
            self._cached_bytes += entry.size
            while self._cached_bytes > _CACHE_BYTES and self._cache:
                self._cached_bytes -= self._cache.pop(next(iter(self._cache))).size
        self._cache[schema_id] = entry
        if entry.refusal:
            raise UnreadableError(entry.refusal)
        return entry.schema

    def _fetch(self, schema_id: SchemaId) -> _Entry:
        """Ask the registry, unless it has failed only a moment ago."""
        if self._clock.monotonic() < self._retry_at:
            raise RegistryError(self._failure)
        try:
            return self._await(schema_id)
        except UnreadableError as refusal:
            return _Entry(None, str(refusal), expiry=self._clock.monotonic() + _REFUSAL_SECONDS)
        except UnavailableError as error:
            url = self._settings.schema_registry
            self._failure = f"cannot get the schema {schema_id} from the registry at {url}: {error}"
            pause = max(getattr(error, "seconds", 0), _RETRY_SECONDS)
            self._retry_at = self._clock.monotonic() + pause
            self._client = None  # the next one reads the secrets again, so they can be rotated
            raise RegistryError(self._failure) from None

    def _await(self, schema_id: SchemaId) -> _Entry:
        """Wait a little for the look-up of this id, which is started unless it is under way."""
        look_up, now = self._look_up, time.monotonic()
        if look_up is None or look_up.schema_id != schema_id or look_up.deadline < now:
            self._client = self._client or _Client(self._settings)
            look_up = self._look_up = _LookUp(schema_id, Future(), now + _LOOK_UP_SECONDS)
            threading.Thread(target=self._client.run, args=[look_up], daemon=True).start()
        if not wait([look_up.result], _WAIT_SECONDS).done:
            raise RegistryError("it does not answer")
        self._look_up = None
        return look_up.result.result()


class _Adapter(HTTPAdapter):
    """Makes requests trust just what our TLS context does, and not its own list of authorities."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self._context = context

    def build_connection_pool_key_attributes(self, request: Any, *_: Any) -> Any:
        host, _pool = super().build_connection_pool_key_attributes(request, True)
        return host, {"ssl_context": self._context}

    def cert_verify(self, *_: Any) -> None:
        pass


class _Client:
    """One HTTP session with the registry, under the secrets as they were when it was made."""

    def __init__(self, settings: RegistrySettings) -> None:
        self._url, self._session = str(settings.schema_registry), requests.Session()
        self._session.trust_env = False  # or ~/.netrc and proxies would have a say
        self._session.headers["Accept"] = _ACCEPT
        if self._url.lower().startswith("https"):
            context = tls_context(
                settings.schema_registry_ca_file,
                settings.schema_registry_cert_file,
                settings.schema_registry_key_file,
                os.environ.get(REGISTRY_KEY_PASSWORD, ""),
            )
            self._session.mount("https://", _Adapter(context))
        if user := settings.schema_registry_username:
            password = read_password(settings.schema_registry_password_file, REGISTRY_PASSWORD)
            if not password:
                raise SettingsError(
                    "--schema-registry-username needs --schema-registry-password-file or "
                    + REGISTRY_PASSWORD
                )
            self._session.auth = HTTPBasicAuth(os.fsencode(user), os.fsencode(password))

    def run(self, look_up: _LookUp) -> None:
        """Do a look-up, and set its result."""
        try:
            look_up.result.set_result(self._entry(look_up.schema_id, look_up.deadline))
        except Exception as error:
            look_up.result.set_exception(error)

    def _entry(self, schema_id: SchemaId, deadline: float) -> _Entry:
        kind = "ids" if isinstance(schema_id, int) else "guids"
        reply = self._get(f"schemas/{kind}/{schema_id}", deadline)
        language = str(reply.get("schemaType") or "AVRO").upper()
        if language == "JSON":
            return _Entry(None)
        if language not in ("AVRO", "PROTOBUF"):
            refusal = f"that is {language[:20]!r}, which is not read; send Avro, Protobuf or JSON"
            return _Entry(None, refusal)
        form = "&format=serialized" if language == "PROTOBUF" else ""
        if form:  # the text of a .proto file would need a compiler
            reply = self._get(f"schemas/{kind}/{schema_id}?{form[1:]}", deadline)
        files: dict[str, tuple[str, str]] = {}
        self._add_references(reply, files, set(), form, deadline)
        own = [*files.values(), (_OWN_FILE, reply["schema"])]
        schema = ProtobufSchema(own) if form else AvroSchema([text for _, text in own])
        return _Entry(schema, size=_ENTRY_BYTES + sum(len(text) for _, text in own))

    def _add_references(
        self,
        reply: dict[str, Any],
        files: dict[str, tuple[str, str]],
        asked: set[str],
        form: str,
        deadline: float,
    ) -> None:
        """Add the name and text of each schema that a reply refers to, after those it needs."""
        try:
            names = {
                f"subjects/{quote(x['subject'], safe='')}/versions/{int(x['version'])}": x.get(
                    "name"
                )
                for x in reply.get("references") or ()
            }
        except (LookupError, TypeError, ValueError, OverflowError):
            raise UnreadableError("the references of that schema are malformed") from None
        for path, name in names.items():
            if path not in asked:
                asked.add(path)
                size = sum(len(text) for _, text in files.values())
                if len(asked) > _MOST_REFERENCES or size > _MOST_SCHEMA_BYTES:
                    raise UnreadableError("that schema refers to too many others")
                referred = self._get(f"{path}?deleted=true{form}", deadline)
                self._add_references(referred, files, asked, form, deadline)
                files[path] = str(name), referred["schema"]

    def _get(self, path: str, deadline: float) -> dict[str, Any]:
        """Return the reply to a request for a schema. Nothing that it says goes into a message."""
        response, body = self._request(path, deadline)
        is_ok = response.status_code == HTTPStatus.OK
        if is_ok and len(body) > _MOST_SCHEMA_BYTES and body.lstrip().startswith(b"{"):
            raise UnreadableError(f"that schema is larger than {_MOST_SCHEMA_BYTES} bytes")
        try:
            reply = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            reply = {}
        if is_ok and isinstance(reply.get("schema"), str):
            return reply
        if self._is_unknown(path, response.status_code, reply.get("error_code"), deadline):
            missing = "it" if path.startswith("schemas") else "a schema that it refers to"
            raise UnreadableError(f"the registry does not know {missing}; see --schema-registry")
        raise _failure(response)

    def _is_unknown(self, path: str, status: int, code: object, deadline: float) -> bool:
        """Tell whether a failure means that there is no such schema, so that the record is bad.

        Registries differ in how they say so, and some say the same of a missing right. Where the
        answer could mean either, questions whose answers are known settle it.
        """
        if status == HTTPStatus.NOT_FOUND and code in _NOT_FOUND_CODES:
            if self._session.auth and self._shows_subjects(deadline) is False:
                raise RegistryError(f"it shows this user no subject at all; {_REMEDIES[403]}")
            return True
        if status == HTTPStatus.NOT_FOUND and path.startswith("schemas/guids"):
            return self._shows_subjects(deadline) is not None  # a registry that has no GUIDs
        if status == HTTPStatus.FORBIDDEN and path.startswith("schemas"):
            hides_unknown_ids = self._request(_UNUSED_ID, deadline)[0].status_code == status
            return hides_unknown_ids and self._shows_subjects(deadline) is True
        return False

    def _shows_subjects(self, deadline: float) -> bool | None:
        """Tell whether this user sees any subject, or return None if the answer is no list."""
        response, body = self._request("subjects?limit=1", deadline)
        start = re.match(rb'\s*\[\s*(["\]])', body)
        return start[1] == b'"' if start and response.status_code == HTTPStatus.OK else None

    def _request(self, path: str, deadline: float) -> tuple[requests.Response, bytes]:
        try:
            # Following a redirect would send the daemon to a host that its user never named.
            with self._session.get(
                f"{self._url}/{path}",
                timeout=_SOCKET_SECONDS,
                stream=True,
                hooks={"response": _refuse_redirect},
            ) as response:
                return response, _body(response, deadline)
        except (requests.RequestException, OSError) as error:
            raise RegistryError(_root_cause(error)) from None


def _refuse_redirect(response: requests.Response, **_: Any) -> None:
    if response.is_redirect:
        response.close()
        raise RegistryError("it answers with a redirect; give --schema-registry the final URL")


def _body(response: requests.Response, deadline: float) -> bytes:
    """Read a reply, but not far beyond the size of the largest schema."""
    body = bytearray()
    for chunk in response.iter_content(2**16):
        body += chunk
        if time.monotonic() > deadline:
            raise RegistryError("it answers too slowly")
        if len(body) > _MOST_SCHEMA_BYTES:
            break
    return bytes(body)


def _failure(response: requests.Response) -> RegistryError:
    """Explain a reply that is neither a schema nor the registry's word that there is none."""
    status = response.status_code
    if status == HTTPStatus.TOO_MANY_REQUESTS or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        busy = _BusyError(f"it answers with the status {status}")
        asked = response.headers.get("Retry-After", "")[:9]
        if asked.isdecimal():
            busy.seconds = min(int(asked), _LONGEST_RETRY_SECONDS)
        return busy
    remedy = _REMEDIES.get(status, "check that --schema-registry is the URL of a registry")
    return RegistryError(f"it answers with the status {status} and no schema; {remedy}")


def _root_cause(error: BaseException) -> str:
    """Name the failure that the layers of the HTTP client have wrapped."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"{error.verify_message}; see --schema-registry-ca-file"
    return getattr(error, "strerror", None) or type(error).__name__
