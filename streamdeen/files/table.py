"""The cells of a file in any format, able to say where in the file a bad one stands.

Ids, numbers and weights, held to the limits on events.
"""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamdeen.errors import InputError
from streamdeen.stream.events import DEFAULT_NETWORK
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_WEIGHT

TEXT = pa.large_string()
SAMPLE_ROWS = 200
NO_EVENTS = "there are no events"


def quote(value: object) -> str:
    """A value's repr, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


@dataclass(frozen=True)
class Column:
    """Text cells, null where a record has no value."""

    role: str
    name: str
    cells: pa.ChunkedArray
    place: Callable[[int], str]

    def fail(self, row: int, problem: str) -> NoReturn:
        value = self.cells[row].as_py()
        what = "is missing" if value is None else f"{quote(value)} {problem}"
        raise InputError(f"{self.place(row)}: {self.role} {what}")

    def require(self, good: Any, problem: str) -> None:
        """Stop at the first row that the mask does not hold true."""
        good = np.asarray(good, dtype=bool)
        if not good.all():
            self.fail(int(good.argmin()), problem)

    def joined(self, other: "Column") -> "Column":
        space = pa.scalar(" ", TEXT)
        return replace(self, cells=pc.binary_join_element_wise(self.cells, other.cells, space))


@dataclass(frozen=True)
class Table:
    form: str
    names: list[str] | None
    """None when the file has no header."""
    columns: Sequence[pa.ChunkedArray | list[Any]]
    """Arrow arrays of any type, or lists of JSON values."""
    place: Callable[[int], str]
    """Where a row stands in the file, such as "line 7". It may be slow."""

    def __post_init__(self) -> None:
        if not self.columns or not len(self.columns[0]):
            raise InputError(NO_EVENTS)

    def label(self, index: int) -> str:
        return self.names[index] if self.names and self.names[index] else f"column {index + 1}"

    @cached_property
    def samples(self) -> list[list[str]]:
        """Each column's cells in rows spread evenly over the file."""
        count = len(self.columns[0])
        rows = range(0, count, max(1, count // SAMPLE_ROWS))
        return [[_sample(column, row) for row in rows] for column in self.columns]

    def column(self, index: int, role: str) -> Column:
        cells = self.columns[index]
        if isinstance(cells, list):
            cells = pa.chunked_array([self._json_text(cells, role)], TEXT)
        try:
            column = Column(role, self.label(index), _arrow_text(cells), self.place)
        except pa.ArrowException:
            raise InputError(f"{role} cannot be {self.label(index)!r}, of {cells.type}") from None
        if pa.types.is_floating(cells.type):
            column.require(pc.is_finite(cells).fill_null(True), "is not a finite number")
        return column

    def _json_text(self, values: list[Any], role: str) -> list[str | None]:
        texts: list[str | None] = []
        for row, value in enumerate(values):
            if type(value) in (int, float) and abs(value) < np.inf:
                value = str(int(value) if value == int(value) else value)
            if value is not None and not _is_text(value):
                raise InputError(
                    f"{self.place(row)}: {role} {quote(value)} is neither text nor a finite number"
                )
            texts.append(value)
        return texts


def _is_text(value: object) -> bool:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return isinstance(value, str) and value == value.encode(errors="ignore").decode()


def _sample(column: pa.ChunkedArray | list[Any], row: int) -> str:
    try:
        value = column[row] if isinstance(column, list) else _arrow_text(column[row]).as_py()
    except pa.ArrowException:
        return ""
    return "" if value is None else str(value)


def _arrow_text(cells: Any) -> Any:
    """An array or a scalar as text. A whole float loses its point, so that 7.0 is the id 7."""
    if cells.type == TEXT:
        return cells
    if pa.types.is_boolean(cells.type) or pa.types.is_duration(cells.type):
        raise pa.ArrowTypeError(cells.type)
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))  # UTC, with no need of a zone database
    if pa.types.is_floating(cells.type):
        whole = cells.cast(pa.int64(), safe=False)
        is_whole = pc.equal(whole.cast(cells.type, safe=False), cells)
        return pc.if_else(is_whole, whole.cast(TEXT), cells.cast(TEXT))
    return cells.cast(TEXT)


Floats = NDArray[np.float64]

_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$"


def is_number(cell: str) -> bool:
    return re.match(_NUMBER, cell) is not None


def to_number(cell: str) -> float:
    return float(cell.replace(",", "."))


def read_ids(column: Column) -> pa.ChunkedArray:
    sizes = pc.min_max(pc.binary_length(column.cells)).as_py()
    if column.cells.null_count or sizes["min"] == 0 or sizes["max"] > MAX_ID_LENGTH:
        lengths = pc.utf8_length(column.cells)
        column.require(pc.greater(lengths, 0), "is empty")
        column.require(
            pc.less_equal(lengths, MAX_ID_LENGTH), f"is longer than {MAX_ID_LENGTH} characters"
        )
    return column.cells


def read_networks(column: Column) -> pa.ChunkedArray:
    cells = column.cells.fill_null("")
    return read_ids(replace(column, cells=pc.if_else(pc.equal(cells, ""), DEFAULT_NETWORK, cells)))


def read_weights(column: Column) -> Floats:
    weights = read_numbers(replace(column, cells=column.cells.fill_null("1")))
    column.require((weights >= 0) & (weights <= MAX_WEIGHT), f"is not from 0 to {MAX_WEIGHT:g}")
    return weights


def read_numbers(column: Column) -> Floats:
    """Numbers with a decimal point or comma. A missing one is NaN, for the caller's range check."""
    try:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            chunks = pool.map(lambda chunk: chunk.cast(pa.float64()), column.cells.chunks)
            return pa.chunked_array(list(chunks)).to_numpy()
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(column.cells)
    column.require(pc.match_substring_regex(cells, _NUMBER), "is not a number")
    unclear = np.asarray(pc.match_substring_regex(cells, _MAYBE_THOUSANDS))
    if unclear.sum() == np.asarray(pc.match_substring(cells, ",")).sum():
        column.require(~unclear, "may have a decimal or a thousands comma; write it without")
    return pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
