"""Take rows out of the envelopes of Kafka Connect and Debezium.

Connect's JSON wraps a value as {"schema": ..., "payload": ...}. Debezium describes a change to a
row of a database as {"before": ..., "after": ..., "op": ...}, with or without that wrapping.
"""

import re
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from streamdeen.stream.fields import MAX_DEPTH
from streamdeen.stream.records import UnreadableError
from streamdeen.stream.records.logical_types import DAYS, Converter, Moment, converter
from streamdeen.stream.records.parsing import parse_json

ENVELOPE_KEYS = frozenset({"schema", "op", "__deleted"})
"""A map that has none of these keys is no envelope."""
_MOST_DAYS = 100_000
_is_date_name = lru_cache(1024)(re.compile(r"(?i)(.*_)?(date|day)|.*_on|date_.*").fullmatch)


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
    if inner["op"] not in ("c", "r", "u"):  # to create, to read in a snapshot, and to update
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
        if type(value) is int and 0 < value < _MOST_DAYS and _is_date_name(str(name)[:100]):
            row[name] = Moment(value, DAYS, is_local=True)
    return row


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
        return {key: by_name[key](each) if key in by_name else each for key, each in struct.items()}

    return convert_fields if by_name else None
