"""What the names in a header say about their columns.

Which column plays which part: by --columns, else by names, else by the cells.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import NoReturn

from streamdeen.errors import InputError
from streamdeen.files.table import Table, is_number, quote, to_number
from streamdeen.files.times import CLOCK, is_date

_SOURCES = {"src", "source", "from", "sender", "origin", "caller", "payer"}
_TARGETS = {"dst", "dest", "destination", "target", "tgt", "to", "receiver", "recipient"}
_TARGETS |= {"callee", "payee"}
_PAIRS = [("u", "v"), ("u", "i"), ("i", "j"), ("user", "item"), ("head", "tail")]
_TIMES = [
    {"time"},
    {"timestamp", "ts", "t", "datetime", "unixtime", "unixts", "unixtimestamp", "epoch"},
    {"date", "when", "seconds", "eventtime", "createdat", "sentat", "step", "timestep", "snapshot"},
]


def _words(name: str) -> list[str]:
    """The same for FromNodeId, from_node and From Node."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word != "id"]


def _find(names: list[str], wanted: set[str]) -> list[int]:
    return [index for index, name in enumerate(names) if "".join(_words(name)) in wanted]


def _mentions(names: list[str], wanted: set[str]) -> list[int]:
    return [index for index, name in enumerate(names) if wanted.intersection(_words(name))]


def named_times(names: list[str]) -> list[int]:
    """The columns with the plainest name for a time."""
    return next(filter(None, (_find(names, wanted) for wanted in _TIMES)), [])


def named_ends(names: list[str]) -> tuple[list[int], list[int]]:
    """The columns with the plainest names for the two ends of an edge, or two empty lists."""
    return next(filter(all, _ends(names)), ([], []))


def _ends(names: list[str]) -> Iterator[tuple[list[int], list[int]]]:
    yield _find(names, {"src"}), _find(names, {"dst"})
    yield _find(names, _SOURCES), _find(names, _TARGETS)
    yield _mentions(names, _SOURCES), _mentions(names, _TARGETS)
    stems = [key[:-1] for key in ("".join(_words(name)) for name in names)]
    twins = [(stem + one, stem + two) for stem in stems for one, two in ("12", "ab")]
    for source, target in _PAIRS + twins:
        yield _find(names, {source}), _find(names, {target})


def are_reversed(first: str, second: str) -> bool:
    """Whether a name shows that the target comes before the source."""
    return bool(_mentions([first], _TARGETS) or _mentions([second], _SOURCES))


def count_known(names: list[str]) -> int:
    """How many of source, target and time the names give."""
    return bool(named_times(names)) + 2 * all(named_ends(names))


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
