"""Records that Confluent's own serializers write, and a registry that may be away or hostile."""

import json
import ssl
from datetime import UTC, date, datetime
from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID

import pytest
import trustme
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from streamdeen.errors import SettingsError
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.kafka import registry as registries
from streamdeen.kafka.dead_letters import Refusal, dead_letter
from streamdeen.kafka.input_records import read_records
from streamdeen.kafka.registry import SchemaRegistry
from streamdeen.kafka.topic_settings import REGISTRY_PASSWORD, RegistrySettings
from streamdeen.settings import validate
from tests.support.records import MockRegistry, framed, read, rows_of

T = 1709251200
ROW = {"src": "ana", "dst": "bo", "time": T}
EVENT = ("ana", "bo", T)
MOMENT = datetime.fromtimestamp(T, UTC)
ID = UUID("7f3c9a52-1234-4abc-8def-0123456789ab")
BY_TOPIC = {"subject.name.strategy": confluent.topic_subject_name_strategy}


def record(name="Event", **fields):
    listed = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "namespace": "shop", "fields": listed}


def logical(kind, name, **details):
    return {"type": kind, "logicalType": name, **details}


PLAIN = record(src="string", dst="string", time="long")


@pytest.fixture(scope="module")
def running():
    with MockRegistry() as server:
        yield server, confluent.SchemaRegistryClient({"url": server.url})


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr(registries, "_RETRY_SECONDS", 0)
    running[0].reply, running[0].asked = None, []
    return running[0]


@pytest.fixture
def write(running):
    def write(
        schema, value, serializer=AvroSerializer, field=MessageField.VALUE, headers=None, **conf
    ):
        schema = schema if isinstance(schema, confluent.Schema) else json.dumps(schema)
        serialize = serializer(
            schema_registry_client=running[1], schema_str=schema, conf=BY_TOPIC | conf
        )
        return serialize(value, SerializationContext("events", field, headers))

    return write


def client(server, **options):
    return SchemaRegistry(RegistrySettings(schema_registry=server.url, **options))


@pytest.mark.parametrize(
    ("kind", "value", "hours_ahead"),
    [
        ("long", 1000 * T, 0),
        (["null", "string"], "2024-03-01T00:00:00Z", 0),
        (["null", logical("long", "timestamp-millis")], MOMENT, 0),
        (logical("long", "timestamp-micros"), MOMENT, 0),
        (logical("long", "timestamp-nanos"), T * 10**9, 0),
        (logical("long", "local-timestamp-millis"), MOMENT.replace(tzinfo=None), 1),
        (logical("int", "date"), date(2024, 3, 1), 1),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, T * 10**6, 1),
    ],
)
def test_avro_unions_and_logical_types(server, write, kind, value, hours_ahead):
    schema = record(
        sender=logical("string", "uuid"),
        recipient=["null", "long", {"type": "array", "items": "string"}],
        timestamp=kind,
        weight=["null", logical("bytes", "decimal", precision=6, scale=2)],
        network={"type": "enum", "name": "Region", "symbols": ["north", "south"]},
    )
    row = {"sender": ID, "timestamp": value, "weight": Decimal("2.10"), "network": "south"}
    values = [write(schema, row | {"recipient": each}) for each in (7, ["bo", "cy"])]
    assert rows_of(read(*values, registry=client(server), timezone="Europe/Paris"), 5) == [
        (str(ID), dst, T - 3600 * hours_ahead, 2.1, "south") for dst in ("7", "bo", "cy")
    ]


def test_debezium_in_avro_with_a_key_in_avro(server, write):
    row = record("Value", seller="string", created_at=logical("long", "timestamp-millis"))
    schema = record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    order = {"seller": "bo", "created_at": MOMENT}
    values = [
        write(schema, {"before": None, "after": order, "op": "r"}),
        write(schema, {"before": order, "after": None, "op": "d"}),
    ]
    for key_schema, key in [(record("Key", buyer="string"), {"buyer": "ana"}), ("string", "ana")]:
        key = write(key_schema, key, field=MessageField.KEY)
        decoded = read(*values, key=key, registry=client(server), columns="@key,seller,created_at")
        assert (rows_of(decoded), decoded.skipped) == ([EVENT], {1: Skip.CHANGE})


def test_references_are_followed_even_where_two_lead_to_one_schema(server, write):
    def refer(name, subject):
        return {"name": f"shop.{name}", "subject": subject, "version": 1}

    server.register("people/person", record("Person", id="string"))
    for side in ("Payer", "Payee"):
        references = [refer("Person", "people/person")]
        server.register(side, record(side, who="Person"), references=references)
    references = [confluent.SchemaReference(**refer(side, side)) for side in ("Payer", "Payee")]
    text = json.dumps(record(a="Payer", b="shop.Payee", time="long"))
    row = {"a": {"who": {"id": "ana"}}, "b": {"who": {"id": "bo"}}, "time": T}
    value = write(confluent.Schema(text, "AVRO", references), row)
    server.asked.clear()
    decoded = read(value, value, registry=client(server), columns="a.who.id,b.who.id,time")
    assert (rows_of(decoded), len(server.asked)) == ([EVENT] * 2, 4)


