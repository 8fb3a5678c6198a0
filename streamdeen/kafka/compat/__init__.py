"""All that relies on the private parts of kafka-python, which is why its version is pinned.

This module mends or reaches into its clients, and `batches` replaces its parser of records.
tests/kafka/test_compat.py fails when one of those parts moves.
"""

import time
from collections.abc import Mapping
from typing import Any

from kafka import KafkaConsumer, KafkaProducer
from kafka.errors import KafkaConnectionError
from kafka.net.compat import KafkaNetClient


class MendedNetwork(KafkaNetClient):  # type: ignore[misc]
    """The client's network layer, with one defect mended."""

    def await_ready(self, *arguments: Any, **keywords: Any) -> bool:
        """Return False for a broker that cannot be reached, as the producer expects.

        The original raises, upon which a producer drops its request and waits for ever. That
        happens whenever a transaction coordinator dies.
        """
        try:
            return super().await_ready(*arguments, **keywords)
        except KafkaConnectionError:
            return False


def is_throttled(client: KafkaConsumer | KafkaProducer) -> bool:
    """Whether a broker has told this client to pause, because it has gone over its quota."""
    network = client._sender._client if isinstance(client, KafkaProducer) else client._client
    connections = list(network._manager._conns.values())
    return any(each._throttle_time > time.monotonic() for each in connections)


def abandon(producer: KafkaProducer) -> None:
    """Close a producer whose records are still waiting, which it would otherwise go on sending."""
    producer._sender.force_close()
    producer._closed = True


def last_heartbeat(consumer: KafkaConsumer) -> float:
    """Return the monotonic time at which the group's coordinator last answered a heartbeat."""
    return consumer._coordinator.heartbeat.last_receive


def partitions_shared_out(consumer: KafkaConsumer) -> Mapping[str, Any] | None:
    """Return each topic's partitions as the group's leader knew them, or None for any other."""
    return consumer._coordinator._assignment_snapshot
