"""Replay a file of events: write the forecast after each window, and resume an earlier run.

With a checkpoint store, a run saves its state, its position in the events, and the lengths of its
output files. A later run skips the events that were already taken and cuts each output back to its
length, so that no forecast or surprise is lost or written twice.
"""

import hashlib
import logging
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamdeen.checkpoint.chains import Chains
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.pacing import UnsavedWork
from streamdeen.checkpoint.positions import read_position
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import StateError, StreamdeenError
from streamdeen.forecast.publishing import PublishAdvisor
from streamdeen.pipeline.batching import BatchRunner
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.surprise_messages import surprise_lines
from streamdeen.pipeline.updater import REFUSALS, EventStatus, Update, Updater
from streamdeen.pipeline.watchdog import Watchdog
from streamdeen.settings import Settings
from streamdeen.stream.events import BATCH, Events
from streamdeen.stream.serialization import JSON

_DIGEST_EVENTS = 1000
"""A digest covers this many events at each end of a table."""
_SECONDS_BETWEEN_SAVES = 10.0
_log = logging.getLogger(__name__)


class Output:
    """The place that results are written to.

    `name` is a path, "-" for standard output, or None to discard everything. A file is opened at
    once, so that a bad path is reported early, but its contents are untouched until `start`.
    """

    def __init__(self, name: str | None) -> None:
        self._name, self.wanted = name, name is not None
        path = Path(name or os.devnull)
        with self._reporting_errors():
            self._file: BinaryIO = sys.stdout.buffer if name == "-" else path.open("ab")
        self._path = path.resolve() if name != "-" and path.is_file() else None

    def start(self, earlier: tuple[str, int] | None) -> bool:
        """Prepare the file for writing, and return whether it continues an earlier run's output.

        `earlier` is the path and length that `sync` returned in that run. If this is the same file,
        and is neither empty nor shorter, it is cut back to that length. Any other file is emptied.
        """
        if self._path is None:
            return False
        path, length = earlier or ("", 0)
        continues = path == str(self._path) and self._path.stat().st_size >= max(length, 1)
        with self._reporting_errors():
            self._file.truncate(length if continues else 0)
        return continues

    def write(self, data: bytes) -> None:
        """Append `data` and flush it, so that a reader sees it at once."""
        with self._reporting_errors():
            self._file.write(data)
            self._file.flush()

    def sync(self) -> tuple[str, int] | None:
        """Force the file to disk. Return its path and length, or None if it is no regular file."""
        if self._path is None:
            return None
        with self._reporting_errors():
            os.fsync(self._file.fileno())
            return str(self._path), os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        """Close the file, unless it is standard output."""
        if self._name != "-":
            with suppress(OSError):  # every write was flushed, so a failure has been reported
                self._file.close()

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn an `OSError` into a message that names the file. A broken pipe passes through."""
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise StreamdeenError(f"cannot write {self._name}: {error.strerror}") from None


class _FilePosition(NamedTuple):
    """The source position that `replay` stores in a checkpoint."""

    position: int = 0  # how many events were taken from the last file
    digest: str = ""  # the `_digest` of those events
    output: tuple[str, int] | None = None  # the path of the output file, and its length
    flushed: tuple[str, ...] = ()  # the `_label` of each forecast that the file's end forced out
    surprises: tuple[str, int] | None = None  # like `output`, for the file of surprises
    surprises_flushed: tuple[str, ...] = ()  # like `flushed`, for that file


class _Writer:
    """Writes one kind of message to an output, going on from where an earlier run left off.

    What the end of that run's file forced out lies beyond the saved length of the output. If the
    output is cut back, that is written again. Otherwise it is not repeated.
    """

    def __init__(
        self,
        output: Output | None,
        encode: Callable[[Update, Settings], bytes],
        earlier: tuple[str, int] | None,
        flushed: tuple[str, ...],
    ) -> None:
        self._output, self._encode = output if output and output.wanted else None, encode
        self._already_written = () if output and output.start(earlier) else flushed

    def write(self, update: Update, settings: Settings) -> None:
        if self._output and _label(update) not in self._already_written:
            self._output.write(self._encode(update, settings))

    def sync(self) -> tuple[str, int] | None:
        return self._output.sync() if self._output else None

    def written_among(self, labels: list[str]) -> tuple[str, ...]:
        """Return the labels of updates that were given to `write`, unless it discards them."""
        return tuple(labels) if self._output else ()


class Replay:
    """One run over a table of events that is sorted by time.

    If `store` holds a checkpoint, the run goes on from it. If the events begin with those that the
    earlier run took, they are skipped. Otherwise the events are taken to be the stream's next file.

    The last window of a file may be incomplete. A forecast is made from it, but the checkpoint has
    that window still open, so that a later run can add the rest of its events.
    """

    def __init__(
        self, events: Events, settings: Settings, store: CheckpointStore | None = None
    ) -> None:
        self._events, self._store = events, store
        self.updater, self._resumed = Updater(settings), _FilePosition()
        self._last_checkpoint: str | None = None
        if store and (names := store.names()):
            self._last_checkpoint, checkpoint = store.load(names)
            if "replay" not in checkpoint.source_position:
                raise StateError(f"{store.address} belongs to `serve`; give `replay` its own")
            self.updater = resume(checkpoint, settings)
            fields = checkpoint.source_position["replay"]
            self._resumed = read_position(_FilePosition, fields, store.address)
        prefix = events.slice(0, self._resumed.position)
        skipped = len(prefix) if _digest(prefix) == self._resumed.digest else 0
        self._runner = BatchRunner(self.updater, events, BATCH, skipped)

    @property
    def position(self) -> int:
        """How many of the events have been taken, by this run or by an earlier one."""
        return self._runner.position

    @property
    def statuses(self) -> np.ndarray:
        """How many events of this run had each `EventStatus`."""
        return self._runner.statuses

    def run(self, output: Output, surprises: Output | None = None) -> Iterator[Update]:
        """Process the events, and yield each update after writing its forecast and its surprises.

        With a store, a checkpoint is saved at most every ten seconds, and a whole one at the end.
        """
        resumed, settings, saved_at = self._resumed, self.updater.settings, time.monotonic()
        forecasts = _Writer(output, json_lines, resumed.output, resumed.flushed)
        alarms = _Writer(surprises, surprise_lines, resumed.surprises, resumed.surprises_flushed)
        advisor, watchdog, unsaved = PublishAdvisor(settings), Watchdog(), UnsavedWork(self.updater)

        chains = self._store and Chains(self._store, self.updater, self._last_checkpoint)

        def emit(update: Update) -> Update:
            advisor.observe(update.name, self.updater.network(update.name))
            watchdog.observe(update)
            forecasts.write(update, settings)
            alarms.write(update, settings)
            return update

        def sync() -> _FilePosition:
            return _FilePosition(output=forecasts.sync(), surprises=alarms.sync())

        for update in self._runner.updates():
            yield emit(update)
            unsaved.add(update)
            is_time = time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES
            if self._store and chains and is_time and unsaved.is_worth_saving():
                self._last_checkpoint, fallback = chains.save(self._source_position(sync()))
                self._store.prune(self._last_checkpoint, fallback)
                unsaved.clear()
                saved_at = time.monotonic()

        # The last checkpoint holds the state from before the open windows are forced to close.
        snapshot = self.updater.snapshot() if self._store else None
        written, flushed = sync(), []
        for update in self.updater.advance(math.inf):
            flushed.append(_label(update))
            yield emit(update)
        sync()
        written = written._replace(
            flushed=forecasts.written_among(flushed),
            surprises_flushed=alarms.written_among(flushed),
        )
        if self._store and snapshot:
            name = self._store.save(Checkpoint(snapshot, self._source_position(written)))
            self._store.prune(name, self._last_checkpoint)
        if late := self.statuses[EventStatus.LATE]:
            _log.warning("%d events were left out: %s", late, REFUSALS[EventStatus.LATE])

    def _source_position(self, written: _FilePosition) -> dict[str, Any]:
        digest = _digest(self._events.slice(0, self.position))
        return {"replay": written._replace(position=self.position, digest=digest)}


def _label(update: Update) -> str:
    """Identify a forecast across runs. The label changes if its window has gained events."""
    return f"{update.start} {update.stats.events} {update.name}"


def _digest(events: Events) -> str:
    """Hash the number of events and those at both ends, which tells one file from another."""
    ends = events.slice(0, _DIGEST_EVENTS), events.slice(max(len(events) - _DIGEST_EVENTS, 0))
    return hashlib.sha256(
        JSON.dumps([len(events), *(each.to_pydict() for each in ends)])
    ).hexdigest()
