"""The same rows give exactly the same events from a file, from a topic and from Python."""

import csv
import io
import json
import re
from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID

import fastavro
import msgpack
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdeen.api.inputs import EventReader
from streamdeen.ingest.files import read_events
from streamdeen.ingest.records.avro import AvroSchema
from tests.support.records import as_json, framed, read

NUMBERS = range(30)
T = 1711843200  # the clocks of Paris go forward an hour later


def flow(n):
    nanoseconds = T * 10**9 + n * 123_456_789_123
    return {
        "src_addr": f"192.0.2.{n % 3}",
        "src_port": n,
        "dst_addr": "::1",
        "time_received_ns": nanoseconds,
    }


def mail(n):
    sent = f"2024-03-31T{n % 5:02}:30:{n:02}.{n * 33_331:06}"
    return {"from": f"0{n % 4}", "to": ["bo", f"é{n % 3}"], "date": sent, "weight": f"{n}.1"}


def order(n):
    paid = f"{n % 12 + 1:02}/03/2024 08:{n:02}"
    return {"buyer": {"id": n % 4}, "sellers": "x; y", "paid": paid, "sum": n / 7, "shop": n % 2}


def wrapped(n):
    return {"timestamp": T + 99, "value": {"from": n % 3, "to": "bo", "time": T + n}}


def reading(n):
    return {
        "source": float(n % 3),
        "target": 2**62 + n % 2,
        "ts": str(1000 * T + 37 * n),
        "network": "4G",
    }


@pytest.mark.filterwarnings("ignore::streamdeen.errors.EventsWarning")
@pytest.mark.parametrize(
    ("row", "options"),
    [
        (flow, {}),
        (wrapped, {}),
        (mail, {"timezone": "Europe/Paris"}),
        (reading, {"network_column": "none"}),
        (reading, {"time_unit": "us"}),
        (
            order,
            {"columns": "buyer.id,sellers,paid,sum", "network_column": "shop", "split": ";"}
            | {"time_format": "%d/%m/%Y %H:%M", "timezone": "Asia/Kolkata"},
        ),
    ],
)
def test_a_file_a_topic_and_python_agree(tmp_path, row, options):
    rows, path = list(map(row, NUMBERS)), tmp_path / "events.jsonl"
    path.write_bytes(b"\n".join(map(as_json, rows)))
    tables = [
        read_events(str(path), **options).events,
        EventReader(options).read(rows, {}),
        read(*rows, **options).events,
        read(msgpack.packb(rows), **options).events,
    ]
    first, *others = (sorted(tuple(each.values()) for each in t.to_pylist()) for t in tables)
    assert len(first) >= len(rows)
    assert others == [first] * 3


FIELDS = ["src", "dst", "time", "weight", "network", "kind"]
AVRO = {
    "type": "record",
    "name": "Row",
    "fields": [{"name": x, "type": ["null", "string", "long", "double"]} for x in FIELDS],
}
words = st.text(
    "abAB\N{LATIN SMALL LETTER SHARP S}\N{FULLWIDTH LATIN CAPITAL LETTER A}7.@",
    min_size=1,
    max_size=3,
)
rows = st.fixed_dictionaries(
    {
        "src": words | st.just("-"),
        "dst": words | st.just("a+B"),
        "time": st.integers(T, T + 10**6),
        "weight": st.none() | st.floats(0, 1e30),
        "network": st.sampled_from([None, "north"]),
        "kind": st.sampled_from([None, "call", "mail"]),
    }
)
options = st.fixed_dictionaries(
    {},
    optional={
        "where": st.sampled_from(["kind=call,mail", "kind!=call", ["kind=", "network!=north"]]),
        "missing": st.just(["-"]),
        "fold_case": st.just(True),
        "split": st.just("+"),
        "weight_column": st.just("none"),
    },
)


def as_text(rows):
    csv.writer(text := io.StringIO()).writerows([each[x] for x in FIELDS] for each in rows)
    return text.getvalue().encode()


