"""The file that forecasts are written to, which a resumed run cuts back to where it was saved.

Run the updater over a file's events, with a state that lets a later run go on from there.
"""

import hashlib
import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import StateError, StreamdeenError
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.updater import (
    REFUSALS,
    EventStatus,
    Snapshot,
    Update,
    Updater,
    refuse_overflow,
)
from streamdeen.settings import Settings
from streamdeen.stream.events import BATCH, Events
from streamdeen.stream.serialization import JSON


class Output:
    """The name "-" is standard output, and None is nowhere. A file is untouched until `start`."""

    def __init__(self, name: str | None) -> None:
        self._name, self.wanted = name, name is not None
        path = Path(name or os.devnull)
        with self._explained():
            self._file: BinaryIO = sys.stdout.buffer if name == "-" else path.open("ab")
        self._path = path.resolve() if name != "-" and path.is_file() else None

    def start(self, earlier: tuple[str, int] | None) -> bool:
        """Keep what an earlier run had settled in this very file. Return whether there was any."""
        if self._path is None:
            return False
        path, length = earlier or ("", 0)
        same = path == str(self._path) and self._path.stat().st_size >= max(length, 1)
        with self._explained():
            self._file.truncate(length if same else 0)
        return same

    def write(self, data: bytes) -> None:
        with self._explained():
            self._file.write(data)
            self._file.flush()

    def settle(self) -> tuple[str, int] | None:
        """Make the file durable. Return its path and length, unless it is a pipe or the like."""
        if self._path is None:
            return None
        with self._explained():
            os.fsync(self._file.fileno())
            return str(self._path), os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        if self._name != "-":
            with suppress(OSError):  # every write was flushed, so a failure has been reported
                self._file.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise StreamdeenError(f"cannot write {self._name}: {error.strerror}") from None


_DIGESTED = 1000
_SECONDS_BETWEEN_SAVES = 10.0
_log = logging.getLogger(__name__)


class _FilePosition(NamedTuple):
    position: int = 0  # the events taken from the last file
    digest: str = ""  # of those events
    output: tuple[str, int] | None = None  # the file that was written, and its length
    flushed: tuple[str, ...] = ()  # the forecasts that the end of the last file forced


class Replay:
    """The last window of a file may be incomplete. It is forecast from, but saved as still open."""

    def __init__(
        self, events: Events, settings: Settings, store: CheckpointStore | None = None
    ) -> None:
        self._events, self._store = events, store
        self.updater, self._saved, self._source_position = Updater(settings), None, _FilePosition()
        if store and (names := store.names()):
            self._saved, checkpoint = store.load(names)
            if "replay" not in checkpoint.source_position:
                raise StateError(f"{store.directory} belongs to `serve`; give `replay` its own")
            self.updater = resume(checkpoint, settings)
            self._source_position = _FilePosition(**checkpoint.source_position["replay"])
        read_before = events.slice(0, self._source_position.position)
        self.position = (
            len(read_before) if _digest(read_before) == self._source_position.digest else 0
        )
        self.statuses = np.zeros(len(EventStatus), int)

    def run(self, output: Output) -> Iterator[Update]:
        told = () if output.start(self._source_position.output) else self._source_position.flushed
        settings, saved_at = self.updater.settings, time.monotonic()

        def emit(update: Update) -> Update:
            if output.wanted and _label(update) not in told:
                output.write(json_lines(update, settings))
            return update

        for update in self._updates():
            yield emit(update)
            if self._store and time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                self._save(self.updater.snapshot(), output.settle(), ())
                saved_at = time.monotonic()

        snapshot = self.updater.snapshot() if self._store else None
        written, flushed = output.settle(), []
        for update in self.updater.advance(math.inf):
            flushed.append(_label(update))
            yield emit(update)
        output.settle()
        self._save(snapshot, written, tuple(flushed) if output.wanted else ())
        if late := self.statuses[EventStatus.LATE]:
            _log.warning("%d events were left out: %s", late, REFUSALS[EventStatus.LATE])

    def _updates(self) -> Iterator[Update]:
        yield from self.updater.advance(-math.inf)  # what a saved run had still to close
        while self.position < len(self._events):
            batch = self._events.slice(self.position, BATCH)
            statuses = self.updater.add(batch)
            refuse_overflow(statuses)
            self.statuses += np.bincount(statuses, minlength=len(EventStatus))
            self.position += len(batch)
            yield from self.updater.advance(batch["time"][-1].as_py())

    def _save(
        self, snapshot: Snapshot | None, written: tuple[str, int] | None, flushed: tuple[str, ...]
    ) -> None:
        if self._store and snapshot:
            digest = _digest(self._events.slice(0, self.position))
            source_position = _FilePosition(self.position, digest, written, flushed)
            name = self._store.save(Checkpoint(snapshot, {"replay": source_position}))
            self._store.prune(name, self._saved)
            self._saved = name


def _label(update: Update) -> str:
    return f"{update.start} {update.stats.events} {update.name}"


def _digest(events: Events) -> str:
    """Their two ends and their number tell one file from another."""
    ends = events.slice(0, _DIGESTED), events.slice(max(len(events) - _DIGESTED, 0))
    return hashlib.sha256(
        JSON.dumps([len(events), *(each.to_pydict() for each in ends)])
    ).hexdigest()
