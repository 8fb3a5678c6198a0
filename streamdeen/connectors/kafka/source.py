"""Read the input topic from given offsets, outside any consumer group."""

import threading
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias

from kafka import TopicPartition
from kafka.errors import KafkaError, OffsetOutOfRangeError

from streamdeen.connectors.kafka.connection import Connection, explained
from streamdeen.connectors.kafka.topics import partitions_of
from streamdeen.errors import StateError

Record: TypeAlias = Any
"""The client's ConsumerRecord."""

_ASK_MS = 5000
_AHEAD_BYTES = 128 * 2**20
_RECORD_BYTES = 500
"""What a record takes in memory, beyond its key, value and headers."""
_PATIENCE_SECONDS = 0.25
"""Reading ahead begins after so long, since ending it takes up to one poll."""
_AHEAD_POLL_SECONDS = 0.05

Polled: TypeAlias = dict[int, list[Record]]


class Position(NamedTuple):
    offset: int  # the next to read; transaction markers take up offsets too
    lag: int


class Source:
    def __init__(self, connection: Connection, topic: str) -> None:
        self._topic = topic
        self._consumer = connection.consumer()
        self._assigned: list[TopicPartition] = []
        self._ahead: deque[tuple[Polled, int]] = deque()  # each with its bytes

    def partitions(self) -> list[int]:
        return [each.partition for each in partitions_of(self._consumer, self._topic)]

    def bounds(self, partitions: Collection[int]) -> dict[int, tuple[int, int]]:
        """The oldest offset that each still holds, and the one after its newest."""
        asked = [TopicPartition(self._topic, each) for each in partitions]
        with explained(f"cannot read the offsets of {self._topic}"):
            first = self._consumer.beginning_offsets(asked, timeout_ms=_ASK_MS)
            end = self._consumer.end_offsets(asked, timeout_ms=_ASK_MS)
        return {each.partition: (first[each], end[each]) for each in asked}

    def read_from(self, offsets: Mapping[int, int]) -> None:
        self._assigned = [TopicPartition(self._topic, each) for each in offsets]
        self._ahead.clear()
        self._consumer.assign(self._assigned)
        for each in self._assigned:
            self._consumer.seek(each, offsets[each.partition])

    def pause_only(self, partitions: Collection[int]) -> None:
        self._consumer.pause(*(each for each in self._assigned if each.partition in partitions))
        self._consumer.resume(*(e for e in self._assigned if e.partition not in partitions))

    def poll(self, seconds: float) -> Polled:
        """An empty answer proves nothing: an unreachable broker gives one too."""
        return self._ahead.popleft()[0] if self._ahead else self._fetch(seconds)

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Read into a bounded buffer, for later polls. Meanwhile no other method may be called."""
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(self._read_ahead, done)
            try:
                yield
            finally:
                done.set()
        reading.result()

    def positions(self) -> dict[int, Position]:
        """Ask the broker now. What was read ahead is lag, as is a producer's open transaction."""
        positions = {}
        with explained(f"cannot read the offsets of {self._topic}"):
            for each, end in self._consumer.end_offsets(self._assigned, timeout_ms=_ASK_MS).items():
                fetched = self._consumer.position(each, timeout_ms=_ASK_MS)
                if fetched is not None:
                    waiting = (polled.get(each.partition) for polled, _ in self._ahead)
                    offset = next((records[0].offset for records in waiting if records), fetched)
                    end = max(end, self._consumer.highwater(each) or 0, fetched)
                    positions[each.partition] = Position(offset, end - offset)
        return positions

    def close(self) -> None:
        with suppress(KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=1000)

    def _fetch(self, seconds: float) -> Polled:
        with explained(f"cannot read {self._topic}"):
            try:
                batches = self._consumer.poll(timeout_ms=int(1000 * seconds))
            except OffsetOutOfRangeError as error:
                raise StateError(
                    f"unread records of {self._topic} have expired or been deleted ({error}): "
                    "start with --recover to go on without them"
                ) from None
        return {each.partition: records for each, records in batches.items()}

    def _read_ahead(self, done: threading.Event) -> None:
        done.wait(_PATIENCE_SECONDS)
        held = sum(size for _, size in self._ahead)
        while not done.is_set() and held < _AHEAD_BYTES:
            if polled := self._fetch(_AHEAD_POLL_SECONDS):
                size = sum(_size(record) for records in polled.values() for record in records)
                self._ahead.append((polled, size))
                held += size


def _size(record: Record) -> int:
    sizes = record.serialized_key_size, record.serialized_value_size, record.serialized_header_size
    return _RECORD_BYTES + sum(sizes)
