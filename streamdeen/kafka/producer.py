"""Write records so that none goes missing unnoticed, with or without a transaction."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError

from streamdeen.kafka.client import Connection, explained
from streamdeen.kafka.compat import abandon, is_throttled

WATERMARK_HEADER = "watermark"
"""On an input record: Unix seconds, before which no more events will come on its partition."""
RESENT_HEADER = "resent"
"""On an input record: it was a dead letter, so its events are taken however late they are."""
PLAIN_HEADER = "streamdeen.plain"
"""On an input record or a dead letter: it is in the plain shape, whatever the options on fields."""
KEY_SCHEMA_HEADER, VALUE_SCHEMA_HEADER = "__key_schema_id", "__value_schema_id"
"""On an input record: the id of its key's or its value's schema, if Confluent put that here."""

_UNCONFIRMED_RECORDS = 20_000
_UNCONFIRMED_BYTES = 64 * 2**20
_STALL_SECONDS = 30.0
_TRANSACTION_SECONDS = (900, 300, 60)
"""How long a transaction may last: the first of these that the broker allows."""


class OutgoingRecord(NamedTuple):
    """A record to be sent. Without a partition or a timestamp, the client chooses one."""

    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()
    partition: int | None = None
    timestamp_ms: int | None = None


def send_all(
    producer: KafkaProducer,
    records: Iterable[OutgoingRecord],
    acknowledged: Callable[[], None] = lambda: None,
) -> None:
    """Send records, and raise unless the broker acknowledges every one.

    `acknowledged` is called for each. The client's own `flush` hides failures, and its queue has no
    bound, so this also limits how many records wait at a time.
    """
    waiting: deque[tuple[Any, int]] = deque()
    waiting_bytes = 0

    def confirm_oldest() -> int:
        future, size = waiting.popleft()
        future.get()
        acknowledged()
        return size

    for topic, key, value, headers, partition, timestamp_ms in records:
        size = len(value or b"")
        future = producer.send(topic, value, key, list(headers), partition, timestamp_ms)
        waiting.append((future, size))
        waiting_bytes += size
        while waiting and (
            waiting[0][0].is_done
            or len(waiting) > _UNCONFIRMED_RECORDS
            or waiting_bytes > _UNCONFIRMED_BYTES
        ):
            waiting_bytes -= confirm_oldest()
    while waiting:
        confirm_oldest()


class TransactionalProducer:
    """Publishes records and consumed offsets all together or not at all.

    Making one fences every earlier producer with the same `name`, so that those can commit nothing
    more. After any error, close it and make a new one.

    kafka-python can commit a transaction that lost a record, report a commit that it never sent,
    and hang for ever in one. So every record is confirmed before the commit, and a call that makes
    no progress is given up. Progress is an acknowledged record, or a pause that a quota asks for.
    """

    def __init__(self, connection: Connection, name: str, group: str, **options: Any) -> None:
        self._group = group
        self.is_void = False
        """Whether the last transaction failed so early that it cannot have been committed."""
        self._progressed = time.monotonic()
        for seconds in _TRANSACTION_SECONDS:
            self._producer = connection.producer(
                transactional_id=name,
                transaction_timeout_ms=1000 * seconds,
                delivery_timeout_ms=1000 * seconds,
                max_in_flight_requests_per_connection=1,  # more would time out behind a quota
                **options,
            )
            with explained(f"cannot start transactions as {name}"):
                try:
                    self._with_deadline(self._producer.init_transactions)
                    return
                except BaseException as error:
                    self.close()
                    is_too_long = "InvalidTransactionTimeout" in str(error)
                    if not is_too_long or seconds == _TRANSACTION_SECONDS[-1]:
                        raise

    def commit(
        self,
        records: Iterable[OutgoingRecord],
        offsets: Mapping[TopicPartition, int],
        on_progress: Callable[[], None] = lambda: None,
    ) -> None:
        """Send the records and commit the group's offsets in one transaction.

        After a `BrokerError` the outcome is unknown unless `is_void`, and only the topics can tell.
        """

        def acknowledged() -> None:
            self._progressed = time.monotonic()
            on_progress()

        def transact() -> None:
            consumed = {each: OffsetAndMetadata(offset, "") for each, offset in offsets.items()}
            try:
                self._producer.begin_transaction()
                send_all(self._producer, records, acknowledged)
                self._producer.send_offsets_to_transaction(consumed, self._group)
            except Exception:
                self.is_void = True
                raise
            self._producer.commit_transaction()

        with explained("cannot publish"):
            self._with_deadline(transact)

    def close(self) -> None:
        try:
            self._producer.close(timeout=1)
        except KafkaError:
            abandon(self._producer)

    def _with_deadline(self, action: Callable[[], None]) -> None:
        """Run `action` in a thread, and abandon that thread if it stops making progress."""
        failures: list[Exception] = []

        def run() -> None:
            try:
                action()
            except Exception as error:
                failures.append(error)

        self._progressed = time.monotonic()
        thread = threading.Thread(target=run, name="transaction", daemon=True)
        thread.start()
        while thread.is_alive():
            if is_throttled(self._producer):
                self._progressed = time.monotonic()
            if time.monotonic() - self._progressed > _STALL_SECONDS:
                raise KafkaTimeoutError(f"no answer in {_STALL_SECONDS:.0f} seconds")
            thread.join(0.5)
        if failures:
            raise failures[0]
