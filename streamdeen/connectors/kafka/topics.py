"""Find topics, and create those that are written to."""

from collections.abc import Mapping
from contextlib import suppress

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import TopicAlreadyExistsError

from streamdeen.connectors.kafka.connection import Connection, explained
from streamdeen.errors import BrokerError


def create_missing(
    connection: Connection, configs: Mapping[str, Mapping[str, str]], partitions: int = 1
) -> None:
    """`configs` is by topic. The replication factor is the cluster's default."""
    with connection.admin() as admin, explained(f"cannot create {', '.join(configs)}"):
        for topic in sorted(configs.keys() - set(admin.list_topics())):
            wanted = {topic: {"num_partitions": partitions, "configs": dict(configs[topic])}}
            with suppress(TopicAlreadyExistsError):  # another instance got there first
                admin.create_topics(wanted, wait_for_metadata=True)


def partitions_of(consumer: KafkaConsumer, topic: str) -> list[TopicPartition]:
    with explained(f"cannot look up the topic {topic}"):
        numbers = consumer.partitions_for_topic(topic)
    if not numbers:
        raise BrokerError(f"the topic {topic} does not exist, or this user may not see it")
    return [TopicPartition(topic, number) for number in sorted(numbers)]
