"""A large file is read in pieces, and must give the same events as when it is read whole."""

import gzip
import io
import json

import pyarrow as pa
import pyarrow.parquet
import pytest

from streamdeen.ingest.files import content, reader, records

ROWS = [{"src": f"é{n % 7}", "dst": f"v{n % 11}", "time": 1709280000 + n} for n in range(900)]
LINES = ["{src},{dst},{time}".format(**row) for row in ROWS]


def parquet(rows):
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), sink := io.BytesIO())
    return sink.getvalue()


FILES = {
    "header": "\n".join(["An export", "src,dst,time", *LINES]),
    "no header, CRLF and gzip": gzip.compress("\r\n".join([*LINES, ""]).encode()),
    "comments": "\n# and then\n\n".join(LINES),
    "unsorted": "\n".join(LINES[::-1]),
    "cells over lines": "src,dst,time,note\n" + "".join(f'{each},"a\n""b\nc"\n' for each in LINES),
    "code page": "\n".join(LINES).encode("cp1252"),
    "UTF-16": "\n".join(LINES).encode("utf-16"),
    "a late weight": "\n".join(map(json.dumps, [*ROWS, ROWS[-1] | {"weight": 2}])),
    "JSON array": json.dumps(ROWS, indent=1),
    "Parquet": parquet(ROWS),
}


@pytest.fixture
def shrink(monkeypatch):
    """Return a function that makes pieces small enough for these files to have several."""

    def shrink(size=3001):
        monkeypatch.setattr(content, "PIECE_BYTES", size)
        monkeypatch.setattr(content, "HEAD_LINES", 30)
        monkeypatch.setattr(records, "PARQUET_ROWS", 200)

    return shrink


@pytest.mark.parametrize("name", FILES)
def test_pieces_give_the_same_events_as_the_whole_file(read, shrink, name):
    whole = read(FILES[name])
    shrink()
    assert read(FILES[name]).events == whole.events
    assert len(whole.events) >= len(ROWS)


def test_sorted_events_take_no_memory(read, shrink):
    shrink()
    before = pa.total_allocated_bytes()
    events = read(FILES["header"]).events
    assert pa.total_allocated_bytes() - before < events.nbytes / 10


def test_a_bad_row_is_reported_by_its_line_in_the_whole_file(refusal, shrink):
    shrink()
    assert refusal("\n".join([*LINES[:800], "a,b,soon", *LINES[800:]])).startswith("line 801: ")
    assert refusal(parquet([*ROWS, ROWS[0] | {"src": ""}])).startswith("row 901: ")


def test_pieces_that_disagree_are_refused(refusal, shrink):
    early = "src,dst,time\n" + "a,b,5\n" * 500
    shrink(len(early))
    assert "--time-unit" in refusal(early + "a,b,1709280000000\n" * 500)
    recoded = "src,dst,time\n" + "a,b,5\n" * 400 + "é,b,5\n" * 85
    assert "recode the file" in refusal(recoded.encode() + b"a,b,5\n" * 600 + b"\xe9,b,5\n" * 500)


@pytest.mark.parametrize("bad", ["a,b,soon", "a,b", '"a,b,1', "a,b,\udcff"])
def test_each_bad_row_is_counted_once_and_by_its_own_line(read, shrink, bad):
    shrink()
    text = "\n".join([*LINES[:9], bad, *LINES[9:800], bad, *LINES[800:]])
    reading = read(text.encode(errors="surrogateescape"), bad_rows="skip")
    assert reading.events.select(["src", "dst", "time"]).to_pylist() == ROWS
    assert reading.bad_rows.count == 2
    assert [each.split(": ")[1] for each in reading.bad_rows.examples] == ["line 10", "line 802"]


@pytest.mark.parametrize("name", sorted(FILES.keys() - {"unsorted"}))
def test_a_sample_is_the_start_of_the_file(read, monkeypatch, name):
    whole = read(FILES[name], sample=True)
    monkeypatch.setattr(reader, "SAMPLE_BYTES", 3001)
    monkeypatch.setattr(reader, "SAMPLE_EVENTS", 100)
    sample = read(FILES[name], sample=True)
    assert (whole.is_partial, sample.is_partial) == (False, True)
    assert 20 < len(sample.events) < 200
    assert sample.events == whole.events.slice(0, len(sample.events))
