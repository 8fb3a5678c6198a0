"""Note what an updater is given and which windows it closes, so that it can be done again.

A network's state follows from its events and from the points at which its windows closed. So a
snapshot and the `Log` since then stand for a later snapshot; see `Updater.redo`.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa

from streamdeen.stream.events import Events, concatenate, copy_of


class Close(NamedTuple):
    """A window, or a run of empty ones, that was closed."""

    after: int  # how many of the log's events had been taken by then
    network: str
    end: int
    ignored: pa.Array | None  # the ids that raised no alarm


class Log(NamedTuple):
    """What has happened to an updater. Its field names are part of the checkpoint format."""

    events: Events  # those that it has taken, in their order
    closes: list[Close]


def joined(logs: Iterable[Log]) -> Log:
    """Return one log for all that these did, one after the other."""
    events, closes = list[Events](), list[Close]()
    for log in logs:
        closes += [x._replace(after=x.after + sum(map(len, events))) for x in log.closes]
        events.append(log.events)
    return Log(concatenate(events), closes)


class Work(NamedTuple):
    """How much it takes to do a log again."""

    windows: Counter[str]  # by network, those with events
    pairs: int

    def plus(self, other: "Work") -> "Work":
        return Work(self.windows + other.windows, self.pairs + other.pairs)


class Journal:
    """Collects a log. `is_whole` is false once something has happened that a log cannot hold."""

    def __init__(self) -> None:
        self.is_whole, self.work = True, Work(Counter(), 0)
        self._events: list[Events] = []
        self._closes: list[Close] = []
        self._count = 0

    def held(self, events: Events) -> None:
        """Note events that have been taken."""
        self._events.append(events)
        self._count += len(events)

    def closed(self, network: str, end: int, pairs: int, ignored: pa.Array | None) -> None:
        """Note a closed window that had so many pairs."""
        self._closes.append(Close(self._count, network, end, ignored))
        if pairs:
            self.work.windows[network] += 1
            self.work = self.work._replace(pairs=self.work.pairs + pairs)

    def log(self) -> Log:
        """Return what has been noted, which shares no bytes with any events that were refused."""
        events = copy_of(pa.concat_tables(self._events)) if self._events else concatenate([])
        return Log(events, list(self._closes))
