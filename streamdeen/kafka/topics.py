"""Look topics up, and create those that are written to."""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.errors import InvalidConfigurationError, PolicyViolationError, TopicAlreadyExistsError
from pydantic import Field

from streamdeen.errors import BrokerError
from streamdeen.kafka.client import Connection, explained

ReplicationFactor = Annotated[
    int | None,
    Field(
        ge=1,
        lt=2**15,
        description="number of replicas of each topic that is created (default: the cluster's)",
    ),
]

_LOOK_UP_SECONDS = 3.0
"""A broker that has just started, or has just been lost, gives no answer for a moment."""
_CLUSTER_DEFAULT = -1
_REFUSED_CONFIG = (InvalidConfigurationError, PolicyViolationError)
_SIZE, _CLEANUP = "max.message.bytes", "cleanup.policy"
_log = logging.getLogger(__name__)


class TopicDescription(NamedTuple):
    """What the cluster says of a topic."""

    id: str | None  # changes when the topic is deleted and created again; None on old brokers
    partitions: list[TopicPartition]
    copies: int  # the replicas of the partition that has fewest


def describe(admin: KafkaAdminClient, topics: Collection[str]) -> dict[str, TopicDescription]:
    """Ask the cluster about these topics, and raise `BrokerError` unless they all exist."""
    deadline = time.monotonic() + _LOOK_UP_SECONDS
    while True:
        try:
            return _describe_once(admin, topics)
        except BrokerError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _describe_once(admin: KafkaAdminClient, topics: Collection[str]) -> dict[str, TopicDescription]:
    with explained(f"cannot look up the topic {', '.join(topics)}"):
        answers = {each["name"]: each for each in admin.describe_topics(list(topics))}
    described = {}
    for name in topics:
        if not (partitions := answers[name]["partitions"]):
            raise BrokerError(f"the topic {name} does not exist, or this user may not see it")
        identity = answers[name].get("topic_id")
        described[name] = TopicDescription(
            id=identity and str(identity),
            partitions=[TopicPartition(name, number) for number in range(len(partitions))],
            copies=min(len(each["replica_nodes"]) for each in partitions),
        )
    return described


def partitions_of(connection: Connection, topic: str) -> list[TopicPartition]:
    """Return a topic's partitions, and raise `BrokerError` if it does not exist."""
    with connection.admin() as admin:
        return describe(admin, [topic])[topic].partitions


def create_missing(
    connection: Connection,
    configs: Mapping[str, Mapping[str, str]],
    partitions: int = 1,
    replication_factor: int | None = None,
) -> None:
    """Create the topics that `configs` names, and warn of any that has only one copy."""
    with connection.admin() as admin, explained(f"cannot create {', '.join(configs)}"):
        for topic in sorted(configs.keys() - set(admin.list_topics())):
            wanted = {
                "num_partitions": partitions,
                "replication_factor": replication_factor or _CLUSTER_DEFAULT,
                "configs": dict(configs[topic]),
            }
            with suppress(TopicAlreadyExistsError):  # another instance got there first
                try:
                    admin.create_topics({topic: wanted}, wait_for_metadata=True)
                except _REFUSED_CONFIG:
                    _create_within_limits(admin, topic, wanted)
        single = [name for name, each in describe(admin, configs).items() if each.copies == 1]
        brokers = len(admin.describe_cluster()["brokers"])
    if single and brokers > 1:
        _log.warning(
            "the cluster has %d brokers, but keeps only one copy of %s. Give --replication-factor "
            "before topics are created, or add replicas with kafka-reassign-partitions",
            brokers,
            ", ".join(single),
        )


def _create_within_limits(admin: KafkaAdminClient, topic: str, wanted: dict[str, Any]) -> None:
    """Create a topic with those of its settings that the cluster allows, which is asked of each.

    A size is lowered before it is left to the cluster. The cleanup policy is never given up.
    """
    configs = wanted["configs"]
    allowed = {name: value for name, value in configs.items() if name == _CLEANUP}
    for name in sorted(configs.keys() - allowed.keys()):
        smaller = [str(int(configs[name]) >> times) for times in range(1, 5) if name == _SIZE]
        for value in (configs[name], *smaller):
            with suppress(*_REFUSED_CONFIG):
                trial = wanted | {"configs": allowed | {name: value}}
                admin.create_topics({topic: trial}, validate_only=True)
                allowed[name] = value
                break
    admin.create_topics({topic: wanted | {"configs": allowed}}, wait_for_metadata=True)
    refused = [f"{name}={value}" for name, value in configs.items() if allowed.get(name) != value]
    _log.warning("%s was created without %s, which the cluster refuses", topic, ", ".join(refused))


def configs_of(
    connection: Connection, topics: Collection[str], names: list[str]
) -> dict[str, dict[str, str]]:
    """Return these settings of each topic, leaving out the topics that this user may not ask of."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic, names) for topic in topics]
    with connection.admin() as admin, explained(f"cannot read the settings of {', '.join(topics)}"):
        answers = admin.describe_configs(resources, config_filter="all")["topic"]
    return {
        topic: {name: each["value"] for name, each in configs.items() if each["value"] is not None}
        for topic, configs in answers.items()
        if configs
    }
