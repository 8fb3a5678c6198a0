"""Write a dead letter for a refused record, and send dead letters back to be read again."""

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
from kafka import TopicPartition

from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.kafka.client import Connection
from streamdeen.kafka.consumer import Record, read_all
from streamdeen.kafka.feeding import by_network, record_values
from streamdeen.kafka.producer import (
    KEY_SCHEMA_HEADER,
    PLAIN_HEADER,
    RESENT_HEADER,
    VALUE_SCHEMA_HEADER,
    OutgoingRecord,
    TransactionalProducer,
)
from streamdeen.kafka.topics import partitions_of
from streamdeen.stream.serialization import MSGPACK

_BATCH_OVERHEAD = 100
_HEADER_OVERHEAD = 4
"""Upper bounds on the bytes that Kafka adds around a record, and around each of its headers."""
_CUT_BYTES = 64 * 1024
"""A letter that cannot be whole keeps only enough to recognise its record by."""
_SHORTEST_DETAIL = 20
_EVENTS_PER_RECORD = 500
_READING_HEADERS = (PLAIN_HEADER, KEY_SCHEMA_HEADER, VALUE_SCHEMA_HEADER)
"""The headers that say how to read a record. They stay with it into its letter and back."""
_LONGEST_READING_HEADER = 32


class Refusal(NamedTuple):
    """A record that the daemon has refused, wholly or in part, and why."""

    record: Record
    reason: str
    detail: str
    value: bytes | None  # the record's own bytes, unless its refused events were encoded again
    is_encoded_again: bool = False  # if so, `value` is in the plain shape
    is_part: bool = False  # if so, `value` is JSON with some of the record's rows


class Resent(NamedTuple):
    """How many dead letters were sent back, and how many could not be."""

    sent: int
    cut: int  # these were left out, since they are not whole


def dead_letter(refusal: Refusal, topic: str, limit: int) -> OutgoingRecord:
    """Return the letter for a refusal. One over `limit` bytes is cut, and a header says so."""
    record, key, value = refusal.record, refusal.record.key, refusal.value or b""
    facts = {
        "reason": refusal.reason,
        "detail": refusal.detail,
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "timestamp": record.timestamp,
    }
    headers = {name: str(fact).encode() for name, fact in facts.items()}
    headers |= {PLAIN_HEADER: b""} if refusal.is_encoded_again else _reading_headers(record)
    if refusal.is_part:
        headers.pop(VALUE_SCHEMA_HEADER, None)
    if len(key or b"") + len(value) + _overhead(headers) > limit:
        headers["cut"] = b"to fit %d bytes" % limit
        if _overhead(headers) > limit:
            headers["detail"] = headers["detail"][:_SHORTEST_DETAIL]
        for name in (*_READING_HEADERS, "timestamp", "detail", "topic"):
            if _overhead(headers) > limit:
                headers.pop(name, None)
        room = max(min(limit - _overhead(headers), _CUT_BYTES), 0)
        key = key and key[: room // 4]
        value = value[: room - len(key or b"")]
    return OutgoingRecord(topic, key, value, list(headers.items()))


def _reading_headers(record: Record) -> dict[str, bytes]:
    return {
        name: (content or b"")[:_LONGEST_READING_HEADER]
        for name, content in record.headers
        if name in _READING_HEADERS
    }


def _overhead(headers: dict[str, bytes]) -> int:
    """Return an upper bound on a letter's bytes, apart from its key and value."""
    sizes = (len(name) + len(content) + _HEADER_OVERHEAD for name, content in headers.items())
    return _BATCH_OVERHEAD + sum(sizes)


def resend(connection: Connection, topic: str, reason: str) -> Resent:
    """Send the letters with this reason back to their input topics, each exactly once.

    A consumer group for each reason remembers how far earlier calls have got. It is moved in the
    same transaction as the records, so an interrupted call neither loses nor repeats any.
    """
    group, sent, cut = f"streamdeen.{topic}.{reason}", 0, 0
    partitions: dict[str, int] = {}
    decoder = RecordDecoder()

    def records_for(letter: Record) -> Iterator[OutgoingRecord]:
        facts = dict(letter.headers)
        origin, headers = facts["topic"].decode(), [(RESENT_HEADER, b"")]
        timestamp = max(int(facts.get("timestamp", letter.timestamp)), 0)
        if origin not in partitions:
            partitions[origin] = len(partitions_of(connection, origin))
        if reason != "wrong_partition":
            partition = int(facts["partition"]) % partitions[origin]
            headers += _reading_headers(letter).items()
            yield OutgoingRecord(origin, letter.key, letter.value, headers, partition, timestamp)
            return
        # The daemon writes these letters in the plain shape, so that they can be divided here.
        events = decoder.decode([letter.value], np.array([timestamp / 1000])).events
        headers.append((PLAIN_HEADER, b""))
        for partition, own in by_network(events, partitions[origin]):
            for value in record_values(own, MSGPACK, _EVENTS_PER_RECORD):
                yield OutgoingRecord(origin, None, value, headers, partition, timestamp)

    partitions_of(connection, topic)
    # The original may have fitted its topic only because it was compressed.
    with closing(
        TransactionalProducer(connection, group, group, compression_type="gzip")
    ) as producer:
        for letters in read_all(connection, topic, group):
            chosen = [each for each in letters if ("reason", reason.encode()) in each.headers]
            whole = [each for each in chosen if "cut" not in dict(each.headers)]
            read = {TopicPartition(topic, letters[-1].partition): letters[-1].offset + 1}
            producer.commit([record for each in whole for record in records_for(each)], read)
            sent, cut = sent + len(whole), cut + len(chosen) - len(whole)
    return Resent(sent, cut)
