"""Reading Avro that is damaged or hostile, in bounded time and memory."""

import io
import json
from types import SimpleNamespace

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.avro import AvroSchema
from tests.support.records import framed, read, rows_of


def record(name, **fields):
    listed = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array(items):
    return {"type": "array", "items": items}


def written(schema, value):
    fastavro.schemaless_writer(file := io.BytesIO(), schema, value)
    return file.getvalue()


def doubling(levels):
    """A schema of a few kilobytes whose only value has 2 ** levels records, and no bytes."""
    schema = record("r0")
    for level in range(levels):
        schema = record(f"r{level + 1}", left=schema, right=f"r{level}")
    return schema


HUGE = written("long", 2**60)
CHAIN = record("link", next=["null", "link"])


@pytest.mark.parametrize(
    ("schema", "data", "reason"),
    [
        *[
            (kind, HUGE + b"abc", "does not fit")
            for kind in ("string", array("bytes"), array("int"))
        ],
        ("string", written("long", -5) + b"abc", "does not fit"),
        ({"type": "map", "values": "null"}, HUGE, "does not fit"),
        ({"type": "fixed", "name": "f", "size": 2**60}, b"abc", "does not fit"),
        ("int", b"\2\2", "left over"),
        (array("null"), HUGE, "far more values"),
        (array({"type": "null"}), written("long", -(2**60)) + b"\0", "far more values"),
        (array(record("empty")), HUGE, "far more values"),
        (array({"type": "fixed", "name": "f", "size": 0}), HUGE, "far more values"),
        (array(array("null")), HUGE + (written("long", 1000) + b"\0") * 1000, "far more values"),
        (doubling(60), b"", "far more values"),
        (CHAIN, b"\2" * 10**6 + b"\0", "nests more than"),
        (record("loop", again="loop"), b"", "nests more than"),
        (record("tree", children=array("tree")), b"\2" * 10**6, "nests more than"),
        (array({"type": "enum", "name": "e", "symbols": ["s" * 10**4]}), b"\0", "cannot be used"),
        (record("r", field="unknown"), b"", "cannot be used"),
        ({"type": {"kind": 1}}, b"", "cannot be used"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_avro_declares_is_not_trusted(schema, data, reason):
    with pytest.raises(UnreadableError, match=reason):
        AvroSchema([json.dumps(schema)]).read(data)


def test_modest_recursion_and_nulls_are_read_even_after_a_refusal():
    schema = record("r", chain=CHAIN, nothing=array("null"))
    value = {"chain": {"next": {"next": None}}, "nothing": [None] * 3}
    reader = AvroSchema([json.dumps(schema)])
    with pytest.raises(UnreadableError):
        reader.read(b"\2" * 100)
    assert reader.read(written(schema, value)) == value


EVENT = record(
    "event",
    src=["null", "string", "long"],
    dst=array("string"),
    time={"type": "long", "logicalType": "timestamp-micros"},
    born={"type": "int", "logicalType": "date"},
    weight={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    chain=CHAIN,
    nothing=array("null"),
)
GOOD = written(
    EVENT,
    {"src": 1, "dst": ["b"], "time": 5_000_000, "born": 2**31 - 1, "weight": b"\x19"}
    | {"chain": {"next": None}, "nothing": []},
)
REGISTRY = SimpleNamespace(schema={1: AvroSchema([json.dumps(EVENT)])}.get)


def test_an_impossible_date_in_an_unused_field_does_no_harm():
    assert rows_of(read(framed(1, GOOD), registry=REGISTRY), 4) == [("1", "b", 5, 0.25)]


@settings(max_examples=150, deadline=None)
@given(st.integers(0, len(GOOD)), st.integers(0, 3), st.binary(max_size=12) | st.just(HUGE))
def test_any_damage_gives_events_or_a_refusal_and_spares_the_next_record(start, cut, inserted):
    damaged = GOOD[:start] + inserted + GOOD[start + cut :]
    decoded = read(framed(1, damaged), framed(1, GOOD), registry=REGISTRY)
    assert (0 in decoded.refused) != (0 in decoded.records)
    assert decoded.events.to_pylist()[-1]["weight"] == 0.25
