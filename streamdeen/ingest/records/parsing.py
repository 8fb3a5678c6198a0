"""Parse the value or the key of a record into Python values.

Either may be msgpack or JSON, or be in Confluent's wire format: a zero byte and a schema's id, or a
one and its GUID, followed by Avro or JSON.
"""

import json
import re
from contextlib import suppress
from typing import Any, Protocol
from uuid import UUID

import msgpack
import msgspec

from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.avro import AvroSchema
from streamdeen.stream.unpacking import is_msgpack, split_wire_format

_PARSE_ERRORS = (ValueError, TypeError, OverflowError, RecursionError)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_UUID_BYTES = 16


class Registry(Protocol):
    """Knows the schemas that records in the wire format name."""

    def schema(self, schema_id: int | UUID) -> AvroSchema | None:
        """Return an Avro schema, or None for a JSON Schema.

        Raise `UnreadableError` for any other or an unknown one, and `RegistryError` if in doubt.
        """


def parse_value(data: bytes, registry: Registry | None) -> tuple[Any, bool]:
    """Return what a record's value holds, and whether it was in the wire format."""
    if framed := split_wire_format(data):
        if data[-2] == 0:  # JSON in big-endian UTF-16 also starts with a zero byte
            with suppress(*_PARSE_ERRORS):
                return json.loads(data), False
        return _parse_framed(*framed, registry), True
    try:
        return _parse_msgpack(data) if is_msgpack(data) else parse_json(data), False
    except _PARSE_ERRORS as error:
        problem = f"the record is neither msgpack nor JSON ({type(error).__name__})"
        if _CONTROL_CHARACTER.search(data[:100].decode("latin-1")) and not is_msgpack(data):
            problem += "; Protobuf is not read, and Avro only in Confluent's wire format"
        raise UnreadableError(problem) from None


def parse_key(data: bytes, registry: Registry | None) -> Any:
    """Return what a record's key holds. Text stays as it is, unless it is a JSON string or object.

    Sixteen bytes that are not text are returned as they are, to be read as a UUID.
    """
    if data.isalnum():
        return data.decode()
    with suppress(UnicodeError):
        if not _CONTROL_CHARACTER.search(text := data.decode()):
            if text.lstrip()[:1] in ('"', "{"):
                with suppress(*_PARSE_ERRORS):
                    return parse_json(data)
            return text
    with suppress(*_PARSE_ERRORS):
        if type(content := _parse_msgpack(data)) in (str, dict, bytes):
            return content
    # The id of a schema is far below 2²⁴, whereas one UUID in 256 starts with a zero byte.
    if len(data) == _UUID_BYTES and any(data[:2]):
        return data
    if (framed := split_wire_format(data)) and framed[0] != 0:
        return _parse_framed(*framed, registry)
    raise UnreadableError(
        "its key is not text, JSON, msgpack, a UUID or in Confluent's wire format; "
        "have the producer write numbers as text"
    )


def parse_json(data: bytes | str) -> Any:
    """Parse JSON. Only the slower parser takes NaN, a byte order mark or UTF-16."""
    try:
        return msgspec.json.decode(data)
    except (msgspec.MsgspecError, ValueError):
        return json.loads(data)


def _parse_msgpack(data: bytes) -> Any:
    return msgpack.unpackb(data, strict_map_key=False)


def _parse_framed(schema_id: int | UUID, body: bytes, registry: Registry | None) -> Any:
    """Parse what follows the header of the wire format. JSON needs no schema to be understood."""
    if registry is None or body[:1] in (b"{", b"["):
        with suppress(*_PARSE_ERRORS):
            return parse_json(body.decode())
    if registry is None:
        raise UnreadableError(
            f"the record is in Confluent's wire format, with the schema {schema_id}: give "
            "--schema-registry to read Avro (Protobuf is not read)"
        )
    try:
        schema = registry.schema(schema_id)
        return schema.read(body) if schema else parse_json(body)
    except UnreadableError as error:
        raise UnreadableError(f"the record has the schema {schema_id}, but {error}") from None
    except _PARSE_ERRORS:
        raise UnreadableError(
            f"the record has the JSON Schema {schema_id}, but is not JSON"
        ) from None
