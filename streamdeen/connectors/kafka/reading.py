"""Read a topic from its beginning, as a subscriber does."""

import time
from collections.abc import Iterator

from kafka.errors import KafkaTimeoutError

from streamdeen.connectors.kafka.connection import PROMPT_MS, Connection, explained, is_throttled
from streamdeen.connectors.kafka.source import Record
from streamdeen.connectors.kafka.topics import partitions_of

_STALL_SECONDS = 30.0


def follow(connection: Connection, topic: str) -> Iterator[list[Record]]:
    """Batches of committed records, without end."""
    partitions_of(connection, topic)
    consumer = connection.consumer(auto_offset_reset="earliest", retry_backoff_ms=PROMPT_MS)
    with consumer, explained(f"cannot read {topic}"):
        consumer.subscribe([topic])
        while True:
            yield from consumer.poll(timeout_ms=1000).values()


def read_all(
    connection: Connection, topic: str, group: str | None = None
) -> Iterator[list[Record]]:
    """Batches of what is committed by now, even where it lies behind another's open transaction.

    With a `group`, start at the offsets that it has committed.
    """
    partitions = partitions_of(connection, topic)
    probe = connection.consumer(isolation_level="read_uncommitted", retry_backoff_ms=PROMPT_MS)
    with probe, explained(f"cannot read {topic}"):
        ends = probe.end_offsets(partitions, timeout_ms=1000 * _STALL_SECONDS)

    consumer = connection.consumer(
        group_id=group, auto_offset_reset="earliest", fetch_max_wait_ms=100
    )
    with consumer, explained(f"cannot read {topic}"):
        consumer.assign(partitions)
        heard = time.monotonic()
        while any((consumer.position(each, timeout_ms=1000) or 0) < ends[each] for each in ends):
            if is_throttled(consumer):
                heard = time.monotonic()
            if time.monotonic() - heard > _STALL_SECONDS:
                raise KafkaTimeoutError("the broker is away, or a transaction is still open")
            for records in consumer.poll(timeout_ms=100).values():
                yield records
                heard = time.monotonic()
