"""Hold rows of any format as columns of cells, and convert those to text and numbers.

Files, records and Python's data all become a `Table`. It knows where each row came from, so a cell
that is malformed or beyond the limits on events is reported with its place.
"""

import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, time
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, TypeAlias
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import flag
from streamdeen.ingest.records.logical_types import DAYS, TIME_OF_DAY, Moment
from streamdeen.ingest.times import MAYBE_THOUSANDS, NUMBER, Floats
from streamdeen.stream.events import split_targets
from streamdeen.stream.limits import MAX_ID_LENGTH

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


class Notes(NamedTuple):
    """What the user should hear of some records. Each text has the index of one such record."""

    readings: dict[str, int]  # which fields were read
    warnings: dict[str, int]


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
    missing: tuple[str, ...] = ()
    """The texts that stand for no value."""
    is_whole: bool = True
    """Whether the rows belong together, so that some may settle how others are to be read."""
    first_record: Any = None
    """The first row as it was parsed, if that can hold arrays."""
    notes: Notes | None = None
    """Set if the rows are events whose fields have been picked already, in the order of `ROLES`."""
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
            return text_of(cells[row]) or ""
        try:
            if pa.types.is_dictionary(cells.type):
                return text_of(cells[row].as_py()) or ""
            return _arrow_text(cells.slice(row, 1))[0].as_py() or ""
        except (pa.ArrowException, ValueError, OverflowError):
            return ""

    def column(self, index: int, role: str) -> "Column":
        """Convert the column at `index` to text, rejecting values that cannot serve as `role`."""
        return self._as_text(self.cells(index), Column(role, self.label(index), None, self))

    def targets(self, index: int, separator: str | None) -> "Column":
        """Convert a column of targets to text, with a cell for each target of each row."""
        cells, rows, kinds = self.cells(index), None, None
        if isinstance(cells, list):
            if not {list, tuple, np.ndarray}.isdisjoint(kinds := _kinds(cells)):
                lists = [
                    list(c) if isinstance(c, list | tuple | np.ndarray) else [c] for c in cells
                ]
                rows = np.repeat(np.arange(self.size), [len(each) or 1 for each in lists])
                cells, kinds = [target for each in lists for target in each or [None]], None
        elif isinstance(cells.type, _LISTS):
            targets, rows = split_targets(cells)
            cells = pa.chunked_array([targets])
        column = self._as_text(cells, Column("dst", self.label(index), None, self, rows), kinds)
        if separator is None:
            return column
        targets, parts = split_targets(column.cells, separator)
        rows = parts if rows is None else rows[parts]
        return replace(column, cells=self._without_marks(pa.chunked_array([targets])), rows=rows)

    def _as_text(self, cells: Cells, column: "Column", kinds: set[type] | None = None) -> "Column":
        """Return `column` with these cells as its text. Their `kinds` may be known already."""
        if isinstance(cells, list):
            texts, wrong = _python_texts(cells, kinds or _kinds(cells))
            problem = "is neither text nor a finite number"
            if wrong:
                column.reject(np.array(wrong), lambda i: f"{quote(cells[i])} {problem}")
            return replace(column, cells=self._without_marks(pa.chunked_array([texts])))
        try:
            is_name = column.role not in ("time", "weight")
            is_fraction = pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type)
            texts = _by_value(cells) if is_name and is_fraction else _arrow_text(cells)
            column = replace(column, cells=self._without_marks(texts))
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

    def words(self, index: int) -> pa.ChunkedArray:
        """Return a column as `word_of` spells its cells."""
        cells = self.cells(index)
        if not isinstance(cells, list):
            if cells.type in (TEXT, pa.string(), pa.bool_()) or pa.types.is_integer(cells.type):
                return cells.cast(TEXT).fill_null("")
            if pa.types.is_dictionary(cells.type) and cells.type.value_type in (TEXT, pa.string()):
                return _arrow_text(cells).fill_null("")
            cells = cells.to_pylist()
        return pa.chunked_array([list(map(word_of, cells))], TEXT)

    def _without_marks(self, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        if not self.missing:
            return texts
        return pc.if_else(
            pc.is_in(texts, pa.array(self.missing, TEXT)), pa.scalar(None, TEXT), texts
        )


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

    def require(self, good: Any, problem: str) -> None:
        """Reject the row of each cell for which the mask `good` is false or null."""
        good = np.asarray(good if isinstance(good, np.ndarray) else good.fill_null(False))
        if not good.all():
            self.reject(np.flatnonzero(~good), lambda cell: self._fault(cell, problem))

    def reject(self, cells: np.ndarray, fault: Callable[[int], str]) -> None:
        """Reject the rows of some cells. `fault` says what is wrong with a cell."""
        rows, remedy = cells if self.rows is None else self.rows[cells], ""
        if self.role in ("weight", "network"):
            remedy = f" ({flag(f'{self.role}_column', 'none')} ignores the {self.role}s)"
        self.table.reject(rows, lambda i: f"{self.role} {fault(cells[i])}{remedy}")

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


def read_numbers(column: Column) -> Floats:
    """Convert cells with a decimal point or comma to floats. Any other cell becomes NaN.

    The caller's range check is expected to reject NaN. If every comma in the column could also
    separate thousands, as in 1,234, the column is refused as ambiguous.
    """
    try:
        if column.cells.num_chunks == 1:
            return column.cells.cast(pa.float64()).to_numpy()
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
        problem = "may have a decimal or a thousands comma; write it without"
        if not column.table.is_whole:
            column.require(~unclear, problem)
        elif unclear.sum() == commas:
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
    coded = cells.combine_chunks()
    coded = (
        (coded.storage if cells.type == pa.uuid() else coded)
        .cast(pa.large_binary())
        .dictionary_encode()
    )
    texts = list(map(text_of, coded.dictionary.to_pylist()))
    if None in texts:
        raise pa.ArrowTypeError(cells.type)
    return pa.chunked_array([pa.array(texts, TEXT).take(coded.indices)])


def _by_value(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert numbers that name things as `text_of` does. Arrow would spell some otherwise."""
    distinct = pc.unique(cells)
    texts = pa.array(map(text_of, distinct.to_pylist()), TEXT)
    return pa.chunked_array([texts]).take(pc.index_in(cells, distinct))


def _kinds(values: list[Any]) -> set[type]:
    """Return the types of values. To join them is much the fastest way to see that all are text."""
    with suppress(TypeError):
        "".join(values)
        return {str}
    return set(map(type, values))


def _python_texts(values: list[Any], kinds: set[type]) -> tuple[pa.Array, list[int]]:
    """Convert values as `text_of` does. Also return the places of those that have no text."""
    with suppress(UnicodeError, OverflowError):
        if kinds <= {str, type(None)}:
            return pa.array(values, TEXT), []
        if kinds == {int}:
            return pa.array(values, pa.int64()).cast(TEXT), []
    texts = list(map(text_of, values))
    wrong = [at for at, text in enumerate(texts) if text is None and values[at] is not None]
    return pa.array(texts, TEXT), wrong


def text_of(value: Any) -> str | None:
    """Convert a value to text, or to None if it has none. 7, 7.0 and "7" give the same.

    Sixteen bytes are a UUID, and any others are UTF-8.
    """
    if isinstance(value, str):  # JSON allows lone surrogates, which UTF-8 cannot hold.
        return value if value.isascii() or value == value.encode(errors="ignore").decode() else None
    if isinstance(value, bytes):
        is_uuid = len(value) == 16
        return (
            str(UUID(bytes=value)) if is_uuid else text_of(value.decode(errors="surrogateescape"))
        )
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float | np.floating | Decimal) and math.isfinite(value):
        if value == int(value):
            return str(int(value))
        return f"{value:f}".rstrip("0") if isinstance(value, Decimal) else str(float(value))
    if isinstance(value, Moment) and value.unit != TIME_OF_DAY:
        unit: Any = "D" if value.unit == DAYS else value.unit
        return str(np.datetime64(value.ticks, unit)) + "Z" * (not value.is_local)
    return str(value) if isinstance(value, date | time | np.datetime64 | UUID) else None


def word_of(value: Any) -> str:
    """Return the text that --where compares. Without a value, it is empty."""
    return str(value).lower() if isinstance(value, bool | np.bool_) else text_of(value) or ""
