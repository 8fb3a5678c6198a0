"""Give a request to forget its place in a stream that has several partitions.

Each partition has a copy of the request, which is a barrier: the partition is read no further until
the others have been read as far as the request too. The windows that this earlier input closes are
then closed, the request is carried out, and reading goes on. So it applies to every event that was
sent before it, and to none that was sent after it.

A request waits only for the records that existed before its first copy was written, so two that
went to the same topics cannot wait for each other. Others can, and then the oldest goes first.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from kafka import TopicPartition

from streamdeen.kafka.forget_requests import ForgetRequest

_GRACE_SECONDS = 5.0
"""How long to wait for records that a request counts on, but that the broker does not show."""
_REMEMBERED_REQUESTS = 10_000
"""The further copies and duplicates of this many requests are recognised."""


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
    reached_at: float = math.inf  # when all that precedes the request had been read
    pause: float = 0.0  # the seconds that the watermark would have needed to believe all that
    is_open: bool = False


class Barriers:
    """Follows the requests on one shard's partitions, which `is_own` recognises.

    `saved` is the result of that method, from a checkpoint.
    """

    def __init__(self, is_own: Callable[[TopicPartition], bool], saved: Iterable[str]) -> None:
        self._is_own = is_own
        self._readings: dict[TopicPartition, _Reading] = {}
        self._waiting: dict[str, _Barrier] = {}
        self._done = dict.fromkeys(saved)

    def saved(self) -> list[str]:
        """Return the random ids of the latest requests that were carried out, oldest first."""
        return list(self._done)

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

    def is_done(self, request: ForgetRequest) -> bool:
        """Whether a request has been carried out, on reading another of its copies."""
        return request.id in self._done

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
        Nothing could be read in that time, so they are not waited for, but reported by `pauses`.
        `is_at_rest` says that no window is ready to close, and that no forecast awaits its commit.
        """
        for barrier in self._reached(now):
            barrier.reached_at, barrier.pause = now, settling()
        for barrier in self._shut_but_reached():
            barrier.is_open = is_at_rest()

    def finish(self, request: ForgetRequest) -> None:
        """Note that a request has been carried out, and let its partitions go on."""
        del self._waiting[request.id]
        self._done[request.id] = None
        if len(self._done) > _REMEMBERED_REQUESTS:
            del self._done[next(iter(self._done))]

    @property
    def is_any_reached(self) -> bool:
        """Whether some request waits for no more records, but only for the shard to be at rest."""
        return any(each.reached_at < math.inf for each in self._waiting.values())

    def stopped(self) -> set[TopicPartition]:
        """Return the partitions that wait at their copy of a request."""
        shut = (each for each in self._waiting.values() if not each.is_open)
        return {partition for barrier in shut for partition in barrier.stopped}

    def at_their_ends(self, now: float) -> dict[TopicPartition, float]:
        """Return the partitions that count as read to their ends, each with the time until which.

        To the watermark they end where they did when the request was made. The time stands still
        once the request is reached, or the wall clock would go on to close the window whose other
        events lie behind the request.
        """
        return dict.fromkeys(self.stopped(), now) | {
            partition: min(now, barrier.reached_at)
            for barrier in self._shut_but_reached()
            for partition in self._with_copies(barrier)
        }

    def pauses(self) -> dict[TopicPartition, float]:
        """Return by partition the seconds for which it counts as having paused at a request."""
        return {
            partition: barrier.pause
            for barrier in self._shut_but_reached()
            for partition in self._with_copies(barrier)
        }

    def _shut_but_reached(self) -> list[_Barrier]:
        barriers = self._waiting.values()
        return [each for each in barriers if each.reached_at < math.inf and not each.is_open]

    def _with_copies(self, barrier: _Barrier) -> set[TopicPartition]:
        """Return the partitions that are being read and have a copy, whether or not it was met."""
        return barrier.stopped | (barrier.ends.keys() & self._readings.keys())

    def _reached(self, now: float) -> list[_Barrier]:
        """Return the barriers that need wait for no more records, and did until now."""
        barriers = list(self._waiting.values())
        unreached = [each for each in barriers if each.reached_at == math.inf]
        awaited = [self._awaited_by(each, now) for each in unreached]
        if awaited and all(awaited) and len(unreached) == len(barriers):
            stopped = {partition for each in barriers for partition in each.stopped}
            if all(each <= stopped for each in awaited):  # they wait only for each other
                return [min(barriers, key=lambda each: each.timestamp_ms)]
        return [each for each, partitions in zip(unreached, awaited, strict=True) if not partitions]

    def _awaited_by(self, barrier: _Barrier, now: float) -> set[TopicPartition]:
        """Return the partitions that have yet to give all they held when the request was made."""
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
        return {each for each in partitions - barrier.stopped if not has_reached(each)}
