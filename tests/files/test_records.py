"""Reading JSON and Parquet."""

import json
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

T = 1709251200  # 2024-03-01
GOOD = {"src": "a", "dst": "b", "time": T}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(**columns):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink)
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize(
    "text",
    [
        lines(GOOD, GOOD),
        lines(GOOD, {"time": str(T), "dst": "b", "src": "a", "more": [1]}),
        f"// export\n\n{lines(GOOD)}  \n{lines(GOOD)}",
        lines(*[{"to": "b", "from": "a", "ts": "2024-03-01T00:00:00Z", "x": {"weight": 3}}] * 2),
        json.dumps([GOOD, GOOD], indent=2),
    ],
)
def test_json_layouts(rows, text):
    assert rows(text, ("src", "dst", "time", "weight")) == [("a", "b", T, 1)] * 2


@pytest.mark.parametrize(
    ("values", "ids"),
    [
        ([7, "7", 7.0, "007"], ["7", "7", "7", "007"]),
        ([7.0, 7, 7.5], ["7", "7", "7.5"]),
        ([1] * 300 + [2**64 + 1], ["1"] * 300 + [str(2**64 + 1)]),
        (["2024-03-01"], ["2024-03-01"]),
    ],
)
def test_json_ids(rows, values, ids):
    text = lines(*({**GOOD, "src": value} for value in values))
    assert [row[0] for row in rows(text)] == ids


@pytest.mark.parametrize("top", ["", "\n"])
def test_optional_keys_may_first_appear_late(rows, top):
    text = top + lines(*[GOOD] * 300, {**GOOD, "weight": 2.5, "network": "x"})
    assert rows(text, ("weight", "network")) == [(1, "default")] * 300 + [(2.5, "x")]


@pytest.mark.parametrize("above", [2, 300])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"src": "a", "time": 1}', "dst is missing"),
        ('{"src": "a", "dst": "b", "time": null}', "time is missing"),
        ('{"src": true, "dst": "b", "time": 1}', "src True is neither"),
        ('{"src": ["a"], "dst": "b", "time": 1}', "src ['a'] is neither"),
        ('{"src": "\\ud800", "dst": "b", "time": 1}', "src '\\ud800' is neither"),
        ('{"src": "a", "dst": "b", "time": NaN}', "a finite number"),
        ('{"src": "a", "dst": "b", "time": 1, "weight": -2}', "weight '-2' is not from 0"),
        ('{"src": "a", "dst": "b", "time": 1, "weight": NaN}', "weight "),
        ('{"src": "a", "dst"', "not JSON"),
        ("null", "None is not a JSON object"),
    ],
)
def test_a_bad_record_stops_with_its_line(refusal, above, line, message):
    found = refusal(lines(*[GOOD] * above) + line)
    assert found.startswith(f"line {above + 1}: ")
    assert message in found


@pytest.mark.parametrize(
    "time",
    [
        pa.array([T]),
        pa.array([T * 1e3]),
        pa.array([date(2024, 3, 1)]),
        pa.array([datetime(2024, 3, 1)], pa.timestamp("ns")),
        pa.array([datetime(2024, 3, 1, tzinfo=UTC)], pa.timestamp("ms", "Asia/Tokyo")),
    ],
    ids=lambda time: str(time.type),
)
def test_parquet(rows, time):
    data = parquet(tags=[[1]], source=[7], target=pa.array(["007"]).dictionary_encode(), at=time)
    assert rows(data) == [("7", "007", T)]


def test_bad_parquet(refusal):
    data = parquet(src=["a", None], dst=["b", "c"], time=[1, 2])
    assert refusal(data) == "row 2: src is missing"
    assert "truncated or damaged" in refusal(data[:-9])
    assert "src cannot be 'src'" in refusal(parquet(src=[[1]], dst=["b"], time=[1]))
    assert "row 1: dst" in refusal(parquet(src=[1.0], dst=[float("nan")], time=[1]))
