"""After a warm start, answer queries with the history's last forecast, and warn of an overlap.

`replay` saves its last window as still open, since the topic may bring the rest of its events. So
the state's own forecast is the one before. Until the daemon closes that window itself, queries are
answered from a copy of the state in which it is closed.
"""

import logging
import math
from typing import Any

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import Events, concatenate

_KEY = "history_end"
_log = logging.getLogger(__name__)


class HistoryWindow:
    """The last window of the history that a checkpoint goes back to, while that window is open."""

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self._end: int | None = checkpoint.source_position.get(_KEY) if checkpoint else None
        self._closed: Updater | None = None
        # A `Forecaster` in Python does not close its last window, so its own forecast is the last.
        if checkpoint and checkpoint.source_position.keys() == {"replay"}:
            settings, frontier = checkpoint.snapshot.settings, checkpoint.snapshot.frontier
            self._end = None if frontier is None else settings.grid.end_of(frontier)
        self._last_time = -math.inf
        """The time of the history's last event. Only the daemon's first start knows it."""
        if checkpoint and "serve" not in checkpoint.source_position:
            held = concatenate(checkpoint.snapshot.held.values())
            self._last_time = held["time"].to_numpy().max(initial=-math.inf)

    def warn_of_overlap(self, events: Events | None) -> None:
        """Warn, once, if the topic brings an event from before the history's last."""
        if events and self._last_time > events["time"].to_numpy().min():
            _log.warning(
                "the topic has events from before the history's last, at the Unix time %.15g. Any "
                "that are in both count twice, or are refused as late. To prevent that, replay "
                "the history afresh, and serve it with a --start-from just after that time",
                self._last_time,
            )
            self._last_time = -math.inf

    def saved(self, updater: Updater) -> dict[str, Any]:
        """Return the entry that a checkpoint of this updater needs in its source position."""
        if self._end is not None and not updater.would_close(self._end):
            self._end = self._closed = None
        return {} if self._end is None else {_KEY: self._end}

    def closed(self, updater: Updater, now: float) -> Updater | None:
        """Return a copy of the updater that has closed the window, unless that is still running."""
        if self._closed is None and self._end is not None and self._end <= now:
            self._closed = updater.copy()
            for _ in self._closed.advance(self._end):
                pass
        return self._closed

    def discard_copy(self) -> None:
        """Let go of a copy that may hold what has since been forgotten."""
        self._closed = None
