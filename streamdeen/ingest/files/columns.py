"""Decide which columns of a table hold the source, target, time, weight and network.

The --columns flag decides if it is given. Otherwise the names in the header are matched against
common ones, and failing that the cells are examined. When two readings fit, the file is refused
with a message that asks for --columns.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.fields import Condition, FieldSettings, flag, match_entry
from streamdeen.ingest.names import are_reversed, named_ends, named_times, seen_from_ends
from streamdeen.ingest.records.rows import columns_through_arrays
from streamdeen.ingest.table import TEXT, Table, is_number, quote, to_number
from streamdeen.ingest.times import CLOCK, is_date
from streamdeen.ingest.to_events import Roles

SIGNS = {"1", "+1", "-1"}
"""The cells with which an edge list marks a link as added or removed."""
_LISTED = 30
"""The most columns that a message lists."""


def find_roles(table: Table, fields: FieldSettings) -> Roles:
    """Find the column of each field, from the options or by guessing.

    A weight or network column is never guessed. It is used if an option names it, or if its name is
    exactly "weight" or "network".
    """
    weight, network = (
        None if entry is None else look_up(table, entry, option)
        for entry, option in (
            (fields.named_weight, "weight_column" if fields.weight_column else "columns"),
            (fields.named_network, "network_column"),
        )
    )
    named = [index for index in (weight, network) if index is not None]
    main = [look_up(table, entry, "columns") for entry in fields.chosen[:3]]
    src, dst, time = main or _guess(table, named)
    if not main and len({src, dst, time}) < 3:
        _refuse_to_guess(table, "src, dst and time")
    used = [src, dst, time, *named]
    if twice := [index for index in used if used.count(index) > 1]:
        raise InputError(
            f"the column {table.label(twice[0])!r} is used twice; see {flag('columns')}"
        )
    spare = {
        name: i for i, name in enumerate(table.names or []) if i not in {*used, *table.objects}
    }
    if weight is None and fields.weight_field:
        weight = spare.get(fields.weight_field)
    if network is None and fields.network_field:
        network = spare.get(fields.network_field)
    return Roles(src, dst, *_date_and_clock(table, time), weight, network)


def leave_out(table: Table, fields: FieldSettings) -> None:
    """Set aside the rows that fail --where, and those that Debezium has marked as deleted."""
    conditions = fields.conditions + [Condition.of("__deleted!=true")] * (
        "__deleted" in (table.names or ())
    )
    for field, is_negated, values in conditions:
        words = table.words(look_up(table, field, "where"))
        table.rejected[np.asarray(pc.is_in(words, pa.array(values, TEXT))) == is_negated] = True
    if conditions:
        table.bad_rows.filtered += int(table.rejected[table.repeated_rows :].sum())


def look_up(table: Table, entry: str, option: str) -> int:
    """Resolve a column that an option names: by its name, in any case, or by its position."""
    found = match_entry(table.names or [""] * len(table.columns), entry)
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns are named {entry!r}; give {flag(option)} a position"
        )
    if not found:
        raise InputError(f"{flag(option)} names {entry!r}, but {_describe_columns(table)}")
    return found[0]


def _guess(table: Table, taken: list[int]) -> list[int]:
    """Return the positions of the source, target and time, which are not among those `taken`."""
    free = [index for index in range(len(table.columns)) if index not in {*taken, *table.objects}]
    if table.names:
        if table.surplus == 1 and _counts_rows(table, 0):
            _refuse_to_guess(table, "whether the header leaves out a first column of row numbers")
        names = [name if index in free else "" for index, name in enumerate(table.names)]
        if table.added:  # The file's own columns come before nested values and folders' names.
            with suppress(InputError):
                return _guess_with_header(table, names[: -table.added])
        return _guess_with_header(table, names)
    time = _only(_timestamp_columns(table, free))
    if time is None:
        time = _time_by_position(table, free)
    others = [index for index in free if index != time]
    if len(others) < 2:
        _refuse_to_guess(table, "which columns are src and dst")
    if time > 2 and _counts_rows(table, 0):
        _refuse_to_guess(table, "whether the first column is src or a row number")
    return [*others[:2], time]


def _guess_with_header(table: Table, names: list[str]) -> list[int]:
    """Guess from the header's names, and from the cells where the names are not familiar.

    If no names mean source and target, and just two columns are left over, those two are taken.
    """
    sources, targets = named_ends(names)
    free = [i for i, name in enumerate(names) if name not in ("", "weight", "network")]
    free = [index for index in free if index not in sources + targets]
    if table.added and len(sources) == len(targets) == 1:
        names = seen_from_ends(names, names[sources[0]], names[targets[0]])
    times = named_times(names, surely=True) or _timestamp_columns(table, free)
    if len(times) != 1:  # A less certain name decides only where the cells do not.
        times = [index for index in named_times(names) if index in times or not times]
    time = _only(times)
    if time is None:
        _refuse_to_guess(table, "which column is the time")
    if len(sources) == len(targets) == 1:
        return [*sources, *targets, time]
    ends = [index for index in free if index not in (time, *_date_and_clock(table, time))]
    if sources or table.objects or len(ends) != 2:
        _refuse_to_guess(table, "which columns are src and dst")
    return [*(reversed(ends) if are_reversed(*(names[i] for i in ends)) else ends), time]


def _refuse_to_guess(table: Table, what: str) -> NoReturn:
    remedy = f"give {flag('columns', columns_through_arrays(table.first_record) or 'SRC,DST,TIME')}"
    raise InputError(f"cannot tell {what} ({_describe_columns(table)}); {remedy}")


def _describe_columns(table: Table) -> str:
    if table.names:
        names = [name for i, name in enumerate(table.names) if name and i not in table.objects]
        more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        return f"the columns are [{', '.join(map(quote, names[:_LISTED]))}]{more}"
    first_row = [table.sample(index)[0] for index in range(len(table.columns))[:_LISTED]]
    return f"there is no header and the first row is {quote(first_row)}"


def _only(indices: list[int]) -> int | None:
    """Return the index if there is exactly one, and otherwise None."""
    return indices[0] if len(indices) == 1 else None


def _timestamp_columns(table: Table, indices: list[int]) -> list[int]:
    """Select the columns of dates or, if there are none, of numbers the size of a Unix time."""
    return _mostly(table, indices, is_date) or _mostly(table, indices, _is_unix_time)


def _mostly(table: Table, indices: list[int], test: Callable[[str], object]) -> list[int]:
    """Select the columns in which at least half of the sampled cells pass the test.

    A few bad cells must not hide a column: they are reported with their line when it is read.
    """
    passes = {i: [bool(test(cell)) for cell in table.sample(i)] for i in indices}
    return [i for i in indices if 2 * sum(passes[i]) >= len(passes[i])]


def _is_unix_time(cell: str) -> bool:
    """Tell whether a cell is a time from 1973 to 2096 in seconds, ms, µs or ns since 1970."""
    return is_number(cell) and any(1e8 < to_number(cell) / 1000**n < 4e9 for n in range(4))


def _time_by_position(table: Table, free: list[int]) -> int:
    """Find the time in a table that has no header and no single column of timestamps.

    The choice is between the layouts `src dst time` and `time src dst`. The evidence is that times
    usually rise down the file, and that the source and target columns share ids.
    """
    numeric = _mostly(table, free, is_number)
    later = [index for index in numeric if index >= 2]
    last = _only(_timestamp_columns(table, later) or later)
    if last is None:  # Edge lists often have a column of ones, or of signs.
        last = _only([index for index in later if not set(table.sample(index)) <= SIGNS])
    if not later and numeric == [0]:
        return 0
    if last is not None:
        left, right = _overlap(table, 0, 1), _overlap(table, 1, last)
        first_rises = 0 in numeric and _rises(table, 0)
        if 0 not in numeric or left > right:
            return last
        if _rises(table, last) and not (first_rises and right > left):
            return last
        if first_rises and not _rises(table, last) and last == 2 and right > 2 * left + 0.2:
            return 0
    _refuse_to_guess(table, "which column is the time")


def _overlap(table: Table, one: int, other: int) -> float:
    """Return the Jaccard similarity of the sampled values of two columns."""
    a, b = set(table.sample(one)), set(table.sample(other))
    return len(a & b) / len(a | b)


def _rises(table: Table, index: int) -> bool:
    numbers = [to_number(cell) for cell in table.sample(index) if is_number(cell)]
    return numbers == sorted(numbers)


def _counts_rows(table: Table, index: int) -> bool:
    """Tell whether a column looks like a row number: from 0 or 1, rising in equal steps."""
    numbers = [to_number(cell) for cell in table.sample(index) if is_number(cell)]
    steps = {after - before for before, after in pairwise(numbers)}
    return len(numbers) > 4 and numbers[0] in (0, 1) and len(steps) == 1 and min(steps) > 0


def _date_and_clock(table: Table, time: int) -> tuple[int, int | None]:
    """Return the positions of the date and of the time of day, if they are in adjacent columns.

    If the time is all in one column, return `time` and None.
    """
    for date, clock in ((time, time + 1), (time - 1, time), (time + 1, time)):
        if (
            min(date, clock) >= 0
            and max(date, clock) < len(table.columns)
            and (not table.names or named_times([table.names[clock]]))
            and _mostly(table, [clock], CLOCK.fullmatch)
            and _mostly(table, [date], lambda cell: is_date(cell) and not CLOCK.search(cell))
        ):
            return date, clock
    return time, None
