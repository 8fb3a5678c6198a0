"""Turn a table of rows into events. Files, topics and Python all come through here.

So an id, a weight or a network means the same wherever it was read, and so does every option.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.table import Cells, Column, Table, read_numbers
from streamdeen.ingest.times import Floats
from streamdeen.stream.events import DEFAULT_NETWORK, Events, folded, make_events
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_WEIGHT

ROLES = ("src", "dst", "time", "weight", "network")


@dataclass(frozen=True)
class Roles:
    """The position, counted from zero, of the column that holds each field of an event."""

    src: int
    dst: int
    time: int
    clock: int | None
    """The column with the time of day, if the `time` column holds only the date."""
    weight: int | None
    network: int | None

    @classmethod
    def of_picked(cls, table: Table) -> "Roles":
        """Return the roles of a table of lists in the order of `ROLES`, less any that is empty."""
        weight, network = (x if _has_any(table.cells(x)) else None for x in (3, 4))
        return cls(0, 1, 2, None, weight, network)

    def describe(self, table: Table) -> str:
        """Return a summary for the user, such as "src=From, dst=To, time=column 3"."""
        used = {role: index for role, index in asdict(self).items() if index is not None}
        parts = ", ".join(f"{role}={table.label(index)}" for role, index in used.items())
        return " ".join(parts.split())


def to_events(
    table: Table,
    roles: Roles,
    seconds: Floats,
    fields: FieldSettings,
    limit: Callable[[Events, np.ndarray], None] | None = None,
) -> tuple[Events, np.ndarray | slice]:
    """Check the cells, and return the events of the good rows and the row that each is from.

    `seconds` are the rows' times, which have been checked. If rows may have several targets,
    `limit` is given an event for each row and the row of each target, and may reject more rows.
    """
    sources, targets = table.column(roles.src, "src"), table.targets(roles.dst, fields.split)
    src, dst = (read_ids(each, fields.fold_case) for each in (sources, targets))
    weight = network = None
    if roles.weight is not None and fields.weight_field:
        weight = _read_weights(table, roles.weight)
    if roles.network is not None and fields.network_field:
        network = _read_networks(table.column(roles.network, "network"))
    events = make_events(src, dst if targets.rows is None else src, seconds, weight, network)
    if targets.rows is None and not table.rejected.any():
        return events.slice(table.repeated_rows), slice(table.repeated_rows, None)
    if targets.rows is None:
        rows = table.repeated_rows + np.flatnonzero(kept := ~table.rejected[table.repeated_rows :])
        return events.slice(table.repeated_rows).filter(kept), rows
    if limit:
        limit(events, targets.rows)
    rows = targets.rows[
        kept := ~table.rejected[targets.rows] & (targets.rows >= table.repeated_rows)
    ]
    return events.take(rows).set_column(1, "dst", dst.filter(kept)), rows


def read_ids(column: Column, fold_case: bool = False) -> pa.ChunkedArray:
    """Return a column's cells as ids, rejecting any that is missing, empty or too long."""
    ids = pa.chunked_array([folded(column.cells)]) if fold_case else column.cells
    sizes = pc.min_max(pc.binary_length(ids)).as_py()
    if ids.null_count or sizes["min"] == 0 or sizes["max"] > MAX_ID_LENGTH:
        lengths = pc.utf8_length(ids)
        column.require(pc.greater(lengths, 0), "is empty")
        column.require(
            pc.less_equal(lengths, MAX_ID_LENGTH), f"is longer than {MAX_ID_LENGTH} characters"
        )
    return ids


def _has_any(values: list[object]) -> bool:
    return values.count(None) < len(values)


def _read_networks(column: Column) -> pa.ChunkedArray:
    """Return a column's cells as network names. A missing or empty one is the default network."""
    return read_ids(_with_default(column, DEFAULT_NETWORK))


def _read_weights(table: Table, index: int) -> Floats:
    """Return a column's cells as weights, rejecting any below zero. A missing or empty one is 1."""
    weights = None if table.missing else _plain_numbers(table.cells(index))
    if weights is None or not (np.isfinite(weights) & (weights >= 0)).all():
        column = _with_default(table.column(index, "weight"), "1")
        weights = read_numbers(column)
        column.require(np.isfinite(weights) & (weights >= 0), "is not a finite number from 0 up")
    return np.minimum(weights, MAX_WEIGHT)


def _plain_numbers(cells: Cells) -> Floats | None:
    """Return cells that are all numbers or missing as floats, without going through text."""
    try:
        if isinstance(cells, list):
            are_numbers = set(map(type, cells)) <= {int, float, type(None)}
        else:
            are_numbers = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        if are_numbers:
            numbers = pa.array(cells, pa.float64()) if isinstance(cells, list) else cells
            return np.asarray(numbers.cast(pa.float64(), safe=False).fill_null(1.0))
    except (pa.ArrowException, OverflowError):  # an integer that no float holds exactly
        pass
    return None


def _with_default(column: Column, default: str) -> Column:
    cells = column.cells.fill_null("")
    return replace(column, cells=pc.if_else(pc.equal(cells, ""), default, cells))
