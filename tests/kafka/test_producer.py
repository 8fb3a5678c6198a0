"""The client's defects in transactions, each against the real broker."""

import secrets
import threading
from contextlib import closing

import pytest
from kafka import KafkaProducer, TopicPartition

from streamdeen.errors import BrokerError
from streamdeen.kafka import producer as producer_module
from streamdeen.kafka.client import Connection, explained
from streamdeen.kafka.consumer import TopicReader, read_all
from streamdeen.kafka.producer import OutgoingRecord, TransactionalProducer
from streamdeen.kafka.topics import create_missing


@pytest.fixture
def cluster(broker):
    return Connection(bootstrap_servers=broker.servers)


@pytest.fixture
def topic(cluster):
    name = secrets.token_hex(4)
    create_missing(cluster, {name: {"max.message.bytes": "1000"}})
    return name


def publish(producer, topic, *values):
    producer.commit(
        [OutgoingRecord(topic, None, each) for each in values], {TopicPartition(topic, 0): 0}
    )


def committed(cluster, topic):
    return [record.value for batch in read_all(cluster, topic) for record in batch]


def test_one_lost_record_loses_the_whole_transaction(cluster, topic):
    with closing(TransactionalProducer(cluster, topic, topic)) as first, pytest.raises(BrokerError):
        publish(first, topic, b"fits", bytes(300_000))
    with closing(TransactionalProducer(cluster, topic, topic)) as second:
        publish(second, topic, b"again")
    assert committed(cluster, topic) == [b"again"]


def test_a_successor_fences_its_predecessor(cluster, topic):
    with closing(TransactionalProducer(cluster, topic, topic)) as old:
        publish(old, topic, b"old")
        with closing(TransactionalProducer(cluster, topic, topic)) as new:
            with pytest.raises(BrokerError):
                publish(old, topic, b"zombie")
            publish(new, topic, b"new")
    assert committed(cluster, topic) == [b"old", b"new"]


def test_a_commit_that_hangs_is_given_up(cluster, topic, monkeypatch):
    released = threading.Event()
    with closing(TransactionalProducer(cluster, topic, topic)) as producer:
        monkeypatch.setattr(producer_module, "_STALL_SECONDS", 1)
        monkeypatch.setattr(KafkaProducer, "commit_transaction", lambda _: released.wait())
        with pytest.raises(BrokerError, match="no answer"):
            publish(producer, topic, b"stuck")
    released.set()


def test_markers_are_no_lag_but_an_open_transaction_is(cluster, topic):
    def lag_once_read():
        while source.poll(1):
            pass
        return source.positions()[TopicPartition(topic, 0)].lag

    with (
        cluster.producer(transactional_id=topic) as producer,
        closing(TopicReader(cluster, [topic])) as source,
    ):
        source.read_from({TopicPartition(topic, 0): 0})
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topic, b"pending").get()
        assert lag_once_read() == 1
        producer.commit_transaction()
        assert lag_once_read() == 0


def test_a_plain_error_of_the_client_is_a_broker_error_but_one_of_ours_is_not(cluster, topic):
    with cluster.consumer() as consumer:
        with pytest.raises(BrokerError, match="cannot look: TypeError"), explained("cannot look"):
            consumer.position(topic)
        with pytest.raises(KeyError), explained("cannot look"):
            {}[topic]
