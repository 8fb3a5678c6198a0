"""The daemon's main loop: follow the consumer group, read records, close windows and commit.

After any failure of Kafka it drops its clients and its state in memory, connects again, and goes on
from the last commit. While the schema registry is away it keeps both, and only waits.
"""

import logging
import threading
from contextlib import ExitStack, closing

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.daemon.health import Health, Readiness, http_server
from streamdeen.daemon.metrics import Metrics
from streamdeen.daemon.output_topics import OutputTopics
from streamdeen.daemon.recovery import named_partition
from streamdeen.daemon.settings import ServeSettings
from streamdeen.daemon.shard import Shard
from streamdeen.daemon.shard_manager import ShardManager
from streamdeen.errors import BrokerError, UnavailableError
from streamdeen.forecast.publishing import PublishAdvisor
from streamdeen.ingest.ignore_list import IgnoreList
from streamdeen.ingest.records import RegistryError
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.kafka.consumer import Polled, TopicReader
from streamdeen.kafka.group import GroupMember
from streamdeen.kafka.input_records import new_decoder
from streamdeen.pipeline.updater import Update
from streamdeen.stream.watermark import Progress
from streamdeen.text import format_time

_POLL_SECONDS = 0.2
_CHECK_SECONDS = 0.5
_RETRY_SECONDS = 2.0
_RECONNECT_SECONDS = 15.0
"""After this long without an answer the clients are made anew, which rereads the secrets."""
_REGISTRY_RETRY_SECONDS = 1.0
_REGISTRY_LOG_SECONDS = 60.0
_SUGGESTION_SECONDS = 86400.0
_HELD_BEFORE_PAUSE = 200_000
"""Once a shard holds this many events, its partitions that run far ahead are paused."""
_log = logging.getLogger(__name__)


def serve(options: ServeSettings, stop: threading.Event, clock: Clock = SYSTEM_CLOCK) -> None:
    """Run the daemon until `stop` is set. Once it has connected, no failure of Kafka ends it."""
    metrics = Metrics(
        options.grid.width, clock, surprises=options.surprise_rate is not None, live=options.live
    )
    health, decoder = Health(clock), new_decoder(options, clock)
    readiness, outputs, member = Readiness(health, clock), OutputTopics(options), None
    advisor = PublishAdvisor(options, _SUGGESTION_SECONDS)
    started, ignored = set[str](), IgnoreList(options.surprise_ignore)
    metrics.ready.set_function(lambda: health.ready)
    with ExitStack() as stack:
        if options.metrics_port:
            address = (options.metrics_host, options.metrics_port)
            stack.enter_context(http_server(address, metrics.registry, health))
        committed = None
        if options.api_port:
            from streamdeen.daemon.query_server import query_server

            committed = stack.enter_context(query_server(options, metrics.registry))
        while not stop.is_set():
            try:
                with closing(TopicReader(options, options.input_topic, clock)) as source:
                    manager = ShardManager(
                        options, source, outputs, metrics, clock, started, committed
                    )
                    member = member or stack.enter_context(closing(_join(options)))
                    loop = _ServeLoop(
                        source, decoder, manager, metrics, readiness, advisor, ignored, clock, stop
                    )
                    with closing(manager):
                        loop.run(member)
            except UnavailableError as error:
                if member is None:
                    raise
                # What was committed is known only to Kafka, so every shard starts from there.
                _log.error("%s; will try again from the last commit", error)
                metrics.broker_errors.inc()
                outputs.learn_from(error)
                readiness.report(answered=False)
                clock.sleep(_RETRY_SECONDS, stop)
        _log.info("stopped")


def _join(options: ServeSettings) -> GroupMember:
    return GroupMember(options, options.input_topic, options.group_id, options.session_timeout)


