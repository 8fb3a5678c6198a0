"""Read a file that may not fit in memory: cut its text into pieces, and keep the events on disk."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from streamdeen.connectors.files import records
from streamdeen.connectors.files.source import Content, is_wide
from streamdeen.errors import InputError
from streamdeen.stream.events import SCHEMA, Events

PIECE_BYTES = 64 * 2**20
HEAD_LINES = 1000
"""More than any guess about the layout looks at."""
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|$)")


class Piece(NamedTuple):
    """A later piece starts with a copy of the file's head, so that it is laid out alike."""

    head: bytes
    body: bytes
    skipped_lines: int  # between the two


def cut(content: Content, encoding: str | None) -> Iterator[Piece]:
    """Text that cannot be cut between lines, like a JSON array or UTF-16, is one piece."""
    text = content.read(PIECE_BYTES)
    head = b"".join(line[0] for line in islice(_LINE.finditer(text, 0, 2**20), HEAD_LINES))
    head = head[: _last_break(head)]
    if not head or is_wide(text, encoding) or records.is_json_array(head):
        yield Piece(b"", text + content.read(), 0)
        return
    lines = 0
    while more := content.read(PIECE_BYTES):
        if end := _last_break(text):
            yield Piece(head if lines else b"", text[:end], max(lines - head.count(b"\n"), 0))
            lines += text.count(b"\n", 0, end)
        text = text[end:] + more
    yield Piece(head if lines else b"", text, max(lines - head.count(b"\n"), 0))


def _last_break(text: bytes) -> int:
    """Just after the last line end that lies outside quotes, or zero."""
    end = text.rfind(b"\n") + 1
    quotes = _quotes(text, 0, end)
    while end and quotes % 2:
        start = text.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - _quotes(text, start, end), start
    return end


def _quotes(text: bytes, start: int, end: int) -> int:
    """In JSON no string spans lines, so none counts."""
    return 0 if text.startswith(b"{") else text.count(b'"', start, end)


def on_disk(parts: Iterable[Events]) -> Events:
    """One table, mapped from a temporary file that has no name left and goes with it."""
    try:
        with tempfile.NamedTemporaryFile() as file:
            with pa.ipc.new_stream(file.name, SCHEMA) as writer:
                for part in parts:
                    writer.write_table(part)
            return pa.ipc.open_stream(pa.memory_map(file.name)).read_all()
    except OSError as error:
        raise InputError(f"cannot keep its events in {tempfile.gettempdir()}: {error}") from None
