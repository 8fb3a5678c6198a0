"""Get the content of a file: open it, decompress it and recode its text as UTF-8.

The compression and the encoding are recognised from the bytes, never from the file's name. A file
that may not fit in memory is cut into pieces that are parsed one at a time, and the events that
they give are kept in a temporary file.
"""

import bz2
import codecs
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import pyarrow as pa
from isal import igzip, isal_zlib

from streamdeen.errors import InputError
from streamdeen.files import records
from streamdeen.stream.events import SCHEMA, Events

_PIPE_IN_MEMORY = 64 * 2**20
"""The most bytes of a pipe that are buffered in memory. A longer one is copied to disk."""

_NOT_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)
"""The members of a zip archive that are ignored: hidden files, READMEs and licences."""
_READ_ERRORS = (OSError, EOFError, ValueError, RuntimeError)
_CODEC_ERRORS: tuple[Any, ...] = (zipfile.BadZipFile, zlib.error, isal_zlib.error, lzma.LZMAError)

_BYTE_ORDER_MARKS = {  # UTF-32's mark starts with UTF-16's, so it is tried first.
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}

CODE_PAGES = ("Windows-1252", "Latin-1")
"""The encodings guessed for text that is not Unicode, whose bytes do not show its code page."""

PIECE_BYTES = 64 * 2**20
"""Text is read and parsed about this many bytes at a time."""
HEAD_LINES = 1000
"""The lines copied to the top of each later piece: more than any guess about the layout reads."""
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|$)")


class Content:
    """The decompressed bytes of a file, or of standard input if the path is "-".

    `file` is a seekable binary file, which `stack` closes. `compressions` names the formats that
    were undone, the outermost first.
    """

    def __init__(self, path: str, stack: ExitStack) -> None:
        self.compressions: list[str] = []
        with self._as_input_errors():
            self.file: Any = stack.enter_context(_seekable(path))
            for name, magic, decompress in _COMPRESSIONS:
                if re.match(magic, self.start()):
                    self.compressions.append(name)
                    self.file = stack.enter_context(decompress(self.file))

    def start(self) -> bytes:
        """Return the first 64 bytes, by which formats are recognised, and rewind the file."""
        with self._as_input_errors():
            self.file.seek(0)
            start = self.file.read(64)
            self.file.seek(0)
            return start

    def read(self, size: int = -1) -> bytes:
        with self._as_input_errors():
            return self.file.read(size)

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        """Turn a failure to read or decompress into an `InputError`."""
        try:
            yield
        except _READ_ERRORS + _CODEC_ERRORS as error:
            if self.compressions:
                problem = f"the {self.compressions[-1]} data is truncated or damaged ({error})"
                raise InputError(problem) from None
            raise InputError(str(getattr(error, "strerror", None) or error).lower()) from None


@contextmanager
def opened(path: str) -> Iterator[Content]:
    """Open a file's content, and put the file's name in any `InputError` raised in the block."""
    try:
        with ExitStack() as stack:
            yield Content(path, stack)
    except InputError as error:
        name = "standard input" if path == "-" else path
        raise InputError(" ".join(f"{name}: {error}".splitlines())) from None


@contextmanager
def _seekable(path: str) -> Iterator[IO[bytes]]:
    """Open a path for reading. A pipe or standard input is copied first, so that it can seek."""
    with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        if path != "-" and file.seekable():
            yield file
            return
        with tempfile.SpooledTemporaryFile(_PIPE_IN_MEMORY) as copy:
            shutil.copyfileobj(file, copy)
            yield copy


def _open_zip_member(file: Any) -> Any:
    """Open the only data file in a zip archive. Office documents, also zip files, are refused."""
    archive = zipfile.ZipFile(file)
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("this is a spreadsheet or other office document; save it as CSV")
    names = [name for name in names if not _NOT_DATA.match(PurePosixPath(name).name)]
    if len(names) != 1:
        raise InputError(f"the zip archive must hold one data file, but has {names[:5]}")
    return archive.open(names[0])


