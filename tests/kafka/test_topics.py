"""Topics are created with as many of their settings as the cluster allows."""

import secrets

import pytest
from kafka import KafkaAdminClient
from kafka.errors import PolicyViolationError

from streamdeen.errors import BrokerError
from streamdeen.kafka.client import Connection
from streamdeen.kafka.topics import configs_of, create_missing

MIB = 2**20
WANTED = {"cleanup.policy": "compact", "max.message.bytes": str(32 * MIB), "segment.ms": "3600000"}


@pytest.fixture
def created(broker):
    cluster, topic = Connection(bootstrap_servers=broker.servers), secrets.token_hex(4)

    def create(configs):
        create_missing(cluster, {topic: configs})
        return configs_of(cluster, [topic], list(WANTED))[topic]

    return create


def test_a_setting_that_the_broker_refuses_is_left_to_the_cluster(created, caplog):
    assert created(WANTED | {"segment.ms": "0"}) == WANTED | {"segment.ms": "604800000"}
    assert "segment.ms=0" in caplog.text


def test_a_size_is_lowered_until_a_policy_allows_it(created, monkeypatch, caplog):
    create_topics = KafkaAdminClient.create_topics

    def under_a_policy(admin, topics, **options):
        if any(int(x["configs"].get("max.message.bytes", 0)) > 8 * MIB for x in topics.values()):
            raise PolicyViolationError
        return create_topics(admin, topics, **options)

    monkeypatch.setattr(KafkaAdminClient, "create_topics", under_a_policy)
    assert created(WANTED) == WANTED | {"max.message.bytes": str(8 * MIB)}
    assert f"max.message.bytes={32 * MIB}" in caplog.text


def test_the_cleanup_policy_is_never_given_up(created):
    with pytest.raises(BrokerError, match="cannot create"):
        created(WANTED | {"cleanup.policy": "shred"})
