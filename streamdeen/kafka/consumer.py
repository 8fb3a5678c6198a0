"""Read topics: the daemon's input from saved offsets, or any topic from its beginning.

Only committed records are read. `TopicReader` belongs to no consumer group, since the offsets that
count are those in the daemon's checkpoint.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias

from kafka import TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError, OffsetOutOfRangeError

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.errors import StateError
from streamdeen.kafka.client import PROMPT_MS, Connection, explained
from streamdeen.kafka.compat import is_throttled
from streamdeen.kafka.topics import TopicDescription, describe, partitions_of

Record: TypeAlias = Any
"""The client's ConsumerRecord."""

_REQUEST_TIMEOUT_MS = 5000
_FETCH_WAIT_MS = 100
"""Questions about offsets share a connection with fetches, and wait behind an empty one."""
_AHEAD_BYTES = 128 * 2**20
_RECORD_BYTES = 500
_HEADER_BYTES = 150
"""What a record and each of its headers take in memory, beyond their content."""
_AHEAD_DELAY_SECONDS = 0.25
"""Reading ahead begins only after this delay, because stopping it can take a whole poll."""
_AHEAD_POLL_SECONDS = 0.05
_STALL_SECONDS = 30.0

Polled: TypeAlias = dict[TopicPartition, list[Record]]


class PartitionPosition(NamedTuple):
    """How far one partition has been read."""

    offset: int  # the next to read; transaction markers take up offsets too
    lag: int
    read_until: float  # all that the partition held at this time of the wall clock has been polled


class _EndOffset(NamedTuple):
    """A partition's end, and the wall clock's time at which the broker was asked for it."""

    offset: int
    asked_at: float


