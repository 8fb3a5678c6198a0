"""Read a record quickly, given that it is laid out like the one before it.

A shortcut takes only what the slower way through `mapping` would read in just the same way. It
gives None for anything else, so using one never changes what a record means.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

from streamdeen.ingest.fields import find_path
from streamdeen.ingest.records import RegistryError, UnreadableError
from streamdeen.ingest.records.checking import RawEvent
from streamdeen.ingest.records.envelopes import (
    NEW_ROW,
    Opened,
    is_date_name,
    is_envelope,
    open_envelope,
    parse_content,
)
from streamdeen.ingest.records.layouts import KEY, Layout, by_position, shape_of
from streamdeen.ingest.records.parsing import Registry, parse_key
from streamdeen.ingest.records.structs import Path, Shape, StructDecoder, shape_decoder
from streamdeen.ingest.to_events import ROLES

Shortcut: TypeAlias = Callable[[bytes, bytes | None], list[RawEvent] | None]
"""Takes a record's value and its key."""

_LARGEST_CHANGE = 64 * 1024
"""The shapes of larger changes are not remembered, since their keys could fill the memory."""
_FAILURES = (UnreadableError, RegistryError, RecursionError)


def shortcut_for(
    value: bytes, opened: Opened, layout: Layout, registry: Registry | None, has_positions: bool
) -> Shortcut | None:
    """Return a shortcut for records like one that was read with `layout`, if there is any."""
    outside = {role: name for role, name in layout.lacking if name != KEY}
    decode = None
    if not has_positions:  # which follow the order of keys, as structs do not
        if opened.prefixes is None:
            decode = layout.decoder
        elif opened.change and _is_bare_change(value) and not layout.rest_of_time:
            decode = _change_decoder(opened.change, layout, outside)
    if not decode and not outside and not _is_array_of_rows(opened.content):
        decode = _parsing_decoder(opened, layout, registry)
    if not decode:
        return None
    if from_key := [role for role, name in layout.lacking if name == KEY]:
        return _with_key(decode, from_key, registry)
    return lambda value, _: decode(value)


def _is_bare_change(value: bytes) -> bool:
    """Tell whether a change is small, and surely has neither a schema nor the wire format."""
    return len(value) <= _LARGEST_CHANGE and value[0] > 1 and b"payload" not in value


def _is_array_of_rows(content: Any) -> bool:
    return type(content) is list and (not content or type(content[0]) in (list, dict))


def _change_decoder(
    change: dict[str, Any], layout: Layout, outside: dict[str, str]
) -> StructDecoder | None:
    """Return a decoder for Debezium's new rows, if none of their values needs converting."""
    if change["op"] not in NEW_ROW or "__deleted" in change:
        return None
    paths: dict[str, Path | None] = {
        role: ("after", *place) if isinstance(place, tuple) else None
        for role, place in zip(ROLES, layout.places, strict=True)
    }
    for role, name in outside.items():
        paths[role] = find_path(change, name)
        if not paths[role] or name.startswith((KEY, "payload.")):
            return None
    if any(path and (path[0] == "before" or is_date_name(path[-1])) for path in paths.values()):
        return None
    return _new_row_decoder(shape_of(change), tuple(paths.items()))


@lru_cache(64)
def _new_row_decoder(shape: Shape, paths: tuple[Any, ...]) -> StructDecoder | None:
    return shape_decoder(shape, dict(paths), {("op",): NEW_ROW})


def _parsing_decoder(last: Opened, layout: Layout, registry: Registry | None) -> StructDecoder:
    """Return a decoder that parses a record of one row in full, but need not find its layout."""
    prefixes, is_array = last.prefixes, type(last.content) is list
    has_time = isinstance(layout.places[2], tuple)

    def decode(value: bytes) -> list[RawEvent] | None:
        try:
            row, found = parse_content(value, registry)
            if is_envelope(row):
                row, found, change = open_envelope(row)
                if change and change["op"] not in NEW_ROW:
                    return None
        except _FAILURES:
            return None
        if is_array and type(row) is list and not _is_array_of_rows(row):
            row = by_position(row)
        if found != prefixes or type(row) is not dict or shape_of(row) != layout.shape:
            return None
        event = layout.event(row)
        return None if has_time and event.time is None else [event]

    return decode


def _with_key(decode: StructDecoder, roles: list[str], registry: Registry | None) -> Shortcut:
    """Return a shortcut that gives these roles the key, for one event and a key of one value."""

    def shortcut(value: bytes, key: bytes | None) -> list[RawEvent] | None:
        if not key or not (events := decode(value)) or len(events) > 1:
            return None
        try:
            parsed = parse_key(key, registry)
        except _FAILURES:
            return None
        if type(parsed) not in (str, int, bytes):
            return None
        (read,) = events
        event = RawEvent(read.src, read.dst, read.time, read.weight, read.network)
        for role in roles:
            setattr(event, role, parsed)
        return [event]

    return shortcut
