"""Give a request to forget its place in a stream that has several partitions.

Each partition has a copy of the request, which is a barrier: the partition is read no further until
the others have been read as far as the request too. The windows that this earlier input closes are
then closed, the request is carried out, and reading goes on. So it applies to every event that was
sent before it, and to none that was sent after it.

Two requests cannot wait for each other, in whatever order their copies lie. Each waits only for the
records that existed before its first copy was written.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from kafka import TopicPartition

from streamdeen.daemon.recovery import partition_name
from streamdeen.kafka.forget_requests import ForgetRequest

_GRACE_SECONDS = 5.0
"""How long to wait for records that a request counts on, but that the broker does not show."""


@dataclass
class _Reading:
    """How far a partition has been read."""

    offset: int = 0
    timestamp_ms: float = -math.inf  # of the last record
    read_until: float = -math.inf  # all that it held at this time of the wall clock has been read


@dataclass
class _Barrier:
    """A request that has been met, and has not been carried out yet."""

    ends: dict[TopicPartition, int]  # of the shard's partitions that have a copy
    timestamp_ms: int
    met_at: float
    stopped: set[TopicPartition] = field(default_factory=set)
    settled_at: float = math.inf  # from this time on, no more windows will become ready to close
    is_open: bool = False


class Barriers:
    """Follows the requests on one shard's partitions, which `is_own` recognises.

    `saved` is the result of that method, from a checkpoint.
    """

    def __init__(
        self, is_own: Callable[[TopicPartition], bool], saved: Mapping[str, list[str]]
    ) -> None:
        self._is_own = is_own
        self._readings: dict[TopicPartition, _Reading] = {}
        self._waiting: dict[str, _Barrier] = {}
        self._unread_copies = {request: set(names) for request, names in saved.items()}
        """For each request that has been carried out, the partitions whose copy is yet to come."""

    def saved(self) -> dict[str, list[str]]:
        """Return what a checkpoint must keep. It has the requests' random ids, and no vertex's."""
        return {request: sorted(names) for request, names in self._unread_copies.items()}

    def start_at(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Note that reading starts again from these offsets, and will meet any barrier anew."""
        self._readings = {each: _Reading(offset) for each, offset in offsets.items()}
        self._waiting.clear()

    def took(self, partition: TopicPartition, offset: int, timestamp_ms: int) -> None:
        """Note a partition's next offset, and the timestamp of the record before it."""
        reading = self._readings[partition]
        reading.offset, reading.timestamp_ms = offset, timestamp_ms

    def confirm(self, partition: TopicPartition, offset: int, read_until: float) -> None:
        """Take the broker's word for how far a partition has been read."""
        reading = self._readings[partition]
        reading.offset, reading.read_until = offset, max(reading.read_until, read_until)

    def is_repeat(self, partition: TopicPartition, request: ForgetRequest) -> bool:
        """Whether this copy's request has been carried out. If so, the copy counts as read."""
        if (unread := self._unread_copies.get(request.id)) is None:
            return False
        unread.discard(partition_name(partition))
        if not unread:
            del self._unread_copies[request.id]
        return True

    def stop(
        self, partition: TopicPartition, request: ForgetRequest, timestamp_ms: int, now: float
    ) -> None:
        """Stop a partition at its copy of a request."""
        ends = {each: end for each, end in request.end_offsets().items() if self._is_own(each)}
        barrier = self._waiting.setdefault(request.id, _Barrier(ends, timestamp_ms, now))
        barrier.stopped.add(partition)

    def open_those_due(
        self, now: float, settling: Callable[[], float], is_at_rest: Callable[[], bool]
    ) -> None:
        """Open the barriers before which everything has been read and dealt with.

        `settling` gives the seconds that the watermark needs to believe what has just been read.
        `is_at_rest` says that no window is ready to close, and that no forecast awaits its commit.
        """
        for barrier in self._waiting.values():
            if barrier.settled_at == math.inf and self._all_have_reached(barrier, now):
                barrier.settled_at = now + settling()
            barrier.is_open = barrier.is_open or (now >= barrier.settled_at and is_at_rest())

    def remove(self, partition: TopicPartition, request: ForgetRequest) -> None:
        """Note that a request has been carried out, on reading this partition's copy."""
        if others := self._waiting.pop(request.id).ends.keys() - {partition}:
            self._unread_copies[request.id] = set(map(partition_name, others))

    def stopped(self, now: float) -> dict[TopicPartition, float]:
        """Return the partitions that wait, each with the time until which it counts as silent.

        To the watermark they are read to their ends, as they were when the request was made. That
        time stands still once it has settled, or the wall clock would go on to close the window
        whose other events lie behind the request.
        """
        return {
            partition: min(now, barrier.settled_at)
            for barrier in self._waiting.values()
            if not barrier.is_open
            for partition in barrier.stopped
        }

    def _all_have_reached(self, barrier: _Barrier, now: float) -> bool:
        """Whether every partition has given all that it held when the request was made."""
        patience = barrier.met_at + _GRACE_SECONDS

        def has_reached(partition: TopicPartition) -> bool:
            if (reading := self._readings.get(partition)) is None:  # it may have just been added
                return now >= patience
            if partition in barrier.ends:
                # The offset may never come, as in a topic that was copied from another cluster.
                return reading.offset >= barrier.ends[partition] or reading.read_until >= patience
            # A partition without a copy has only its timestamps to go by.
            is_later = reading.timestamp_ms > barrier.timestamp_ms
            return is_later or reading.read_until >= barrier.met_at

        partitions = self._readings.keys() | barrier.ends.keys()
        return all(each in barrier.stopped or has_reached(each) for each in partitions)
