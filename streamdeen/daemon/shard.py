"""The partitions that share one updater, one line of checkpoints and one transactional id.

A commit goes in this order. Nothing of it is visible to a subscriber before step 3 ends.
1. Write the checkpoint, and sync it to disk.
2. In one transaction, send the dead letters, the forecasts, a `Commit` that names the checkpoint,
   and the consumed offsets.
3. Commit the transaction.
4. Delete all but this checkpoint and the one before.
"""

import json
import time
from collections.abc import Iterator

from kafka import TopicPartition

from streamdeen import messages
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import Store
from streamdeen.connectors.kafka.sending import Outgoing
from streamdeen.connectors.kafka.source import Record
from streamdeen.connectors.kafka.transactions import Transactor
from streamdeen.daemon import intake, recovery
from streamdeen.daemon.intake import Refusal, Taken
from streamdeen.daemon.options import Serving
from streamdeen.daemon.recovery import Bookmark, Commit
from streamdeen.stream.formats import FORMATS
from streamdeen.stream.watermark import Watermark
from streamdeen.updater import Update

_QUIET_COMMIT_SECONDS = 5.0
_COMMIT_SHARE = 0.05
"""Commits that publish no forecast take at most this share of the time."""
_MOST_REFUSALS = 20_000
_MOST_REFUSED_BYTES = 32 * 2**20


class Shard:
    def __init__(
        self, name: str, options: Serving, transactor: Transactor, commit: Commit | None
    ) -> None:
        self.name, self._options, self._transactor = name, options, transactor
        self._store = Store(options.state / name if options.keyed else options.state)
        self.updater, bookmark, self._checkpoint, commit = recovery.recover(
            options, self._store, commit
        )
        self.offsets = {int(key): offset for key, offset in bookmark.offsets.items()}
        self.watermark = Watermark(
            options.window, options.lateness, options.idle_timeout, bookmark.watermark
        )
        # These run ahead of the state only when a damaged checkpoint sent it back one.
        self._settled = dict(commit.offsets) if commit else {}
        self._published = dict(commit.forecasts) if commit else {}

        self.updates: list[Update] = []
        self._refusals: list[Refusal] = []
        self._refused_bytes = 0
        self._saved_offsets = dict(self.offsets)
        self._next_quiet_commit = 0.0
        if commit is None:
            self.commit()  # so that any later checkpoint without a commit is known to be void

    def adopt(self, partition: int, first: int, end: int) -> None:
        """Read this partition too. It now holds the offsets from `first` to before `end`."""
        saved = self.offsets.get(partition)
        self.offsets[partition] = recovery.usable_offset(
            self._options, partition, saved, first, end
        )
        if self.offsets[partition] != saved and saved is not None:
            self._settled.pop(str(partition), None)
        self.watermark.watch(partition, time.time())

    def take(self, partition: int, records: list[Record]) -> Taken:
        now = time.time()
        taken = intake.take(records, self.updater, FORMATS[self._options.format], now)
        if len(taken.times):
            self.watermark.observe(partition, taken.times, records[-1].timestamp / 1000, now)
        self.watermark.declare(partition, taken.declared)
        self.offsets[partition] = records[-1].offset + 1

        settled = self._settled.get(str(partition), 0)
        refusals = [each for each in taken.refusals if each.record.offset >= settled]
        self._refusals += refusals
        self._refused_bytes += sum(len(each.value or b"") for each in refusals)
        return taken._replace(refusals=refusals)

    def queue(self, update: Update) -> None:
        if update.start > self._published.get(update.name, update.start - 1):
            self._published[update.name] = update.start
            self.updates.append(update)

    @property
    def is_unsaved(self) -> bool:
        return bool(self.updates) or self.offsets != self._saved_offsets

    @property
    def is_due(self) -> bool:
        full = len(self._refusals) > _MOST_REFUSALS or self._refused_bytes > _MOST_REFUSED_BYTES
        overdue = self.is_unsaved and time.monotonic() >= self._next_quiet_commit
        return bool(self.updates) or full or overdue

    def commit(self) -> int:
        """Return the checkpoint's size in bytes. After an error this shard must be closed."""
        began, options = time.monotonic(), self._options
        offsets = {str(partition): offset for partition, offset in self.offsets.items()}
        topics = [options.input_topic, options.output_topic]
        bookmark = Bookmark(topics, offsets, self.watermark.saved())
        name = self._store.save(Checkpoint(self.updater.snapshot(), {"serve": bookmark}))
        size = self._store.size(name)
        self._next_quiet_commit = began + max(
            _QUIET_COMMIT_SECONDS, (time.monotonic() - began) / _COMMIT_SHARE
        )

        self._settled |= {key: max(offsets[key], self._settled.get(key, 0)) for key in offsets}
        consumed = {TopicPartition(topics[0], key): each for key, each in self.offsets.items()}
        commit = Commit(name, self._checkpoint, self._settled, self._published)
        self._transactor.commit(self._outgoing(commit), consumed)

        self._store.prune(name, self._checkpoint)
        self._checkpoint, self._saved_offsets = name, dict(self.offsets)
        self.updates, self._refusals, self._refused_bytes = [], [], 0
        return size

    def close(self) -> None:
        self._transactor.close()

    def _outgoing(self, commit: Commit) -> Iterator[Outgoing]:
        options = self._options
        for record, reason, detail, value in self._refusals:
            origin = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
            facts = {"reason": reason, "detail": detail, **origin}
            headers = [(key, str(fact).encode()) for key, fact in facts.items()]
            yield Outgoing(options.dead_letter_topic, record.key, value or b"", headers)
        form = FORMATS[options.format]
        for update in self.updates:
            for key, value in messages.records(update, options, form, options.messages_per_record):
                yield Outgoing(options.output_topic, key, value)
        body = json.dumps(commit._asdict())
        yield Outgoing(options.commit_topic, self.name.encode(), body.encode())
