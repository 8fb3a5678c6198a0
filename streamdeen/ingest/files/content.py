"""Get the content of a file: open it, decompress it and recode its text as UTF-8.

The compression and the encoding are recognised from the bytes, never from the file's name. A file
that may not fit in memory is cut into pieces that are parsed one at a time, and the events that
they give are kept in a temporary file.
"""

import bz2
import codecs
import io
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import pyarrow as pa
from isal import igzip, isal_zlib

from streamdeen.errors import InputError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import flag
from streamdeen.ingest.files import records, workbook
from streamdeen.ingest.table import LONGEST_ROW
from streamdeen.stream.events import SCHEMA, Events

_PIPE_IN_MEMORY = 64 * 2**20
"""The most bytes of a pipe that are buffered in memory. A longer one is copied to disk."""

_NOT_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)
"""The members of a zip archive that are ignored: hidden files, READMEs and licences."""
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_MOST_EXPANSION = 100
"""Text that has to be read whole may unpack to a piece or two, and this many times its size."""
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

    `compressions` names the formats that were undone, the outermost first, and `size` is the
    number of bytes before that. A workbook's content is the text of its first sheet with at least
    `columns` columns. `sheets` names that sheet, and the next such one.
    """

    def __init__(self, path: str, stack: ExitStack, columns: int) -> None:
        self.compressions: list[str] = []
        self.sheets: list[str] = []
        self._stack = stack
        with self._as_input_errors():
            file = stack.enter_context(_open(path))
            self._file: Any = file if path != "-" and file.seekable() else self._copy(file)
            self.size = self._file.seek(0, io.SEEK_END)
            if self._is_workbook():
                text = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                self.sheets, self._file = workbook.convert(self._file, text, columns), text
            for name, magic, decompress in _COMPRESSIONS:
                if re.match(magic, self.start()):
                    self.compressions.append(name)
                    self._file = stack.enter_context(decompress(self._file))

    def _is_workbook(self) -> bool:
        if not self.start().startswith(b"PK\x03\x04"):
            return self.start().startswith(_OLD_WORKBOOK)
        with suppress(zipfile.BadZipFile):
            names = zipfile.ZipFile(self._file).namelist()
            return "[Content_Types].xml" in names or "mimetype" in names
        return False

    def _copy(self, stream: Any) -> Any:
        """Copy a stream that cannot seek, such as a pipe, to a temporary file."""
        copy = self._stack.enter_context(tempfile.SpooledTemporaryFile(_PIPE_IN_MEMORY))  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        return copy

    def seekable(self) -> IO[bytes]:
        """Return the content, none of which has been read yet, as a file that can seek."""
        with self._as_input_errors():
            return self._file if self._file.seekable() else self._copy(self._file)

    def start(self) -> bytes:
        """Return the first 64 bytes, by which formats are recognised, without consuming them."""
        with self._as_input_errors():
            if not self._file.seekable():
                return self._file.peek(64)[:64]
            self._file.seek(0)
            start = self._file.read(64)
            self._file.seek(0)
            return start

    def read(self, size: int) -> bytes:
        with self._as_input_errors():
            return self._file.read(size)

    def read_rest(self) -> bytes:
        """Read all that is left, unless that is out of all proportion to the file's size."""
        parts: list[bytes] = []
        while more := self.read(PIECE_BYTES):
            parts.append(more)
            if sum(map(len, parts)) > PIECE_BYTES + _MOST_EXPANSION * self.size:
                raise InputError("it unpacks to too much text to be read whole; unpack it first")
        return b"".join(parts)

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        """Turn a failure to read or decompress into an `InputError`."""
        try:
            yield
        except _READ_ERRORS + _CODEC_ERRORS as error:
            if self.compressions:
                problem = f"the {self.compressions[-1]} data is truncated or damaged ({error})"
                raise InputError(problem) from None
            raise InputError(
                (getattr(error, "strerror", None) or "").lower() or str(error)
            ) from None


def _open(path: str) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path


@contextmanager
def opened(path: str, columns: int = 3) -> Iterator[Content]:
    """Open a file's content, and put the file's name in any `InputError` raised in the block."""
    try:
        with ExitStack() as stack:
            yield Content(path, stack, columns)
    except InputError as error:
        raise type(error)(" ".join(f"{display_name(path)}: {error}".splitlines())) from None


def _open_zip_member(file: Any) -> Any:
    """Open the only data file in a zip archive."""
    archive = zipfile.ZipFile(file)
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    names = [name for name in names if not _NOT_DATA.match(PurePosixPath(name).name)]
    if len(names) != 1:
        raise InputError(
            f"the zip archive must hold one data file, but has {names[:5]}; unpack it, and give "
            "the folder"
        )
    return archive.open(names[0])


