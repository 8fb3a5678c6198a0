"""The one description of where an event's fields are, for files, topics and Python alike.

The command line builds its options from this module, so it must not import NumPy.
"""

import csv
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import reduce
from operator import getitem
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, ValidationInfo, field_validator

from streamdeen.settings import BaseSettings, FoldCase, Heading, Timezone, option

NONE = "none"
"""The value of --weight-column or --network-column that turns the column off."""
UNITS_PER_SECOND = {"s": 1e0, "ms": 1e3, "us": 1e6, "ns": 1e9}
SECONDS_PER_UNIT = {"m": 60, "h": 3600, "d": 86400}
"""The units that are longer than a second. They are never detected."""
ARRAY = "[]"
"""In a path, this goes through every item of an array."""
MAX_DEPTH = 8
"""The most levels of nested objects in which fields are looked for."""

_NAMING_ARGUMENTS = ContextVar("naming_arguments", default=False)


def flag(name: str, value: str | bool | None = None) -> str:
    """Spell an option for a message: as a flag, or as an argument inside `naming_arguments`."""
    if _NAMING_ARGUMENTS.get():
        return name if value is None else f"{name}={value!r}"
    spelled = "--" + name.replace("_", "-")
    return f"{spelled} {shlex.quote(value)}" if isinstance(value, str) else spelled


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Make the messages that are written in this block name Python's arguments, not flags."""
    token = _NAMING_ARGUMENTS.set(True)
    try:
        yield
    finally:
        _NAMING_ARGUMENTS.reset(token)


def _join_columns(value: object) -> object:
    """Write a list of columns as --columns takes them, with quotes around a name with a comma."""
    if not isinstance(value, list | tuple):
        return value
    names = map(str, value)
    return ",".join('"' + n.replace('"', '""') + '"' if re.search('[,"]', n) else n for n in names)


def _split_columns(columns: str | None) -> list[str]:
    with suppress(csv.Error):
        return [name.strip() for name in next(csv.reader([columns or ""], skipinitialspace=True))]
    return []


def _as_texts(value: object) -> object:
    """Take one value for a repeatable option, as a variable or an argument may give it."""
    values = value if isinstance(value, list | tuple | set) else [] if value is None else [value]
    return tuple(str(each) if type(each) is int else each for each in values)


class Condition(NamedTuple):
    """One --where. A row stays if its `field` has one of the `values`, or none if `is_negated`."""

    field: str
    is_negated: bool
    values: frozenset[str]  # the empty text stands for no value

    @classmethod
    def of(cls, text: str, missing: Sequence[str] = ()) -> "Condition":
        field, sign, rest = text.partition("=")
        if not sign or not field.strip(" !") or rest.startswith("=") or field[-1] in "<>~":
            raise ValueError("it takes FIELD=A,B or FIELD!=A,B")
        values = {*(_split_columns(rest) or [""])}
        values |= {"", *missing} if values & {"", *missing} else set()
        return cls(field.removesuffix("!").strip(), field.endswith("!"), frozenset(values))


