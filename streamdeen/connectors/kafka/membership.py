"""Ask a consumer group which partitions are this instance's.

The member reads no records and has a thread of its own. So it polls without pause, as the client
needs to finish a join, and a long fit cannot cost the membership. The answer may be out of date:
what keeps two instances from both publishing is the fencing of transactions.
"""

import logging
import threading
from collections.abc import Collection
from contextlib import suppress

from kafka import ConsumerRebalanceListener, TopicPartition
from kafka.errors import KafkaError

from streamdeen.connectors.kafka.connection import Connection

_log = logging.getLogger(__name__)


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, connection: Connection, topic: str, group: str, timeout: int) -> None:
        self.owned: frozenset[int] | None = None
        """None until the group has answered."""
        self._consumer = connection.consumer(
            group_id=group,
            auto_offset_reset="latest",
            session_timeout_ms=1000 * timeout,
            heartbeat_interval_ms=min(1000, 1000 * timeout // 3),
            request_timeout_ms=1000 * timeout + 30_000,
        )
        self._consumer.subscribe([topic], listener=self)
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._stay, name="membership", daemon=True)
        self._thread.start()

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        self.owned = frozenset(each.partition for each in assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Every rebalance revokes everything, and most of it comes back. Work goes on meanwhile."""

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self.owned = frozenset()

    def close(self) -> None:
        """Leave the group, so that a standby need not wait for the session to time out."""
        self._leaving.set()
        self._thread.join(timeout=5)

    def _stay(self) -> None:
        while not self._leaving.is_set():
            try:
                self._consumer.poll(timeout_ms=500)
            except KafkaError as error:
                _log.warning("cannot join the consumer group: %s", error)
                self._leaving.wait(5)
        with suppress(KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=3000)
