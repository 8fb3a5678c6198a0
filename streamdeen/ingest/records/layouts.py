"""Decide which fields of a row hold the source, target, time, weight and network.

The decision follows from the row's shape, which is its keys and those of the objects in it. It is
made once for each shape, by the options or else by the names that the file reader knows.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby, islice, repeat
from operator import itemgetter
from typing import Any

from streamdeen.ingest.doubts import Doubt, about_flattened_changes
from streamdeen.ingest.fields import (
    MAX_DEPTH,
    FieldSettings,
    find_path,
    flag,
    match_entry,
    value_at,
)
from streamdeen.ingest.names import (
    are_different_kinds,
    is_weight_name,
    named_ends,
    named_times,
    rival_ends,
    seen_from_ends,
)
from streamdeen.ingest.records import RecordLimitError, UnreadableError
from streamdeen.ingest.records.checking import RawEvent
from streamdeen.ingest.records.envelopes import ENVELOPE_KEYS, Prefixes
from streamdeen.ingest.records.logical_types import looks_like_a_time
from streamdeen.ingest.records.rows import Row, columns_through_arrays
from streamdeen.ingest.records.structs import Path, Shape, StructDecoder, shape_decoder
from streamdeen.ingest.times import CLOCK, is_date
from streamdeen.ingest.to_events import ROLES

KEY, TIMESTAMP = "@key", "@timestamp"
MOST_FIELDS = 250
"""The most fields of a row among which names or positions are matched."""

_POSITIONS = [str(number + 1) for number in range(MOST_FIELDS)]
_LONGEST_KEY = 100
_SHOWN_FIELDS = 12
_KEPT_FIELDS = 100_000
"""The layouts that are remembered are for shapes with about this many fields in all."""
_MATCHING_COST = 10
_MOST_COST = 20_000
"""Limits the work on one record's shapes. A field costs 1, and more if its name must be matched."""
_FEW_ROWS = 4
_LONGEST_DURATION = 1e8
_DAY_NAMES = ("date", "day")


@dataclass(frozen=True)
class Layout:
    """Where the rows of one shape have each of the five `ROLES`.

    A place is a path in the row, or a name that an option gives and the row lacks, or None.
    """

    shape: Shape
    places: tuple[Path | str | None, ...]
    description: str  # such as "src=from, dst=to, time=@timestamp"
    warnings: tuple[str, ...]
    cost: int  # how much work it was to find
    rest_of_time: str | None  # a field that may have the date or the time of day that it lacks

    @cached_property
    def lacking(self) -> list[tuple[str, str]]:
        """The roles that must be looked for outside the row, each with the name that it has."""
        named = zip(ROLES, self.places, strict=True)
        return [
            (role, name)
            for role, name in named
            if isinstance(name, str) and (role, name) != ("time", TIMESTAMP)
        ]

    def events(self, rows: list[Any]) -> list[RawEvent]:
        """Return the events in rows of this shape, which may also be flat arrays."""
        if self.rest_of_time or (len(rows) == 1 and type(rows[0]) is dict):
            return list(map(self.event, rows))
        columns, is_array = [], type(rows[0]) is list
        for place in self.places:
            column: Iterable[Any] = rows if type(place) is tuple else repeat(None, len(rows))
            for key in place if type(place) is tuple else ():
                column = map(itemgetter(int(key) - 1 if is_array else key), column)
            columns.append(column)
        return list(map(RawEvent, *columns))

    def event(self, row: Row) -> RawEvent:
        """Return the event in one row, sooner than by columns. What the row lacks is None."""
        values: list[Any] = []
        for place in self.places:
            value = None
            if type(place) is tuple:
                value = row
                for key in place:
                    value = value[key]
            values.append(value)
        if self.rest_of_time:
            values[2] = _joined_time(values[2], value_at(row, self.rest_of_time))
        return RawEvent(*values)

    @cached_property
    def decoder(self) -> StructDecoder | None:
        """A faster way to read bare rows of this shape, if they lack nothing but the key."""
        if self.rest_of_time:
            return None
        keys = (each[0] if type(each) is tuple else each for each in self.shape)
        if any(name != KEY for _, name in self.lacking) or not ENVELOPE_KEYS.isdisjoint(keys):
            return None
        paths = (each if type(each) is tuple else None for each in self.places)
        return shape_decoder(self.shape, dict(zip(ROLES, paths, strict=True)))