def as_parquet(table):
    pyarrow.parquet.write_table(table, file := io.BytesIO())
    return file.getvalue()


def as_avro(row):
    fastavro.schemaless_writer(file := io.BytesIO(), AVRO, row)
    return framed(1, file.getvalue())


def sorted_rows(events):
    return sorted(tuple(each.values()) for each in events.to_pylist())


@pytest.mark.filterwarnings("ignore::streamdeen.errors.EventsWarning")
@settings(max_examples=30, deadline=None)
@given(st.lists(rows, max_size=8), options)
def test_every_format_gives_the_same_events_in_a_file_and_as_records(
    tmp_path_factory, rows, options
):
    sure = dict(zip(FIELDS, ["x", "y", T, 2.0, None, None], strict=True))
    rows = [sure, sure | {"kind": "mail"}, *rows]
    path = tmp_path_factory.mktemp("formats") / "events"

    def renamed(spell):
        where = options.get("where", [])
        conditions = (
            re.split("(?=!=)|(?<!!)(?==)", x) for x in ([where] if type(where) is str else where)
        )
        return options | {
            "columns": [spell(x) for x in FIELDS[:3]],
            "weight_column": options.get("weight_column", spell("weight")),
            "network_column": spell("network"),
            "where": [spell(field) + rest for field, rest in conditions],
        }

    def of_file(content, options=options):
        path.write_bytes(content)
        return read_events(str(path), **options, bad_rows="skip").events

    by_position, in_array = renamed(lambda x: str(FIELDS.index(x) + 1)), renamed("log[].{}".format)
    registry = SimpleNamespace(schema=lambda _: AvroSchema([json.dumps(AVRO)]))
    found = [
        of_file(",".join(FIELDS).encode() + b"\n" + as_text(rows)),
        of_file(as_json(rows)),
        of_file(as_parquet(pa.Table.from_pylist(rows))),
        of_file(json.dumps({"log": rows}, indent=2).encode(), in_array),
        of_file(as_parquet(pa.table({"log": [rows]})), in_array),
        EventReader(options | {"bad_rows": "skip"}).read(rows, {}),
        EventReader(in_array | {"bad_rows": "skip"}).read([{"log": rows}], {}),
        read(msgpack.packb(rows), **options).events,
        read({"log": rows}, **in_array).events,
        read(as_text(rows), **by_position).events,
        read(*map(as_avro, rows), registry=registry, **options).events,
    ]
    for wrap in (
        lambda row: row,
        lambda row: {"before": None, "after": row, "op": "c"},
        lambda row: {"schema": None, "payload": row},
        lambda row: {"specversion": "1.0", "source": "/app", "data": row},
    ):
        found.append(of_file(b"\n".join(as_json(wrap(each)) for each in rows)))
        found.append(read(*map(wrap, rows), **options).events)
    first, *others = map(sorted_rows, found)
    assert first
    assert others == [first] * len(others)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2.5, "2.5"),
        (1e-7, "1e-07"),
        (1e19, "10000000000000000000"),
        (Decimal("12.00"), "12"),
        (Decimal("0.50"), "0.5"),
        (b"sixteen letters.", str(UUID(bytes=b"sixteen letters."))),
        (b"fewer", "fewer"),
    ],
    ids=str,
)
def test_an_id_that_is_not_text_is_the_same_everywhere(tmp_path, value, text):
    row, path = {"src": value, "dst": "bo", "time": T}, tmp_path / "events"
    path.write_bytes(as_parquet(pa.Table.from_pylist([row])))
    registry = SimpleNamespace(schema=lambda _: SimpleNamespace(read=lambda _: row))
    found = [
        read_events(str(path)).events,
        EventReader({}).read([row], {}),
        read(framed(1, b"row"), registry=registry).events,
    ]
    assert [each["src"].to_pylist() for each in found] == [[text]] * 3
