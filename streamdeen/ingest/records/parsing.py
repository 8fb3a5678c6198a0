"""Parse the value or the key of a record into Python values.

Either may be msgpack or JSON, or be in Confluent's wire format: a zero byte and a schema's id, or a
one and its GUID, followed by Avro, Protobuf or JSON. A value may also be rows of text.
"""

import json
import re
from contextlib import suppress
from typing import Any, Protocol
from uuid import UUID

import msgpack
import msgspec

from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.table import LONGEST_ROW
from streamdeen.ingest.text_layout import find_separator, split_line
from streamdeen.stream.unpacking import is_msgpack, split_wire_format

_PARSE_ERRORS = (ValueError, TypeError, OverflowError, RecursionError)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_UUID_BYTES = 16
_MOST_LINES, _LINES_EXAMINED = 200_000, 20


class NotStructuredError(UnreadableError):
    """A record is text, but not JSON."""


class Schema(Protocol):
    """Reads what follows the header of the wire format, or raises `UnreadableError`."""

    def read(self, data: bytes) -> Any: ...


class Registry(Protocol):
    """Knows the schemas that records in the wire format name."""

    def schema(self, schema_id: int | UUID) -> Schema | None:
        """Return an Avro or Protobuf schema, or None for a JSON Schema.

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
            problem += "; Avro and Protobuf are read only in Confluent's wire format"
        elif not is_msgpack(data) and data.lstrip()[:1] not in (b"{", b"["):
            raise NotStructuredError(f"{problem}; --columns 1,2,3 reads rows of text") from None
        raise UnreadableError(problem) from None


def parse_text_rows(data: bytes, width: int) -> list[list[str]]:
    """Split lines of text into cells, at the separator that gives them at least `width`."""
    try:
        lines = data.decode("utf-8-sig").replace("\r\n", "\n").split("\n", _MOST_LINES)
    except UnicodeError:
        raise UnreadableError("the record is not msgpack, JSON or text in UTF-8") from None
    lines = [line for line in lines if line.strip()]
    if len(lines) > _MOST_LINES or any(len(line) > LONGEST_ROW for line in lines):
        raise UnreadableError("the record has too many lines, or one of over a megabyte")
    if not (separator := find_separator(dict(enumerate(lines[:_LINES_EXAMINED])), max(width, 2))):
        raise UnreadableError(f"the record is text, but not rows of {width} cells or more")
    return [split_line(line, separator) for line in lines]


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
            "--schema-registry to read Avro or Protobuf"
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