def test_json_schema_needs_no_registry(server, write):
    value = write({"title": "Event", "type": "object"}, ROW, JSONSerializer)
    server.reply = 503, {}, b""
    assert rows_of(read(value)) == rows_of(read(value, registry=client(server))) == [EVENT]


def test_a_schema_that_is_named_in_a_header_is_still_named_in_the_dead_letter(server, write):
    headers = []
    conf = {"schema.id.serializer": confluent.header_schema_id_serializer}
    value = write(PLAIN | {"name": "Headed"}, ROW, headers=headers, **conf)
    sent = SimpleNamespace(
        topic="in", partition=0, offset=0, timestamp=0, key=None, value=value, headers=headers
    )
    letter = dead_letter(Refusal(sent, "late", "", value), "out", 10**6)
    back = SimpleNamespace(timestamp=0, **letter._asdict())
    decoded = read_records([sent, back], RecordDecoder(registry=client(server))).decoded
    assert rows_of(decoded) == [EVENT] * 2


@pytest.mark.parametrize(
    ("schema", "details", "reason"),
    [
        (
            'syntax = "proto3"; message E { string src = 1; }',
            {"schemaType": "PROTOBUF"},
            "Protobuf",
        ),
        ({"type": "object"}, {"schemaType": "JSON"}, "is not JSON"),
        (PLAIN, {}, "does not fit its Avro schema"),
        ("[" * 100_000, {}, "cannot be used"),
        (" " * 5 * 2**20, {}, "larger than"),
        (PLAIN, {"references": [{"subject": "gone", "version": 1}]}, "a schema that it refers to"),
        (PLAIN, {"references": [7]}, "malformed"),
        ("Loop", {"references": [{"subject": "Loop", "version": 1}]}, "cannot be used"),
    ],
    ids=range(8),
)
def test_a_schema_that_cannot_serve_refuses_only_its_own_records(server, schema, details, reason):
    number = server.register("Loop" if schema == "Loop" else "other", schema, **details)
    decoded = read(framed(number, b"\0\x0a\x03ana"), ROW, registry=client(server))
    assert reason in decoded.refused[0]
    assert (decoded.records.tolist(), decoded.obstacle) == ([1], None)


def test_unknown_ids_are_asked_for_once_in_a_while_and_the_cache_is_bounded(server, monkeypatch):
    monkeypatch.setattr(registries, "_CACHE_BYTES", 5 * registries._ENTRY_BYTES)
    registry = client(server)
    flood = [framed(number, b"\2") for number in range(10**6, 10**6 + 20) for _ in range(3)]
    decoded = read(*flood, framed(2**31, b"\2"), registry=registry)
    assert (len(decoded.refused), len(server.asked), len(registry._cache)) == (61, 20, 5)

    monkeypatch.setattr(registries, "_REFUSAL_SECONDS", 0)
    early = framed(len(server.schemas) + 1, b"\x06ana\x04bo\x02")
    assert "does not know it" in read(early, registry=registry).refused[0]
    server.register("late", PLAIN)
    assert rows_of(read(early, registry=registry)) == [("ana", "bo", 1)]


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        ((401, {}, b'{"error_code": 401}'), "--schema-registry-username"),
        ((403, {}, b'{"error_code": 40301}'), "its right to read"),
        ((404, {}, b'{"error_code": 404}'), "the URL of a registry"),
        ((500, {}, b'{"error_code": 50001}'), "status 500"),
        ((200, {}, b"<html>Please sign in</html>"), "no schema"),
        ((200, {}, b"[" * 100_000), "no schema"),
        ((200, {}, b"x" * 5 * 2**20), "no schema"),
        ((200, {"Content-Length": 99}, b'{"schema'), "IncompleteRead"),
        ((307, {"Location": "/elsewhere"}, b""), "redirect"),
    ],
    ids=range(9),
)
def test_a_record_waits_for_a_registry_that_gives_no_clear_answer(server, write, reply, said):
    value, registry = write(PLAIN, ROW), client(server)
    server.reply, server.asked = reply, []
    decoded = read(ROW, value, b"nonsense", registry=registry)
    assert (decoded.read, rows_of(decoded), server.asked.count(server.asked[0])) == (1, [EVENT], 1)
    assert "/elsewhere" not in server.asked
    assert said in str(decoded.obstacle)
    server.reply = None
    assert rows_of(read(value, registry=registry)) == [EVENT]


