"""The files that commands write. In a CSV table no id can act as a spreadsheet formula."""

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
"""Negative numbers, handles and telephone numbers can call no function, so they stay as is."""


@contextmanager
def writing(path: str | Path) -> Iterator[BinaryIO]:
    """A file to write, or standard output for "-"."""
    if path == "-":
        yield sys.stdout.buffer
        return
    try:
        with Path(path).open("wb") as file:
            yield file
    except OSError as error:
        raise StreamdeenError(f"cannot write {path}: {error.strerror}") from None


def check_writable(path: str) -> None:
    """Fail before long work, and leave the file as it is. To open a pipe would end its reader."""
    try:
        is_new = not Path(path).exists()
        if path != "-" and not Path(path).is_fifo():
            Path(path).open("ab").close()
            if is_new:
                Path(path).resolve().unlink()
    except OSError as error:
        raise StreamdeenError(f"cannot write {path}: {error.strerror}") from None


def same_file(one: str | Path, other: str | Path) -> bool:
    """Under any name or link, and whether or not it exists yet."""
    with suppress(OSError):
        return Path(one).samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def make_folder(path: str) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StreamdeenError(f"cannot make the folder {path}: {error.strerror}") from None
    return Path(path)


def write_csv(path: str | Path, parts: Iterable[pa.Table]) -> None:
    """Write tables that have the same columns, under one header."""
    with writing(path) as file:
        for index, part in enumerate(parts):
            if index == 0:
                file.write(",".join(part.column_names).encode() + b"\n")
            file.write(_rows(pa.table(list(map(_defused, part.columns)), part.column_names)))


def _rows(table: pa.Table) -> pa.Buffer:
    """Arrow quotes all text or none, so quote only a table that has a cell in need of it."""

    def render(quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        pyarrow.csv.write_csv(table, sink, options)
        return sink.getvalue()

    try:
        return render("none")
    except pa.ArrowInvalid:
        return render("needed")


def _defused(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe, which marks text in a spreadsheet, before what would be a formula."""
    if not pa.types.is_large_string(cells.type):
        return cells
    risky = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _HARMLESS)
    )
    return pc.if_else(risky, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)
