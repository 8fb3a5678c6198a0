"""Whatever batch the real broker accepts is read, and its good records with it."""

import gzip
import secrets
import struct
import tracemalloc

import lz4.frame
import pytest
import zstandard
from benchmarks.administration import raw_batch, raw_record, send_batch
from benchmarks.harness import wait_for
from kafka import KafkaConsumer
from kafka.codec import snappy_encode
from kafka.record.default_records import DefaultRecordBatch

from streamdeen.kafka.client import Connection
from streamdeen.kafka.compat import batches
from streamdeen.kafka.compat.batches import DAMAGE_HEADER
from streamdeen.kafka.consumer import read_all
from streamdeen.kafka.topics import create_missing

MIB = 2**20
CODECS = {
    "none": (0, bytes),
    "gzip": (1, gzip.compress),
    "snappy": (2, snappy_encode),
    "lz4": (3, lambda data: lz4.frame.compress(data, block_linked=False)),
    "zstd": (4, zstandard.compress),
}


@pytest.fixture
def cluster(broker):
    return Connection(bootstrap_servers=broker.servers)


def new_topic(cluster, **configs):
    name = secrets.token_hex(4)
    create_missing(cluster, {name: {key.replace("_", "."): each for key, each in configs.items()}})
    return name


def read(cluster, topic):
    return [record for batch in read_all(cluster, topic) for record in batch]


def test_every_codec_gives_what_the_client_s_own_parser_gives(cluster, monkeypatch):
    monkeypatch.setattr(batches, "_CHUNK_BYTES", 7)
    topic = new_topic(cluster)
    for codec in CODECS.values():
        records = [
            raw_record(b"v" * size, place, key, [(b"h", key)] * place)
            for place, (size, key) in enumerate([(0, None), (70, b""), (9000, b"k"), (1, b"kk")])
        ]
        send_batch(cluster, topic, 0, raw_batch(records, *codec))
    servers = cluster.bootstrap_servers
    with KafkaConsumer(topic, bootstrap_servers=servers, auto_offset_reset="earliest") as plain:
        assert read(cluster, topic) == [next(plain) for _ in range(20)]


def test_odd_headers_attributes_and_offsets_cost_no_record(cluster):
    topic = new_topic(cluster)
    records = [
        raw_record(b"one", 0, headers=[(b"caf\xe9", None)]),
        raw_record(b"two", 10**9, attributes=0xFF),
        raw_record(b"three", -5, headers=[(b"", b"")] * 1001),
        raw_record(b"four", 3),
    ]
    send_batch(cluster, topic, 0, raw_batch(records, *CODECS["none"]))
    trailing = raw_batch([raw_record(b"five")], 1, lambda data: gzip.compress(data) + b"junk")
    send_batch(cluster, topic, 0, trailing)
    got = read(cluster, topic)
    assert [each.value for each in got] == [b"one", b"two", b"three", b"four", b"five"]
    assert [each.offset for each in got] == [0, 1, 2, 3, 4]
    assert got[0].headers == [("caf\ufffd", None)]
    assert got[2].headers == [(DAMAGE_HEADER, b"the record has more than 1000 headers")]


def test_a_batch_that_unpacks_to_far_more_than_it_may_use_is_read_a_piece_at_a_time(
    cluster, monkeypatch
):
    monkeypatch.setattr(batches, "MAX_MESSAGE_BYTES", 2 * MIB)
    monkeypatch.setattr(batches, "_POLL_BYTES", 2 * MIB)
    topic = new_topic(cluster)
    records = [raw_record(bytes(MIB), place) for place in range(100)]
    records += [raw_record(bytes(40 * MIB), 100), raw_record(b"v", 101, key=bytes(3 * MIB))]
    send_batch(cluster, topic, 0, raw_batch([*records, raw_record(b"last", 102)], *CODECS["zstd"]))
    del records

    tracemalloc.start()
    try:
        got = [
            (len(each.value or b""), DAMAGE_HEADER in dict(each.headers))
            for batch in read_all(cluster, topic)
            for each in batch
        ]
        assert tracemalloc.get_traced_memory()[1] < 30 * MIB
    finally:
        tracemalloc.stop()
    assert got == [*[(MIB, False)] * 100, (2 * MIB - 9, True), (0, True), (4, False)]


def test_a_batch_that_cannot_be_unpacked_is_one_damaged_record():
    cut = raw_batch([raw_record(b"a"), raw_record(b"b", 1)], 1, lambda x: gzip.compress(x[:-2]))
    first, rest = batches._Batch(cut)
    assert (first.value, rest.offset) == (b"a", 1)
    assert rest.value == cut[DefaultRecordBatch.HEADER_STRUCT.size :]
    assert b"cannot be unpacked" in dict(rest.headers)[DAMAGE_HEADER]


def test_a_control_batch_that_compaction_has_emptied_is_passed_over(cluster, broker):
    topic = new_topic(
        cluster,
        cleanup_policy="compact",
        segment_ms="100",
        delete_retention_ms="0",
        min_cleanable_dirty_ratio="0",
    )
    with cluster.producer(transactional_id=topic) as quiet:
        quiet.init_transactions()
        quiet.begin_transaction()
        quiet.send(topic, b"old", b"key").get()
        with cluster.producer(transactional_id=topic) as successor:
            successor.init_transactions()  # which aborts it

    def has_an_empty_control_batch():
        producer.send(topic, b"new", b"key").get()
        for path in (broker.folder / "kafka" / f"{topic}-0").glob("*.log"):
            data = path.read_bytes() if path.exists() else b""
            while len(data) > 12:
                batch, data = (
                    DefaultRecordBatch(data),
                    data[12 + struct.unpack(">8xi", data[:12])[0] :],
                )
                if batch.is_control_batch and not batch.records_count:
                    return True
        return False

    with cluster.producer() as producer:
        wait_for(has_an_empty_control_batch, "the cleaner to empty the marker")
    assert {each.value for each in read(cluster, topic)} == {b"new"}
