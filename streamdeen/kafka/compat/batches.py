"""Unpack fetched batches of records, whatever bytes they hold, in bounded memory.

kafka-python's own parser unpacks a whole batch at once, and it raises and then spins on some that a
broker accepts: a header name that is not UTF-8, or a control batch that compaction has emptied.
This one takes its place in every consumer. A record that cannot be read whole is still delivered,
with the header `DAMAGE_HEADER` to say why, so that the other records of its batch are not lost.
"""

import gzip
import io
from collections.abc import Iterator
from typing import Any

import lz4.frame
import zstandard
from kafka import KafkaConsumer
from kafka.codec import snappy_decode
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from kafka.record.util import decode_varint

MAX_MESSAGE_BYTES = 32 * 2**20
"""The largest record that is read or written whole."""
DAMAGE_HEADER = "streamdeen.damage"

_POLL_BYTES = 16 * 2**20
"""One poll stops taking records once they have unpacked to this size."""
_CHUNK_BYTES = 2**20
_MOST_HEADERS = 1000
_LONGEST_VARINT = 10


def use_safe_batches(consumer: KafkaConsumer) -> None:
    """Make a consumer that has not yet polled use this module's parser."""
    consumer._fetcher.__class__ = _Fetcher


class _Stream:
    """The records of a batch as bytes, of which only a piece is unpacked at a time."""

    def __init__(self, codec: int, packed: bytes) -> None:
        self._file: Any = io.BytesIO(packed)
        if codec == DefaultRecordBatch.CODEC_GZIP:
            self._file = gzip.open(self._file)  # noqa: SIM115
        elif codec == DefaultRecordBatch.CODEC_LZ4:
            self._file = lz4.frame.open(self._file)
        elif codec == DefaultRecordBatch.CODEC_ZSTD:
            self._file = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
        elif codec == DefaultRecordBatch.CODEC_SNAPPY:
            # Snappy never compresses much, so it is safe to unpack a whole batch.
            self._file = io.BytesIO(snappy_decode(packed))
        self._buffer, self._position = b"", 0

    def next_record(self) -> tuple[bytes, int]:
        """Return a record's bytes, or the first `MAX_MESSAGE_BYTES` of them, and its full size."""
        try:
            size, start = decode_varint(self._buffer, self._position)
        except IndexError:
            self._fill(len(self._buffer) - self._position + 1)
            return self.next_record()
        self._position, kept = start, min(size, MAX_MESSAGE_BYTES)
        if start + kept > len(self._buffer):
            self._fill(kept)
        record = self._buffer[self._position : self._position + kept]
        self._position += size
        while self._position > len(self._buffer):
            self._buffer, self._position = self._read(), self._position - len(self._buffer)
        return record, size

    def _fill(self, size: int) -> None:
        """Unpack more, until the buffer holds at least `size` unread bytes."""
        chunks = [self._buffer[self._position :]]
        missing = size - len(chunks[0])
        while missing > 0:
            chunks.append(self._read())
            missing -= len(chunks[-1])
        self._buffer, self._position = b"".join(chunks), 0

    def _read(self) -> bytes:
        if chunk := self._file.read1(_CHUNK_BYTES):
            return chunk
        raise EOFError("the batch ends within a record")


class _Batch(DefaultRecordBatch):  # type: ignore[misc]
    """The client's batch of records, with another way to iterate over them."""

    __slots__ = ()

    def __iter__(self) -> Iterator[DefaultRecord]:
        packed, next_offset = bytes(self._buffer[self._pos :]), self.base_offset
        first_offset, last_offset, first_time = next_offset, self.last_offset, self.first_timestamp
        kind, append_time = self.timestamp_type, self.max_timestamp
        try:
            stream = _Stream(self.compression_type, packed)
            for remaining in reversed(range(self.records_count)):
                body, size = stream.next_record()
                time_delta, position = decode_varint(body, 1)
                offset_delta, position = decode_varint(body, position)
                # A broker checks the batch's range of offsets, but not each record's own.
                offset = min(max(first_offset + offset_delta, next_offset), last_offset - remaining)
                timestamp = append_time if kind == self.LOG_APPEND_TIME else first_time + time_delta
                yield DefaultRecord(size, offset, timestamp, kind, *_content(body, position, size))
                next_offset = offset + 1
        except Exception as error:  # each codec has errors of its own
            damage = _damage(f"the rest of its batch cannot be unpacked ({type(error).__name__})")
            yield DefaultRecord(len(packed), last_offset, append_time, kind, None, packed, damage)


Headers = list[tuple[str, bytes | None]]


def _content(body: bytes, position: int, size: int) -> tuple[bytes | None, bytes | None, Headers]:
    """Parse the key, value and headers at `position`, in a record of `size` bytes in all."""
    key, position = _sized_bytes(body, position)
    if size > len(body):
        value = _sized_bytes(body, position)[0] if position + _LONGEST_VARINT < len(body) else None
        return key, value, _damage(f"the record has {size} bytes, which is too large to read")
    value, position = _sized_bytes(body, position)
    count, position = decode_varint(body, position)
    if count > _MOST_HEADERS:
        return key, value, _damage(f"the record has more than {_MOST_HEADERS} headers")
    headers = []
    for _ in range(count):
        name, position = _sized_bytes(body, position)
        content, position = _sized_bytes(body, position)
        headers.append(((name or b"").decode(errors="replace"), content))
    return key, value, headers


def _sized_bytes(body: bytes, position: int) -> tuple[bytes | None, int]:
    """Parse a length and that many bytes, and return them with the position after them."""
    size, start = decode_varint(body, position)
    return (None, start) if size < 0 else (body[start : start + size], start + size)


def _damage(problem: str) -> Headers:
    return [(DAMAGE_HEADER, problem.encode())]


class _Batches:
    """Stands in for the client's `MemoryRecords`, and yields batches with the parser above."""

    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if type(batch) is DefaultRecordBatch:
            batch.__class__ = _Batch
        return batch


class _Fetcher(Fetcher):  # type: ignore[misc]
    """The client's fetcher, changed to use `_Batch`, to bound a poll's bytes, and to resume."""

    _unpacked_bytes = 0

    class PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
        def _unpack_records(self, partition: Any, records: Any, *deserializers: Any) -> Any:
            return super()._unpack_records(partition, _Batches(records), *deserializers)

        def _contains_abort_marker(self, batch: Any) -> bool:
            return batch.records_count > 0 and super()._contains_abort_marker(batch)

        def take(self, most: int) -> list[Any]:
            """Return up to `most` records, and fewer if they are large."""
            records, limit = [], self.bytes_read + _POLL_BYTES
            for record in self.record_iterator:
                records.append(record)
                if len(records) == most or self.bytes_read > limit:
                    break
            return records

    def fetched_records(self, *arguments: Any, **keywords: Any) -> Any:
        self._unpacked_bytes = 0
        # A partition that was paused within a fetch is resumed only while this is None, but the
        # client leaves used-up records here. That partition would never be read again.
        self._next_partition_records: Any = self._next_partition_records or None
        return super().fetched_records(*arguments, **keywords)

    def _append(self, drained: Any, part: Any, room: int, update_offsets: bool) -> int:
        """Return how much of the poll's `room` for records is used: all, once it is too large."""
        before = part.bytes_read
        count = super()._append(drained, part, room, update_offsets)
        self._unpacked_bytes += part.bytes_read - before
        return room if self._unpacked_bytes > _POLL_BYTES else count