class Layouts:
    """Finds the layouts of rows under one set of options, and remembers the recent ones."""

    def __init__(self, settings: FieldSettings) -> None:
        self._settings = settings
        self._known: dict[tuple[Shape, Prefixes], Layout | str] = {}
        self._known_fields = 0

    def runs(
        self, rows: list[Row], prefixes: Prefixes, costs: dict[Shape, int]
    ) -> Iterator[list[Row]]:
        """Divide rows into runs that have one shape each.

        `costs` is kept for a whole record, and holds what it costs to find its shapes' layouts.
        """
        groups: Iterable[tuple[Shape, Iterable[Row]]]
        if len(rows) > _FEW_ROWS and _have_one_shape(rows, MAX_DEPTH):
            groups = [(shape_of(rows[0]), rows)]
        else:
            groups = groupby(rows, shape_of)
        for shape, group in groups:
            run = list(group)
            if shape not in costs:
                if sum(costs.values()) > _MOST_COST:
                    raise RecordLimitError("its events have too many different sets of fields")
                try:
                    costs[shape] = self.of(run[0], prefixes).cost
                except UnreadableError:
                    costs[shape] = _MATCHING_COST * (1 + min(len(repr(shape)), MOST_FIELDS))
            yield run

    def of(self, row: Row, prefixes: Prefixes) -> Layout:
        """Return the layout of one row, or raise `UnreadableError` if it has none."""
        shape = shape_of(row)
        layout = self._known.get((shape, prefixes))
        if layout is None:
            try:
                layout = _find_layout(row, self._settings, prefixes)
            except UnreadableError as error:
                layout = str(error)
            self._known_fields += len(repr(shape)) // 10 + 10
            if self._known_fields > _KEPT_FIELDS:
                self._known, self._known_fields = {}, 0
            self._known[shape, prefixes] = layout
        if isinstance(layout, str):
            if not self._settings.chosen and (columns := columns_through_arrays(row)):
                layout = f"its events seem to be in arrays; try {flag('columns', columns)}"
            raise UnreadableError(layout)
        return layout


def by_position(array: list[Any]) -> Row:
    """Make a row of an array, with the positions of its values as keys."""
    return dict(zip(_POSITIONS, array, strict=False))


def shape_of(row: Row, depth: int = MAX_DEPTH) -> Shape:
    if depth == 1 or dict not in map(type, row.values()):
        return tuple(row)
    return tuple(
        [
            (key, shape_of(each, depth - 1)) if type(each) is dict else key
            for key, each in row.items()
        ]
    )


def _have_one_shape(rows: list[Row], depth: int) -> bool:
    """Tell whether `shape_of` is the same for all rows, in far less time than it would take."""
    keys = list(rows[0])
    if len(keys) * len(rows) != sum(map(len, rows)) or [*chain(*rows)] != keys * len(rows):
        return False
    if depth == 1 or dict not in set(map(type, chain.from_iterable(map(dict.values, rows)))):
        return True
    for key in keys:
        column = list(map(itemgetter(key), rows))
        kinds = set(map(type, column))
        if dict in kinds and (len(kinds) > 1 or not _have_one_shape(column, depth - 1)):
            return False
    return True


def _leaves(row: Row, parent: Path = ()) -> Iterator[tuple[str, Any]]:
    """Yield the dotted path and the value of each field, lazily, since a row may have millions."""
    for key, value in row.items():
        if type(key) is str and len(key) <= _LONGEST_KEY:
            if type(value) is dict and len(parent) + 1 < MAX_DEPTH:
                yield from _leaves(value, (*parent, key))
            else:
                yield ".".join((*parent, key)), value


