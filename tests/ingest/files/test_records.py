"""Reading JSON and Parquet."""

import json
from datetime import UTC, date, datetime
from uuid import UUID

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
        (
            '{"src": "a", "dst": "b", "time": 1, "weight": -2}',
            "weight '-2' is not a finite number from 0",
        ),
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
    assert refusal(data).startswith("row 2: src is missing")
    assert "truncated or damaged" in refusal(data[:-9])
    assert "src cannot be 'src'" in refusal(parquet(src=[[1]], dst=["b"], time=[1]))
    assert "row 1: dst" in refusal(parquet(src=[1.0], dst=[float("nan")], time=[1]))


NESTED = [
    {"id": n, "by": {"login": f"u{n}", "ok": True}, "on": {"a.b": "2024-03-01"}, "@at": T + n}
    for n in range(3)
]


@pytest.mark.parametrize(
    "content",
    [
        lines(*NESTED),
        "\n" + lines(*NESTED),
        json.dumps(NESTED),
        parquet(**pa.Table.from_pylist(NESTED).to_pydict()),
    ],
    ids=["lines", "irregular lines", "array", "Parquet"],
)
def test_nested_values_are_named_by_dotted_paths(rows, refusal, content):
    expected = [(f"u{n}", "2024-03-01", T + n) for n in range(3)]
    assert rows(content, columns="by.login,on.a.b,@at") == expected
    assert rows(content, columns="BY.login,on.a.b,4") == expected
    assert "'by.login'" in refusal(content)


def test_a_key_with_a_dot_comes_before_a_nested_one(rows):
    text = lines({"a": {"b": "nested"}, "a.b": "flat", **GOOD}, {"a": {"b": "only"}, **GOOD})
    assert [row[0] for row in rows(text, columns="a.b,dst,time")] == ["flat", "only"]


def test_nested_names_are_recognised_and_an_object_is_no_network(rows):
    ends = {"source": {"ip": "a", "port": 1}, "destination": {"ip": "b", "port": 2}}
    text = lines({"@timestamp": T, **ends, "network": {"transport": "tcp"}})
    assert rows(text, ("src", "dst", "time", "network")) == [("a", "b", T, "default")]


@pytest.mark.parametrize("targets", [[["b", "c"], ["d"]], [["b", "c"], "d"], ["b; c;", "d"]])
def test_several_targets_make_several_events(rows, targets):
    text = lines(*({**GOOD, "dst": each, "weight": n} for n, each in enumerate(targets)))
    assert rows(text, ("dst", "weight"), split=";") == [("b", 0), ("c", 0), ("d", 1)]


def test_a_list_column_of_parquet_needs_no_flag(rows, refusal):
    assert rows(parquet(src=["a"], dst=[[7, 8]], time=[T])) == [("a", "7", T), ("a", "8", T)]
    data = parquet(src=["a", "a"], dst=[[7, 8], []], time=[T, T])
    assert refusal(data).startswith("row 2: dst is missing")


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16), pa.binary()], ids=str)
def test_uuids_are_written_in_their_usual_form(rows, kind):
    ids = [UUID(int=1), UUID(int=2**128 - 1)]
    src = pa.array([each.bytes for each in ids], kind)
    found = rows(parquet(src=src, dst=[b"bo", b"cy"], time=[T, T]))
    assert found == [(str(ids[0]), "bo", T), (str(ids[1]), "cy", T)]


@pytest.mark.parametrize(("zone", "expected"), [(None, T - 3600), ("UTC", T)])
def test_only_timestamps_without_a_zone_are_local(rows, zone, expected):
    data = parquet(src=["a"], dst=["b"], time=pa.array([T], pa.timestamp("s", zone)))
    assert rows(data, timezone="Europe/Paris") == [("a", "b", expected)]
