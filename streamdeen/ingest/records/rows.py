"""Bring the rows of a record into the flat form that `layouts` reads, and apply --where to them.

This opens CloudEvents, unwraps the values of MongoDB's extended JSON, and follows the paths that go
through arrays. It also writes rows out again, for a dead letter that holds only the bad ones.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice, product
from typing import Any

import msgpack
import numpy as np

from streamdeen.ingest.fields import ARRAY, MAX_DEPTH, FieldSettings, flatten, match_entry, value_at
from streamdeen.ingest.names import named_ends, named_times
from streamdeen.ingest.records.envelopes import Opened
from streamdeen.ingest.records.logical_types import Moment, looks_like_a_time
from streamdeen.ingest.records.parsing import parse_json
from streamdeen.ingest.table import text_of, word_of

Row = dict[Any, Any]

ABSENT = object()
WRAPPER = re.compile(rb"\$(oid|uuid|number|date)")
_WRAPPERS = {"$oid", "$uuid", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}
_LETTER_BYTES, _DEEPEST = 200_000, 64
_MOST_FIELDS = 250


class RowReader:
    """Finds rows under one set of options."""

    def __init__(self, settings: FieldSettings) -> None:
        self._named, self._conditions = settings.named_fields, settings.conditions
        self._paths: dict[str, str] = {}
        if any(ARRAY in name for name in self._named):
            self._paths = {name: name.removeprefix(f"{ARRAY}.") for name in self._named}
            # A weight or a network that no option names lies beside the source.
            beside = "".join(self._paths[self._named[0]].rpartition(f"{ARRAY}.")[:2])
            for name in filter(None, (settings.weight_field, settings.network_field)):
                self._paths.setdefault(name, beside + name)
        self._detects = not settings.chosen
        self._unwraps = not any("$" in name for name in self._named)

    def has_work(self, row: Any) -> bool:
        """Tell whether rows like this one need `rows_in` and `failed_field`."""
        is_cloud_event = type(row) is dict and "specversion" in row
        return bool(self._paths or self._conditions or is_cloud_event)

    def rows_in(self, row: Row, opened: Opened, charge: Callable[[Row], None]) -> Iterator[Row]:
        """Yield the rows that one stands for. `charge` is told of each that an array makes."""
        row = _unwrapped(row, MAX_DEPTH) if self._unwraps else row
        row = self._cloud_event_data(row) if "specversion" in row else row
        if not self._paths or not row.keys().isdisjoint(x for x in self._paths if ARRAY in x):
            yield row
            return
        paths = {name: opened.within(path) for name, path in self._paths.items()}
        for each in _through_arrays(row, paths, charge, is_outermost=True):
            named = {name: each[name] for name in paths if name in each}
            yield row | named if self._detects else named

    def failed_field(self, row: Row, opened: Opened) -> tuple[str, bool] | None:
        """Return the field of the first condition that a row fails, and whether the row has it."""
        for field, is_negated, values in self._conditions:
            value = value_at(row, opened.within(field), ABSENT)
            if value is ABSENT and opened.change:
                value = value_at(opened.change, field.removeprefix("payload."), ABSENT)
            if value is ABSENT and len(row) <= _MOST_FIELDS and not field.isdigit():
                found = match_entry(keys := [key for key in row if type(key) is str], field)
                value = row[keys[found[0]]] if found else ABSENT
            if (word_of(value) in values) == is_negated:
                return field, value is not ABSENT
        return None

    def _cloud_event_data(self, event: Row) -> Row:
        """Return the data, with the event's time and any of its attributes that an option names."""
        if type(data := event.get("data")) is str:
            with suppress(ValueError, RecursionError):
                data = parse_json(data)
        if type(data) is not dict or "src" in event:
            return event
        outer = event | {"data": data}
        named = (name.partition(ARRAY)[0] for name in self._named)
        own = {x: value for x in named if (value := value_at(outer, x, ABSENT)) is not ABSENT}
        return ({"time": event["time"]} if "time" in event else {}) | data | own


