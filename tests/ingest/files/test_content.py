"""Opening, decompressing and decoding a file."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import pytest
import zstandard

from streamdeen.errors import InputError
from streamdeen.ingest.files import read_events
from streamdeen.stream.events import SCHEMA

TEXT = "src,dst,time\nZoë,bo,10\nbo,cy,20\n"
DATA = TEXT.encode()
ROWS = [("Zoë", "bo", 10), ("bo", "cy", 20)]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(rows, encoding, line_end):
    assert rows(TEXT.replace("\n", line_end).encode(encoding)) == ROWS


COMPRESSED = {
    "gzip": gzip.compress(DATA),
    "gzip in two members": gzip.compress(DATA[:20]) + gzip.compress(DATA[20:]),
    "bzip2": bz2.compress(DATA),
    "xz": lzma.compress(DATA),
    "zstd": zstandard.compress(DATA),
    "zstd in two frames": zstandard.compress(DATA[:20]) + zstandard.compress(DATA[20:]),
    "zip": zipped({"a/log.csv": DATA, "a/README.txt": "Hi", "__MACOSX/a/._log.csv": "x"}),
}


@pytest.mark.parametrize("kind", COMPRESSED)
def test_compression_is_found_by_content(rows, refusal, kind):
    assert rows(COMPRESSED[kind]) == ROWS
    assert "truncated or damaged" in refusal(COMPRESSED[kind][:-6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no events"),
        (b"# nothing\n\n", "no events"),
        (b"src,dst,time", "no events"),
        (b"src,dst,time\n,,\n\n", "no events"),
        (b"[]", "no events"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not CSV, JSON lines or Parquet"),
        ("a,é,1\na,è,2\n".encode() + b"a,\xff,3", r"line 3: b'\xff' is not valid UTF-8"),
        (zipped({"a.csv": DATA, "b.csv": DATA}), "one data file"),
        (zipped({"[Content_Types].xml": ""}), "save it as CSV"),
    ],
    ids=range(9),
)
def test_unreadable_content(refusal, content, message):
    assert message in refusal(content)


def test_unreadable_paths(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_events(str(tmp_path / "absent"))
    with pytest.raises(InputError, match="the folder holds no file"):
        read_events(str(tmp_path))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(DATA))))
    reading = read_events("-")
    assert reading.events.schema == SCHEMA
    assert reading.events["src"].to_pylist() == ["Zoë", "bo"]
    assert reading.description == (
        "gzip, UTF-8, comma-separated from line 2; src=src, dst=dst, time=time; time in seconds"
    )


def test_import_is_light():
    code = (
        "import sys, streamdeen.ingest.files\n"
        "assert not {'tensorflow', 'scipy', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Москва"), ("shift_jis", "ポスト"), ("cp500", "Zoë"), ("utf-16-be", "東京")],
)
def test_an_encoding_can_be_named(rows, encoding, name):
    assert rows(f"src,dst,time\n{name},b,1\n".encode(encoding), encoding=encoding) == [
        (name, "b", 1)
    ]


def test_a_guessed_code_page_is_called_a_guess(read):
    content = "src,dst,time\nZoë,b,1\n".encode("cp1252")
    assert "Windows-1252 (a guess; see --encoding)" in read(content).description
    assert "guess" not in read(content, encoding="Windows-1252").description


@pytest.mark.parametrize(
    ("encoding", "problem"),
    [("klingon", "is not known"), ("base64", "is not known"), ("ASCII", "line 2: b'.xeb' is not")],
)
def test_a_wrong_encoding_is_refused(refusal, encoding, problem):
    content = "src,dst,time\nZoë,b,1\n".encode("cp1252")
    assert problem in refusal(content, encoding=encoding).replace("\\", ".")
