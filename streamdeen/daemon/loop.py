"""The serve loop: follow the group, read, close windows, commit."""

import logging
import math
import threading
import time
from contextlib import ExitStack, closing

from streamdeen.connectors.kafka import topics
from streamdeen.connectors.kafka.connection import MAX_MESSAGE_BYTES
from streamdeen.connectors.kafka.membership import Membership
from streamdeen.connectors.kafka.source import Source
from streamdeen.daemon.health import Health, http_server
from streamdeen.daemon.metrics import Metrics
from streamdeen.daemon.options import Serving
from streamdeen.daemon.roster import Roster
from streamdeen.daemon.shard import Shard
from streamdeen.daemon.window_log import log_window
from streamdeen.errors import BrokerError

_POLL_SECONDS = 0.2
_CHECK_SECONDS = 1.0
_RETRY_SECONDS = 2.0
_BACKLOG_COMMIT_SECONDS = 1.0
"""Windows that close in quick succession share a commit, for up to so long."""
_HELD_BEFORE_PAUSE = 200_000
_log = logging.getLogger(__name__)


def serve(options: Serving, stop: threading.Event) -> None:
    """Run until `stop` is set. Once it has started, no failure of Kafka ends it."""
    metrics, health = Metrics(options.window), Health()
    with ExitStack() as stack:
        if options.metrics_port:
            address = (options.metrics_host, options.metrics_port)
            stack.enter_context(http_server(address, metrics.registry, health))
        source = stack.enter_context(closing(Source(options, options.input_topic)))
        source.partitions()
        _create_topics(options)
        membership = Membership(
            options, options.input_topic, options.group_id, options.session_timeout
        )
        stack.enter_context(closing(membership))
        roster = stack.enter_context(closing(Roster(options, source, metrics)))
        _Loop(source, roster, metrics, health, stop).run(membership)


def _create_topics(options: Serving) -> None:
    large = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
    compacted = {**large, "cleanup.policy": "compact"}
    configs = {
        options.output_topic: {**compacted, "min.compaction.lag.ms": str(7 * 86400 * 1000)},
        options.commit_topic: {**compacted, "segment.ms": str(3600 * 1000)},
        options.dead_letter_topic: large,
    }
    topics.create_missing(options, configs)


class _Loop:
    def __init__(
        self,
        source: Source,
        roster: Roster,
        metrics: Metrics,
        health: Health,
        stop: threading.Event,
    ) -> None:
        self._source, self._roster, self._metrics = source, roster, metrics
        self._health, self._stop = health, stop
        self._next_check, self._broker_answers = 0.0, True

    def run(self, membership: Membership) -> None:
        while not self._stop.is_set():
            try:
                self._roster.follow(membership.owned)
                self._health.ready = membership.owned is not None and self._broker_answers
                self._step()
            except BrokerError as error:
                # What was committed is known only to Kafka, so every shard starts from there.
                _log.error("%s; will try again from the last commit", error)
                self._metrics.broker_errors.inc()
                self._health.ready = False
                self._roster.close()
                self._stop.wait(_RETRY_SECONDS)
            self._health.beat()
        for shard in self._roster.shards():
            if shard.is_unsaved:
                self._commit(shard)
        _log.info("stopped")

    def _step(self) -> None:
        if not self._roster.shards():
            self._broker_answers = True  # a standby does not ask
            self._stop.wait(_POLL_SECONDS)
            return
        for partition, records in self._source.poll(_POLL_SECONDS).items():
            self._metrics.took(self._roster.shard_of(partition).take(partition, records))
        caught_up, now = self._check(), time.time()
        with self._source.reading_ahead():
            for shard in self._roster.shards():
                self._close_windows(shard, shard.watermark.value(caught_up, now))
        paused: set[int] = set()
        for shard in self._roster.shards():
            frontier = shard.updater.frontier
            if shard.updater.held_events > _HELD_BEFORE_PAUSE:
                paused |= shard.watermark.ahead(-math.inf if frontier is None else frontier)
        self._source.pause_only(paused)

    def _check(self) -> set[int]:
        """Now and then, ask the broker which partitions have been read to their end."""
        if time.monotonic() < self._next_check:
            return set()
        try:
            positions = self._source.positions()
        except BrokerError as error:
            _log.warning("%s", error)
            self._broker_answers = False
            self._metrics.broker_errors.inc()
            for shard in self._roster.shards():
                shard.watermark.restart_timeouts(time.time())
            return set()
        finally:
            self._next_check = time.monotonic() + _CHECK_SECONDS
        self._broker_answers = True
        for partition, (offset, lag) in positions.items():
            self._roster.shard_of(partition).offsets[partition] = offset
            self._metrics.lag.labels(partition).set(lag)
        return {partition for partition, (_, lag) in positions.items() if lag == 0}

    def _close_windows(self, shard: Shard, watermark: float) -> None:
        began = committed = time.monotonic()
        for update in shard.updater.advance(watermark):
            self._metrics.fit_seconds.observe(time.monotonic() - began)
            self._health.beat()
            shard.queue(update)
            if self._stop.is_set():
                return
            if time.monotonic() - committed > _BACKLOG_COMMIT_SECONDS:
                self._commit(shard)
                committed = time.monotonic()
            began = time.monotonic()
        self._metrics.reached(shard.name, watermark, shard.updater.held_events)
        if shard.is_due:
            self._commit(shard)

    def _commit(self, shard: Shard) -> None:
        updates, began = shard.updates, time.monotonic()
        size = shard.commit()
        self._metrics.committed(shard.name, size, time.monotonic() - began)
        for update in updates:
            self._metrics.published(update)
            log_window(update)
