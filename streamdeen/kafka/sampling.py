"""Read a few of a topic's oldest and newest records, to show what `serve` would make of them."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from kafka import TopicPartition

from streamdeen.ingest.records.envelopes import Skip
from streamdeen.kafka.client import PROMPT_MS, explained
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.input_records import new_decoder, read_records
from streamdeen.kafka.topic_settings import TopicSettings
from streamdeen.kafka.topics import partitions_of
from streamdeen.stream.events import Events

_RECORDS = 500
_BYTES = 2 * 2**20
_SECONDS = 5.0
"""The limits on what is read from each end of the topic, over all its partitions."""
_FEWEST_PER_PARTITION = 5
_DECODE_SECONDS = 2.0
_REQUEST_TIMEOUT_MS = 5000


class RefusedRecord(NamedTuple):
    """A record that would become a dead letter because it cannot be read."""

    partition: int
    offset: int
    reason: str
    value: bytes


class TopicSample(NamedTuple):
    """What some of a topic's records hold, and how large the topic is."""

    events: Events  # those of the oldest records first, and then those of the newest
    sampled: int  # the number of records that were read
    refusals: list[RefusedRecord]
    tombstones: int
    skipped_changes: int  # Debezium's deletes, and its updates that make no new event
    filtered: int  # the rows that --where left out
    warnings: list[str]
    description: str  # how the fields were found, such as "src=from, dst=to, time=ts"
    records: int  # in the whole topic; at most this many, as markers and compaction leave gaps
    partitions: int
    partition_by_network: dict[str, int]  # where each network's newest sampled event lies


def sample_topic(settings: TopicSettings, topic: str) -> TopicSample:
    """Decode some of a topic's oldest and newest records. This joins no group and commits nothing.

    A schema registry that is away raises `UnavailableError`.
    """
    decoder, partitions = new_decoder(settings), partitions_of(settings, topic)
    consumer = settings.consumer(
        auto_offset_reset="earliest",
        retry_backoff_ms=PROMPT_MS,
        fetch_max_wait_ms=PROMPT_MS,
        max_poll_records=_RECORDS,
    )
    with consumer, explained(f"cannot read {topic}"):
        firsts = consumer.beginning_offsets(partitions, timeout_ms=_REQUEST_TIMEOUT_MS)
        ends = consumer.end_offsets(partitions, timeout_ms=_REQUEST_TIMEOUT_MS)
        held = {each: range(firsts[each], ends[each]) for each in partitions}
        filled = sum(map(bool, held.values()))
        share = max(_RECORDS // max(filled, 1), _FEWEST_PER_PARTITION)
        records = _read(consumer, {each: offsets[:share] for each, offsets in held.items()})
        # Where records are large, the limit on bytes must still leave room for the very newest.
        size = sum(len(each.value or b"") for each in records) // max(len(records), 1)
        share = max(min(share, _BYTES // max(size * filled, 1)), 2)
        read = {(each.partition, each.offset) for each in records}
        newest = _read(consumer, {each: offsets[-share:] for each, offsets in held.items()})
        records += [each for each in newest if (each.partition, each.offset) not in read]

    decoded = read_records(records, decoder, seconds=_DECODE_SECONDS).decoded
    if decoded.obstacle:
        raise decoded.obstacle
    skipped = list(decoded.skipped.values())
    in_part = {n: f"some of its rows: {x.reason}" for n, x in decoded.partly_refused.items()}
    places = (records[n].partition for n in decoded.records.tolist())
    return TopicSample(
        events=decoded.events,
        sampled=decoded.read,
        refusals=[
            RefusedRecord(records[n].partition, records[n].offset, why, records[n].value or b"")
            for n, why in sorted((decoded.refused | in_part).items())
        ],
        tombstones=skipped.count(Skip.TOMBSTONE),
        skipped_changes=skipped.count(Skip.CHANGE),
        filtered=decoded.filtered,
        warnings=list(decoded.notes.warnings),
        description="; or ".join(list(decoded.notes.readings)[:3]),
        records=sum(map(len, held.values())),
        partitions=len(partitions),
        partition_by_network=dict(zip(decoded.events["network"].to_pylist(), places, strict=True)),
    )


def _read(consumer: Any, wanted: Mapping[TopicPartition, range]) -> list[Record]:
    """Read these offsets, or as many as the limits allow, in the order of their timestamps."""
    wanted = {each: offsets for each, offsets in wanted.items() if offsets}
    if not wanted:
        return []
    consumer.assign(list(wanted))
    consumer.resume(*wanted)
    for partition, offsets in wanted.items():
        consumer.seek(partition, offsets.start)
    records, room = [], dict.fromkeys(wanted, _BYTES // len(wanted))
    deadline = time.monotonic() + _SECONDS
    while room and time.monotonic() < deadline:
        for partition, polled in consumer.poll(timeout_ms=PROMPT_MS).items():
            for record in polled:
                if record.offset in wanted[partition] and room.get(partition, 0) > 0:
                    records.append(record)
                    room[partition] -= len(record.value or b"")
        for partition in list(room):
            position = consumer.position(partition, timeout_ms=_REQUEST_TIMEOUT_MS) or 0
            if room[partition] <= 0 or position >= wanted[partition].stop:
                consumer.pause(partition)
                del room[partition]
    return sorted(records, key=lambda each: (each.timestamp, each.partition, each.offset))
