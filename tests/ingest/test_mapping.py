"""Reading records whose fields are not src, dst and time: flows, logs and change feeds."""

import base64
import tracemalloc
from uuid import UUID

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdeen.cli import preview
from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_TIME, MAX_WEIGHT
from tests.support.records import SENT, as_json, framed, read, rows_of

T = 1709251200
ROW = {"src": "ana", "dst": "bo", "time": T}
EVENT = ("ana", "bo", T)
ID = UUID("00c0ffee-1234-4abc-8def-0123456789ab")
GOFLOW = {
    "type": "IPFIX",
    "time_received_ns": T * 10**9,
    "sampler_address": "198.51.100.1",
    "time_flow_start_ns": (T - 9) * 10**9,
    "time_flow_end_ns": (T - 1) * 10**9,
    "bytes": 1200,
    **{
        f"{end}_{name}": 1
        for name in ("port", "mac", "vlan", "as", "net")
        for end in ("src", "dst")
    },
    "src_addr": "ana",
    "dst_addr": "bo",
    "as_path": [],
}
ZEEK = {"ts": T, "uid": "C1", "id.orig_h": "ana", "id.orig_p": 1, "id.resp_h": "bo", "id.resp_p": 2}
ECS = {
    "@timestamp": "2024-03-01T00:00:00.000Z",
    "source": {"ip": "ana", "port": 1, "domain": "a.example", "geo": {"city_name": "Ys"}},
    "destination": {"ip": "bo", "port": 2},
    "network": {"transport": "tcp"},
    "event": {"created": "2024-03-01T00:00:09Z"},
}


def change(op, after=None, before=None):
    source = {"connector": "postgresql", "ts_ms": 1000 * (T + 5), "table": "orders"}
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": 1000 * (T + 6)}


def connect(payload, fields=()):
    return {"schema": {"type": "struct", "fields": list(fields)}, "payload": payload}