class TopicReader:
    """Reads chosen partitions of the input topics. Kafka's failures raise `BrokerError`."""

    def __init__(
        self, connection: Connection, topics: Collection[str], clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self._topics, self._name, self._clock = topics, " and ".join(topics), clock
        with ExitStack() as on_failure:
            self._admin = on_failure.enter_context(
                connection.admin(request_timeout_ms=_REQUEST_TIMEOUT_MS)
            )
            self._consumer = connection.consumer(fetch_max_wait_ms=_FETCH_WAIT_MS)
            on_failure.pop_all()
        self.on_fetch: Callable[[Polled], None] = lambda _: None
        """Is shown all records when they arrive, on whichever thread fetches them."""
        self._assigned: list[TopicPartition] = []
        self._ahead: deque[tuple[Polled, int]] = deque()  # each with its bytes
        self._next_ends: dict[TopicPartition, _EndOffset] = {}
        self._paused: set[TopicPartition] = set()
        self._left_out: set[TopicPartition] = set()

    def describe(self) -> dict[str, TopicDescription]:
        """Ask the cluster now for each topic's id and partitions. This works during a fit too."""
        return describe(self._admin, self._topics)

    def bounds(self, partitions: Collection[TopicPartition]) -> dict[TopicPartition, range]:
        """Return the range of offsets that each partition holds."""
        with explained(f"cannot read the offsets of {self._name}"):
            first = self._consumer.beginning_offsets(
                list(partitions), timeout_ms=_REQUEST_TIMEOUT_MS
            )
            end = self._consumer.end_offsets(list(partitions), timeout_ms=_REQUEST_TIMEOUT_MS)
        return {each: range(first[each], end[each]) for each in partitions}

    def read_from(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Read just these partitions from now on, each from the given offset."""
        self._assigned = list(offsets)
        self._ahead.clear()
        self._next_ends.clear()
        self._consumer.assign(self._assigned)
        for partition, offset in offsets.items():
            self._consumer.seek(partition, offset)

    def pause_only(self, partitions: Collection[TopicPartition]) -> None:
        """Pause these partitions, and resume all others but those that the last poll left out."""
        self._paused = set(partitions)
        paused = self._paused | self._left_out
        self._consumer.pause(*(each for each in self._assigned if each in paused))
        self._consumer.resume(*(each for each in self._assigned if each not in paused))

    def poll(self, seconds: float, without: Collection[TopicPartition] = ()) -> Polled:
        """Return the next records by partition, waiting up to `seconds` for any.

        The partitions in `without` are left unread until a later poll that does not name them.
        An empty result does not mean that the topics are idle: an unreachable broker gives one too.
        """
        if without or self._left_out:
            self._left_out = set(without)
            self.pause_only(self._paused)
        for place, (polled, size) in enumerate(self._ahead):
            if wanted := {each: polled.pop(each) for each in list(polled) if each not in without}:
                if polled:
                    self._ahead[place] = polled, size - _total_size(wanted) if size else 0
                else:
                    del self._ahead[place]
                return wanted
        return self._fetch(seconds)

    def put_back(self, polled: Polled) -> None:
        """Make the next poll return these records again. Until then they count as unread."""
        self._ahead.appendleft((polled, 0))

    @property
    def is_throttled(self) -> bool:
        """Whether a broker's quota is holding this reader back."""
        return is_throttled(self._consumer)

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Fetch records into a bounded buffer in another thread, while the caller is busy.

        Later polls return them. Until the block ends, only `describe` may be called.
        """
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(self._read_ahead, done)
            try:
                yield
            finally:
                done.set()
        reading.result()

    def positions(self) -> dict[TopicPartition, PartitionPosition]:
        """Ask the broker how far each partition has been read.

        The lag includes records that were read ahead, and a producer's open transaction.
        """
        positions, now = {}, self._clock.time()
        with explained(f"cannot read the offsets of {self._name}"):
            for each, end in self._consumer.end_offsets(
                self._assigned, timeout_ms=_REQUEST_TIMEOUT_MS
            ).items():
                fetched = self._consumer.position(each, timeout_ms=_REQUEST_TIMEOUT_MS)
                if fetched is not None:
                    waiting = (polled.get(each) for polled, _ in self._ahead)
                    offset = next((records[0].offset for records in waiting if records), fetched)
                    end = max(end, self._consumer.highwater(each) or 0, fetched)
                    read_until = self._read_until(each, offset, _EndOffset(end, now))
                    positions[each] = PartitionPosition(offset, end - offset, read_until)
        return positions

    def close(self) -> None:
        with suppress(KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=1000)
        self._admin.close()

    def _read_until(self, partition: TopicPartition, offset: int, end: _EndOffset) -> float:
        """Return the latest time at which the broker reported an end that has now been passed.

        A busy partition is never at its present end, but it does pass the ends that it had earlier.
        """
        earlier = self._next_ends.pop(partition, end)
        if offset >= end.offset:
            return end.asked_at
        passed = offset >= earlier.offset
        self._next_ends[partition] = end if passed else earlier
        return earlier.asked_at if passed else -math.inf

    def _fetch(self, seconds: float) -> Polled:
        with explained(f"cannot read {self._name}"):
            try:
                polled: Polled = self._consumer.poll(timeout_ms=int(1000 * seconds))
            except OffsetOutOfRangeError as error:
                raise StateError(
                    f"unread records of {self._name} have expired, or the topic was deleted and "
                    f"recreated ({error}): start with --recover to go on without them"
                ) from None
        self.on_fetch(polled)
        return polled

    def _read_ahead(self, done: threading.Event) -> None:
        done.wait(_AHEAD_DELAY_SECONDS)
        held = sum(size for _, size in self._ahead)
        while not done.is_set() and held < _AHEAD_BYTES:
            if polled := self._fetch(_AHEAD_POLL_SECONDS):
                size = _total_size(polled)
                self._ahead.append((polled, size))
                held += size


def _total_size(polled: Polled) -> int:
    return sum(_size(record) for records in polled.values() for record in records)


def _size(record: Record) -> int:
    """Estimate the bytes of memory that a record takes."""
    sizes = record.serialized_key_size, record.serialized_value_size, record.serialized_header_size
    return _RECORD_BYTES + sum(sizes) + _HEADER_BYTES * len(record.headers)


def follow(connection: Connection, topic: str) -> Iterator[list[Record]]:
    """Yield batches of a topic's records from its beginning, and wait for more without end."""
    partitions_of(connection, topic)
    consumer = connection.consumer(auto_offset_reset="earliest", retry_backoff_ms=PROMPT_MS)
    with consumer, explained(f"cannot read {topic}"):
        consumer.subscribe([topic])
        while True:
            yield from consumer.poll(timeout_ms=1000).values()


def read_all(
    connection: Connection, topic: str, group: str | None = None
) -> Iterator[list[Record]]:
    """Yield batches of all the records that a topic holds now.

    This waits for open transactions to end, since committed records may lie behind them. With a
    `group`, it starts at the offsets that the group has committed.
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
