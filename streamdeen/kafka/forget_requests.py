"""Send a request to forget through the input topics, and recognise one among their records.

A copy of the request goes to every partition, so that no event which is sent afterwards can be read
before it. It is all in a header. The record's value is an empty array of events, which a reader
that does not know the header passes over.
"""

import secrets
from collections.abc import Collection, Sequence
from typing import Annotated, Literal

import msgspec
from kafka import TopicPartition
from kafka.errors import MessageSizeTooLargeError

from streamdeen.errors import SettingsError
from streamdeen.kafka.client import PROMPT_MS, Connection, explained
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.producer import PLAIN_HEADER, OutgoingRecord, send_all
from streamdeen.kafka.topics import describe
from streamdeen.stream.limits import MAX_ID_LENGTH

FORGET_HEADER = "streamdeen.forget"
_REQUEST_TIMEOUT_MS = 10_000
_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]


class ForgetRequest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A request to forget some vertices of a network, or to retire it if `vertices` is None."""

    id: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{16}\Z")]  # the same in all its copies
    network: _Name
    vertices: Annotated[list[_Name], msgspec.Meta(min_length=1)] | None
    side: Literal["src", "dst"] | None
    ends: dict[str, list[int]]  # by topic, where each partition ended when the request was made

    def end_offsets(self) -> dict[TopicPartition, int]:
        """Return the partitions that have a copy, each with the end of what preceded it."""
        return {
            TopicPartition(topic, number): end
            for topic, ends in self.ends.items()
            for number, end in enumerate(ends)
        }


def send_request(
    connection: Connection,
    topics: Collection[str],
    network: str,
    vertices: Sequence[str] | None,
    side: Literal["src", "dst"] | None = None,
) -> ForgetRequest:
    """Write a request to every partition of these topics, and return it once all have it."""
    names = " and ".join(topics)
    with connection.admin() as admin, explained(f"cannot look up {names}"):
        described, existing = describe(admin, topics), admin.list_topics()
    for topic in topics:
        if f"{topic}.commits" in existing:
            raise SettingsError(f"{topic} holds forecasts: give the daemon's --input-topic instead")
    partitions = [each for topic in described.values() for each in topic.partitions]
    # The records of a producer's open transaction come before the request too.
    probe = connection.consumer(isolation_level="read_uncommitted", retry_backoff_ms=PROMPT_MS)
    with probe, explained(f"cannot read the offsets of {names}"):
        found = probe.end_offsets(partitions, timeout_ms=_REQUEST_TIMEOUT_MS)
    ends = {name: [found[each] for each in topic.partitions] for name, topic in described.items()}
    chosen = None if vertices is None else list(vertices)
    request = ForgetRequest(secrets.token_hex(8), network, chosen, side, ends)

    headers = [(FORGET_HEADER, msgspec.json.encode(request)), (PLAIN_HEADER, b"")]
    key = f"{FORGET_HEADER}.{request.id}".encode()  # a compacted topic refuses a record without one
    copies = (OutgoingRecord(topic, key, b"[]", headers, number) for topic, number in partitions)
    producer = connection.producer(retry_backoff_ms=PROMPT_MS)
    with producer, explained(f"cannot send the request to every partition of {names}"):
        try:
            send_all(producer, copies)
        except MessageSizeTooLargeError:
            raise SettingsError(
                f"the request is too large for {names}: share the vertices among several commands"
            ) from None
    return request


def request_in(record: Record) -> ForgetRequest | None:
    """Return the request that a record carries, or None if it has none that is well formed."""
    for name, content in record.headers:
        if name == FORGET_HEADER:
            try:
                return msgspec.json.decode(content or b"", type=ForgetRequest)
            except (ValueError, msgspec.DecodeError):
                return None
    return None


def first_request(records: Sequence[Record]) -> tuple[int, ForgetRequest | None]:
    """Return the number of records that come before any request, and that request."""
    for place, record in enumerate(records):
        if record.headers and (request := request_in(record)):
            return place, request
    return len(records), None