@pytest.mark.parametrize("dumps", [as_json, msgpack.packb])
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"source": "ana", "target": "bo", "time": T}, {}),
        ({"To": "bo", "From": "ana", "createdAt": str(1000 * T)}, {}),
        (GOFLOW, {}),
        (ZEEK, {}),
        (ZEEK, {"columns": "id.orig_h,id.resp_h,ts"}),
        (ECS, {}),
        (ECS, {"columns": "source.ip,destination.ip,@timestamp"}),
        ({"id": 7, "data": ROW}, {}),
        ({"a": {"b": "no"}, "a.b": "ana", "C": "bo", "t": T}, {"columns": "a.b,c,t"}),
        (["bo", T, "ana"], {"columns": "3,1,2"}),
        ({"x": "ana", "y": "bo", "z": T}, {"columns": "1,2,3"}),
        (
            ROW | {"weight": -1, "network": "4G"},
            {"weight_column": "none", "network_column": "none"},
        ),
        (ROW | {"time": "01/03/2024 01:00"}, {"time_format": "%d/%m/%Y %H:%M", "timezone": "CET"}),
        (ROW | {"time": 20240301}, {"time_format": "%Y%m%d"}),
        (connect(ROW), {}),
        (connect(ROW), {"columns": "payload.src,dst,time"}),
        (change("c", ROW), {}),
        (change("r", ROW), {"columns": "after.src,after.dst,after.time"}),
        (change("u", ROW, ROW | {"dst": "cy"}), {}),
        (change("c", as_json(ROW).decode()), {}),
        (change("c", {"src": "ana", "dst": "bo", "date": T // 86400}), {}),
        (connect(change("c", {"src": "ana", "dst": "bo", "created_at": T * 10**6})), {}),
        (connect(change("c", ROW)), {"columns": "payload.after.src,after.dst,time"}),
        (ROW | {"__deleted": "false"}, {}),
    ],
)
def test_shapes_alone_and_in_arrays(dumps, content, options):
    decoded = read(dumps(content), dumps([content] * 2), dumps([content] * 9), **options)
    assert rows_of(decoded, 5) == [(*EVENT, 1, "default")] * 12
    assert decoded.records.tolist() == [0] + [1] * 2 + [2] * 9
    assert not decoded.notes.warnings


@pytest.mark.parametrize(
    ("content", "options", "reason"),
    [
        ({"dst": "bo", "time": T}, {}, "--columns @key,dst,time if src is the key"),
        ({"buyer": "a", "seller": "b"}, {}, "('buyer', 'seller') are named like"),
        ({"source": 1, "target": 2, "from": 3, "to": 4}, {}, "several readings fit"),
        ({"from": 1, "to": 2, "ts": T, "timestamp": T}, {}, "as in --columns from,to,ts"),
        (["ana", "bo", T], {}, "--columns 1,2,3"),
        (
            ZEEK,
            {"columns": "uid,host,ts"},
            "dst is missing: --columns names 'host', but it has 'ts'",
        ),
        ({"a": 1, "b": 2, "t": None}, {"columns": "a,b,t"}, "time is missing"),
        ({"b": 2, "t": T}, {"columns": "@key,b,t"}, "the record has no key"),
        (change("c"), {}, "no row under after"),
        (framed(7, b"\x06ana\x04bo"), {}, "give --schema-registry"),
    ],
)
def test_a_refusal_names_the_remedy(content, options, reason):
    assert reason in read(content, **options).refused[0]


@pytest.mark.parametrize("dumps", [as_json, msgpack.packb])
@pytest.mark.parametrize("columns", [None, "from.id,to,ts", "from.id,to,@timestamp,x", "1,2,3"])
def test_a_record_means_the_same_after_one_of_nearly_its_shape(dumps, columns):
    first = {"from": {"id": "ana"}, "to": "bo", "ts": T, "x": 2, "network": "n"}
    values = [None, True, 7.0, 7.5, "7", "", ["a", 1], [{}], {}, {"id": 1}, {"src": 1}, 2**63]
    others = [first | {key: each} for key in [*first, "time", "op"] for each in values]
    others += [
        dict(reversed(first.items())),
        *({k: v for k, v in first.items() if k != gone} for gone in first),
    ]
    for other in map(dumps, others):
        alone, after = read(other, columns=columns), read(dumps(first), other, columns=columns)
        assert (after.events[1:], after.refused.get(1)) == (alone.events, alone.refused.get(0))


def in_change(row, op="c"):
    return as_json({"before": None, "after": row, "source": {"ts_ms": 1000 * T}, "op": op})


def in_connect(row):
    return as_json(connect(row, [{"field": "ts", "name": "io.debezium.time.Timestamp"}]))


def in_frame(row):
    return framed(1, as_json(row))


def in_array(row):
    return as_json(list(row.values()))


@pytest.mark.parametrize("wrap", [as_json, in_change, in_connect, in_frame, in_array])
@pytest.mark.parametrize("columns", [None, "@key,to,ts", "from,to,source.ts_ms", "1,2,3"])
def test_a_shortcut_changes_no_meaning(wrap, columns):
    first = {"from": "ana", "to": "bo", "ts": T, "date": 19783}
    rows = [first | {key: each} for key in first for each in (None, 7, ["a"], {"id": 1})]
    rows += [first, first | {"__deleted": True}, dict(reversed(first.items()))]
    others = [*map(wrap, rows), *(in_change(first, op) for op in "rud"), as_json([first, first])]
    keys = [b"cy"] * len(others) + [None, b'{"id": 7}', b'"cy"', b"\xff"]
    others += [wrap(first)] * 4

    def meaning(values, keys):
        decoder = RecordDecoder(FieldSettings(columns=columns))
        decoded, last = decoder.decode(values, np.full(len(values), SENT), keys), len(values) - 1
        events = decoded.events.filter(decoded.records == last)
        return events, decoded.refused.get(last), decoded.skipped.get(last)

    for other, key in zip(others, keys, strict=True):
        assert meaning([wrap(first), other], [b"di", key]) == meaning([other], [key])


@pytest.mark.parametrize("digits", [202403010100, 20240301010000, "20240301010000"])
def test_a_date_and_time_in_digits_is_read_as_in_a_file(digits):
    assert rows_of(read(ROW | {"time": digits}, timezone="Europe/Paris")) == [EVENT]


def test_nanoseconds_are_rounded_alike_beside_any_other_spelling():
    # These lie next to the midpoints between neighbouring floats.
    nanoseconds = [round((n + 0.5) * 1e9 / 2**22) for n in range(3000)]
    rows = [ROW | {"time": f"2024-03-01T23:00:00.{each:09}Z"} for each in nanoseconds]
    expected = [T + 23 * 3600 + each / 1e9 for each in nanoseconds]
    for others in ([], [ROW | {"time": "1 May 2024"}]):
        assert read(rows, others).events["time"].to_pylist()[: len(rows)] == expected


def test_the_events_of_one_record_may_differ_in_shape_and_keep_their_order():
    rows = [{"from": "a", "to": "b", "ts": 1}, ROW, {"to": "d", "from": "c", "ts": 2}] * 2
    assert rows_of(read(rows)) == [("a", "b", 1), EVENT, ("c", "d", 2)] * 2


def test_arrays_of_different_lengths_or_with_objects_are_read_by_position():
    arrays = [["ana", {"id": "bo"}, T], ["cy", {"id": "di"}, T, "more"]]
    assert rows_of(read(arrays, columns="1,2.id,3")) == [EVENT, ("cy", "di", T)]
    assert "time is missing" in read([["ana", "bo"]] * 2, columns="1,2,3").refused[0]


def test_weights_and_networks_can_be_named_in_the_row_or_its_envelope():
    record = change("c", ROW | {"amount": "2.5"})
    decoded = read(record, columns="src,dst,source.ts_ms,amount", network_column="source.table")
    assert rows_of(decoded, 5) == [("ana", "bo", T + 5, 2.5, "orders")]


def test_several_targets():
    decoded = read(ROW | {"dst": ["bo", 7]}, ROW | {"dst": " cy; di;", "weight": 2}, split=";")
    assert [(dst, weight) for _, dst, _, weight in rows_of(decoded, 4)] == [
        ("bo", 1),
        ("7", 1),
        ("cy", 2),
        ("di", 2),
    ]
    assert decoded.records.tolist() == [0, 0, 1, 1]


def test_uuids_and_timestamps_in_msgpack_need_no_unit():
    value = msgpack.packb({"src": ID.bytes, "dst": [ID.bytes], "time": msgpack.Timestamp(T)})
    assert rows_of(read(value, time_unit="ms")) == [(str(ID), str(ID), T)]


@pytest.mark.parametrize(
    ("key", "entry", "src"),
    [
        (b"ana", "@key", "ana"),
        (b"007", "@key", "007"),
        (b"sixteen-letters!", "@key", "sixteen-letters!"),
        (b'"an\\u0061"', "@key", "ana"),
        (b'{"id": 7}', "@key", "7"),
        (b'{"shop": 1, "user": {"id": 7}}', "@key.user.id", "7"),
        (as_json(connect({"id": 7})), "@key", "7"),
        (msgpack.packb("ana"), "@key", "ana"),
        (framed(3, b'"ana"'), "@key", "ana"),
        (ID.bytes, "@key", str(ID)),
    ],
)
def test_the_key_as_the_source(key, entry, src):
    decoded = read([{"dst": "bo"}] * 2, key=key, columns=f"{entry},dst,@timestamp")
    assert rows_of(decoded) == [(src, "bo", SENT)] * 2


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ((7).to_bytes(4), "write numbers as text"),
        ((7).to_bytes(8), "write numbers as text"),
        (b'{"a": 1, "b": 2}', "@key.FIELD"),
        (framed(3, b"\x06ana"), "--schema-registry"),
    ],
)
def test_a_key_that_cannot_be_read_matters_only_if_it_is_used(key, reason):
    assert reason in read(ROW, key=key, columns="@key,dst,time").refused[0]
    assert rows_of(read(ROW, key=key, columns="src,dst,time")) == [EVENT]


