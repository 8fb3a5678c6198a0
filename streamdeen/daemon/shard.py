"""A shard: the partitions that share one updater, its checkpoints and one transactional id.

Without --keyed there is one shard for the whole input, and with it one for each partition number.

A commit writes the checkpoint first, and then publishes its name in the same Kafka transaction as
the forecasts. So a checkpoint counts exactly if its forecasts were published. If the transaction
fails, the checkpoint is deleted when the shard is next opened.

Each commit names two checkpoints of the same state; see `checkpoint.chains`. After a request to
forget both are written whole, so that no earlier file or log is needed, and all those are deleted.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from kafka import TopicPartition

from streamdeen.checkpoint.chains import Chains
from streamdeen.checkpoint.pacing import UnsavedWork
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.clock import Clock
from streamdeen.daemon import intake, recovery
from streamdeen.daemon.barriers import Barriers
from streamdeen.daemon.claims import Claims
from streamdeen.daemon.commit_policy import CommitPolicy, Waiting
from streamdeen.daemon.commits import Commit
from streamdeen.daemon.forgetting import Forgetting
from streamdeen.daemon.intake import IntakeResult
from streamdeen.daemon.next_topic import NextTopic
from streamdeen.daemon.outbox import Outbox
from streamdeen.daemon.recovery import SourcePosition, named_partition, partition_name
from streamdeen.daemon.settings import ServeSettings
from streamdeen.forecast.network import Network
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.kafka.consumer import PartitionPosition, Record
from streamdeen.kafka.forget_requests import ForgetRequest, first_request
from streamdeen.kafka.producer import OutgoingRecord, TransactionalProducer
from streamdeen.kafka.topics import TopicDescription
from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.updater import Update
from streamdeen.pipeline.watchdog import Watchdog
from streamdeen.stream.serialization import FORMATS
from streamdeen.stream.watermark import CLOCK_TOLERANCE, Progress, Watermark

_log = logging.getLogger(__name__)


class Lease(NamedTuple):
    """What an instance holds once it has fenced a shard's earlier owner."""

    producer: TransactionalProducer
    store: CheckpointStore
    old_files: list[str]
    """The files that existed before the fencing. Those that no commit names can be deleted."""


