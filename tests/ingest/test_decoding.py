"""Decoding msgpack and JSON records into events, and refusing the bad ones."""

import math
from unittest import mock

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.ingest.records import decoding
from streamdeen.stream.limits import MAX_TIME, MAX_WEIGHT
from tests.support.records import SENT, as_json, read

GOOD = {"src": "ana", "dst": "bo", "time": 1709280000}
ROW = GOOD | {"weight": 1.0, "network": "default"}


@pytest.mark.parametrize("dumps", [msgpack.packb, as_json])
@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({}, {}),
        ({"src": 7, "dst": "007"}, {"src": "7", "dst": "007"}),
        ({"src": 7.0, "dst": 2**63 + 1}, {"src": "7", "dst": str(2**63 + 1)}),
        ({"weight": 0, "network": 3}, {"weight": 0.0, "network": "3"}),
        ({"weight": None, "network": "", "note": [{}]}, {}),
        ({"time": None}, {"time": SENT}),
        ({"time": "2024-03-01T09:00:00+01:00"}, {}),
        ({"time": "2024-03-01 08:00"}, {}),
        ({"time": "2024-03-01T09:00:00+01:00[Europe/Paris]"}, {}),
        *[({"time": GOOD["time"] * 1000**power}, {}) for power in (1, 2, 3)],
        ({"time": "1709280000", "weight": "2.50"}, {"weight": 2.5}),
        ({"weight": ""}, {}),
        ({"network": {"transport": "tcp"}}, {}),
        ({"op": "d", "before": None, "schema": 1, "payload": {}}, {}),
    ],
)
def test_spellings_of_an_event(dumps, given, meant):
    decoded = read(dumps(GOOD | given), dumps([GOOD, GOOD | given]))
    assert decoded.events.to_pylist() == [ROW | meant, ROW, ROW | meant]
    assert decoded.records.tolist() == [0, 1, 1]


def test_a_weight_counts_in_an_event_without_a_time():
    (event,) = read(as_json({"src": "a", "dst": "b", "weight": 3})).events.to_pylist()
    assert (event["weight"], event["time"]) == (3, SENT)


def test_a_byte_order_mark_and_a_msgpack_timestamp():
    stamped = msgpack.packb(GOOD | {"time": msgpack.Timestamp(GOOD["time"])})
    assert read(b"\xef\xbb\xbf " + as_json(GOOD), stamped).events.to_pylist() == [ROW, ROW]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"", "empty"),
        (b"ana,bo,1", "--columns 1,2,3 reads rows of text"),
        (msgpack.packb(GOOD)[:-1], "neither msgpack nor JSON"),
        (b"[" * 100_000, "neither msgpack nor JSON"),
        (b"\x91" * 100_000, "neither msgpack nor JSON"),
        (b"\xdd\xff\xff\xff\xff", "neither msgpack nor JSON"),
        (b'{"note":' + b"[" * 100_000, "neither msgpack nor JSON"),
        (b"\x81\xa1x" + b"\x91" * 100_000, "neither msgpack nor JSON"),
        (as_json([5, 6]), "not a map"),
        (as_json({"dst": "bo"}), "src is missing"),
        (as_json(GOOD | {"src": True}), "src True is neither text nor"),
        (as_json(GOOD | {"src": ""}), "src '' is empty"),
        (as_json(GOOD | {"network": "n" * 1025}), "longer than 1024"),
        (as_json(GOOD | {"src": "\ud800"}), "is neither text nor"),
        (as_json(GOOD | {"time": 10**400}), "time is not from"),
        (as_json(GOOD | {"time": "01/03/2024"}), "could be swapped; see --time-format"),
        (as_json(GOOD | {"time": {"seconds": 1}}), "time is neither"),
        (as_json(GOOD | {"network": ["a"]}), "--network-column none"),
        (as_json(GOOD | {"dst": []}), "dst is missing"),
        (as_json(GOOD | {"dst": ["a", ["b"]]}), "dst ['b'] is neither"),
        (b"\x08\x04\x12\x03ana", "Protobuf are read only in Confluent's wire format"),
        (as_json(GOOD | {"weight": "1,234"}), "a decimal or a thousands comma"),
        *[(as_json(GOOD | {"weight": bad}), "finite number") for bad in (-1, math.nan, math.inf)],
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_record_is_refused_alone(value, reason):
    decoded = read(as_json(GOOD), value, msgpack.packb(GOOD))
    assert list(decoded.refused) == [1]
    assert reason in decoded.refused[1]
    assert (decoded.events.to_pylist(), decoded.records.tolist()) == ([ROW, ROW], [0, 2])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32-be"])
def test_wide_json_is_not_taken_for_the_wire_format(encoding):
    assert read(as_json(GOOD).decode().encode(encoding)).events.to_pylist() == [ROW]


def test_a_record_over_the_limit_is_not_parsed(monkeypatch):
    monkeypatch.setattr(decoding, "MAX_RECORD_BYTES", 10)
    assert read(as_json(GOOD)).refused == {0: "the record is larger than 10 bytes"}


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text()
anything = st.recursive(
    scalars, lambda each: st.lists(each) | st.dictionaries(st.text(), each), max_leaves=4
)
events = st.fixed_dictionaries({}, optional=dict.fromkeys(ROW, anything)).map(
    lambda each: GOOD | each
)
contents = events | st.lists(events, max_size=3) | anything
records = st.binary() | contents.map(msgpack.packb) | contents.map(as_json)


@given(st.lists(records, max_size=6))
def test_any_bytes_give_valid_events_or_a_refusal_whatever_the_other_records_hold(values):
    decoded = read(*values)
    rows = decoded.events.to_pylist()
    assert all(row["src"] and row["dst"] and row["network"] for row in rows)
    assert all(abs(row["time"]) <= MAX_TIME and 0 <= row["weight"] <= MAX_WEIGHT for row in rows)
    alone = [read(value) for value in values]
    assert rows == [row for each in alone for row in each.events.to_pylist()]
    assert decoded.refused == {n: each.refused[0] for n, each in enumerate(alone) if each.refused}
    assert not set(decoded.records.tolist()) & decoded.refused.keys()


@given(st.lists(contents.map(msgpack.packb) | contents.map(as_json), max_size=6))
def test_the_fast_decoder_agrees_with_the_untyped_one(values):
    fast = read(*values)
    with mock.patch.object(decoding, "_decode_plain", return_value=None):
        untyped = read(*values)
    assert (fast.events, fast.refused) == (untyped.events, untyped.refused)
