"""Take rows out of the envelopes of Kafka Connect and Debezium.

Connect's JSON wraps a value as {"schema": ..., "payload": ...}. Debezium describes a change to a
row of a database as {"before": ..., "after": ..., "op": ...}, with or without that wrapping.
"""

import re
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from streamdeen.ingest.fields import MAX_DEPTH
from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.logical_types import DAYS, Converter, Moment, converter
from streamdeen.ingest.records.parsing import Registry, parse_json, parse_value

ENVELOPE_KEYS = frozenset({"schema", "op", "__deleted"})
"""A map that has none of these keys is no envelope."""
NEW_ROW = ("c", "r")
"""Debezium's operations that bring a row for the first time: to create, and to read a snapshot."""
_MOST_DAYS = 100_000
_DATE_NAME = re.compile(r"(?i)(.*_)?(date|day)|.*_on|date_.*")
_LARGEST_KEPT_SCHEMA = 256 * 1024


class Skip(Enum):
    """Why a record holds no event, though nothing is wrong with it."""

    TOMBSTONE = "tombstone"  # it has no value, which deletes its key from a compacted topic
    CHANGE = "change"  # it tells of a change to a database that makes no new event


Prefixes = tuple[str, ...] | None
"""How a path from outside reaches a row. None is for one in no envelope or wire format at all."""


class Opened(NamedTuple):
    """What an envelope held."""

    content: Any  # a row, an array of rows, or a `Skip`
    prefixes: Prefixes = ()
    change: dict[str, Any] | None = None  # Debezium's envelope, whose own fields may be read too

    def within(self, path: str) -> str:
        """Return a path from the envelope as one from the row."""
        inner = (path.removeprefix(each) for each in self.prefixes or () if path.startswith(each))
        return next(inner, path)

    def around(self, row: Any) -> Any:
        """Put a row back in an envelope like the one that it came from."""
        if self.change:
            return self.change | {"after": row}
        return {"schema": None, "payload": row} if self.prefixes else row


class _Connect(msgspec.Struct, forbid_unknown_fields=True):
    """Connect's envelope, with its schema left as text."""

    schema: msgspec.Raw
    payload: Any


_decode_connect = msgspec.json.Decoder(_Connect).decode


def parse_content(value: bytes, registry: Registry | None) -> tuple[Any, Prefixes]:
    """Parse a record's value. Return it, with the prefixes that it has if it is no envelope.

    Connect repeats its schema in every record, so each schema is worked through only once. The
    envelope then has its payload converted already, and no schema.
    """
    if value.startswith(b'{"schema"') and len(value) <= _LARGEST_KEPT_SCHEMA:
        with suppress(ValueError, msgspec.MsgspecError, RecursionError):
            envelope = _decode_connect(value)
            convert = _converter_of_text(bytes(envelope.schema))
            payload = convert(envelope.payload) if convert else envelope.payload
            return {"schema": None, "payload": payload}, None
    content, is_framed = parse_value(value, registry)
    return content, () if is_framed else None


def is_envelope(content: Any) -> bool:
    """Tell whether a value is an envelope, or a row that Debezium has marked as deleted."""
    if type(content) is not dict or content.keys().isdisjoint(ENVELOPE_KEYS):
        return False
    return _is_connect(content) or _is_change(content) or _is_flattened_delete(content)


def open_envelope(content: dict[str, Any]) -> Opened:
    """Open a value for which `is_envelope` holds."""
    has_schema = _is_connect(content)
    inner = connect_payload(content) if has_schema else content
    if inner is None:
        return Opened(Skip.TOMBSTONE)
    if type(inner) is dict and _is_flattened_delete(inner):
        return Opened(Skip.CHANGE)
    if has_schema and (type(inner) is not dict or not _is_change(inner)):
        return Opened(inner, ("payload.",))
    if inner["op"] not in (*NEW_ROW, "u"):
        return Opened(Skip.CHANGE)
    for key in ("before", "after"):
        inner[key] = _row(inner.get(key), has_schema)
    if type(inner["after"]) is not dict:
        raise UnreadableError("it is a change from Debezium, but has no row under after")
    return Opened(inner["after"], ("after.", "payload.after."), inner)


def connect_payload(content: Any) -> Any:
    """Return the payload of a Connect envelope with its types converted, or any other value."""
    if type(content) is not dict or not _is_connect(content):
        return content
    convert = _converter_of(content["schema"], MAX_DEPTH)
    return convert(content["payload"]) if convert else content["payload"]


def _is_connect(content: dict[str, Any]) -> bool:
    return len(content) == 2 and "schema" in content and "payload" in content


def _is_change(content: dict[str, Any]) -> bool:
    operation = content.get("op")
    if operation not in ("c", "r", "u", "d", "t", "m") or ("src" in content and "dst" in content):
        return False
    if type(content.get("after")) is dict or type(content.get("before")) is dict:
        return True
    has_source = type(content.get("source")) is dict and "ts_ms" in content
    return has_source or None in (content.get("after", 0), content.get("before", 0))


def _is_flattened_delete(content: dict[str, Any]) -> bool:
    """Tell whether Debezium's ExtractNewRecordState has marked this row as one that is gone."""
    return content.get("__deleted") in ("true", True)


def _row(row: Any, has_schema: bool) -> Any:
    """Return a row of a change. MongoDB's is JSON text, and a date without a schema counts days."""
    if type(row) is str:
        with suppress(ValueError, RecursionError):
            return parse_json(row)
    if has_schema or type(row) is not dict:
        return row
    for name, value in row.items():
        if type(value) is int and 0 < value < _MOST_DAYS and is_date_name(str(name)):
            row[name] = Moment(value, DAYS, is_local=True)
    return row


def is_date_name(name: str) -> bool:
    """Tell whether a small number in a column of this name counts days, if no schema says."""
    return bool(_DATE_NAME.fullmatch(name[:100]))


@lru_cache(64)
def _converter_of_text(schema: bytes) -> Converter | None:
    return _converter_of(parse_json(schema), MAX_DEPTH)


def _converter_of(schema: Any, depth: int) -> Converter | None:
    """Return the function that converts the times and decimals that a Connect schema marks."""
    if type(schema) is not dict or not depth:
        return None
    parameters = schema.get("parameters")
    scale = parameters.get("scale", 0) if type(parameters) is dict else 0
    if own := converter(schema.get("name"), scale):
        return own
    if item := _converter_of(schema.get("items"), depth - 1):
        return lambda items: list(map(item, items)) if type(items) is list else items
    fields = schema.get("fields")
    by_name = {
        str(field.get("field")): convert
        for field in (fields if type(fields) is list else ())
        if (convert := _converter_of(field, depth - 1))
    }

    def convert_fields(struct: Any) -> Any:
        if type(struct) is not dict:
            return struct
        return struct | {key: by_name[key](struct[key]) for key in by_name.keys() & struct.keys()}

    return convert_fields if by_name else None
