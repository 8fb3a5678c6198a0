"""Rows in arrays, envelopes and text, the options that leave some out, and bad rows among good."""

import json

import msgpack
import numpy as np
import pytest

from streamdeen.errors import SettingsError
from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.settings import validate
from tests.support.records import as_json, read, rows_of

T = 1709251200
ROW = {"src": "ana", "dst": "bo", "time": T}
EVENT = ("ana", "bo", T)
CLOUD = {"specversion": "1.0", "source": "/till/4", "time": "2024-03-01T00:00:00Z"}
POSTS = {
    "site": "north",
    "posts": [
        {"by": {"id": "ana"}, "at": T, "tags": [{"id": "bo"}, {"id": "cy"}], "weight": 2},
        {"by": {"id": "bo"}, "at": T, "tags": []},
        {"by": {"id": "cy"}, "at": T},
    ],
}
THROUGH = "posts[].by.id,posts[].tags[].id,posts[].at"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"{T},ana,bo".encode(), {"columns": "2,3,1"}),
        (f'\ufeff"ana"; bo ;{T};a,b\r\n\r\n'.encode(), {"columns": "1,2,3"}),
        (b"ana\tbo\t2024-03-01 00:00", {"columns": "1,2,3"}),
        ({"src": {"$oid": "ana"}, "dst": {"$oid": "bo"}, "time": {"$date": 1000 * T}}, {}),
        (ROW | {"time": {"$date": {"$numberLong": f"{T}000"}}}, {"time_unit": "s"}),
        (ROW | {"src": {"$oid": "ana"}}, {"columns": "src.$oid,dst,time"}),
        ({"from": "ana", "to": "bo", "date": "2024-03-01", "time": "00:00:00"}, {}),
        (ROW | {"date": "2024-03-01", "time": "1:00"}, {"timezone": "Europe/Paris"}),
        (ROW | {"on": "29 Feb 2024", "time": "11:00 PM -01:00"}, {"columns": "src,dst,on"}),
        (ROW | {"time": T / 3600}, {"time_unit": "h"}),
        (
            ROW | {"src": "\N{FULLWIDTH LATIN CAPITAL LETTER A}N\N{SOFT HYPHEN}a"},
            {"fold_case": True},
        ),
        (CLOUD | {"data": {"payer": "ana", "payee": "bo"}}, {}),
        (CLOUD | {"data": json.dumps({"a": "ana", "b": "bo"})}, {"columns": "a,data.b,time"}),
        (
            CLOUD | {"source": "ana", "data": {"source": "x", "b": "bo"}},
            {"columns": "source,b,time"},
        ),
        ({"op": "c", "after": {"to": ["bo"], **ROW}}, {"columns": "after.src,after.to[],time"}),
        (ROW | {"tags": ["old", "new"]}, {"where": "tags[]=new"}),
        ({"a[]": "ana", "b": "bo", "c": T}, {"columns": "a[],b,c"}),
    ],
)
def test_each_way_of_writing_an_event(content, options):
    assert rows_of(read(content, content, **options)) == [EVENT] * 2


def test_paths_through_one_array_go_through_the_same_item():
    decoded = read(POSTS, columns=THROUGH, network_column="site")
    assert rows_of(decoded, 5) == [("ana", "bo", T, 2, "north"), ("ana", "cy", T, 2, "north")]
    assert len(read(POSTS, columns=THROUGH, where="posts[].tags[].id!=bo").events) == 1
    assert f"try --columns '{THROUGH}'" in read(POSTS).refused[0]
    assert "src is missing" in read({"other": 1}, columns=THROUGH).refused[0]


