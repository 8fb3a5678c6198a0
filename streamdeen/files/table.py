"""Hold the cells of a file of any format, and convert them to ids, weights and numbers.

Every parser produces a `Table`. It knows where each row stands in the file, so a cell that is
malformed or beyond the limits on events is refused with its line or row number.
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
"""About this many rows are examined for any guess about a file."""
NO_EVENTS = "there are no events"
_SHORT_INPUT_BYTES = 4 * 2**20

Floats = NDArray[np.float64]

_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$"


@dataclass(frozen=True)
class Column:
    """One column as text, with what is needed to report a bad cell."""

    role: str
    """The field of an event that the column holds, such as "src" or "time"."""
    name: str
    """The column's name in the header, or its position if it has none."""
    cells: pa.ChunkedArray
    """The text of each cell, or null where a record has no value."""
    place: Callable[[int], str]

    def fail(self, row: int, problem: str) -> NoReturn:
        """Raise an `InputError` that gives the row's place, the cell's value and the problem."""
        value = self.cells[row].as_py()
        what = "is missing" if value is None else f"{quote(value)} {problem}"
        raise InputError(f"{self.place(row)}: {self.role} {what}")

    def require(self, good: Any, problem: str) -> None:
        """Fail with `problem` at the first row where the mask `good` is false, if there is one."""
        good = np.asarray(good, dtype=bool)
        if not good.all():
            self.fail(int(good.argmin()), problem)

    def joined(self, other: "Column") -> "Column":
        """Return this column with a space and the other column's cell appended to each cell."""
        space = pa.scalar(" ", TEXT)
        return replace(self, cells=pc.binary_join_element_wise(self.cells, other.cells, space))


@dataclass(frozen=True)
class Table:
    """The parsed cells of a file, or of a part of one. It has at least one row."""

    form: str
    """The format in words for the user, such as "JSON lines"."""
    names: list[str] | None
    """The names of the columns, or None if the file has no header."""
    columns: Sequence[pa.ChunkedArray | list[Any]]
    """Each column is an Arrow array of any type, or a list of JSON values."""
    place: Callable[[int], str]
    """Given a row's index, says where it is in the file, such as "line 7". It may be slow."""

    def __post_init__(self) -> None:
        if not self.columns or not len(self.columns[0]):
            raise InputError(NO_EVENTS)

    def label(self, index: int) -> str:
        """Return a column's name for use in a message, or its position if it has no name."""
        return self.names[index] if self.names and self.names[index] else f"column {index + 1}"

    @cached_property
    def samples(self) -> list[list[str]]:
        """The text of each column's cells, in a sample of rows spread evenly over the table."""
        count = len(self.columns[0])
        rows = range(0, count, max(1, count // SAMPLE_ROWS))
        return [[_sample(column, row) for row in rows] for column in self.columns]

    def column(self, index: int, role: str) -> Column:
        """Convert the column at `index` to text, refusing values that cannot serve as `role`."""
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
        """Convert JSON values to text, keeping nulls. A whole number is written without a point."""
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


def quote(value: object) -> str:
    """Return a value's repr, cut to a length that suits an error message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def arrow_reader(data: bytes, offset: int = 0) -> pa.BufferReader:
    """Wrap bytes, from `offset` on, for one of Arrow's parsers.

    A parser's thread may let go of its input after the call has returned. If Python owns that
    input and is already exiting, the process aborts. A short input, after which the exit can
    come so soon, is therefore copied into Arrow's own memory.
    """
    buffer = pa.py_buffer(data)[offset:]
    if buffer.size <= _SHORT_INPUT_BYTES:
        copy = pa.BufferOutputStream()
        copy.write(buffer)
        buffer = copy.getvalue()
    return pa.BufferReader(buffer)


def is_number(cell: str) -> bool:
    return re.match(_NUMBER, cell) is not None


def to_number(cell: str) -> float:
    """Convert a cell that `is_number` accepts, with a decimal point or a decimal comma."""
    return float(cell.replace(",", "."))


def read_ids(column: Column) -> pa.ChunkedArray:
    """Return a column's cells as ids, refusing any that is missing, empty or too long."""
    sizes = pc.min_max(pc.binary_length(column.cells)).as_py()
    if column.cells.null_count or sizes["min"] == 0 or sizes["max"] > MAX_ID_LENGTH:
        lengths = pc.utf8_length(column.cells)
        column.require(pc.greater(lengths, 0), "is empty")
        column.require(
            pc.less_equal(lengths, MAX_ID_LENGTH), f"is longer than {MAX_ID_LENGTH} characters"
        )
    return column.cells


def read_networks(column: Column) -> pa.ChunkedArray:
    """Return a column's cells as network names. A missing or empty one is the default network."""
    cells = column.cells.fill_null("")
    return read_ids(replace(column, cells=pc.if_else(pc.equal(cells, ""), DEFAULT_NETWORK, cells)))


def read_weights(column: Column) -> Floats:
    """Return a column's cells as weights, refusing any out of range. A missing weight is 1."""
    weights = read_numbers(replace(column, cells=column.cells.fill_null("1")))
    column.require((weights >= 0) & (weights <= MAX_WEIGHT), f"is not from 0 to {MAX_WEIGHT:g}")
    return weights


def read_numbers(column: Column) -> Floats:
    """Convert cells with a decimal point or comma to floats. A missing value becomes NaN.

    The caller's range check is expected to refuse NaN. If every comma in the column could also
    separate thousands, as in 1,234, the column is refused as ambiguous.
    """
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


def _arrow_text(cells: Any) -> Any:
    """Cast an Arrow array or scalar to text. Whole floats lose their point, so 7.0 is the id 7."""
    if cells.type == TEXT:
        return cells
    if pa.types.is_boolean(cells.type) or pa.types.is_duration(cells.type):
        raise pa.ArrowTypeError(cells.type)
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))  # UTC needs no time zone database.
    if pa.types.is_floating(cells.type):
        whole = cells.cast(pa.int64(), safe=False)
        is_whole = pc.equal(whole.cast(cells.type, safe=False), cells)
        return pc.if_else(is_whole, whole.cast(TEXT), cells.cast(TEXT))
    return cells.cast(TEXT)


def _sample(column: pa.ChunkedArray | list[Any], row: int) -> str:
    """Return one cell as text, or an empty string if it is missing or cannot be text."""
    try:
        value = column[row] if isinstance(column, list) else _arrow_text(column[row]).as_py()
    except pa.ArrowException:
        return ""
    return "" if value is None else str(value)


def _is_text(value: object) -> bool:
    """Tell whether a value is a string that UTF-8 can hold. JSON allows lone surrogates too."""
    return isinstance(value, str) and value == value.encode(errors="ignore").decode()
