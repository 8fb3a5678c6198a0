"""Publish records and consumed offsets all together or not at all."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress

from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError

from streamdeen.connectors.kafka.connection import Connection, explained
from streamdeen.connectors.kafka.sending import Outgoing, send_all

_STALL_SECONDS = 30.0
_TRANSACTION_MS = 300_000


class Transactor:
    """Making one fences every earlier holder of its name. After an error, close it for good.

    The client can commit a transaction that lost a record, report a commit that it never sent, and
    hang for ever in one. So every record is confirmed first, and every call has a deadline.
    """

    def __init__(self, connection: Connection, name: str, group: str) -> None:
        self._group = group
        self._progressed = time.monotonic()
        self._producer = connection.producer(
            transactional_id=name, transaction_timeout_ms=_TRANSACTION_MS
        )
        try:
            with explained(f"cannot start transactions as {name}"):
                self._watched(self._producer.init_transactions)
        except BaseException:
            self.close()
            raise

    def commit(self, records: Iterable[Outgoing], offsets: Mapping[TopicPartition, int]) -> None:
        """After an error the outcome is unknown; only reading the topics can tell."""

        def noted() -> Iterator[Outgoing]:
            for record in records:
                self._progressed = time.monotonic()
                yield record

        def transact() -> None:
            self._producer.begin_transaction()
            send_all(self._producer, noted())
            consumed = {each: OffsetAndMetadata(offset, "") for each, offset in offsets.items()}
            self._producer.send_offsets_to_transaction(consumed, self._group)
            self._producer.commit_transaction()

        with explained("cannot publish"):
            self._watched(transact)

    def close(self) -> None:
        with suppress(KafkaError):
            self._producer.close(timeout=1)

    def _watched(self, action: Callable[[], None]) -> None:
        """Run in a thread that can be left behind if it stalls."""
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
            if time.monotonic() - self._progressed > _STALL_SECONDS:
                raise KafkaTimeoutError(f"no answer in {_STALL_SECONDS:.0f} seconds")
            thread.join(0.5)
        if failures:
            raise failures[0]
