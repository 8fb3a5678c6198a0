"""Read the input topic from given offsets, outside any consumer group."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from kafka import TopicPartition
from kafka.errors import KafkaError, OffsetOutOfRangeError

from streamdeen.connectors.kafka.connection import Connection, explained
from streamdeen.connectors.kafka.topics import partitions_of
from streamdeen.errors import StateError

Record: TypeAlias = Any
"""The client's ConsumerRecord."""

_ASK_MS = 5000


class Position(NamedTuple):
    offset: int  # the next to read; transaction markers take up offsets too
    lag: int


class Source:
    def __init__(self, connection: Connection, topic: str) -> None:
        self._topic = topic
        self._consumer = connection.consumer()
        self._assigned: list[TopicPartition] = []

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
        self._consumer.assign(self._assigned)
        for each in self._assigned:
            self._consumer.seek(each, offsets[each.partition])

    def pause_only(self, partitions: Collection[int]) -> None:
        self._consumer.pause(*(each for each in self._assigned if each.partition in partitions))
        self._consumer.resume(*(e for e in self._assigned if e.partition not in partitions))

    def poll(self, seconds: float) -> dict[int, list[Record]]:
        """An empty answer proves nothing: an unreachable broker gives one too."""
        with explained(f"cannot read {self._topic}"):
            try:
                batches = self._consumer.poll(timeout_ms=int(1000 * seconds))
            except OffsetOutOfRangeError as error:
                raise StateError(
                    f"unread records of {self._topic} have expired or been deleted ({error}): "
                    "start with --recover to go on without them"
                ) from None
        return {each.partition: records for each, records in batches.items()}

    def positions(self) -> dict[int, Position]:
        """Ask the broker now. Records in a producer's open transaction count as lag."""
        positions = {}
        with explained(f"cannot read the offsets of {self._topic}"):
            for each, end in self._consumer.end_offsets(self._assigned, timeout_ms=_ASK_MS).items():
                offset = self._consumer.position(each, timeout_ms=_ASK_MS)
                if offset is not None:
                    end = max(end, self._consumer.highwater(each) or 0, offset)
                    positions[each.partition] = Position(offset, end - offset)
        return positions

    def close(self) -> None:
        with suppress(KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=1000)