def _find_layout(row: Row, settings: FieldSettings, prefixes: Prefixes) -> Layout:
    """Work out a row's layout. Its values may affect the warnings, but nothing else."""
    leaves = dict(islice(_leaves(row), MOST_FIELDS + 1))
    names, cost = list(leaves), len(leaves) + _MATCHING_COST
    is_bare = prefixes is None
    has_plain_ends = all(type(row.get(end, {})) is not dict for end in ("src", "dst"))
    entries: list[str | None]
    if settings.chosen:
        entries = [*settings.chosen[:3]]
    elif has_plain_ends and (is_bare or "time" in row):
        entries = ["src", "dst", "time" if "time" in row else None]
    else:
        free = [
            each for each in names if each not in (settings.named_weight, settings.named_network)
        ]
        entries, cost = _match_names(free, has_plain_ends), cost + _MATCHING_COST * len(free)
    for named, default in (
        (settings.named_weight, settings.weight_field),
        (settings.named_network, settings.network_field),
    ):
        is_usable = default in row and default not in entries and type(row[default]) is not dict
        entries.append(named or (default if is_usable else None))

    # The order of the plain shape's keys means nothing, so positions do not apply to it.
    has_order = not (has_plain_ends and is_bare)
    places = [entry and _place(row, names, entry, prefixes, has_order) for entry in entries]
    labels = [".".join(each) if isinstance(each, tuple) else each for each in places]
    warnings = tuple(_warnings(labels, leaves, settings))
    rest_of_time = _rest_of_time(labels, names, settings)
    labels[2] = labels[2] or TIMESTAMP
    described = (f"{role}={label}" for role, label in zip(ROLES, labels, strict=True) if label)
    return Layout(shape_of(row), tuple(places), ", ".join(described), warnings, cost, rest_of_time)


def _rest_of_time(labels: list[Any], names: list[str], settings: FieldSettings) -> str | None:
    """Return the unused field that may go with the time, as the names of the two suggest."""
    if not labels[2] or not re.search("%[HITXR]", settings.time_format or "%H"):
        return None
    unused = [name for name in names if name not in labels]
    if labels[2].casefold() in _DAY_NAMES:
        return next((unused[index] for index in named_times(unused)), None)
    return next((name for name in unused if name.casefold() in (*_DAY_NAMES, "time")), None)


def _joined_time(one: Any, other: Any) -> Any:
    """Return a date and a time of day as one text, in either order. Otherwise return `one`."""
    if type(one) is type(other) is str and len(one + other) <= _LONGEST_KEY:
        for day, clock in ((one, other), (other, one)):
            if CLOCK.fullmatch(clock) and not CLOCK.search(day) and is_date(day):
                return f"{day} {clock}"
    return one


def _place(
    row: Row, names: list[str], entry: str, prefixes: Prefixes, has_order: bool
) -> Path | str:
    """Return the path in the row that an entry means, or the entry itself if there is none."""
    for prefix in ("", *(prefixes or ())):
        if entry.startswith(prefix) and (path := find_path(row, entry.removeprefix(prefix))):
            return path
    found = match_entry(names, entry) if has_order or not entry.isdigit() else []
    if len(found) > 1:
        raise UnreadableError(f"{len(found)} fields are named like {entry!r}; give the exact name")
    return (found and find_path(row, names[found[0]])) or entry


def _match_names(names: list[str], has_plain_ends: bool) -> list[str | None]:
    """Return the names of the source, the target and the time, which may be absent."""
    if len(names) > MOST_FIELDS:
        raise UnreadableError(f"an event has more than {MOST_FIELDS} fields; give --columns")
    src, dst = ("src", "dst") if has_plain_ends else _match_ends(names)
    beside = seen_from_ends(names, src, dst)
    times = [names[index] for index in named_times(beside) or named_times(names)]
    if len(times) > 1:
        raise UnreadableError(
            f"the time could be any of {_listed(times)}; say which, as in "
            + flag("columns", f"{src},{dst},{times[0]}")
        )
    return [src, dst, times[0] if times else None]


