import math
import secrets
import time
from contextlib import closing

import pytest
from benchmarks.harness import wait_for
from kafka import TopicPartition

from streamdeen.kafka import consumer
from streamdeen.kafka.client import Connection
from streamdeen.kafka.consumer import TopicReader
from streamdeen.kafka.producer import OutgoingRecord, send_all
from streamdeen.kafka.topics import create_missing

RECORDS, SIZE = 60, 100_000


@pytest.fixture
def source(broker):
    cluster, topic = Connection(bootstrap_servers=broker.servers), secrets.token_hex(4)
    create_missing(cluster, {topic: {}})
    with cluster.producer() as producer:
        send_all(producer, [OutgoingRecord(topic, None, bytes(SIZE))] * RECORDS)
    with closing(TopicReader(cluster, [topic])) as source:
        source.partition = TopicPartition(topic, 0)
        source.read_from({source.partition: 0})
        yield source


def waiting(source):
    return sum(len(polled[source.partition]) for polled, _ in list(source._ahead))


def drained(source):
    offsets = []

    def has_all():
        offsets.extend(record.offset for record in source.poll(0.1).get(source.partition, []))
        return RECORDS - 1 in offsets

    wait_for(has_all, "the last record")
    return offsets


def test_what_is_read_ahead_counts_as_lag_until_it_is_polled_in_order(source):
    with source.reading_ahead():
        wait_for(lambda: waiting(source) == RECORDS, "all the records")
    assert source.positions() == {source.partition: (0, RECORDS, -math.inf)}
    assert drained(source) == list(range(RECORDS))
    before = time.time()
    offset, lag, read_until = source.positions()[source.partition]
    assert (offset, lag, read_until >= before) == (RECORDS, 0, True)


def test_reading_ahead_stops_at_its_bound_and_a_seek_forgets_it(source, monkeypatch):
    monkeypatch.setattr(consumer, "_AHEAD_BYTES", 15 * SIZE)
    for _ in range(2):
        with source.reading_ahead():
            wait_for(lambda: waiting(source) >= 15, "a full buffer")
            time.sleep(0.5)
    assert waiting(source) < 30
    source.read_from({source.partition: 50})
    assert drained(source) == list(range(50, RECORDS))


def test_a_partition_that_is_paused_within_a_fetch_goes_on_once_it_is_resumed(broker):
    cluster, topic = Connection(bootstrap_servers=broker.servers), secrets.token_hex(4)
    create_missing(cluster, {topic: {}}, partitions=2)
    first, second = (TopicPartition(topic, number) for number in range(2))
    with cluster.producer() as producer, cluster.consumer(max_poll_records=2) as reader:
        reader.assign([first, second])
        reader.seek(first, 0)
        reader.seek(second, 0)

        def next_offsets(partition):
            return [each.offset for each in reader.poll(timeout_ms=5000).get(partition, [])]

        send_all(producer, [OutgoingRecord(topic, None, b"x", partition=0)] * 4)
        assert next_offsets(first) == [0, 1]
        reader.pause(first)
        send_all(producer, [OutgoingRecord(topic, None, b"x", partition=1)])
        assert next_offsets(second) == [0]
        reader.resume(first)
        assert next_offsets(first) == [2, 3]
