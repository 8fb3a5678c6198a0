"""Which column plays which part: by --columns, else by names, else by the cells."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import NoReturn

from streamdeen.connectors.files.dates import CLOCK, is_date
from streamdeen.connectors.files.names import are_reversed, named_ends, named_times
from streamdeen.connectors.files.table import Table, quote
from streamdeen.connectors.files.values import is_number, to_number
from streamdeen.errors import InputError


@dataclass(frozen=True)
class Roles:
    """Positions of columns, from zero."""

    src: int
    dst: int
    time: int
    clock: int | None
    """The time of day, where `time` holds only the date."""
    weight: int | None
    network: int | None

    def describe(self, table: Table) -> str:
        used = {role: index for role, index in asdict(self).items() if index is not None}
        parts = ", ".join(f"{role}={table.label(index)}" for role, index in used.items())
        return " ".join(parts.split())


def split_flag(columns: str | None) -> list[str]:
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
    names = table.names or []
    used = [_look_up(table, name) for name in chosen] or _guess(table)
    if len(set(used)) < len(used):
        if not chosen:
            _ask(table, "src, dst and time")
        raise InputError(f"--columns {','.join(chosen)!r} names a column twice")
    spare = {name: index for index, name in enumerate(names) if index not in used}
    src, dst, time = used[:3]
    weight = used[3] if len(used) > 3 else spare.get("weight")
    return Roles(src, dst, *_date_and_clock(table, time), weight, spare.get("network"))


def _look_up(table: Table, name: str) -> int:
    for fold in (str, str.casefold):
        found = [i for i, other in enumerate(table.names or []) if fold(other) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}; give --columns a position")
        if found:
            return found[0]
    positions = [str(index + 1) for index in range(len(table.columns))]
    if name not in positions:
        raise InputError(f"--columns names {name!r}, but {_contents(table)}")
    return positions.index(name)


def _contents(table: Table) -> str:
    if table.names:
        return f"the columns are {quote(table.names)}"
    return f"there is no header and the first row is {quote([s[0] for s in table.samples])}"


def _ask(table: Table, what: str) -> NoReturn:
    raise InputError(f"cannot tell {what} ({_contents(table)}); give --columns src,dst,time")


def _guess(table: Table) -> list[int]:
    if table.names:
        return _guess_with_header(table, table.names)
    time = _only(_stamps(table, list(range(len(table.columns)))))
    if time is None:
        time = _time_by_position(table)
    others = [index for index in range(len(table.columns)) if index != time]
    if time > 2 and _counts_rows(table, 0):
        _ask(table, "whether the first column is src or a row number")
    return [*others[:2], time]


def _guess_with_header(table: Table, names: list[str]) -> list[int]:
    sources, targets = named_ends(names)
    free = [i for i, name in enumerate(names) if name not in ("", "weight", "network")]
    free = [index for index in free if index not in sources + targets]
    time = _only(named_times(names) or _stamps(table, free))
    if time is None:
        _ask(table, "which column is the time")
    if len(sources) == len(targets) == 1:
        return [*sources, *targets, time]
    ends = [index for index in free if index not in (time, *_date_and_clock(table, time))]
    if sources or len(ends) != 2:
        _ask(table, "which columns are src and dst")
    return [*(reversed(ends) if are_reversed(*(names[i] for i in ends)) else ends), time]


def _only(indices: list[int]) -> int | None:
    return indices[0] if len(indices) == 1 else None


def _mostly(table: Table, indices: list[int], test: Callable[[str], object]) -> list[int]:
    """The columns in which at least half of the cells pass. A bad cell is reported later."""
    passes = {i: [bool(test(cell)) for cell in table.samples[i]] for i in indices}
    return [i for i in indices if 2 * sum(passes[i]) >= len(passes[i])]


def _stamps(table: Table, indices: list[int]) -> list[int]:
    """The columns of dates or, failing that, of numbers with the size of a Unix time."""
    return _mostly(table, indices, is_date) or _mostly(table, indices, _is_unix_time)


def _is_unix_time(cell: str) -> bool:
    return is_number(cell) and any(1e8 < to_number(cell) / 1000**n < 4e9 for n in range(4))


def _time_by_position(table: Table) -> int:
    """Choose between `src dst time` and `time src dst`: times rise, and the ends share ids."""
    numeric = _mostly(table, list(range(len(table.columns))), is_number)
    later = [index for index in numeric if index >= 2]
    last = _only(_stamps(table, later) or later)
    if last is None:  # Edge lists often carry a constant weight.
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
    _ask(table, "which column is the time")


def _overlap(table: Table, one: int, other: int) -> float:
    a, b = set(table.samples[one]), set(table.samples[other])
    return len(a & b) / len(a | b)


def _rises(table: Table, index: int) -> bool:
    numbers = [to_number(cell) for cell in table.samples[index] if is_number(cell)]
    return numbers == sorted(numbers)


def _counts_rows(table: Table, index: int) -> bool:
    numbers = [to_number(cell) for cell in table.samples[index] if is_number(cell)]
    steps = {after - before for before, after in pairwise(numbers)}
    return len(numbers) > 4 and numbers[0] in (0, 1) and len(steps) == 1 and min(steps) > 0


def _date_and_clock(table: Table, time: int) -> tuple[int, int | None]:
    """A time may be split over two neighbouring columns."""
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