BY_ID, BY_GUID = framed(7, b"\2"), b"\1" + ID.bytes + b"\2"
NO_ROUTE, FORBIDDEN = (404, {"error_code": 404}), (403, {"error_code": 403})
UNKNOWN, SOME, NONE = (404, {"error_code": 40403}), (200, ["events-value"]), (200, [])


@pytest.mark.parametrize(
    ("value", "to_it", "to_other_ids", "to_subjects", "is_refused"),
    [
        pytest.param(BY_GUID, NO_ROUTE, UNKNOWN, NONE, True, id="no route for GUIDs"),
        pytest.param(BY_GUID, NO_ROUTE, NO_ROUTE, NO_ROUTE, False, id="not a registry"),
        pytest.param(BY_ID, FORBIDDEN, FORBIDDEN, SOME, True, id="unknown ids are forbidden"),
        pytest.param(BY_ID, FORBIDDEN, FORBIDDEN, NONE, False, id="all is forbidden"),
        pytest.param(BY_ID, FORBIDDEN, UNKNOWN, SOME, False, id="one right is missing"),
        pytest.param(BY_ID, UNKNOWN, UNKNOWN, SOME, True, id="an unknown id"),
        pytest.param(BY_ID, UNKNOWN, UNKNOWN, FORBIDDEN, True, id="no right to list"),
        pytest.param(BY_ID, UNKNOWN, UNKNOWN, NONE, False, id="all is hidden"),
    ],
)
def test_a_bad_record_is_told_from_a_missing_right(
    server, monkeypatch, value, to_it, to_other_ids, to_subjects, is_refused
):
    answers = {"/subjects": to_subjects, "/schemas/ids/7": to_it, f"/schemas/guids/{ID}": to_it}
    monkeypatch.setattr(server, "answer", lambda path: answers.get(path, to_other_ids))
    monkeypatch.setenv(REGISTRY_PASSWORD, "secret")
    decoded = read(value, registry=client(server, schema_registry_username="ana"))
    assert (len(decoded.refused), decoded.obstacle is None) == (is_refused, is_refused)


def test_a_registry_that_asks_for_a_pause_gets_it_while_known_schemas_go_on(server, write):
    known, registry = write(PLAIN, ROW), client(server)
    read(known, registry=registry)
    server.reply, server.asked = (429, {"Retry-After": "30"}, b""), []
    counts = [read(known, framed(10**6, b"\2"), registry=registry).read for _ in range(3)]
    assert (counts, len(server.asked)) == ([1, 1, 1], 1)


def test_a_slow_answer_does_not_hold_the_caller_and_is_not_wasted(server, write, monkeypatch):
    value, registry = write(PLAIN, ROW), client(server)
    server.asked.clear()
    server.answering.clear()
    with monkeypatch.context() as patch:
        patch.setattr(registries, "_WAIT_SECONDS", 0.01)
        assert "does not answer" in str(read(value, registry=registry).obstacle)
    server.answering.set()
    assert (rows_of(read(value, registry=registry)), len(server.asked)) == ([EVENT], 1)


def test_tls_and_a_password_that_is_rotated(tmp_path, monkeypatch):
    monkeypatch.setattr(registries, "_RETRY_SECONDS", 0)
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    files = {f"schema_registry_{name}_file": tmp_path / name for name in ("ca", "cert", "password")}
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert")
    (tmp_path / "password").write_text("stale-secret\n")
    with MockRegistry(tls) as server:
        server.credentials = "ana:sécret"
        value = framed(server.register("events", PLAIN), b"\x06ana\x04bo\x02")
        assert "--schema-registry-ca-file" in str(read(value, registry=client(server)).obstacle)

        registry = client(server, schema_registry_username="ana", **files)
        complaint = str(read(value, registry=registry).obstacle)
        assert ("401" in complaint, "secret" in complaint) == (True, False)
        (tmp_path / "password").write_text("sécret\n", "utf-8")
        assert rows_of(read(value, registry=registry)) == [("ana", "bo", 1)]

        del files["schema_registry_password_file"]
        with pytest.raises(SettingsError, match=REGISTRY_PASSWORD):
            client(server, schema_registry_username="ana", **files)
        monkeypatch.setenv(REGISTRY_PASSWORD, "sécret")
        assert client(server, schema_registry_username="ana", **files).schema(1)
    assert "refused" in str(read(framed(2, b"\2"), registry=registry).obstacle)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"schema_registry": "https://ana:secret@registry"}, "--schema-registry-username"),
        ({"schema_registry": "registry:8081"}, "one URL"),
        ({"schema_registry": "http://registry", "schema_registry_ca_file": "ca.pem"}, "https://"),
        ({"schema_registry_username": "ana"}, "needs --schema-registry"),
    ],
)
def test_options_that_cannot_work_are_refused_without_showing_a_secret(options, said):
    with pytest.raises(SettingsError, match=said) as raised:
        validate(RegistrySettings, options)
    assert "secret" not in str(raised.value)
