"""Send a file's events to a topic, in the order of time."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from kafka.partitioner import murmur2

from streamdeen.kafka.client import PROMPT_MS, Connection, explained
from streamdeen.kafka.producer import PLAIN_HEADER, WATERMARK_HEADER, OutgoingRecord, send_all
from streamdeen.stream.events import DEFAULT_NETWORK, Events, networks_of, split_by
from streamdeen.stream.serialization import Format, encode_events

_RECORD_BYTES = 200_000
_TICK_SECONDS = 0.05
_RECORDS_PER_ROUND = 4


class FeedPlan(NamedTuple):
    """Where and how `feed` sends its events."""

    topic: str
    form: Format
    per_record: int
    speed: float | None  # seconds of event time for each real second; None is as fast as possible
    watermark: float | None  # declared on every partition after the last event
    keyed: bool = False  # keep the default network to one partition too
    verbatim: bool = False  # tell the daemon not to apply its options on fields to these events


def feed(
    connection: Connection, events: Events, plan: FeedPlan, done: Callable[[int], None]
) -> None:
    """Send events that are sorted by time, and call `done` with the number sent so far.

    Each named network keeps to one partition. Events that name none are dealt over all partitions,
    unless the plan is `keyed`.
    """
    keyed = plan.keyed or networks_of(events)[0] != [DEFAULT_NETWORK]
    headers = [(PLAIN_HEADER, b"")] if plan.verbatim else []
    producer = connection.producer(retry_backoff_ms=PROMPT_MS)
    with producer, explained(f"cannot send to {plan.topic}"):
        partitions = len(producer.partitions_for(plan.topic))

        def records() -> Iterator[OutgoingRecord]:
            size = max(plan.per_record * partitions * _RECORDS_PER_ROUND, 4096)
            for first, due in _when_due(events, size, plan.speed):
                dealt = split_by(due, (first + np.arange(len(due))) % partitions)
                # A record may mix networks: its partition must stay in the order of time.
                for partition, own in by_network(due, partitions) if keyed else dealt:
                    for value in record_values(own, plan.form, plan.per_record):
                        yield OutgoingRecord(plan.topic, None, value, headers, partition)
                done(first + len(due))
            if plan.watermark is not None:
                header = (WATERMARK_HEADER, repr(plan.watermark).encode())
                for partition in range(partitions):
                    yield OutgoingRecord(plan.topic, None, plan.form.dumps([]), [header], partition)

        send_all(producer, records())


def _when_due(events: Events, size: int, speed: float | None) -> Iterator[tuple[int, Events]]:
    """Yield slices of up to `size` events as their times come, each with its first row number."""
    began, earliest, first = time.monotonic(), events["time"][0].as_py(), 0
    while len(due := events.slice(first, size)):
        if speed:
            reached = earliest + (time.monotonic() - began) * speed
            due = due.filter(pc.less_equal(due["time"], reached))
        if len(due):
            yield first, due
            first += len(due)
        else:
            time.sleep(_TICK_SECONDS)


def by_network(events: Events, partitions: int) -> Iterator[tuple[int, Events]]:
    """Split events over partitions as Kafka's Java producer would, with their network as key."""
    names, numbers = networks_of(events)
    hashes = np.array([murmur2(name.encode()) & 0x7FFFFFFF for name in names])
    return split_by(events, hashes[numbers] % partitions)


def record_values(events: Events, form: Format, per_record: int) -> list[bytes]:
    """Encode events as the values of records, with up to `per_record` in each."""
    values = encode_events(events, form)
    if per_record > 1:
        values = form.batches(values, per_record, _RECORD_BYTES)
    return values.to_pylist()
