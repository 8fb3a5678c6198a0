"""Send records so that none goes missing unnoticed."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from kafka import KafkaProducer

WATERMARK_HEADER = "watermark"
"""On an input record: Unix seconds, before which no more events will come on its partition."""

_UNCONFIRMED_RECORDS = 20_000
_UNCONFIRMED_BYTES = 64 * 2**20


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()
    partition: int | None = None


def send_all(producer: KafkaProducer, records: Iterable[Outgoing]) -> None:
    """Check each acknowledgement: `flush` hides failures, and the client's queue has no bound."""
    waiting: deque[tuple[Any, int]] = deque()
    waiting_bytes = 0
    for topic, key, value, headers, partition in records:
        size = len(value or b"")
        waiting.append((producer.send(topic, value, key, list(headers), partition), size))
        waiting_bytes += size
        while waiting and (
            waiting[0][0].is_done
            or len(waiting) > _UNCONFIRMED_RECORDS
            or waiting_bytes > _UNCONFIRMED_BYTES
        ):
            future, size = waiting.popleft()
            future.get()
            waiting_bytes -= size
    producer.flush()
    for future, _ in waiting:
        future.get()
