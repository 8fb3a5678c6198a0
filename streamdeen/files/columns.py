"""Decide which columns of a table hold the source, target, time, weight and network.

The --columns flag decides if it is given. Otherwise the names in the header are matched against
common ones, and failing that the cells are examined. When two readings fit, the file is refused
with a message that asks for --columns.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import NoReturn

from streamdeen.errors import InputError
from streamdeen.files.table import Table, is_number, quote, to_number
from streamdeen.files.times import CLOCK, is_date
from streamdeen.stream.names import are_reversed, named_ends, named_times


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

    def describe(self, table: Table) -> str:
        """Return a summary for the user, such as "src=From, dst=To, time=column 3"."""
        used = {role: index for role, index in asdict(self).items() if index is not None}
        parts = ", ".join(f"{role}={table.label(index)}" for role, index in used.items())
        return " ".join(parts.split())


def parse_columns_flag(columns: str | None) -> list[str]:
    """Split the value of --columns into its three or four entries, or none if it is absent."""
    if columns is None:
        return []
    chosen = [name.strip() for name in columns.split(",")]
    if len(chosen) not in (3, 4) or not all(chosen):
        raise InputError(
            "--columns takes src,dst,time or src,dst,time,weight, each a header name or a "
            f"position from 1, not {columns!r}"
        )
    return chosen


def find_roles(table: Table, chosen: list[str]) -> Roles:
    """Find the column of each field, from the entries of --columns in `chosen` or by guessing.

    A weight or network column is never guessed. It is used if its name is exactly "weight" or
    "network", and a weight column also if --columns names it.
    """
    names = table.names or []
    used = [_look_up(table, name) for name in chosen] or _guess(table)
    if len(set(used)) < len(used):
        if not chosen:
            _refuse_to_guess(table, "src, dst and time")
        raise InputError(f"--columns {','.join(chosen)!r} names a column twice")
    spare = {name: index for index, name in enumerate(names) if index not in used}
    src, dst, time = used[:3]
    weight = used[3] if len(used) > 3 else spare.get("weight")
    return Roles(src, dst, *_date_and_clock(table, time), weight, spare.get("network"))


def _look_up(table: Table, name: str) -> int:
    """Resolve an entry of --columns: an exact name, a name in any case, or a position from 1."""
    for fold in (str, str.casefold):
        found = [i for i, other in enumerate(table.names or []) if fold(other) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}; give --columns a position")
        if found:
            return found[0]
    positions = [str(index + 1) for index in range(len(table.columns))]
    if name not in positions:
        raise InputError(f"--columns names {name!r}, but {_describe_columns(table)}")
    return positions.index(name)


def _guess(table: Table) -> list[int]:
    """Return the positions of the source, target and time when --columns is not given."""
    if table.names:
        return _guess_with_header(table, table.names)
    time = _only(_timestamp_columns(table, list(range(len(table.columns)))))
    if time is None:
        time = _time_by_position(table)
    others = [index for index in range(len(table.columns)) if index != time]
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
    time = _only(named_times(names) or _timestamp_columns(table, free))
    if time is None:
        _refuse_to_guess(table, "which column is the time")
    if len(sources) == len(targets) == 1:
        return [*sources, *targets, time]
    ends = [index for index in free if index not in (time, *_date_and_clock(table, time))]
    if sources or len(ends) != 2:
        _refuse_to_guess(table, "which columns are src and dst")
    return [*(reversed(ends) if are_reversed(*(names[i] for i in ends)) else ends), time]


def _refuse_to_guess(table: Table, what: str) -> NoReturn:
    raise InputError(
        f"cannot tell {what} ({_describe_columns(table)}); give --columns src,dst,time"
    )


def _describe_columns(table: Table) -> str:
    if table.names:
        return f"the columns are {quote(table.names)}"
    return f"there is no header and the first row is {quote([s[0] for s in table.samples])}"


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
    passes = {i: [bool(test(cell)) for cell in table.samples[i]] for i in indices}
    return [i for i in indices if 2 * sum(passes[i]) >= len(passes[i])]


def _is_unix_time(cell: str) -> bool:
    """Tell whether a cell is a time from 1973 to 2096 in seconds, ms, µs or ns since 1970."""
    return is_number(cell) and any(1e8 < to_number(cell) / 1000**n < 4e9 for n in range(4))


def _time_by_position(table: Table) -> int:
    """Find the time in a table that has no header and no single column of timestamps.

    The choice is between the layouts `src dst time` and `time src dst`. The evidence is that times
    usually rise down the file, and that the source and target columns share ids.
    """
    numeric = _mostly(table, list(range(len(table.columns))), is_number)
    later = [index for index in numeric if index >= 2]
    last = _only(_timestamp_columns(table, later) or later)
    if last is None:  # Edge lists often have a weight column that is all ones.
        last = _only([index for index in later if set(table.samples[index]) != {"1"}])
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
    a, b = set(table.samples[one]), set(table.samples[other])
    return len(a & b) / len(a | b)


def _rises(table: Table, index: int) -> bool:
    numbers = [to_number(cell) for cell in table.samples[index] if is_number(cell)]
    return numbers == sorted(numbers)


def _counts_rows(table: Table, index: int) -> bool:
    """Tell whether a column looks like a row number: from 0 or 1, rising in equal steps."""
    numbers = [to_number(cell) for cell in table.samples[index] if is_number(cell)]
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
