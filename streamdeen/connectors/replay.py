"""Run the updater over a file's events, with a state that lets a later run go on from there."""

import hashlib
import logging
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import Store, resume
from streamdeen.connectors.output import Output
from streamdeen.errors import StateError
from streamdeen.messages import json_lines
from streamdeen.settings import Settings
from streamdeen.stream.events import BATCH, Events
from streamdeen.stream.formats import JSON
from streamdeen.updater import REFUSALS, Fate, Snapshot, Update, Updater, refuse_overflow

_DIGESTED = 1000
_SECONDS_BETWEEN_SAVES = 10.0
_log = logging.getLogger(__name__)


class _Bookmark(NamedTuple):
    position: int = 0  # the events taken from the last file
    digest: str = ""  # of those events
    output: tuple[str, int] | None = None  # the file that was written, and its length
    flushed: tuple[str, ...] = ()  # the forecasts that the end of the last file forced


class Replay:
    """The last window of a file may be incomplete. It is forecast from, but saved as still open."""

    def __init__(self, events: Events, settings: Settings, store: Store | None = None) -> None:
        self._events, self._store = events, store
        self.updater, self._saved, self._bookmark = Updater(settings), None, _Bookmark()
        if store and (names := store.names()):
            self._saved, checkpoint = store.load(names)
            if "replay" not in checkpoint.bookmark:
                raise StateError(f"{store.directory} belongs to `serve`; give `replay` its own")
            self.updater = resume(checkpoint, settings)
            self._bookmark = _Bookmark(**checkpoint.bookmark["replay"])
        read_before = events.slice(0, self._bookmark.position)
        self.position = len(read_before) if _digest(read_before) == self._bookmark.digest else 0
        self.fates = np.zeros(len(Fate), int)

    def run(self, output: Output) -> Iterator[Update]:
        told = () if output.start(self._bookmark.output) else self._bookmark.flushed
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
        if late := self.fates[Fate.LATE]:
            _log.warning("%d events were left out: %s", late, REFUSALS[Fate.LATE])

    def _updates(self) -> Iterator[Update]:
        yield from self.updater.advance(-math.inf)  # what a saved run had still to close
        while self.position < len(self._events):
            batch = self._events.slice(self.position, BATCH)
            fates = self.updater.add(batch)
            refuse_overflow(fates)
            self.fates += np.bincount(fates, minlength=len(Fate))
            self.position += len(batch)
            yield from self.updater.advance(batch["time"][-1].as_py())

    def _save(
        self, snapshot: Snapshot | None, written: tuple[str, int] | None, flushed: tuple[str, ...]
    ) -> None:
        if self._store and snapshot:
            digest = _digest(self._events.slice(0, self.position))
            bookmark = _Bookmark(self.position, digest, written, flushed)
            name = self._store.save(Checkpoint(snapshot, {"replay": bookmark}))
            self._store.prune(name, self._saved)
            self._saved = name


def _label(update: Update) -> str:
    return f"{update.start} {update.closing.events} {update.name}"


def _digest(events: Events) -> str:
    """Their two ends and their number tell one file from another."""
    ends = events.slice(0, _DIGESTED), events.slice(max(len(events) - _DIGESTED, 0))
    return hashlib.sha256(
        JSON.dumps([len(events), *(each.to_pydict() for each in ends)])
    ).hexdigest()
