"""Check and write the files that commands produce.

Ids come from outside, so CSV tables are written in a way that stops a spreadsheet from running an
id as a formula.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamdeen.errors import StreamdeenError

_FORMULA = r"^\s*[-+=@]"
_HARMLESS = r"^([-+@][\pL\pN_.@ -]*|\+[0-9 ().-]+)$"
"""Negative numbers, @handles and telephone numbers. They look like formulas but can run nothing."""


@contextmanager
def writing(path: str | Path) -> Iterator[BinaryIO]:
    """Open `path` for writing, or standard output for "-". Failures become `StreamdeenError`."""
    if path == "-":
        yield sys.stdout.buffer
        return
    try:
        with Path(path).open("wb") as file:
            yield file
    except OSError as error:
        raise StreamdeenError(f"cannot write {path}: {error.strerror}") from None


def check_writable(path: str) -> None:
    """Raise a `StreamdeenError` if `path` cannot be written, without changing or leaving a file.

    Commands call this before long work. A named pipe is not tried, because opening and closing it
    would end its reader.
    """
    try:
        is_new = not Path(path).exists()
        if path != "-" and not Path(path).is_fifo():
            Path(path).open("ab").close()
            if is_new:
                Path(path).resolve().unlink()
    except OSError as error:
        raise StreamdeenError(f"cannot write {path}: {error.strerror}") from None


def same_file(one: str | Path, other: str | Path) -> bool:
    """Whether two paths lead to one file, through any links, even if it does not exist yet."""
    with suppress(OSError):
        return Path(one).samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def make_folder(path: str) -> Path:
    """Create the folder and its parents if they are missing, and return its path."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StreamdeenError(f"cannot make the folder {path}: {error.strerror}") from None
    return Path(path)


def write_csv(path: str | Path, parts: Iterable[pa.Table]) -> None:
    """Write tables that have the same columns as one CSV file, with a single header line."""
    with writing(path) as file:
        for index, part in enumerate(parts):
            if index == 0:
                file.write(",".join(part.column_names).encode() + b"\n")
            file.write(
                _csv_rows(pa.table(list(map(_escape_formulas, part.columns)), part.column_names))
            )


def _csv_rows(table: pa.Table) -> pa.Buffer:
    """Encode a table's rows as CSV, with quotes only if some cell needs them.

    Arrow quotes either all text or none, so this first tries without quotes.
    """

    def render(quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        pyarrow.csv.write_csv(table, sink, options)
        return sink.getvalue()

    try:
        return render("none")
    except pa.ArrowInvalid:
        return render("needed")


def _escape_formulas(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe, which marks text in a spreadsheet, before any would-be formula."""
    if not pa.types.is_large_string(cells.type):
        return cells
    risky = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _HARMLESS)
    )
    return pc.if_else(risky, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)