class _ServeLoop:
    """Works with one set of clients, until it is stopped or they fail."""

    def __init__(
        self,
        source: TopicReader,
        decoder: RecordDecoder,
        manager: ShardManager,
        metrics: Metrics,
        readiness: Readiness,
        advisor: PublishAdvisor,
        ignored: IgnoreList,
        clock: Clock,
        stop: threading.Event,
    ) -> None:
        self._source, self._manager, self._metrics = source, manager, metrics
        self._decoder, self._readiness, self._stop = decoder, readiness, stop
        self._advisor, self._ignored, self._clock = advisor, ignored, clock
        self._next_check = 0.0
        self._unanswered_since: float | None = None
        self._awaits_registry = False
        self._next_registry_log = 0.0

    def run(self, member: GroupMember) -> None:
        """Go round the loop until it is stopped, and then commit what is unsaved."""
        self._manager.serve_share_of(member)
        while not self._stop.is_set():
            owned = member.owned
            self._manager.follow(owned)
            self._readiness.follow(self._manager.shards() if owned is not None else None)
            self._readiness.report(
                answered=self._unanswered_since is None,
                awaits_registry=self._awaits_registry,
                standby_problem=self._manager.standby_problem,
            )
            self._read()
            is_due = any(shard.is_due or shard.is_at_request for shard in self._manager.shards())
            if is_due or self._clock.monotonic() >= self._next_check:
                self._check()
                self._next_check = self._clock.monotonic() + _CHECK_SECONDS
                self._advance()
        for shard in self._manager.shards():
            if shard.is_unsaved:
                self._commit(shard)

    def _read(self) -> None:
        """Poll once, give the records to their shards, and put back any that must wait."""
        unread: Polled = {}
        obstacle = None
        if shards := self._manager.shards():
            held_back = {partition for shard in shards for partition in shard.held_back()}
            seconds = 0 if any(shard.is_at_request for shard in shards) else _POLL_SECONDS
            unread = self._source.poll(seconds, without=held_back)
        else:
            self._clock.sleep(_POLL_SECONDS, self._stop)
        for partition in list(unread):
            records = unread.pop(partition)
            taken = self._manager.shard_of(partition).take(partition, records, self._decoder)
            self._metrics.took(taken)
            self._readiness.refusals.observe(taken)
            if taken.read < len(records):
                self._source.put_back({partition: records[taken.read :]} | unread)
                obstacle = taken.obstacle
                break
        self._readiness.refusals.log()
        if obstacle:
            self._wait_for_registry(obstacle)
        elif self._awaits_registry:
            self._awaits_registry, self._next_registry_log = False, 0.0
            _log.info("no longer waiting for the schema registry")

    def _wait_for_registry(self, error: RegistryError) -> None:
        """Pause before the next try. Event time stands still, and no silence is counted."""
        self._awaits_registry = True
        self._readiness.report(answered=self._unanswered_since is None, awaits_registry=True)
        self._metrics.registry_errors.inc()
        if self._clock.monotonic() >= self._next_registry_log:
            self._next_registry_log = self._clock.monotonic() + _REGISTRY_LOG_SECONDS
            _log.error("%s. Waiting for it", error)
        self._clock.sleep(_REGISTRY_RETRY_SECONDS, self._stop)
        for shard in self._manager.shards():
            shard.watermark.restart_timeouts(self._clock.time())

    def _check(self) -> None:
        """Ask the broker what the topics are now, and how far each partition has been read."""
        self._manager.check_topics()
        try:
            positions = self._source.positions() if self._manager.shards() else {}
        except BrokerError as error:
            self._unanswered(error)
            return
        self._unanswered_since = None
        for partition, position in positions.items():
            self._manager.shard_of(partition).confirm(partition, position)
            self._metrics.lag.labels(self._manager.label(partition)).set(position.lag)

    def _unanswered(self, error: BrokerError) -> None:
        """Note a failed request, and raise its error if requests have been failing for long."""
        # The producers may have been kept out too, so their silence until now proves nothing.
        for shard in self._manager.shards():
            shard.watermark.restart_timeouts(self._clock.time())
        if self._source.is_throttled:
            return
        self._unanswered_since = self._unanswered_since or self._clock.monotonic()
        if self._clock.monotonic() - self._unanswered_since > _RECONNECT_SECONDS:
            raise error
        _log.warning("%s", error)
        self._metrics.broker_errors.inc()

    def _advance(self) -> None:
        """Move each shard's watermark, close the windows that it allows, and commit if due."""
        shards, now = self._manager.shards(), self._clock.time()
        reached = [Progress() if self._awaits_registry else each.progress(now) for each in shards]
        with self._source.reading_ahead():
            for shard, progress in zip(shards, reached, strict=True):
                self._close_windows(shard, progress)
        full = (shard for shard in shards if shard.updater.held_events > _HELD_BEFORE_PAUSE)
        ahead = {named_partition(name) for shard in full for name in shard.watermark.ahead()}
        self._source.pause_only(ahead)

    def _close_windows(self, shard: Shard, progress: Progress) -> None:
        """Close windows one by one, and commit their forecasts along the way."""
        shard.policy.closing_begins()
        shard.updater.alarms.ignore(self._ignored.ids())
        began = self._clock.monotonic()
        for update in shard.updater.advance(*progress):
            self._metrics.fitted(shard.name, self._clock.monotonic() - began)
            self._readiness.health.beat()
            shard.queue(update)
            self._advisor.observe(update.name, shard.updater.network(update.name), began)
            if self._stop.is_set():
                return
            if shard.policy.is_due_in_backlog():
                self._commit(shard)
            began = self._clock.monotonic()
        self._metrics.reached(shard.name, progress.closable, shard.updater.held_events)
        shard.judge_open_windows()
        if shard.is_due:
            self._commit(shard)
        self._manager.offer_if_caught_up(shard)

    def _commit(self, shard: Shard) -> None:
        """Commit a shard's state and forecasts, and then report them in the metrics and the log."""
        updates, alarms, began = shard.updates, shard.alarms, self._clock.monotonic()
        self._manager.check_topics()  # or a new topic's records could be saved as the old one's
        with self._readiness.committing(shard):
            size = shard.commit(on_progress=self._readiness.health.beat)
        self._manager.offer(shard)
        self._metrics.committed(shard.name, size, self._clock.monotonic() - began)
        for update in updates:
            _log_window(update)
            self._metrics.published(update, shard.watchdog.observe(update))
        for name, surprises in alarms:
            self._metrics.raised(name, surprises)


def _log_window(update: Update) -> None:
    """Write one log line for a forecast that has been published."""
    stats, score = update.stats, update.stats.score
    ratios = {name: getattr(score, name, None) for name in ("recall", "new_recall", "ece")}
    fields = {
        "network": update.name,
        "window_start": format_time(update.start),
        "events": stats.events,
        "vertices": len(update.publication.ids),
        **{name: round(ratio, 3) for name, ratio in ratios.items() if ratio is not None},
    }
    if stats.rolled_back:
        _log.error(
            "forecast, from the fit before: this one was not finite", extra={"fields": fields}
        )
    else:
        _log.info("forecast", extra={"fields": fields})