def test_two_arrays_cannot_multiply_a_record_beyond_reason():
    both = {"a": list(range(3000)), "b": list(range(3000)), "t": T}
    assert "times its size" in read(both, columns="a[],b[],t").refused[0]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("kind=call", [0]),
        ('kind=call,"a,b"', [0, 1]),
        ("kind!=call", [1, 2, 3, 4]),
        ("kind=", [3, 4]),
        ("KIND=true", [2]),
        (["kind!=", "n!=0,1"], [2]),
    ],
)
def test_where_counts_the_rows_that_it_leaves_out(where, kept):
    kinds = [{"kind": "call"}, {"kind": "a,b"}, {"kind": True}, {"kind": None}, {}]
    rows = [ROW | {"src": n, "n": float(n)} | kind for n, kind in enumerate(kinds)]
    for decoded in (read(*rows, where=where), read(rows, where=where)):
        assert [int(each[0]) for each in rows_of(decoded)] == kept
        assert decoded.filtered == len(rows) - len(kept)


def test_a_row_that_is_left_out_need_not_be_an_event():
    changes = [{"op": "c", "source": {"table": x}, "after": y} for x, y in (("a", ROW), ("b", {}))]
    assert rows_of(read(*changes, where="source.table=a")) == [EVENT]
    [warning] = read(ROW, where="knd=call").notes.warnings
    assert "no field 'knd'" in warning


@pytest.mark.parametrize("text", ["kind", "=a", "kind==a", "n>=3"])
def test_a_condition_that_is_not_one_is_refused(text):
    with pytest.raises(SettingsError, match="FIELD=A,B"):
        validate(FieldSettings, {"where": text})


def test_a_mark_of_a_missing_value_is_none():
    decoded = read(
        ROW | {"weight": "?", "network": "?"},
        ROW | {"dst": "?"},
        ROW | {"time": 0},
        missing=["?", 0],
    )
    assert [tuple(each.values()) for each in decoded.events.to_pylist()] == [(*EVENT, 1, "default")]
    assert decoded.refused == {1: "dst is missing", 2: "time is missing"}


GOOD, SLASHED = {"a": "ana", "b": "bo", "t": T}, {"a": "cy", "b": "di", "t": "01/03/2024"}


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ([ROW, {"src": "cy", "dst": "di", "time": "01/03/2024"}, ROW], None),
        (msgpack.packb([GOOD, SLASHED, GOOD]), "a,b,t"),
        ({"spans": [GOOD, SLASHED, GOOD]}, "spans[].a,spans[].b,spans[].t"),
        ([{"op": "c", "after": each} for each in (GOOD, SLASHED, GOOD)], "after.a,after.b,t"),
        ({"schema": None, "payload": [GOOD, SLASHED, GOOD]}, "payload.a,payload.b,t"),
        (f"ana,bo,{T}\ncy,di,01/03/2024\nana,bo,{T}".encode(), "1,2,3"),
    ],
)
def test_a_bad_row_costs_only_itself_and_can_be_sent_again(content, columns):
    decoded = read(content, content, columns=columns)
    assert (rows_of(decoded), [*decoded.partly_refused]) == ([EVENT] * 4, [0, 1])
    reason, [letter] = decoded.partly_refused[1]
    assert read(letter, columns=columns).refused == {0: reason}
    assert rows_of(read(letter, columns=columns, time_format="%d/%m/%Y")) == [("cy", "di", T)]


def test_rows_that_are_bad_in_different_ways_are_all_kept():
    bad = [5, {"src": "ana"}, ROW | {"time": None}, ROW | {"weight": -1}]
    decoded = read([ROW, *bad, ROW], columns="src,dst,time")
    assert (len(decoded.events), json.loads(*decoded.partly_refused[0].values)) == (2, bad)
    many = read([ROW, *[ROW | {"src": ""}] * 10_000]).partly_refused[0].values
    assert (len(many), sum(len(json.loads(each)) for each in many)) == (3, 10_000)


def test_a_doubt_about_a_topic_is_raised_once_however_its_events_are_polled():
    decoder, warnings = RecordDecoder(), []
    for number in range(150):
        value = as_json({"src": ["ana", "Ana"][number % 2], "dst": "ana", "time": T + number})
        warnings += decoder.decode([value], np.zeros(1)).notes.warnings
    assert ["--fold-case" in each for each in warnings] == [True]
