"""A shard: the partitions that share one updater, its checkpoints and one transactional id.

Without --keyed there is one shard for the whole input, and with it one for each partition number.

A commit writes the checkpoint first, and then publishes its name in the same Kafka transaction as
the forecasts. So a checkpoint counts exactly if its forecasts were published. If the transaction
fails, the checkpoint is deleted when the shard is next opened.
"""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from kafka import TopicPartition

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon import intake, recovery
from streamdeen.daemon.claims import Claims
from streamdeen.daemon.intake import IntakeResult
from streamdeen.daemon.recovery import Commit, SourcePosition, named_partition, partition_name
from streamdeen.daemon.settings import ServeSettings
from streamdeen.kafka.consumer import PartitionPosition, Record
from streamdeen.kafka.dead_letters import dead_letter
from streamdeen.kafka.producer import OutgoingRecord, TransactionalProducer
from streamdeen.kafka.topics import TopicDescription
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import Update
from streamdeen.stream.records.decoding import RecordDecoder
from streamdeen.stream.serialization import FORMATS
from streamdeen.stream.watermark import CLOCK_TOLERANCE, Progress, Watermark

_QUIET_COMMIT_SECONDS = 5.0
_COMMIT_SHARE = 0.05
"""Commits that publish no forecast take at most this share of the time."""
_MOST_LETTERS = 20_000
_MOST_LETTER_BYTES = 32 * 2**20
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
    ) -> None:
        self.name, self._options, self._letter_limit = name, options, letter_limit
        self._producer, self._store = lease.producer, lease.store
        self.updater, source_position, self.checkpoint, commit = recovery.recover(
            options, self._store, commit
        )
        # A second checkpoint stays, to fall back on if the first turns out to be damaged.
        last_two = [commit.checkpoint, commit.previous] if commit else self._store.names()[:2]
        self._store.discard(lease.old_files, keep=[self.checkpoint, *last_two])

        self._topic_ids = dict.fromkeys(options.input_topic) | source_position.inputs
        self.offsets = {
            named_partition(key): offset for key, offset in source_position.offsets.items()
        }
        self.watermark = Watermark(
            self.updater.grid, options.lateness, options.idle_timeout, source_position.watermark
        )
        self._claims: Claims | None = None
        # What has been published: dead letters up to these offsets, and forecasts up to these
        # windows. They are ahead of the state only after falling back from a damaged checkpoint.
        self._letters_sent_until = dict(commit.offsets) if commit else {}
        self._published = dict(commit.forecasts) if commit else {}

        self.updates: list[Update] = []
        self._letters: list[OutgoingRecord] = []
        self._letter_bytes = 0
        self._saved_offsets = dict(self.offsets)
        self._next_quiet_commit = 0.0
        if commit is None:
            self.commit()  # so that any later checkpoint without a commit is known to be void

    def adopt(
        self, held: Mapping[TopicPartition, range], topics: Mapping[str, TopicDescription]
    ) -> None:
        """Check the saved offsets against what these partitions now hold, and start on them."""
        options, now = self._options, time.time()
        for topic, description in topics.items():
            if description.id and self._topic_ids[topic] not in (None, description.id):
                problem = f"{topic} has been deleted and recreated since the state was saved"
                recovery.disagree(options, problem, "read the new topic from its oldest record")
                self._forget_offsets(topic)
            self._topic_ids[topic] = description.id
        for partition, offsets in held.items():
            saved = self.offsets.get(partition)
            self.offsets[partition] = recovery.usable_offset(options, partition, saved, offsets)
            if self.offsets[partition] != saved and saved is not None:
                self._letters_sent_until.pop(partition_name(partition), None)
            self.watermark.watch(partition_name(partition), now)
        if options.keyed:
            count = max(len(each.partitions) for each in topics.values())
            self._claims = Claims(options.state, next(iter(held)).partition, count, options.grid)
        if options.recover:
            self.watermark.withdraw_declarations(after=now)
        self._rewind_if_ahead(now)

    def take(
        self, partition: TopicPartition, records: list[Record], decoder: RecordDecoder
    ) -> IntakeResult:
        """Give a partition's records to the updater and the watermark, and queue dead letters.

        It may take only the first of them, and the result says how many.
        """
        options, name, now = self._options, partition_name(partition), time.time()
        claim = self._claims.claim if self._claims else None
        taken = intake.take(records, decoder, self.updater, FORMATS[options.format], now, claim)
        if len(taken.times):
            self.watermark.observe(name, taken.times, now)
        self.watermark.declare(name, taken.declared)
        if taken.read:
            self.offsets[partition] = records[taken.read - 1].offset + 1

        settled = self._letters_sent_until.get(name, 0)
        refusals = [each for each in taken.refusals if each.record.offset >= settled]
        for refusal in refusals:
            letter = dead_letter(refusal, options.dead_letter_topic, self._letter_limit)
            self._letters.append(letter)
            self._letter_bytes += len(letter.key or b"") + len(letter.value or b"")
        return taken._replace(refusals=refusals)

    def confirm(self, partition: TopicPartition, position: PartitionPosition) -> None:
        """Take note of how far the broker says that a partition has been read."""
        self.offsets[partition] = position.offset
        self.watermark.confirm(partition_name(partition), position.read_until)

    def progress(self, now: float) -> Progress:
        """Return how far event time has got, given the wall clock's time."""
        self._rewind_if_ahead(now)
        return self.watermark.progress(self.updater.frontier, now)

    def queue(self, update: Update) -> None:
        """Queue a forecast for the next commit, unless it has been published before."""
        if update.start > self._published.get(update.name, update.start - 1):
            self._published[update.name] = update.start
            self.updates.append(update)

    @property
    def is_unsaved(self) -> bool:
        """Whether anything has happened since the last commit."""
        return bool(self.updates or self._letters) or self.offsets != self._saved_offsets

    @property
    def is_due(self) -> bool:
        """Whether to commit now: for a forecast, for many dead letters, or because time is up."""
        full = len(self._letters) > _MOST_LETTERS or self._letter_bytes > _MOST_LETTER_BYTES
        overdue = self.is_unsaved and time.monotonic() >= self._next_quiet_commit
        return bool(self.updates) or full or overdue

    def commit(self, on_progress: Callable[[], None] = lambda: None) -> int:
        """Save the state, publish what is queued, and return the checkpoint's size in bytes.

        After an error this shard must be closed, and a new one made from the latest commit.
        """
        began = time.monotonic()
        offsets = {partition_name(partition): offset for partition, offset in self.offsets.items()}
        votes = self.watermark.saved(self.updater.frontier)
        source_position = SourcePosition(
            self._topic_ids, self._options.output_topic, offsets, votes
        )
        name = self._store.save(Checkpoint(self.updater.snapshot(), {"serve": source_position}))
        size = self._store.size(name)
        self._next_quiet_commit = began + max(
            _QUIET_COMMIT_SECONDS, (time.monotonic() - began) / _COMMIT_SHARE
        )

        self._letters_sent_until |= {
            key: max(offsets[key], self._letters_sent_until.get(key, 0)) for key in offsets
        }
        commit = Commit(name, self.checkpoint, self._letters_sent_until, self._published)
        self._producer.commit(self._outgoing(commit), self.offsets, on_progress)

        self._store.prune(name, self.checkpoint)
        self.checkpoint, self._saved_offsets = name, dict(self.offsets)
        self.updates, self._letters, self._letter_bytes = [], [], 0
        return size

    def close(self) -> None:
        self._producer.close()

    def _forget_offsets(self, topic: str) -> None:
        for partition in [each for each in self.offsets if each.topic == topic]:
            del self.offsets[partition]
            self._letters_sent_until.pop(partition_name(partition), None)

    def _rewind_if_ahead(self, now: float) -> None:
        """Reopen any windows that were closed in the future, unless a producer declared them."""
        latest = now + CLOCK_TOLERANCE
        if self.watermark.declared > latest or not self.updater.rewind(latest):
            return
        _log.warning("windows in the future had been closed; opening them again")
        for name, network in self.updater.networks.items():
            if network.start is not None and name in self._published:
                self._published[name] = min(self._published[name], network.start)

    def _outgoing(self, commit: Commit) -> Iterator[OutgoingRecord]:
        """Yield the records of one transaction."""
        options, form = self._options, FORMATS[self._options.format]
        yield from self._letters
        for update in self.updates:
            for key, value in messages.records(update, options, form, options.messages_per_record):
                yield OutgoingRecord(options.output_topic, key, value)
        body = json.dumps(commit._asdict())
        yield OutgoingRecord(options.commit_topic, self.name.encode(), body.encode())