def _unwrapped(value: Any, depth: int) -> Any:
    """Replace the wrappers of extended JSON, such as {"$oid": "…"}, with what they hold."""
    if type(value) is list and depth:
        return [_unwrapped(each, depth - 1) for each in value]
    if type(value) is not dict or not depth:
        return value
    inner = {key: _unwrapped(each, depth - 1) for key, each in value.items()}
    if len(inner) == 1 and depth < MAX_DEPTH:
        [(key, held)] = inner.items()
        if key == "$date" and (text := text_of(held) or "").removeprefix("-")[:18].isdecimal():
            return Moment(int(text[:18]), "ms", is_local=False)
        if key == "$date" or key in _WRAPPERS:
            return held
    return inner


def _through_arrays(
    holder: Any, paths: dict[str, str], charge: Callable[[Row], None], is_outermost: bool = False
) -> list[Row]:
    """Return a row for each way through the arrays, with the values at `paths` by their names.

    Paths through the same array go through the same item. An inner array that is absent is empty.
    """
    own, by_array = {}, dict[str, dict[str, str]]()
    for name, path in paths.items():
        array, mark, rest = path.partition(ARRAY)
        if mark:
            by_array.setdefault(array, {})[name] = rest.removeprefix(".")
        elif (value := value_at(holder, path, ABSENT) if path else holder) is not ABSENT:
            own[name] = value
    choices = [[own]]
    for array, inner in by_array.items():
        items = value_at(holder, array, ABSENT) if array else holder
        if items is ABSENT and is_outermost:
            continue  # so that the row is refused for what it lacks
        if not isinstance(items, list | tuple | np.ndarray):
            items = [] if items is None or items is ABSENT else [items]
        choices.append([row for item in items for row in _through_arrays(item, inner, charge)])
    rows = []
    for parts in product(*choices):
        rows.append({name: value for part in parts for name, value in part.items()})
        if by_array:
            charge(rows[-1])
    return rows


def columns_through_arrays(record: Any) -> str | None:
    """Return the value of --columns that is likeliest to read events out of a record's arrays."""
    leaves = dict(islice(_leaves_in_arrays(record, "", MAX_DEPTH), _MOST_FIELDS))
    names = list(leaves)
    short = [name.rpartition(f"{ARRAY}.")[2] for name in names]
    times = named_times(short) or [n for n, x in enumerate(names) if looks_like_a_time(leaves[x])]
    ends = [found[0] for found in named_ends(short) if found]
    ends = ends or [place for place in range(len(names)) if place not in times][:2]
    return ",".join(names[each] for each in (*ends, times[0])) if times and len(ends) == 2 else None


def _leaves_in_arrays(value: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | np.ndarray) and len(value) and depth:
        yield from _leaves_in_arrays(value[0], path + ARRAY, depth - 1)
    elif isinstance(value, Mapping) and depth:
        for key, each in flatten(dict(islice(value.items(), _MOST_FIELDS)), 1).items():
            yield from _leaves_in_arrays(each, f"{path}.{key[:100]}".removeprefix("."), depth - 1)
    elif ARRAY in path and text_of(value):
        yield path, value


def as_records(rows: list[Any]) -> list[bytes]:
    """Write rows as JSON arrays of moderate size, which the same options read as they did these."""
    records, size = list[list[str]](), _LETTER_BYTES
    for row in rows:
        text = json.dumps(_as_json(row))
        if (size := size + len(text)) > _LETTER_BYTES:
            records.append([])
            size = len(text)
        records[-1].append(text)
    return [f"[{','.join(each)}]".encode() for each in records]


def _as_json(value: Any, depth: int = _DEEPEST) -> Any:
    if not depth:
        return {"unreadable": "nested too deeply"}
    if type(value) is dict:
        keys = (key if type(key) is str else word_of(key) for key in value)
        return {key: _as_json(x, depth - 1) for key, x in zip(keys, value.values(), strict=True)}
    if type(value) is list:
        return [_as_json(each, depth - 1) for each in value]
    if type(value) is msgpack.Timestamp:
        return text_of(Moment(min(max(value.to_unix_nano(), -(2**62)), 2**62), "ns", False))
    if value is None or type(value) in (str, int, float, bool):
        return value
    return text_of(value) or {"unreadable": repr(value)}
