"""The bytes of a file: loaded, unpacked and recoded as UTF-8, each by what the content shows.

Read a file that may not fit in memory: cut its text into pieces, and keep the events on disk.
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


def _unzip(file: Any) -> Any:
    archive = zipfile.ZipFile(file)
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("this is a spreadsheet or other office document; save it as CSV")
    names = [name for name in names if not _BESIDE_DATA.match(PurePosixPath(name).name)]
    if len(names) != 1:
        raise InputError(f"the zip archive must hold one data file, but has {names[:5]}")
    return archive.open(names[0])


_BESIDE_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)
_WRAPPERS: list[tuple[str, bytes, Callable[[Any], Any]]] = [
    ("zip", rb"PK(\x03\x04|\x05\x06)", _unzip),
    ("gzip", rb"\x1f\x8b", igzip.open),
    ("bzip2", rb"BZh\d1AY&SY", bz2.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
]
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError)
_DAMAGED_STREAM: tuple[Any, ...] = (zipfile.BadZipFile, zlib.error, isal_zlib.error, lzma.LZMAError)


@contextmanager
def _seekable(path: str) -> Iterator[IO[bytes]]:
    with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        if path != "-" and file.seekable():
            yield file
            return
        with tempfile.SpooledTemporaryFile(_PIPE_IN_MEMORY) as copy:
            shutil.copyfileobj(file, copy)
            yield copy


class Content:
    """What a file, or standard input for "-", holds inside its wrappers. `file` can seek."""

    def __init__(self, path: str, stack: ExitStack) -> None:
        self.wrappers: list[str] = []
        with self._explained():
            self.file: Any = stack.enter_context(_seekable(path))
            for name, magic, unwrap in _WRAPPERS:
                if re.match(magic, self.start()):
                    self.wrappers.append(name)
                    self.file = stack.enter_context(unwrap(self.file))

    def start(self) -> bytes:
        """The first bytes. Reading then begins from the top."""
        with self._explained():
            self.file.seek(0)
            start = self.file.read(64)
            self.file.seek(0)
            return start

    def read(self, size: int = -1) -> bytes:
        with self._explained():
            return self.file.read(size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE + _DAMAGED_STREAM as error:
            if self.wrappers:
                problem = f"the {self.wrappers[-1]} data is truncated or damaged ({error})"
                raise InputError(problem) from None
            raise InputError(str(getattr(error, "strerror", None) or error).lower()) from None


@contextmanager
def opened(path: str) -> Iterator[Content]:
    with ExitStack() as stack:
        yield Content(path, stack)


_MARKS = {  # The UTF-32 mark starts with the UTF-16 one, so it comes first.
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}


CODE_PAGES = ("Windows-1252", "Latin-1")
"""What is guessed for text that is not Unicode. Its bytes do not show which code page it has."""


def check_encoding(name: str | None) -> None:
    try:
        "\n".encode(name or "ASCII")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {name!r} is not known; try cp1251 or shift_jis") from None


def to_utf8(data: bytes, given: str | None = None) -> tuple[bytes, str]:
    """The text with no byte-order mark and with Unix line ends, and the encoding that it had."""
    encoding = given or _encoding(data)
    if given or encoding != "ASCII":
        try:
            # Files that were joined end to end have marks in the middle too.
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


def is_wide(data: bytes, given: str | None) -> bool:
    """Whether a line end may take more than one byte."""
    return not "\n\n".encode(given or _encoding(data[:4096])).endswith(b"\n\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "UTF-16BE" if even > odd else "UTF-16LE"
    if data.isascii() or b"\0" in head:  # Binary data is refused later, undecoded.
        return "ASCII"
    # A code page seldom forms UTF-8 sequences by chance, so mostly valid text is damaged UTF-8.
    text = data.decode("UTF-8", "ignore")
    invalid = len(data) - len(text.encode())
    if invalid <= len(text) - len(text.encode("ASCII", "ignore")):
        return "UTF-8"
    return "Latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "Windows-1252"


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
