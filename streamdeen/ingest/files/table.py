"""Hold the cells of a file of any format, and convert them to ids, weights and numbers.

Every parser produces a `Table`. It knows where each row stands in the file, so a cell that is
malformed or beyond the limits on events is reported with its line or row number.
"""

import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import date, time
from decimal import Decimal
from functools import cached_property
from typing import Any, NoReturn, TypeAlias
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.fields import flag
from streamdeen.ingest.files.bad_rows import BadRows
from streamdeen.ingest.times import MAYBE_THOUSANDS, NUMBER, Floats
from streamdeen.stream.events import DEFAULT_NETWORK, split_targets
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_WEIGHT

TEXT = pa.large_string()
SAMPLE_ROWS = 200
"""About this many rows are examined for any guess about a file."""
LONGEST_ROW = 2**20
"""The most bytes in a row of text that Arrow is sure to parse."""
_SHORT_INPUT_BYTES = 4 * 2**20
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)

Cells: TypeAlias = pa.ChunkedArray | list[Any]
"""A column as it was parsed: an Arrow array of any type, or a list of Python values."""


class NoEventsError(InputError):
    """There are no rows. That is a fault only if no other file of the reading has any."""

    def __init__(self, message: str = "there are no events") -> None:
        super().__init__(message)


@dataclass
class Table:
    """The parsed cells of a file, or of a part of one. It has at least one row."""

    form: str
    """The format in words for the user, such as "JSON lines"."""
    names: list[str] | None
    """The names of the columns, or None if the file has no header."""
    columns: list[Cells | Callable[[], Cells]]
    """The cells of each column, or a function that makes them if they turn out to be needed."""
    size: int
    """The number of rows."""
    bad_rows: BadRows
    unit: str = "row"
    """What `place` counts: "line", "row" or "record"."""
    place: Callable[[int], int] = lambda row: row + 1
    """Given a row's index, says where it is in the file. It may be slow."""
    objects: frozenset[int] = frozenset()
    """The columns that hold nested objects, whose values are further columns with dotted names."""
    added: int = 0
    """How many of the last columns come from nested objects or from the names of folders."""
    surplus: int = 0
    """How many cells the rows have beyond those that the header names."""
    repeated_rows: int = 0
    """How many of the first rows were read with an earlier piece, and only guide the guesses."""
    _samples: dict[int, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.columns or not self.size:
            raise NoEventsError

    @cached_property
    def rejected(self) -> np.ndarray:
        """A mask of the rows that have been found to be bad."""
        return np.zeros(self.size, bool)

    def reject(self, rows: np.ndarray, problem: Callable[[int], str]) -> None:
        """Report bad rows, which are in order. `problem` takes an index into `rows`."""
        is_new = ~self.rejected[rows] & (rows >= self.repeated_rows)
        new = np.flatnonzero(is_new & (np.diff(rows, prepend=-1) > 0)).tolist()
        self.rejected[rows] = True
        self.bad_rows.add(self.unit, len(new), ((self.place(rows[i]), problem(i)) for i in new))

    def label(self, index: int) -> str:
        """Return a column's name for use in a message, or its position if it has no name."""
        return self.names[index] if self.names and self.names[index] else f"column {index + 1}"

    def cells(self, index: int) -> Cells:
        """Return a column as it was parsed."""
        if callable(cells := self.columns[index]):
            cells = self.columns[index] = cells()
        return cells

    def sample(self, index: int) -> list[str]:
        """Return the text of a column's cells, in a sample of rows spread evenly over the table."""
        if index not in self._samples:
            rows = range(0, self.size, max(1, self.size // SAMPLE_ROWS))
            self._samples[index] = [self.text(index, row) for row in rows]
        return self._samples[index]

    def text(self, index: int, row: int) -> str:
        """Return one cell as text, or an empty string if it is missing or cannot be text."""
        if isinstance(cells := self.cells(index), list):
            return _python_text(cells[row]) or ""
        try:
            if pa.types.is_dictionary(cells.type):
                return _python_text(cells[row].as_py()) or ""
            return _arrow_text(cells.slice(row, 1))[0].as_py() or ""
        except (pa.ArrowException, ValueError, OverflowError):
            return ""

    def column(self, index: int, role: str) -> "Column":
        """Convert the column at `index` to text, rejecting values that cannot serve as `role`."""
        return self._as_text(self.cells(index), Column(role, self.label(index), None, self))

    def targets(self, index: int, separator: str | None) -> "Column":
        """Convert a column of targets to text, with a cell for each target of each row."""
        cells, rows = self.cells(index), None
        if isinstance(cells, list):
            if not {list, tuple, np.ndarray}.isdisjoint(map(type, cells)):
                lists = [
                    list(c) if isinstance(c, list | tuple | np.ndarray) else [c] for c in cells
                ]
                rows = np.repeat(np.arange(self.size), [len(each) or 1 for each in lists])
                cells = [target for each in lists for target in each or [None]]
        elif isinstance(cells.type, _LISTS):
            targets, rows = split_targets(cells)
            cells = pa.chunked_array([targets])
        column = self._as_text(cells, Column("dst", self.label(index), None, self, rows))
        if separator is None:
            return column
        targets, parts = split_targets(column.cells, separator)
        rows = parts if rows is None else rows[parts]
        return replace(column, cells=pa.chunked_array([targets]), rows=rows)

    def _as_text(self, cells: Cells, column: "Column") -> "Column":
        """Return `column` with these cells as its text."""
        if isinstance(cells, list):
            texts = list(map(_python_text, cells))
            wrong = [i for i, text in enumerate(texts) if text is None and cells[i] is not None]
            problem = "is neither text nor a finite number"
            column.reject(np.array(wrong, int), lambda i: f"{quote(cells[i])} {problem}")
            return replace(column, cells=pa.chunked_array([texts], TEXT))
        try:
            column = replace(column, cells=_arrow_text(cells))
        except pa.ArrowException:
            remedy = f"see {flag('columns')}"
            if column.role in ("weight", "network"):
                remedy = f"{flag(column.role + '_column', 'none')} ignores it"
            raise InputError(
                f"{column.role} cannot be {column.name!r}, of {cells.type}; {remedy}"
            ) from None
        if pa.types.is_floating(cells.type):
            column.require(pc.is_finite(cells).fill_null(True), "is not a finite number")
        return column


@dataclass(frozen=True)
class Column:
    """One column as text, with what is needed to report a bad cell."""

    role: str
    """The field of an event that the column holds, such as "src" or "time"."""
    name: str
    """The column's name in the header, or its position if it has none."""
    cells: pa.ChunkedArray
    """The text of each cell, or null where a record has no value."""
    table: Table
    rows: np.ndarray | None = None
    """The row of each cell, if a row may have several."""
    remedy: str = ""
    """Advice to add to the fault of any bad cell."""

    def require(self, good: Any, problem: str) -> None:
        """Reject the row of each cell for which the mask `good` is false or null."""
        good = np.asarray(good if isinstance(good, np.ndarray) else good.fill_null(False))
        if not good.all():
            self.reject(np.flatnonzero(~good), lambda cell: self._fault(cell, problem))

    def reject(self, cells: np.ndarray, fault: Callable[[int], str]) -> None:
        """Reject the rows of some cells. `fault` says what is wrong with a cell."""
        rows = cells if self.rows is None else self.rows[cells]
        self.table.reject(rows, lambda i: f"{self.role} {fault(cells[i])}{self.remedy}")

    def refuse(self, row: int, problem: str) -> NoReturn:
        """Refuse the whole column for a doubt that skipping rows cannot settle, citing one row."""
        place = self.table.bad_rows.locate(self.table.unit, self.table.place(row))
        raise InputError(f"{place}: {self.role} {self._fault(row, problem)}")

    def _fault(self, cell: int, problem: str) -> str:
        value = _arrow_text(self.cells.slice(cell, 1))[0].as_py()
        return "is missing" if value is None else f"{quote(value)} {problem}"

    def joined(self, other: "Column") -> "Column":
        """Return this column with a space and the other column's cell appended to each cell."""
        space = pa.scalar(" ", TEXT)
        return replace(self, cells=pc.binary_join_element_wise(self.cells, other.cells, space))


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
    return re.match(NUMBER, cell) is not None


def to_number(cell: str) -> float:
    """Convert a cell that `is_number` accepts, with a decimal point or a decimal comma."""
    return float(cell.replace(",", "."))


def read_ids(column: Column) -> pa.ChunkedArray:
    """Return a column's cells as ids, rejecting any that is missing, empty or too long."""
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
    """Return a column's cells as weights, rejecting any out of range. A missing weight is 1."""
    remedy = f" ({flag('weight_column', 'none')} ignores the weights)"
    column = replace(column, cells=column.cells.fill_null("1"), remedy=remedy)
    weights = read_numbers(column)
    column.require((weights >= 0) & (weights <= MAX_WEIGHT), f"is not from 0 to {MAX_WEIGHT:g}")
    return weights


def read_numbers(column: Column) -> Floats:
    """Convert cells with a decimal point or comma to floats. Any other cell becomes NaN.

    The caller's range check is expected to reject NaN. If every comma in the column could also
    separate thousands, as in 1,234, the column is refused as ambiguous.
    """
    try:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            chunks = pool.map(lambda chunk: chunk.cast(pa.float64()), column.cells.chunks)
            return pa.chunked_array(list(chunks)).to_numpy()
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(column.cells)
    is_numeric = pc.match_substring_regex(cells, NUMBER)
    column.require(is_numeric, "is not a number")
    cells = pc.if_else(is_numeric, cells, pa.scalar(None, TEXT))
    if commas := pc.sum(pc.match_substring(cells, ",")).as_py():
        unclear = np.asarray(pc.match_substring_regex(cells, MAYBE_THOUSANDS).fill_null(False))
        if unclear.sum() == commas:
            problem = "may have a decimal or a thousands comma; write it without"
            column.refuse(int(unclear.argmax()), problem)
        cells = pc.replace_substring(cells, ",", ".")
    return cells.cast(pa.float64()).to_numpy()


def _arrow_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast an Arrow array to text. Whole floats lose their point, so 7.0 is the id 7."""
    kind = cells.type
    if kind == TEXT:
        return cells
    if pa.types.is_dictionary(kind):
        return pa.chunked_array(list(map(_category_text, cells.chunks)), TEXT)
    if kind in (pa.uuid(), pa.binary(16), pa.binary(), pa.large_binary(), pa.binary_view()):
        return _binary_text(cells)
    is_period = getattr(kind, "extension_name", "") == "pandas.period"
    if pa.types.is_boolean(kind) or pa.types.is_duration(kind) or is_period:
        raise pa.ArrowTypeError(kind)
    if pa.types.is_timestamp(kind):
        cells = cells.cast(pa.timestamp(kind.unit))  # UTC needs no time zone database.
    if pa.types.is_floating(kind):
        whole = cells.cast(pa.int64(), safe=False)
        is_whole = pc.equal(whole.cast(kind, safe=False), cells)
        return pc.if_else(is_whole, whole.cast(TEXT), cells.cast(TEXT))
    return cells.cast(TEXT)


def _category_text(coded: pa.DictionaryArray) -> pa.Array:
    """Decode categories. One too long to be an id is cut short, or its copies could fill memory."""
    names = _arrow_text(pa.chunked_array([coded.dictionary])).combine_chunks()
    return pc.utf8_slice_codeunits(names, 0, MAX_ID_LENGTH + 1).take(coded.indices)


def _binary_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert bytes to text, once for each distinct value. Raise an Arrow error if any has none."""
    is_uuid = cells.type == pa.uuid()
    coded = cells.combine_chunks()
    coded = (coded.storage if is_uuid else coded).cast(pa.large_binary()).dictionary_encode()
    values = coded.dictionary.to_pylist()
    texts = [str(UUID(bytes=value)) if is_uuid else _python_text(value) for value in values]
    if None in texts:
        raise pa.ArrowTypeError(cells.type)
    return pa.chunked_array([pa.array(texts, TEXT).take(coded.indices)])


def _python_text(value: Any) -> str | None:
    """Convert a value to text, or to None if it has none. A whole number gets no point.

    Bytes are UTF-8, except that sixteen which are not printable text are a UUID.
    """
    if isinstance(value, str):  # JSON allows lone surrogates, which UTF-8 cannot hold.
        return value if value.isascii() or value == value.encode(errors="ignore").decode() else None
    if isinstance(value, bytes):
        text = value.decode(errors="surrogateescape")
        is_uuid = len(value) == 16 and not text.isprintable()
        return str(UUID(bytes=value)) if is_uuid else _python_text(text)
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return str(int(value) if value.is_integer() else value)
    return str(value) if isinstance(value, date | time | np.datetime64 | UUID | Decimal) else None
