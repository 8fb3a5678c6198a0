"""The bytes of a file: loaded, unpacked and recoded as UTF-8, each by what the content shows."""

import bz2
import codecs
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pyarrow as pa

from streamdeen.errors import InputError


def load(path: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(str(getattr(error, "strerror", None) or error).lower()) from None


def _gunzip(data: bytes) -> bytes:
    stream = pa.CompressedInputStream(pa.BufferReader(data), "gzip")
    # The trailer's size saves growing a buffer. It is only a hint: it may be cut off or partial.
    size = min(int.from_bytes(data[-4:], "little"), 50 * len(data))
    return stream.read(size) + stream.read()


def _unzip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError("this is a spreadsheet or other office document; save it as CSV")
        names = [name for name in names if not _BESIDE_DATA.match(PurePosixPath(name).name)]
        if len(names) != 1:
            raise InputError(f"the zip archive must hold one data file, but has {names[:5]}")
        return archive.read(names[0])


_BESIDE_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)
_WRAPPERS: list[tuple[str, bytes, Callable[[bytes], bytes]]] = [
    ("zip", rb"PK(\x03\x04|\x05\x06)", _unzip),
    ("gzip", rb"\x1f\x8b", _gunzip),
    ("bzip2", rb"BZh\d1AY&SY", bz2.decompress),
    ("xz", rb"\xfd7zXZ\x00", lzma.decompress),
]
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError)
_DAMAGED_STREAM = (zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def unpack(data: bytes) -> tuple[bytes, list[str]]:
    """The content, and the names of the wrappers that it came in."""
    wrappers = []
    for name, magic, unwrap in _WRAPPERS:
        if re.match(magic, data):
            try:
                data = unwrap(data)
            except _DAMAGE + _DAMAGED_STREAM as error:
                raise InputError(f"the {name} data is truncated or damaged ({error})") from None
            wrappers.append(name)
    return data, wrappers


_MARKS = {  # The UTF-32 mark starts with the UTF-16 one, so it comes first.
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}


def to_utf8(data: bytes) -> tuple[bytes, str]:
    """The text with no byte-order mark and with Unix line ends, and the encoding that it had."""
    encoding = _encoding(data)
    if encoding != "ASCII":
        try:
            # Files that were joined end to end have marks in the middle too.
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            found = data[error.start : error.end]
            raise InputError(
                f"line {line}: {found!r} is not valid {encoding}; recode the file"
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"line {line} has a NUL byte: this is not CSV, JSON lines or Parquet")
    return data, encoding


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