def _match_ends(names: list[str]) -> tuple[str, str]:
    sources, targets = ([names[index] for index in found] for found in named_ends(names))
    if not sources:
        if set(names) <= {"src", *ROLES[2:]} or (len(names) == 1 and "dst" not in names):
            raise UnreadableError(f"{'dst' if 'src' in names else 'src'} is missing")
        lacks, ends = ("dst", f"src,{KEY}") if "src" in names else ("src", f"{KEY},dst")
        problem = (
            f"{lacks} is missing, and no two of the fields ({_listed(names)}) are named like a "
            "source and a target; name them with --columns SRC,DST,TIME"
        )
        if "src" in names or "dst" in names:
            time = next((names[index] for index in named_times(names)), TIMESTAMP)
            problem += f", or give {flag('columns', f'{ends},{time}')} if {lacks} is the key"
        raise UnreadableError(problem)
    for source, target in rival_ends(names):
        sources, targets = [*sources, names[source]], [*targets, names[target]]
    if len(sources) > 1 or len(targets) > 1:
        raise UnreadableError(
            f"several readings fit, with src among {_listed(sources)} and dst among "
            f"{_listed(targets)}; say which with --columns SRC,DST,TIME"
        )
    return sources[0], targets[0]


def _warnings(labels: list[Any], leaves: dict[str, Any], settings: FieldSettings) -> Iterator[str]:
    """Warn of unused fields that look like the time or the weight, and of ends of two kinds."""
    src, dst, _, weight, _ = labels
    unused = [name for name in leaves if name not in labels]
    yield from islice(_time_warnings(labels, leaves, unused, settings), 1)
    if "__op" in leaves:
        yield from (text for _, text in about_flattened_changes("u", settings))
    if weight is None and settings.weight_column is None:
        for name in islice(filter(is_weight_name, unused), 1):
            yield Doubt(
                f"the field {name!r} is not used as the weight; give "
                f"{flag('weight_column', name)} to use it, or --weight-column none",
                weight_column=name,
            )
    if not getattr(settings, "bipartite", True) and are_different_kinds(src, dst):
        yield Doubt(
            f"{src!r} and {dst!r} sound like different kinds of thing; if the network is "
            "bipartite, give --bipartite",
            bipartite=True,
        )


def _time_warnings(
    labels: list[Any], leaves: dict[str, Any], unused: list[str], settings: FieldSettings
) -> Iterator[str]:
    """Yield a warning for each unused field that may be the time, or a part of it."""
    src, dst, time, *_ = labels
    named = [unused[index] for index in named_times(unused)]
    dated = (name for name in unused if looks_like_a_time(leaves[name]))
    if time is None:
        yield from (unused_time_warning(src, dst, name) for name in chain(named, dated))
    elif not settings.chosen and time != "time" and _may_be_a_duration(leaves.get(time)):
        for name in dated:
            yield Doubt(
                f"{time!r} is taken for the time, but {name!r} looks more like it; say which, as "
                f"in {flag('columns', f'{src},{dst},{name}')}",
                columns=f"{src},{dst},{name}",
            )


def unused_time_warning(src: str, dst: str, field: str) -> str:
    """Say that events get their record's timestamp, though `field` may be what is meant."""
    return Doubt(
        f"events get their record's timestamp, but the field {field!r} looks like their time; give "
        f"{flag('columns', f'{src},{dst},{field}')} to use it, or "
        f"{flag('columns', f'{src},{dst},{TIMESTAMP}')} to keep the record's",
        columns=f"{src},{dst},{field}",
    )


def _may_be_a_duration(value: Any) -> bool:
    return type(value) in (int, float) and value < _LONGEST_DURATION


def fields_of(row: Row) -> str:
    """List the first fields of a row, for a message."""
    return _listed([name for name, _ in islice(_leaves(row), _SHOWN_FIELDS + 1)])


def _listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[-_LONGEST_KEY:]) for name in names[:_SHOWN_FIELDS])
    return shown + ", ..." * (len(names) > _SHOWN_FIELDS)
