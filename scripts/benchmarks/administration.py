"""What tests and benchmarks do to their own broker: odd records, quotas, passwords and limits."""

import gzip
import struct
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from kafka import KafkaAdminClient
from kafka.admin import ConfigResource, ConfigResourceType, UserScramCredentialUpsertion
from kafka.errors import for_code
from kafka.protocol.admin import AlterClientQuotasRequest
from kafka.protocol.producer import ProduceRequest
from kafka.record.default_records import DefaultRecordBatch
from kafka.record.util import calc_crc32c, encode_varint

from benchmarks.harness import wait_for
from streamdeen.kafka.client import Connection
from streamdeen.kafka.topics import create_missing

SCRAM = "SCRAM-SHA-256"


def raw_record(
    value: bytes,
    offset_delta: int = 0,
    key: bytes | None = None,
    headers: Sequence[tuple[bytes, bytes | None]] = (),
    attributes: int = 0,
) -> bytes:
    """A record in Kafka's format, with none of the checks that a client would make."""
    body = [bytes([attributes]), _varint(0), _varint(offset_delta), _sized(key), _sized(value)]
    body += [_varint(len(headers)), *(_sized(name) + _sized(each) for name, each in headers)]
    return _sized(b"".join(body))


def raw_batch(
    records: Sequence[bytes],
    codec: int = DefaultRecordBatch.CODEC_GZIP,
    compress: Callable[[bytes], bytes] = gzip.compress,
) -> bytes:
    now, count = int(1000 * time.time()), len(records)
    checked = struct.pack(">hiqqqhii", codec, count - 1, now, now, -1, -1, -1, count)
    checked += compress(b"".join(records))
    return struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, calc_crc32c(checked)) + checked


def send_batch(cluster: Connection, topic: str, partition: int, batch: bytes) -> None:
    """Raise the broker's own error if it does not accept the batch."""
    data = ProduceRequest.TopicProduceData
    own = data(
        name=topic, partition_data=[data.PartitionProduceData(index=partition, records=batch)]
    )
    request = ProduceRequest(
        transactional_id=None, acks=-1, timeout_ms=30_000, topic_data=[own], max_version=9
    )
    with cluster.admin() as admin:
        partitions = admin.describe_topics([topic])[0]["partitions"]
        (leader,) = (e["leader_id"] for e in partitions if e["partition_index"] == partition)
        _check(_ask(admin, request, leader).responses[0].partition_responses)


def set_quota(cluster: Connection, user: str, bytes_a_second: int | None) -> None:
    """Limit what a user may produce, or with None lift the limit."""
    entry = AlterClientQuotasRequest.EntryData
    rate = entry.OpData(
        key="producer_byte_rate", value=float(bytes_a_second or 0), remove=not bytes_a_second
    )
    change = entry(entity=[entry.EntityData(entity_type="user", entity_name=user)], ops=[rate])
    with cluster.admin() as admin:
        _check(_ask(admin, AlterClientQuotasRequest(entries=[change], validate_only=False)).entries)


def set_password(cluster: Connection, user: str, password: str) -> None:
    with cluster.admin() as admin:
        admin.alter_user_scram_credentials([UserScramCredentialUpsertion(user, SCRAM, password)])


def set_largest_message(cluster: Connection, topic: str, size: int) -> None:
    limit = {"max.message.bytes": str(size)}
    with cluster.admin() as admin:
        admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, topic, limit)])


def recreate(cluster: Connection, topic: str, partitions: int, copies: int | None = None) -> None:
    with cluster.admin() as admin:
        admin.delete_topics([topic])
        wait_for(lambda: topic not in admin.list_topics(), f"{topic} to be deleted")
    create_missing(cluster, {topic: {}}, partitions, copies)


def _ask(admin: KafkaAdminClient, request: Any, node: int | None = None) -> Any:
    async def ask() -> Any:
        return await admin._manager.send(request, node)

    return admin._manager.run(ask)


def _check(answers: Iterable[Any]) -> None:
    for answer in answers:
        if answer.error_code:
            raise for_code(answer.error_code)(answer.error_message)


def _varint(number: int) -> bytes:
    encoded = bytearray()
    encode_varint(number, encoded.append)
    return bytes(encoded)


def _sized(content: bytes | None) -> bytes:
    return _varint(-1) if content is None else _varint(len(content)) + content
