"""Workbooks are read, and any bytes give events or a refusal, in bounded memory."""

import gzip
import io
import json
import zipfile
from contextlib import suppress
from datetime import date, datetime, time

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamdeen.errors import InputError
from streamdeen.ingest.files import content
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_TIME

T = 1709280000
SHEET = "xl/worksheets/sheet1.xml"
reusing_the_file = settings(suppress_health_check=list(HealthCheck), max_examples=150)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def altered(book, change):
    """Return a workbook whose first sheet's XML has been through `change`."""
    old, saved = zipfile.ZipFile(io.BytesIO(book)), io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return saved.getvalue()


def parquet(table):
    pq.write_table(table, saved := io.BytesIO(), compression="zstd", store_schema=False)
    return saved.getvalue()


BOOK = workbook(log=[["src", "dst", "time"], ["a", "b", T], ["b", "c", T]])


def test_a_workbook_with_a_cover_a_title_and_typed_cells(read):
    when = datetime(2024, 3, 1, 8)
    rows = [["Calls"], [], [None, "From", "To", "When"], [None, 7, 'b "x"', when], [None, 8, "é"]]
    reading = read(workbook(cover=[["Hello"]], calls=rows, old=rows), bad_rows="skip")
    assert reading.events.select([0, 1, 2]).to_pylist() == [{"src": "7", "dst": 'b "x"', "time": T}]
    assert ": row 5: time" in reading.bad_rows.examples[0]
    assert "only the sheet 'calls' is read, and not 'old'" in reading.warnings["sheets"]


def test_a_workbook_with_the_date_and_the_time_of_day_apart(rows):
    book = workbook(log=[["Date", "Time", "From", "To"], [date(2024, 3, 1), time(8), "a", "b"]])
    assert rows(book) == [("a", "b", T)]


def test_a_workbook_without_a_table(refusal):
    assert "no sheet of the workbook has 3 columns" in refusal(workbook(log=[["a", "b"]]))


def test_a_workbook_that_declares_billions_of_cells_is_refused(refusal):
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    assert "unpacks to too much" in refusal(
        altered(BOOK, lambda x: x.replace(b"</sheetData>", far))
    )


@pytest.mark.parametrize("start", [b"", b"[{}\n", b"src,dst,time\na,b,1\n"])
def test_text_that_unpacks_without_end_is_refused(refusal, monkeypatch, start):
    monkeypatch.setattr(content, "PIECE_BYTES", 2**16)
    found = refusal(zstandard.compress(start + b"a" * 2**24))
    assert "too much text" in found or "too long" in found


def test_a_long_value_that_parquet_repeats_is_not_copied_for_each_row(refusal):
    ids = pa.DictionaryArray.from_arrays([0] * 20_000, ["a" * 10**7])
    data = parquet(pa.table({"src": ids, "dst": ids, "time": range(20_000)}))
    assert "is longer than 1024" in refusal(data)


def check_events_or_refusal(read, data, **flags):
    with suppress(InputError):
        events = read(data, bipartite=False, **flags).events
        events.validate(full=True)
        for event in events.to_pylist():
            assert all(0 < len(event[key]) <= MAX_ID_LENGTH for key in ("src", "dst", "network"))
            assert abs(event["time"]) <= MAX_TIME
            assert event["weight"] >= 0


RECORD = {"src": "a", "dst": ["b", "c"], "time": T, "weight": 2, "more": {"src": 1}}
SEEDS = [
    f'src,dst,time,weight\na,"b;c",{T},1\n"é\n",a,{T},2\n# note\nb,a,{T},3\n'.encode(),
    b"% sym\n1 2 +1 3/19/24 2:30 PM\n2 3 -1 3/20/24 2:30 PM\n",
    f"#fields\tts\tid.orig_h\tid.resp_h\n{T}\ta\t-\n{T}\ta\tb\n#close\n".encode(),
    f"u,i,ts,more\n1,2,{T},1,2\n2,3,{T},1,2\n1,3,{T},1,2,3\n".encode(),
    (json.dumps(RECORD) + "\n").encode() * 3,
    json.dumps([RECORD] * 2).encode(),
    parquet(pa.Table.from_pylist([RECORD] * 2)),
]
INSERTS = st.binary(max_size=3) | st.sampled_from(
    [b'"', b"\n", b",", b"\t", b"#", b"{", b"[", b" "]
)
EDITS = st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), INSERTS), max_size=4)
FLAGS = st.fixed_dictionaries(
    {"bad_rows": st.sampled_from(["stop", "skip"]), "split": st.sampled_from([None, ";"])},
    optional={"timezone": st.just("Europe/Paris"), "columns": st.just("1,2,3")},
)


def edited(data, edits):
    for at, length, insert in edits:
        at %= len(data) + 1
        data = data[:at] + insert + data[at + length :]
    return data


@reusing_the_file
@given(st.sampled_from(SEEDS), EDITS, FLAGS)
def test_any_damaged_file(read, seed, edits, flags):
    check_events_or_refusal(read, edited(seed, edits), **flags)


@settings(reusing_the_file, max_examples=40)
@given(st.sampled_from([gzip.compress, zstandard.compress]), st.sampled_from(SEEDS), EDITS)
def test_any_damaged_compression(read, compress, seed, edits):
    check_events_or_refusal(read, edited(compress(seed), edits))


@settings(reusing_the_file, max_examples=10)
@given(EDITS, st.booleans())
def test_any_damaged_workbook(read, edits, inside):
    damaged = altered(BOOK, lambda xml: edited(xml, edits)) if inside else edited(BOOK, edits)
    check_events_or_refusal(read, damaged)


KEYS = st.sampled_from(["src", "dst", "time", "weight", "network", "a", "a.b", "b", ""])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@reusing_the_file
@given(
    st.lists(st.dictionaries(KEYS, VALUES, max_size=3), min_size=1, max_size=3),
    FLAGS,
    st.booleans(),
)
def test_any_json_values(read, changes, flags, nested):
    text = "\n".join(json.dumps(RECORD | change) for change in changes)
    check_events_or_refusal(read, text, **flags | ({"columns": "a.b,dst,time"} if nested else {}))
