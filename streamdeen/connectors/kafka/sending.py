"""Send records so that none goes missing unnoticed."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from kafka import KafkaProducer

WATERMARK_HEADER = "watermark"
"""On an input record: Unix seconds, before which no more events will come on its partition."""
RESENT_HEADER = "resent"
"""On an input record: it was a dead letter, so its events are taken however late they are."""

_UNCONFIRMED_RECORDS = 20_000
_UNCONFIRMED_BYTES = 64 * 2**20


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()
    partition: int | None = None
    timestamp_ms: int | None = None


def send_all(
    producer: KafkaProducer,
    records: Iterable[Outgoing],
    acknowledged: Callable[[], None] = lambda: None,
) -> None:
    """Check each acknowledgement: `flush` hides failures, and the client's queue has no bound."""
    waiting: deque[tuple[Any, int]] = deque()
    waiting_bytes = 0

    def confirm_oldest() -> int:
        future, size = waiting.popleft()
        future.get()
        acknowledged()
        return size

    for topic, key, value, headers, partition, timestamp_ms in records:
        size = len(value or b"")
        future = producer.send(topic, value, key, list(headers), partition, timestamp_ms)
        waiting.append((future, size))
        waiting_bytes += size
        while waiting and (
            waiting[0][0].is_done
            or len(waiting) > _UNCONFIRMED_RECORDS
            or waiting_bytes > _UNCONFIRMED_BYTES
        ):
            waiting_bytes -= confirm_oldest()
    while waiting:
        confirm_oldest()