class FieldSettings(BaseSettings):
    """Says which value of a row or record is the source, target, time, weight and network."""

    columns: Annotated[str | None, BeforeValidator(_join_columns)] = option(
        Heading.FIELDS,
        "SRC,DST,TIME[,WEIGHT]",
        default=None,
        description="columns or fields to read, as names, positions counted from 1, or dotted "
        "paths like payload.buyer or orders[].buyer; on Kafka also @key and @timestamp "
        "(default: detected)",
    )
    weight_column: str | None = option(
        Heading.FIELDS,
        "NAME|none",
        default=None,
        min_length=1,
        description="column of weights, or none to give every event a weight of 1 (default: the "
        "column named weight, if there is one)",
    )
    network_column: str | None = option(
        Heading.FIELDS,
        "NAME|none",
        default=None,
        min_length=1,
        description="column that separates events into networks, or none for one network "
        "(default: the column named network, if there is one)",
    )
    split: str | None = option(
        Heading.FIELDS,
        "TEXT",
        default=None,
        min_length=1,
        description="text that separates several targets in one cell, like ';'",
    )
    where: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = option(
        Heading.FIELDS,
        "FIELD=A,B",
        default=(),
        description="read only the rows whose field has one of these values, or with != none of "
        "them; repeat it for conditions that must all hold",
    )
    missing: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = option(
        Heading.FIELDS,
        "TEXT",
        default=(),
        description="value that means there is none, like NULL; repeat it for several",
    )
    fold_case: FoldCase = False
    time_format: str | None = option(
        Heading.FIELDS,
        "PATTERN",
        default=None,
        description="strptime pattern of times written as text, like '%d/%m/%Y %H:%M' "
        "(default: detected)",
    )
    time_unit: str | None = option(
        Heading.FIELDS,
        "UNIT",
        default=None,
        description="unit of times written as numbers: d, h, m, s, ms, us or ns "
        "(default: detected)",
    )
    timezone: Timezone = "UTC"

    @field_validator("columns")
    @classmethod
    def _check_columns(cls, columns: str | None) -> str | None:
        entries = _split_columns(columns)
        if columns is not None and (len(entries) not in (3, 4) or not all(entries)):
            raise ValueError(
                "it takes src,dst,time or src,dst,time,weight, each a name or a position from 1"
            )
        return columns

    @field_validator("weight_column", "network_column", mode="before")
    @classmethod
    def _accept_position(cls, column: object) -> object:
        return str(column) if type(column) is int else column

    @field_validator("weight_column")
    @classmethod
    def _check_weight_column(cls, column: str | None, others: ValidationInfo) -> str | None:
        fourth = _split_columns(others.data.get("columns"))[3:]
        if column is not None and fourth not in ([], [column]):
            raise ValueError(f"{flag('columns')} already names {fourth[0]!r} as the weight")
        return column

    @field_validator("where")
    @classmethod
    def _check_where(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        for text in texts:
            Condition.of(text)
        return texts

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, pattern: str | None) -> str | None:
        if pattern is None:
            return None
        with suppress(ValueError, re.error):
            if "%" in pattern:
                datetime.strptime(datetime(2000, 1, 1, tzinfo=UTC).strftime(pattern), pattern)
                return pattern
        raise ValueError("it is not a strptime pattern like '%d/%m/%Y'")

    @field_validator("time_unit")
    @classmethod
    def _check_time_unit(cls, unit: str | None, others: ValidationInfo) -> str | None:
        if unit is not None and unit not in UNITS_PER_SECOND | SECONDS_PER_UNIT:
            raise ValueError("it must be d, h, m, s, ms, us or ns")
        if unit is not None and others.data.get("time_format") is not None:
            raise ValueError(
                f"give {flag('time_format')} for dates or {flag('time_unit')} for numbers, not both"
            )
        return unit

    @property
    def chosen(self) -> list[str]:
        """The three or four entries of --columns, or none if the fields are to be detected."""
        return _split_columns(self.columns)

    @property
    def changes_plain_events(self) -> bool:
        """Whether these options could alter an event that has been read once and written out."""
        harmless = ("timezone", "fold_case")
        return any(getattr(self, x) for x in FieldSettings.model_fields if x not in harmless)

    @property
    def conditions(self) -> list[Condition]:
        return [Condition.of(text, self.missing) for text in self.where]

    @property
    def named_fields(self) -> list[str]:
        """Every field that an option names."""
        named = *self.chosen, self.named_weight, self.named_network
        return [*dict.fromkeys([*filter(None, named), *(each.field for each in self.conditions)])]

    @property
    def named_weight(self) -> str | None:
        """The weight column that the user has named, which must exist, or None."""
        named = self.weight_column or next(iter(self.chosen[3:]), None)
        return None if self.weight_column == NONE else named

    @property
    def named_network(self) -> str | None:
        """The network column that the user has named, which must exist, or None."""
        return None if self.network_column == NONE else self.network_column

    @property
    def weight_field(self) -> str | None:
        """Where to look for the weight, or None if weights are turned off."""
        return None if self.weight_column == NONE else self.named_weight or "weight"

    @property
    def network_field(self) -> str | None:
        """Where to look for the network, or None if there is to be only one."""
        return None if self.network_column == NONE else self.named_network or "network"


def find_path(record: object, path: str) -> tuple[str, ...] | None:
    """Return the keys that a dotted path leads through in a record, or None if it leads nowhere.

    A key may itself hold dots or start with @, as id.orig_h and @timestamp do. The longest key
    that fits is tried first, so such a key wins over nested objects that spell the same path.
    """
    if not isinstance(record, Mapping):
        return None
    if path in record:
        return (path,)
    end = len(path)
    while (end := path.rfind(".", 0, end)) >= 0:
        if rest := find_path(record.get(path[:end]), path[end + 1 :]):
            return (path[:end], *rest)
    return None


def value_at(record: object, path: str, default: Any = None) -> Any:
    """Return the value that a dotted path leads to in a record."""
    keys = find_path(record, path)
    return reduce(getitem, keys, record) if keys else default  # type: ignore[arg-type]


def flatten(record: Mapping[Any, Any], depth: int = MAX_DEPTH) -> dict[str, Any]:
    """Return the values of a record and of the objects in it, keyed by their dotted paths.

    The objects themselves are left out. A path that two values share goes as in `find_path`.
    """
    flat: dict[str, Any] = {}
    lengths: dict[str, int] = {}
    for key, value in record.items():
        if not isinstance(key, str):
            continue
        leaves = {key: value}
        if isinstance(value, Mapping) and value and depth > 1:
            leaves = {f"{key}.{path}": leaf for path, leaf in flatten(value, depth - 1).items()}
        for path, leaf in leaves.items():
            if len(key) >= lengths.get(path, 0):
                flat[path], lengths[path] = leaf, len(key)
    return flat


def match_entry(names: Sequence[str], entry: str) -> list[int]:
    """Return the indices of the names that an entry of --columns may mean.

    The entry is an exact name, or else a name in any case, or else a position counted from 1.
    """
    for fold in (str, str.casefold):
        if found := [index for index, name in enumerate(names) if fold(name) == fold(entry)]:
            return found
    return [index for index in range(len(names)) if str(index + 1) == entry]
