"""The whole job: batches of events in, forecasts out. It knows no file, broker or clock."""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.network.bulletin import Bulletin, bulletin
from streamdeen.network.closing import Closer, Closing
from streamdeen.network.state import Network, new_network
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, networks_of, rows_by, rows_of
from streamdeen.stream.limits import MAX_TIME
from streamdeen.stream.windows import Grid, Windows


class Fate(IntEnum):
    """What became of an event."""

    TAKEN = 0
    FOLDED = 1  # late, but its slot was still open
    SELF_LOOP = 2
    LATE = 3
    WINDOW_FULL = 4
    TOO_MANY_NETWORKS = 5
    FUTURE = 6


REFUSALS = {
    Fate.LATE: "their window has closed and is not one of the open slots",
    Fate.WINDOW_FULL: "their window already holds --max-window-events",
    Fate.TOO_MANY_NETWORKS: "their network would be one more than --max-networks",
    Fate.FUTURE: "their time is too far in the future",
}


def refuse_overflow(fates: np.ndarray) -> None:
    """A file can be run again with a higher cap, so none of its events is ever dropped at one."""
    for cap in (Fate.WINDOW_FULL, Fate.TOO_MANY_NETWORKS):
        if cap in fates:
            raise InputError(f"some events cannot be taken: {REFUSALS[cap]}")


class Update(NamedTuple):
    """A closed window of one network, and the forecast that follows it."""

    name: str
    bulletin: Bulletin
    closing: Closing

    @property
    def start(self) -> int:
        """Of the window that is forecast."""
        return self.bulletin.start


class Snapshot(NamedTuple):
    settings: Settings
    frontier: int | None
    networks: dict[str, Network]
    held: dict[str, Events]


class Updater:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.grid = Grid(settings.window, settings.origin)
        self.frontier: int | None = None
        """The start of the oldest window that is still open."""
        self._windows: dict[str, Windows] = {}
        self._closers: dict[str, Closer] = {}

    @classmethod
    def restore(cls, snapshot: Snapshot) -> "Updater":
        updater = cls(snapshot.settings)
        updater.frontier = snapshot.frontier
        for name, network in snapshot.networks.items():
            updater._closers[name] = Closer(network, snapshot.settings)
            updater._windows[name] = Windows(updater.grid, network.start)
            updater._windows[name].add(snapshot.held[name])
        return updater

    def snapshot(self) -> Snapshot:
        """The whole state. It may be taken between any two updates."""
        held = {name: windows.held() for name, windows in self._windows.items()}
        return Snapshot(self.settings, self.frontier, self.networks, held)

    @property
    def networks(self) -> dict[str, Network]:
        return {name: closer.network for name, closer in self._closers.items()}

    def network(self, name: str) -> Network:
        return self._closers[name].network

    @property
    def held_events(self) -> int:
        return sum(len(windows) for windows in self._windows.values())

    def self_loops(self, events: Events) -> np.ndarray:
        return pc.equal(events["src"], events["dst"]).to_numpy() & (not self.settings.bipartite)

    def add(self, events: Events, horizon: float = math.inf) -> np.ndarray:
        """Hold events, up to the time `horizon`, until their windows close. Return each `Fate`."""
        fates = np.full(len(events), Fate.TAKEN, np.int8)
        fates[self.self_loops(events)] = Fate.SELF_LOOP
        fates[events["time"].to_numpy() > horizon] = Fate.FUTURE
        names, numbers = networks_of(events)
        for number, rows in rows_by(np.where(fates == Fate.TAKEN, numbers, np.int32(-1))):
            if number >= 0:
                fates[rows] = self._add_to(names[number], rows_of(events, rows))
        return fates

    def advance(self, watermark: float) -> Iterator[Update]:
        """Close the windows that end at or before `watermark`. Infinity closes them all."""
        if watermark > -math.inf:
            reached = self.grid.start(math.floor(min(watermark, 3 * MAX_TIME)))
            self.frontier = reached if self.frontier is None else max(self.frontier, reached)
        if self.frontier is None:
            return
        for name, windows in sorted(self._windows.items()):
            for window in windows.close(self.frontier):
                closing = self._closers[name].close(window)
                yield Update(name, bulletin(self.network(name)), closing)

    def _add_to(self, name: str, events: Events) -> np.ndarray:
        if name not in self._closers:
            if len(self._closers) >= self.settings.max_networks:
                return np.full(len(events), Fate.TOO_MANY_NETWORKS)
            self._closers[name] = Closer(new_network(self.settings), self.settings)
            self._windows[name] = Windows(self.grid)

        windows, fates = self._windows[name], np.full(len(events), Fate.TAKEN, np.int8)
        for start, rows in rows_by(self.grid.starts(events["time"].to_numpy())):
            if self.frontier is not None and start < self.frontier:
                if start not in self.network(name).open_slots:
                    fates[rows] = Fate.LATE
                    continue
                fates[rows] = Fate.FOLDED
            room = max(self.settings.max_window_events - windows.size(start), 0)
            fates[rows[room:]] = Fate.WINDOW_FULL
            windows.hold(start, rows_of(events, rows[:room]))
        return fates