_COMPRESSIONS: list[tuple[str, bytes, Callable[[Any], Any]]] = [
    ("zip", rb"PK(\x03\x04|\x05\x06)", _open_zip_member),
    ("gzip", rb"\x1f\x8b", igzip.open),
    ("bzip2", rb"BZh\d1AY&SY", bz2.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
]
"""The name of each format, a pattern for its first bytes, and the function that opens it."""


def check_encoding(name: str | None) -> None:
    """Refuse a value of --encoding that is not the name of a text encoding."""
    try:
        "\n".encode(name or "ASCII")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {name!r} is not known; try cp1251 or shift_jis") from None


def to_utf8(data: bytes, given: str | None = None) -> tuple[bytes, str]:
    """Return the text as UTF-8, and the name of the encoding that it had.

    The encoding is detected unless it is `given`. Byte-order marks are removed and all line ends
    become Unix ones. Text with a NUL byte is refused as binary data.
    """
    encoding = given or _detect_encoding(data)
    if given or encoding != "ASCII":
        try:
            # Files that were joined end to end have byte-order marks in the middle too.
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            found = data[error.start : error.end]
            raise InputError(
                f"line {line}: {found!r} is not valid {encoding}; see --encoding"
            ) from None
        except UnicodeError as error:
            raise InputError(f"the text is not valid {encoding} ({error})") from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"line {line} has a NUL byte: this is not CSV, JSON lines or Parquet")
    return data, encoding


def _detect_encoding(data: bytes) -> str:
    """Name the encoding from a byte-order mark, from UTF-16's zero bytes, or by trying UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "UTF-16BE" if even > odd else "UTF-16LE"
    if data.isascii() or b"\0" in head:  # `to_utf8` refuses binary data without decoding it.
        return "ASCII"
    # A code page seldom forms UTF-8 sequences by chance, so mostly valid text is damaged UTF-8.
    text = data.decode("UTF-8", "ignore")
    invalid = len(data) - len(text.encode())
    if invalid <= len(text) - len(text.encode("ASCII", "ignore")):
        return "UTF-8"
    return "Latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "Windows-1252"


def _has_wide_line_ends(data: bytes, given: str | None) -> bool:
    """Tell whether the encoding writes a line end as anything but the single ASCII byte."""
    return not "\n\n".encode(given or _detect_encoding(data[:4096])).endswith(b"\n\n")


class Piece(NamedTuple):
    """A run of whole lines from a file, which can be parsed without the rest."""

    head: bytes
    """A copy of the file's first lines, or nothing in the first piece.

    It is parsed in front of the body, so that every piece gets the same header and layout.
    """
    body: bytes
    skipped_lines: int
    """The number of lines in the file between the head and the body."""


def cut_into_pieces(content: Content, encoding: str | None) -> Iterator[Piece]:
    """Yield the content in pieces of about `PIECE_BYTES`, each ending at the end of a row.

    Text that cannot be cut between lines, such as a JSON array or UTF-16, is yielded as one piece.
    """
    text = content.read(PIECE_BYTES)
    head = b"".join(line[0] for line in islice(_LINE.finditer(text, 0, 2**20), HEAD_LINES))
    head = head[: _last_break(head)]
    if not head or _has_wide_line_ends(text, encoding) or records.is_json_array(head):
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
    """Return the offset just after the last line end outside quotes, or zero if there is none."""
    end = text.rfind(b"\n") + 1
    quotes = _count_quotes(text, 0, end)
    while end and quotes % 2:
        start = text.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - _count_quotes(text, start, end), start
    return end


def _count_quotes(text: bytes, start: int, end: int) -> int:
    """Count the quotes in a range. In JSON lines none is counted, since no string spans lines."""
    return 0 if text.startswith(b"{") else text.count(b'"', start, end)


def spill_to_disk(parts: Iterable[Events]) -> Events:
    """Write the parts to a temporary file, and return them as one table that is mapped from it.

    The file is unlinked at once, so its space is freed when the table is dropped.
    """
    try:
        with tempfile.NamedTemporaryFile() as file:
            with pa.ipc.new_stream(file.name, SCHEMA) as writer:
                for part in parts:
                    writer.write_table(part)
            return pa.ipc.open_stream(pa.memory_map(file.name)).read_all()
    except OSError as error:
        raise InputError(f"cannot keep its events in {tempfile.gettempdir()}: {error}") from None