def _open_zstd(file: Any) -> Any:
    """Open zstd data with Arrow, which notices when it is cut short."""
    return io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd"))


_COMPRESSIONS: list[tuple[str, bytes, Callable[[Any], Any]]] = [
    ("zip", rb"PK(\x03\x04|\x05\x06)", _open_zip_member),
    ("gzip", rb"\x1f\x8b", igzip.open),
    ("bzip2", rb"BZh\d1AY&SY", bz2.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
    ("zstd", rb"\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18", _open_zstd),
]
"""The name of each format, a pattern for its first bytes, and the function that opens it."""


def to_utf8(data: bytes, given: str | None, bad_rows: BadRows) -> tuple[bytes, str]:
    """Return the text as UTF-8, and the name of the encoding that it had.

    The encoding is detected unless it is `given`. Byte-order marks are removed and all line ends
    become Unix ones. A line with a NUL byte, or with bytes that the encoding lacks, is a bad row.
    """
    encoding, is_damaged = given or _detect_encoding(data), False
    if given or encoding != "ASCII":
        try:
            # Files that were joined end to end have byte-order marks in the middle too.
            text = data.decode(encoding, "surrogateescape").replace("\ufeff", "")
            data = text.encode(errors="surrogateescape")
            is_damaged = not text.isascii() and len(data) != len(text.encode(errors="ignore"))
        except UnicodeError as error:
            problem = f"the text is not valid {encoding} ({error}); see {flag('encoding')}"
            raise InputError(problem) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data[:4096]:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"line {line} has a NUL byte: this is not CSV, JSON lines or Parquet")
    if is_damaged or b"\0" in data:
        data = _blank_damaged_lines(data, encoding, bad_rows)
    return data, encoding


def _blank_damaged_lines(data: bytes, encoding: str, bad_rows: BadRows) -> bytes:
    """Report and empty the lines that have a NUL byte, or bytes that could not be decoded."""
    text, kept, start, line = data.decode(errors="surrogateescape"), [], 0, 1
    for match in re.finditer("([\0\udc80-\udcff]).*", text):
        line += text.count("\n", start, match.start())
        found = match[1].encode(errors="surrogateescape")
        bad_rows.add_line(line, f"{found!r} is not valid {encoding} text (see {flag('encoding')})")
        kept.append(text[start : text.rfind("\n", start, match.start()) + 1])
        start = match.end()
    return "".join([*kept, text[start:]]).encode()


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
    if not head or _has_wide_line_ends(text, encoding) or records.is_one_document(head):
        yield Piece(b"", text + content.read_rest(), 0)
        return
    lines = 0
    while more := content.read(PIECE_BYTES):
        if end := _last_break(text):
            yield Piece(head if lines else b"", text[:end], max(lines - head.count(b"\n"), 0))
            lines += text.count(b"\n", 0, end)
        elif len(text) > PIECE_BYTES + LONGEST_ROW:
            raise InputError(f"line {lines + 1} is far too long to be a row")
        text = text[end:] + more
    yield Piece(head if lines else b"", text, max(lines - head.count(b"\n"), 0))


def first_piece(content: Content, encoding: str | None, size: int) -> tuple[Piece, bool]:
    """Return the whole rows in about the first `size` bytes, and whether the file has more."""
    text = content.read(size)
    if not (more := content.read(1)):
        return Piece(b"", text, 0), False
    if records.is_one_document(text) and not records.is_json_array(text):
        return Piece(b"", text + more + content.read_rest(), 0), False
    if _has_wide_line_ends(text, encoding):
        name = encoding or _detect_encoding(text[:4096])
        whole_rows = _whole_rows(text.decode(name, "ignore").encode())
        return Piece(b"", whole_rows.decode().encode(name), 0), True
    return Piece(b"", _whole_rows(text), 0), True


def _whole_rows(text: bytes) -> bytes:
    if records.is_json_array(text):
        return records.close_array(text)
    return text[: _last_break(text) or text.rfind(b"\r") + 1 or len(text)]


def _last_break(text: bytes) -> int:
    """Return the offset just after the last line end outside quotes, or zero if there is none.

    A quote that stays open for longer than any row is a stray one, and is disregarded.
    """
    end = last = text.rfind(b"\n") + 1
    quotes = _count_quotes(text, 0, end)
    while end and quotes % 2:
        if last - end > LONGEST_ROW:
            return last
        start = text.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - _count_quotes(text, start, end), start
    return end


def _count_quotes(text: bytes, start: int, end: int) -> int:
    """Count the quotes in a range, or none in JSON lines and Zeek logs, whose rows are lines."""
    return 0 if text.startswith((b"{", b"#separator")) else text.count(b'"', start, end)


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
