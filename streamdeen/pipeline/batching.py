"""Pass a whole table of events through an updater, as `replay` and the backtest both do."""

import math
from collections.abc import Iterator

import numpy as np

from streamdeen.pipeline.updater import EventStatus, Update, Updater, refuse_overflow
from streamdeen.stream.events import Events


class BatchRunner:
    """Adds events that are sorted by time to an updater, `batch_size` at a time.

    `position` is the number of events that have been added; pass it to skip those that a resumed
    updater already has. It matches the updater's state at every update, so the two can be saved
    together. `statuses` counts the events of this run by their `EventStatus`.
    """

    def __init__(
        self, updater: Updater, events: Events, batch_size: int, position: int = 0
    ) -> None:
        self._updater, self._events, self._batch_size = updater, events, batch_size
        self.position = position
        self.statuses = np.zeros(len(EventStatus), int)

    def updates(self) -> Iterator[Update]:
        """Add the remaining events, and yield an update for each window that they close.

        The window of the last event stays open until the caller runs `updater.advance(math.inf)`.
        Raise `InputError` if events are refused at a cap, such as `--max-window-events`.
        """
        # A resumed updater may have been saved while it still had windows to close.
        yield from self._updater.advance(-math.inf)
        while self.position < len(self._events):
            batch = self._events.slice(self.position, self._batch_size)
            statuses = self._updater.add(batch)
            refuse_overflow(statuses)
            self.statuses += np.bincount(statuses, minlength=len(EventStatus))
            self.position += len(batch)
            yield from self._updater.advance(batch["time"][-1].as_py())