@pytest.mark.parametrize("columns", [None, "after.src,after.dst,after.time"])
def test_tombstones_deletes_and_edits_make_no_events(columns):
    changes = [
        change("d", before=ROW),
        connect(change("t")),
        change("u", ROW | {"state": "paid"}, ROW | {"state": "open"}),
        ROW | {"__deleted": "true"},
    ]
    decoded = read(None, connect(None), *changes, columns=columns)
    assert rows_of(decoded) == []
    assert list(decoded.skipped.values()) == [Skip.TOMBSTONE] * 2 + [Skip.CHANGE] * 4


@pytest.mark.parametrize(
    ("name", "value", "hours_ahead"),
    [
        ("io.debezium.time.Timestamp", T * 10**3, 1),
        ("io.debezium.time.MicroTimestamp", T * 10**6, 1),
        ("io.debezium.time.NanoTimestamp", T * 10**9, 1),
        ("io.debezium.time.Date", T // 86400, 1),
        ("io.debezium.time.ZonedTimestamp", "2024-03-01T00:00:00.000000Z", 0),
        ("org.apache.kafka.connect.data.Timestamp", T * 10**3, 0),
    ],
)
def test_a_connect_schema_gives_times_and_decimals_their_meaning(name, value, hours_ahead):
    digits = base64.b64encode((1250).to_bytes(2)).decode()
    fields = [
        {"field": "time", "name": name},
        {
            "field": "weight",
            "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2"},
        },
        {"field": "dst", "name": "io.debezium.data.VariableScaleDecimal"},
    ]
    row = ROW | {"time": value, "weight": digits, "dst": {"scale": 1, "value": digits}}
    record = connect(change("c", row), [{"field": "after", "fields": fields}])
    decoded = read(record, timezone="Europe/Paris", time_unit="s")
    assert rows_of(decoded, 4) == [("ana", "125", T - 3600 * hours_ahead, 12.5)]