class Shard:
    """Takes in records, queues forecasts and dead letters, and commits them with its state.

    Making one restores the state that `commit` names. `letter_limit` is the most bytes that a dead
    letter may have.
    """

    def __init__(
        self,
        name: str,
        options: ServeSettings,
        lease: Lease,
        commit: Commit | None,
        letter_limit: int,
        clock: Clock,
    ) -> None:
        self.name, self._options, self._clock = name, options, clock
        self._producer, self._store = lease.producer, lease.store
        self.updater, source_position, self.checkpoint, commit, self.history = recovery.recover(
            options, self._store, commit
        )
        # A second checkpoint stays, to fall back on if the first turns out to be damaged.
        last_two = [commit.checkpoint, commit.previous] if commit else self._store.names()[:2]
        self._store.discard(lease.old_files, keep=[self.checkpoint, *last_two])

        self._chains = Chains(self._store, self.updater, self.checkpoint)
        self._topic_ids = dict.fromkeys(options.input_topic) | source_position.inputs
        self.offsets = {
            named_partition(key): offset for key, offset in source_position.offsets.items()
        }
        self.watermark = Watermark(
            self.updater.grid, options.lateness, options.idle_timeout, source_position.watermark
        )
        self._claims: Claims | None = None
        has_served = commit is not None or bool(source_position.offsets)
        served = self._forecasting() if has_served else {}
        self._outbox = Outbox(options, commit, served, letter_limit, clock)
        self._barriers = Barriers(self._is_own, source_position.requests)
        self._next = NextTopic(options, self.updater)
        self._forgetting = Forgetting(options, self.updater, self._outbox, self._next, self.history)
        self.watchdog = Watchdog()

        self._saved_offsets = dict(self.offsets)
        if self.is_catching_up:
            self._outbox.expect_repeats()
        self.policy = CommitPolicy(UnsavedWork(self.updater), clock)
        if commit is None:
            self.commit()  # so that any later checkpoint without a commit is known to be void

    def adopt(
        self, held: Mapping[TopicPartition, range], topics: Mapping[str, TopicDescription]
    ) -> None:
        """Check the saved offsets against what these partitions now hold, and start on them.

        What --recover mends here or on opening is committed at once, and it then has no more force.
        """
        options, now = self._options, self._clock.time()
        for topic, description in topics.items():
            if description.id and self._topic_ids[topic] not in (None, description.id):
                problem = f"{topic} has been deleted and recreated since the state was saved"
                recovery.disagree(options, problem, "read the new topic from its oldest record")
                self._drop_offsets(topic)
            self._topic_ids[topic] = description.id
        for partition, offsets in held.items():
            saved = self.offsets.get(partition)
            self.offsets[partition] = recovery.usable_offset(options, partition, saved, offsets)
            if self.offsets[partition] != saved and saved is not None:
                self._outbox.restart_letters(partition_name(partition))
            self.watermark.watch(partition_name(partition), now)
        if options.keyed:
            count = max(len(each.partitions) for each in topics.values())
            self._claims = Claims(options.state, next(iter(held)).partition, count, options.grid)
        self._barriers.start_at({partition: self.offsets[partition] for partition in held})
        if options.recover:
            self.watermark.withdraw_declarations(after=now)
        self._rewind_if_ahead(now)
        if options.recover:
            self.commit()
            self._options = options.without_recovery()

    def take(
        self, partition: TopicPartition, records: list[Record], decoder: RecordDecoder
    ) -> IntakeResult:
        """Give a partition's records to the updater and the watermark, and queue dead letters.

        It may take only the first of them, and the result says how many. A request to forget is
        taken by itself, and only when its turn has come; see `held_back`.
        """
        place, request = first_request(records)
        if request and place == 0:
            taken = self._take_request(partition, request, records[0].timestamp)
        else:
            taken = self._take_events(partition, records[:place], decoder)
        if taken.read:
            last = records[taken.read - 1]
            self.offsets[partition] = last.offset + 1
            self._barriers.took(partition, last.offset + 1, last.timestamp)
        return taken

    def held_back(self) -> set[TopicPartition]:
        """Return the partitions that wait at a request to forget, and must not be read for now."""
        now = self._clock.time()
        self._barriers.open_those_due(
            now,
            settling=lambda: self.watermark.seconds_to_settle(now),
            is_at_rest=lambda: not (self.updates or self.updater.would_close(*self.progress(now))),
        )
        return self._barriers.stopped()

    def confirm(self, partition: TopicPartition, position: PartitionPosition) -> None:
        """Take note of how far the broker says that a partition has been read."""
        self.offsets[partition] = position.offset
        self.watermark.confirm(partition_name(partition), position.read_until)
        self._barriers.confirm(partition, position.offset, position.read_until)

    def progress(self, now: float) -> Progress:
        """Return how far event time has got, given the wall clock's time."""
        self._rewind_if_ahead(now)
        for partition, read_until in self._barriers.at_their_ends(now).items():
            self.watermark.confirm(partition_name(partition), read_until)
        pauses = {partition_name(each): pause for each, pause in self._barriers.pauses().items()}
        return self.watermark.progress(self.updater.frontier, now, pauses)

    def queue(self, update: Update) -> None:
        """Queue a forecast for the next commit, unless it has been published before."""
        self._outbox.add_forecast(update)
        self._next.closed(update)
        self.policy.work.add(update)

    def judge_open_windows(self) -> None:
        """With --live, queue the alarms that the events since the last call raise.

        Windows beyond those that lateness keeps open are a backlog, and wait for their forecasts.
        """
        most = 2 + self._options.lateness // self.updater.grid.width
        for name, surprises in self.updater.judge_open_windows(most):
            self._outbox.add_alarms(name, surprises)

    @property
    def alarms(self) -> list[tuple[str, Surprises]]:
        """The alarms that the next commit will publish, with the names of their networks."""
        return self._outbox.alarms

    @property
    def updates(self) -> list[Update]:
        """The forecasts that the next commit will publish."""
        return self._outbox.updates

    @property
    def is_catching_up(self) -> bool:
        """Whether the state is behind what was published, having fallen back to an older one."""
        return self._outbox.has_letters_beyond(self._named_offsets()) or any(
            self._outbox.is_ahead_of(name, each) for name, each in self._forecasting().items()
        )

    @property
    def is_unsaved(self) -> bool:
        """Whether anything has happened since the last commit."""
        return not self._outbox.is_empty or self.offsets != self._saved_offsets

    @property
    def is_due(self) -> bool:
        """Whether the `policy` calls for a commit now."""
        waiting = Waiting(
            anything=self.is_unsaved,
            forecasts=bool(self.updates),
            tombstones=self._outbox.has_tombstones,
            many_letters=self._outbox.is_full,
            request=self.is_at_request,
            live=bool(self.alarms) or not self._next.is_empty,
        )
        return self.policy.is_due(waiting)

    @property
    def is_at_request(self) -> bool:
        """Whether a request to forget waits only for windows to be closed and committed."""
        return self._barriers.is_any_reached

    def commit(self, on_progress: Callable[[], None] = lambda: None) -> int:
        """Save the state, publish what is queued, and return the checkpoint's size in bytes.

        After an error this shard must be closed, and a new one made from the latest commit.
        """
        self.policy.commit_begins()
        offsets = self._named_offsets()
        votes = self.watermark.saved(self.updater.frontier)
        source_position = SourcePosition(
            self._topic_ids, self._options.output_topic, offsets, votes, self._barriers.saved()
        )
        positions = {"serve": source_position, **self.history.saved(self.updater)}
        forgets = self._forgetting.awaits_commit
        name, fallback = self._chains.save(positions, afresh=forgets)
        size = self._store.size(name)
        self.policy.checkpoint_is_saved()

        # A state that has fallen back would publish older lists than those on the topic.
        with_next = not self.is_catching_up or forgets
        of_next = list(self._next.records()) if with_next else []  # too slow for a transaction

        def records() -> Iterator[OutgoingRecord]:
            yield from of_next
            yield from self._outbox.records(self._forecasting())
            yield self._outbox.commit_record(self.name, name, fallback, offsets)

        try:
            self._producer.commit(records(), self.offsets, on_progress)
        finally:
            # If another instance has taken over, this checkpoint may hold what that has forgotten.
            if self._producer.is_void:
                self._store.delete(name, None if fallback == self.checkpoint else fallback)

        (self._store.purge if forgets else self._store.prune)(name, fallback)
        self._forgetting.committed()
        self._outbox.committed()
        if with_next:
            self._next.committed()
        self.policy.commit_ends(forgot=forgets)
        self.checkpoint, self._saved_offsets = name, dict(self.offsets)
        return size

    def close(self) -> None:
        self._outbox.close()
        self._producer.close()

    def _take_events(
        self, partition: TopicPartition, records: list[Record], decoder: RecordDecoder
    ) -> IntakeResult:
        options, name, now = self._options, partition_name(partition), self._clock.time()
        claim = self._claims.claim if self._claims else None
        form, start = FORMATS[options.format], options.start_seconds
        taken = intake.take(records, decoder, self.updater, form, now, claim, start)
        self.history.warn_of_overlap(taken.events)
        self._next.took(taken)
        if len(taken.times):
            self.watermark.observe(name, taken.times, now)
        self.watermark.declare(name, taken.declared)
        return taken._replace(refusals=self._outbox.add_letters(name, taken.refusals))

    def _take_request(
        self, partition: TopicPartition, request: ForgetRequest, timestamp_ms: int
    ) -> IntakeResult:
        """Pass a copy of a request to forget, carry the request out, or stop in front of it."""
        if self._barriers.is_done(request):
            return intake.without_events(read=1)
        self._barriers.stop(partition, request, timestamp_ms, self._clock.time())
        # Tombstones lead their transaction, so no earlier forecast or alarm may be waiting for it.
        if partition in self.held_back() or self.updates or self.alarms:
            return intake.without_events(read=0)
        self._barriers.finish(request)
        forgotten = self._forgetting.carry_out(request)
        if forgotten and forgotten.vertices is None:
            self.watchdog.forget(forgotten.network)
            if self._claims:
                self._claims.release(forgotten.network)
        return intake.without_events(read=1, forgotten=forgotten)

    def _is_own(self, partition: TopicPartition) -> bool:
        """Whether this shard reads a partition, or will once it has learned of it."""
        has_number = not self._options.keyed or self.name == f"partition-{partition.partition}"
        return partition.topic in self._options.input_topic and has_number

    def _forecasting(self) -> dict[str, Network]:
        """Return the networks that have closed a window."""
        networks = self.updater.networks
        return {name: each for name, each in networks.items() if each.start is not None}

    def _named_offsets(self) -> dict[str, int]:
        return {partition_name(partition): offset for partition, offset in self.offsets.items()}

    def _drop_offsets(self, topic: str) -> None:
        for partition in [each for each in self.offsets if each.topic == topic]:
            del self.offsets[partition]
            self._outbox.restart_letters(partition_name(partition))

    def _rewind_if_ahead(self, now: float) -> None:
        """Reopen any windows that were closed in the future, unless a producer declared them."""
        latest = now + CLOCK_TOLERANCE
        if self.watermark.declared > latest or not self.updater.rewind(latest):
            return
        _log.warning("windows in the future had been closed; opening them again")
        self._outbox.rewind(self.updater.networks)
