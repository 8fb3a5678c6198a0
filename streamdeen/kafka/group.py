"""Join a consumer group, only to learn which partitions are this instance's.

The member reads no records. kafka-python completes a join only while it is polled, so the member
polls continuously in a thread of its own, which also keeps it in the group during a long fit. Its
answer may be out of date: what keeps two instances from both publishing is the fencing of their
transactions.
"""

import logging
import threading
import time
from collections.abc import Collection
from contextlib import suppress

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from streamdeen.errors import BrokerError, UnavailableError
from streamdeen.kafka.client import Connection, explained
from streamdeen.kafka.compat import last_heartbeat, partitions_shared_out

_GRACE_SECONDS = 20
"""A rebalance may take this much longer than the session timeout."""
_RETRY_SECONDS = 2
_log = logging.getLogger(__name__)


class GroupMember(ConsumerRebalanceListener):  # type: ignore[misc]
    """Stays in a group until it is closed, and keeps its partitions in `owned`."""

    def __init__(
        self, connection: Connection, topics: Collection[str], group: str, timeout: int
    ) -> None:
        self.owned: frozenset[TopicPartition] | None = None
        """None until the group has answered, and whenever it no longer does."""
        self._connection, self._topics = connection, topics
        self._group, self._timeout = group, timeout
        self._consumer: KafkaConsumer = None
        self._answered_at = 0.0
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._stay, name="membership", daemon=True)
        self._thread.start()

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        # A new client that leads the group may share out the topics before it has heard of their
        # partitions, and then does so again at once. Until then, this is no standby.
        shared_out = partitions_shared_out(self._consumer)
        was_blind = shared_out is not None and not all(map(shared_out.get, self._topics))
        if was_blind and self.owned is None and not assigned:
            return
        self._consumer.pause(*assigned)
        self.owned, self._answered_at = frozenset(assigned), time.monotonic()

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Keep working: every rebalance revokes all partitions, and most of them come back."""

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self.owned = frozenset()

    def close(self) -> None:
        """Leave the group, so that a standby need not wait for the session to time out."""
        self._leaving.set()
        self._thread.join(timeout=5)

    def _stay(self) -> None:
        """After a failure, join with a new client, which reads the passwords and keys again."""
        while not self._leaving.is_set():
            try:
                self._join_and_poll()
            except UnavailableError as error:
                self.owned = None
                _log.warning("%s; will try again", error)
                self._leaving.wait(_RETRY_SECONDS)

    def _join_and_poll(self) -> None:
        """Join with a new client, and return when leaving or raise when the group is lost."""
        failure = f"cannot stay in the consumer group {self._group}"
        consumer = self._consumer = self._connection.consumer(
            group_id=self._group,
            auto_offset_reset="latest",
            session_timeout_ms=1000 * self._timeout,
            heartbeat_interval_ms=min(1000, 1000 * self._timeout // 3),
            request_timeout_ms=1000 * self._timeout + 30_000,
        )
        try:
            consumer.subscribe(list(self._topics), listener=self)
            self._answered_at = time.monotonic()
            while not self._leaving.is_set():
                with explained(failure):
                    consumer.poll(timeout_ms=500)
                # The client never says that its heartbeats go unanswered.
                heard = max(self._answered_at, last_heartbeat(consumer))
                if time.monotonic() - heard > self._timeout + _GRACE_SECONDS:
                    raise BrokerError(f"{failure}: its coordinator does not answer")
        finally:
            with suppress(KafkaError):
                consumer.close(autocommit=False, timeout_ms=3000)
