"""From a path, or from columns in memory, to events sorted by time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamdeen.connectors.files import records, source, values
from streamdeen.connectors.files.columns import Roles, find_roles, split_flag
from streamdeen.connectors.files.delimited import read_delimited
from streamdeen.connectors.files.table import Table
from streamdeen.connectors.files.times import check_flags, read_times
from streamdeen.errors import InputError
from streamdeen.stream.events import Events, make_events


@dataclass(frozen=True)
class Reading:
    events: Events
    """Stably sorted by time, with self-loops and repeats kept."""
    description: str
    """One line on how the file was read."""


def read_events(
    path: str,
    *,
    columns: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
) -> Reading:
    """Read a whole file, or standard input for "-". Every failure is an `InputError`."""
    chosen = split_flag(columns)
    check_flags(time_format, time_unit)
    try:
        data, wrappers = source.unpack(source.load(path))
        table, encoding = _read_table(data, chosen)
        roles = find_roles(table, chosen)
        events, spelling = _read_rows(table, roles, time_format, time_unit)
    except InputError as error:
        name = "standard input" if path == "-" else path
        raise InputError(" ".join(f"{name}: {error}".splitlines())) from None
    form = ", ".join(filter(None, [*wrappers, encoding, table.form]))
    return Reading(events, f"{form}; {roles.describe(table)}; {spelling}")


def read_columns(data: Any) -> Events:
    """Read a DataFrame, an Arrow table or a dict of columns, by the rules for a file's columns."""
    try:
        table = records.from_arrow("columns", pa.table(data))
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"events are a DataFrame or a dict of columns, each of one type and length ({error})"
        ) from None
    return _read_rows(table, find_roles(table, []), None, None)[0]


def _read_table(data: bytes, chosen: list[str]) -> tuple[Table, str | None]:
    """The cells and, for text, its encoding."""
    if records.is_parquet(data):
        return records.read_parquet(data), None
    data, encoding = source.to_utf8(data)
    table = records.read_json(data) if records.is_json(data) else read_delimited(data, chosen)
    return table, encoding


def _read_rows(
    table: Table, roles: Roles, time_format: str | None, time_unit: str | None
) -> tuple[Events, str]:
    time = table.column(roles.time, "time")
    if roles.clock is not None:
        time = time.joined(table.column(roles.clock, "time"))
    seconds, spelling = read_times(time, time_format, time_unit)
    src = values.read_ids(table.column(roles.src, "src"))
    dst = values.read_ids(table.column(roles.dst, "dst"))
    weight = network = None
    if roles.weight is not None:
        weight = values.read_weights(table.column(roles.weight, "weight"))
    if roles.network is not None:
        network = values.read_networks(table.column(roles.network, "network"))
    events = make_events(src, dst, seconds, weight, network)
    if (seconds[1:] < seconds[:-1]).any():
        events = events.take(np.argsort(seconds, kind="stable"))
    return events, spelling
