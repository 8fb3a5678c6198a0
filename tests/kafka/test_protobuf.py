"""Records that Confluent's own Protobuf serializer writes."""

import random

import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    timestamp_pb2,
)

from streamdeen.kafka.registry import SchemaRegistry
from streamdeen.kafka.topic_settings import RegistrySettings
from tests.support.records import MockRegistry, framed, read, rows_of

T = 1709251200
PEOPLE = """
name: "people.proto" package: "shop" syntax: "proto3"
message_type { name: "Person" field { name: "id" number: 1 type: TYPE_INT64 } }
"""
CALLS = """
name: "calls.proto" package: "shop" syntax: "proto3"
dependency: ["people.proto", "google/protobuf/timestamp.proto"]
enum_type { name: "Kind" value { name: "VOICE" number: 0 } value { name: "TEXT" number: 1 } }
message_type {
  name: "Plain"
  field { name: "src" number: 1 type: TYPE_STRING }
  field { name: "dst" number: 2 type: TYPE_STRING label: LABEL_REPEATED }
  field { name: "time" number: 3 type: TYPE_DOUBLE }
}
message_type {
  name: "Log"
  field { name: "calls" number: 1 type_name: ".shop.Log.Call" label: LABEL_REPEATED }
  nested_type {
    name: "Call"
    field { name: "caller" number: 1 type_name: ".shop.Person" }
    field { name: "callee" number: 2 type_name: ".shop.Person" }
    field { name: "at" number: 3 type_name: ".google.protobuf.Timestamp" }
    field { name: "kind" number: 4 type_name: ".shop.Kind" }
  }
}
"""
CALL = {"caller": {"id": 0}, "callee": {"id": 7}, "at": {"seconds": T, "nanos": 500_000_000}}


@pytest.fixture(scope="module")
def server():
    with MockRegistry() as running:
        yield running


@pytest.fixture(scope="module")
def serialized(server):
    pool, client = (
        descriptor_pool.DescriptorPool(),
        confluent.SchemaRegistryClient({"url": server.url}),
    )
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in (PEOPLE, CALLS):
        pool.AddSerializedFile(
            text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString()
        )

    def serialized(name, **fields):
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}"))
        options = {"subject.name.strategy": confluent.topic_subject_name_strategy}
        context = SerializationContext("calls", MessageField.VALUE)
        return ProtobufSerializer(kind, client, options)(kind(**fields), context)

    return serialized


@pytest.fixture
def registry(server):
    return SchemaRegistry(RegistrySettings(schema_registry=server.url))


def test_the_first_message_of_a_file(serialized, registry, server):
    value = serialized("Plain", src="ana", dst=["bo", "cy"], time=T)
    assert (
        rows_of(read(value, value, registry=registry)) == [("ana", "bo", T), ("ana", "cy", T)] * 2
    )
    assert sum("format=serialized" in each for each in server.asked) == 2


def test_a_nested_message_with_imports_defaults_and_a_timestamp(serialized, registry):
    values = [serialized("Log.Call", **CALL, kind=kind) for kind in ("VOICE", "TEXT")]
    options = {"columns": "caller.id,callee.id,at", "where": "kind=VOICE", "time_unit": "ms"}
    assert rows_of(read(*values, registry=registry, **options)) == [("0", "7", T + 0.5)]


def test_a_batch_with_one_bad_call(serialized, registry):
    value = serialized("Log", calls=[CALL, {"caller": {"id": 1}, "at": {}}])
    decoded = read(
        value, registry=registry, columns="calls[].caller.id,calls[].callee.id,calls[].at"
    )
    assert (len(decoded.events), "dst is missing" in decoded.partly_refused[0].reason) == (1, True)


def test_damaged_bytes_are_refused_or_read_but_never_raise(serialized, registry):
    value, draw = serialized("Log", calls=[CALL] * 3), random.Random(0)
    damaged = [bytearray(value[: draw.randrange(6, len(value) + 9)]) for _ in range(500)]
    for each in damaged:
        each[draw.randrange(5, len(each))] = draw.randrange(256)
    decoded = read(*map(bytes, damaged), registry=registry)
    assert decoded.read == 500
    assert any("does not fit its Protobuf schema" in each for each in decoded.refused.values())


def test_a_registry_that_gives_only_the_text_of_a_schema(server, registry):
    number = server.register("old-value", 'syntax = "proto3"; message A {}', schemaType="PROTOBUF")
    assert "format=serialized" in read(framed(number, b"\0"), registry=registry).refused[0]