def test_a_time_of_day_is_no_time():
    record = connect(ROW, [{"field": "time", "name": "io.debezium.time.MicroTime"}])
    assert "time is neither" in read(record).refused[0]


@pytest.mark.parametrize(
    ("content", "options", "time", "warning"),
    [
        ({"src": "ana", "dst": "bo", "timestamp": T}, {}, SENT, "--columns src,dst,timestamp"),
        ({"from": "ana", "to": "bo", "paid": "2024-03-01"}, {}, SENT, "--columns from,to,paid"),
        ({"from": "ana", "to": "bo", "ts": None}, {}, SENT, "'ts' is null"),
        (change("c", {"src": "ana", "dst": "bo"}), {}, SENT, "--columns src,dst,source.ts_ms"),
        (change("u", ROW), {}, T, "counts as a new event"),
        (change("u", ROW, {"id": 1, "src": None, "dst": None}), {}, T, "counts as a new event"),
        ({"from": "ana", "to": "bo", "time_ms": 12, "at": T}, {}, 12, "--columns from,to,at"),
        ({"from": "ana", "to": "bo", "date": 20240301}, {}, 20240301, "--time-format %Y%m%d"),
        (ROW | {"__op": "c"}, {}, T, "--where '__op!=u'"),
        (ROW | {"Weight": 2}, {}, T, "--weight-column Weight"),
        (ROW, {"time_unit": "ms"}, T / 1000, "--time-unit ms puts events in 1970"),
        (ROW, {"weight_column": "amount"}, T, "no field 'amount'"),
        (ROW, {"columns": "2,1,3", "time_unit": "ms"}, T, "as if no option"),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(content, options, time, warning):
    decoded = read(content, **options)
    assert rows_of(decoded, 4) == [("ana", "bo", time, 1)]
    (text,) = decoded.notes.warnings
    assert warning in text


@pytest.mark.parametrize("bipartite", [False, True])
def test_users_and_items_suggest_a_bipartite_network(bipartite):
    settings = preview.Arguments(events=["-"], bipartite=bipartite)
    value = as_json({"user_id": 1, "item_id": 1, "ts": T})
    warnings = RecordDecoder(settings).decode([value], np.zeros(1)).notes.warnings
    assert ["--bipartite" in each for each in warnings] == ([] if bipartite else [True])


def test_one_record_with_an_unused_time_is_noticed_among_many():
    timeless = {"src": "ana", "dst": "bo"}
    decoded = read(*[timeless] * 500, timeless | {"ts": T}, *[timeless] * 500)
    assert list(decoded.notes.warnings.values()) == [500]
    assert not read(timeless | {"ts": T}, columns="src,dst,@timestamp").notes.warnings


def test_slow_records_are_left_for_the_next_call():
    decoded = RecordDecoder().decode([as_json(connect(ROW))] * 3, np.zeros(3), seconds=0)
    assert (decoded.read, rows_of(decoded), decoded.obstacle) == (1, [EVENT], None)


LONG = "\N{GRINNING FACE}" * MAX_ID_LENGTH


@pytest.mark.parametrize(
    ("content", "options", "reason"),
    [
        ({"src": LONG, "dst": [1] * 50_000}, {}, "repeats a long id"),
        ({"src": 1, "dst": "a;" * 50_000, "network": LONG}, {"split": ";"}, "repeats a long id"),
        ([{"t": 1}] * 20_000, {"columns": "@key,t,t", "key": LONG.encode()}, "repeats a long id"),
        ({"k" * 10**5: dict.fromkeys(map(str, range(20_000))), "x": 1}, {}, "src is missing"),
        (dict.fromkeys(map(str, range(20_000))), {}, "more than 250 fields"),
        ([{"from": 1, "to": 2, f"x{n}": 3} for n in range(5000)], {}, "too many different"),
        ([connect([{"t": 1}] * 90)] * 90, {"columns": "@key,t,t", "key": LONG.encode()}, "repeats"),
    ],
    ids=range(7),
)
def test_a_small_record_cannot_take_much_memory(content, options, reason):
    value = as_json(content)
    tracemalloc.start()
    decoded = read(value, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reason in decoded.refused[0]
    assert peak < 100 * len(value)


def test_a_key_that_is_nested_too_deeply_to_print_is_refused():
    key = b"\x81\xa1a" + b"\x91" * 1010 + b"\1"
    assert list(read(ROW, key=key, columns="@key,dst,time").refused) == [0]


def test_a_long_id_may_have_dozens_of_targets():
    assert len(rows_of(read({"src": LONG, "dst": list(range(50))}))) == 50


OPENERS = ["date", "specversion", "data", "$date", "$oid"]
names = st.sampled_from(
    [*ROW, "weight", "network", "from", "to", "ts", "a", "b", "a.b", "@key", "__deleted", *OPENERS]
)
scalars = (
    st.sampled_from(
        [None, True, "a;b", "2.5", "2024-03-01T08:00:00.123456+01:00", "1 May 2024", "9:30", T]
    )
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=4)
)
anything = st.recursive(
    scalars, lambda each: st.lists(each, max_size=4) | st.dictionaries(names, each), max_leaves=4
)
rows = st.builds(
    dict.__or__,
    st.sampled_from([ROW, {"from": 1, "to": 2}, {"a": {"b": "x"}, "b": "y", "ts": T}]),
    st.dictionaries(names, anything, max_size=2),
)
types = st.fixed_dictionaries(
    {
        "field": names,
        "name": st.sampled_from(["io.debezium.time.Date", "timestamp-nanos", "decimal"]),
        "parameters": st.fixed_dictionaries({"scale": anything}),
    }
)
changes = st.builds(change, st.sampled_from("cud"), rows | anything, rows | anything)
enveloped = changes | st.builds(
    connect, rows | changes | anything, st.lists(types | anything, max_size=2)
)
contents = rows | enveloped | st.lists(rows | enveloped | anything, max_size=6)
records = (
    st.none()
    | st.binary()
    | contents.map(msgpack.packb)
    | contents.map(as_json)
    | contents.map(lambda each: framed(1, as_json(each)))
)
options = st.fixed_dictionaries(
    {},
    optional={
        "columns": st.sampled_from(
            ["a.b,b,ts", "@key,to,@timestamp", "1,2,3,4", "to,after.to,ts", "a[].b,b[],ts"]
        ),
        "where": st.sampled_from(["a!=2.5", "b="]),
        "missing": st.just("a;b"),
        "fold_case": st.just(True),
        "network_column": st.sampled_from(["none", "a", "source.table"]),
        "split": st.just(";"),
        "time_unit": st.just("ms"),
        "timezone": st.just("Europe/Paris"),
        "key": st.binary(max_size=17) | anything.map(as_json),
    },
)


@settings(max_examples=100, deadline=None)
@given(st.lists(records, max_size=4), options)
def test_any_record_under_any_options_means_the_same_alone_as_among_others(values, options):
    decoded, alone = read(*values, **options), [read(each, **options) for each in values]
    events = decoded.events.to_pylist()
    assert all(
        0 < len(each[key]) <= MAX_ID_LENGTH for each in events for key in ("src", "dst", "network")
    )
    assert all(
        abs(each["time"]) <= MAX_TIME and 0 <= each["weight"] <= MAX_WEIGHT for each in events
    )
    assert events == [row for each in alone for row in each.events.to_pylist()]
    assert decoded.refused == {n: each.refused[0] for n, each in enumerate(alone) if each.refused}
    parts = {n: each.partly_refused[0] for n, each in enumerate(alone) if each.partly_refused}
    assert decoded.partly_refused == parts
    assert decoded.skipped == {n: each.skipped[0] for n, each in enumerate(alone) if each.skipped}
    assert set(decoded.records.tolist()).isdisjoint({*decoded.refused, *decoded.skipped})
