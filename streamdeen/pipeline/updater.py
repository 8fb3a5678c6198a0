"""The `Updater`, which turns batches of events into forecasts for any number of networks.

It does no I/O and reads no clock. `replay`, `serve` and the Python API are loops around it, which
is why a backtest says what production will do.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.forecast.live.partners import NextPartners
from streamdeen.forecast.network import Network
from streamdeen.pipeline.alarms.account import Account, Surprises
from streamdeen.pipeline.alarms.desk import AlarmDesk
from streamdeen.pipeline.forgetting import Removed, Unwanted, without_vertices
from streamdeen.pipeline.journal import Journal, Log
from streamdeen.pipeline.state import Publication, new_network
from streamdeen.pipeline.window_processor import WindowProcessor, WindowStats
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings
from streamdeen.stream.events import (
    Events,
    concatenate,
    group_rows,
    networks_of,
    split_by,
    take_rows,
)
from streamdeen.stream.windows import WindowBuffer


class EventStatus(IntEnum):
    """What became of an event that was given to `Updater.add`."""

    TAKEN = 0  # it is held until its window closes
    FOLDED = 1  # its window had closed, and it is added to the state afterwards
    SELF_LOOP = 2  # it is counted and left out
    LATE = 3  # it is too late even to be folded in
    WINDOW_FULL = 4
    TOO_MANY_NETWORKS = 5
    FUTURE = 6
    WRONG_PARTITION = 7


REFUSALS = {
    EventStatus.LATE: "their window closed too long ago",
    EventStatus.WINDOW_FULL: "their window already holds --max-window-events",
    EventStatus.TOO_MANY_NETWORKS: "their network would be one more than --max-networks",
    EventStatus.FUTURE: "their time is too far in the future",
    EventStatus.WRONG_PARTITION: "their network also arrives on another partition",
}
"""The statuses of events that are not used, each with the reason that the user is given."""

_REWIND_SECONDS = 86400
"""After a rewind, events up to this many seconds old are not late."""

Claim = Callable[[str, int], bool]
"""Asks whether this updater may take events for a network's window, given by its start."""


def refuse_overflow(statuses: np.ndarray) -> None:
    """Raise `InputError` if any event was refused because of a cap.

    A file can be run again with a higher cap, so none of its events should be dropped at one.
    """
    for cap in (EventStatus.WINDOW_FULL, EventStatus.TOO_MANY_NETWORKS):
        if cap in statuses:
            raise InputError(f"some events cannot be taken: {REFUSALS[cap]}")


class Update(NamedTuple):
    """The result of closing a window of the network `name`: statistics and the next forecast."""

    name: str
    publication: Publication
    stats: WindowStats

    @property
    def start(self) -> int:
        """The start of the window that is forecast, in Unix seconds."""
        return self.publication.start


class Snapshot(NamedTuple):
    """The whole state of an `Updater`. Its field names are part of the checkpoint format."""

    settings: Settings
    frontier: int | None  # see `Updater.frontier`
    networks: dict[str, Network]
    held: dict[str, Events]  # by network, the events that wait for their windows to close
    accounts: dict[str, Account]  # of the networks that have been judged for surprises


class _Live(NamedTuple):
    """A network's live layer, and the held events that it will be given when it is next needed."""

    network: Network
    partners: NextPartners
    pending: list[Events]


class Updater:
    """Holds events until their windows close, and then updates each network and forecasts.

    Call `add` with events, and `advance` as event time moves on.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.grid = settings.grid
        self.frontier: int | None = None
        """Events before this are late. It is the start of the window that holds the watermark.

        If windows close before there is a watermark, it is the start of the first of them.
        """
        self._windows: dict[str, WindowBuffer] = {}
        self._processors: dict[str, WindowProcessor] = {}
        self._live: dict[str, _Live] = {}
        self.alarms = AlarmDesk(settings, {})
        self.journal: Journal | None = None
        """If it is set, it is told of all that changes the networks and their held events."""

    @classmethod
    def restore(cls, snapshot: Snapshot) -> "Updater":
        """Return an updater that goes on exactly as the one that took this snapshot would have."""
        updater = cls(snapshot.settings)
        updater.frontier = snapshot.frontier
        updater.alarms.accounts.update(snapshot.accounts)
        for name, network in snapshot.networks.items():
            if network.start is None and not len(snapshot.held[name]):
                continue  # all its events were refused, so it needs no place among the networks
            updater._processors[name] = WindowProcessor(network, snapshot.settings)
            updater._windows[name] = WindowBuffer(updater.grid, network.start)
            updater._windows[name].add(snapshot.held[name])
        return updater

    @classmethod
    def redo(cls, snapshot: Snapshot, logs: Iterable[Log]) -> Snapshot:
        """Return the networks and the held events as they were after these logs of a `journal`.

        Nothing is published on the way, so only each network's last forecast is ranked in full.
        """
        settings = snapshot.settings
        updater = cls.restore(
            snapshot._replace(settings=settings.model_copy(update={"publish": "none"}))
        )
        changed: set[str] = set()
        for events, closes in logs:
            taken = 0
            for after, name, end, ignored in closes:
                updater._hold_again(events[taken:after])
                updater._processors[name].close(next(updater._windows[name].close(end)), ignored)
                taken = after
                changed.add(name)
            updater._hold_again(events[taken:])
        later = updater.snapshot()._replace(settings=settings)
        del updater
        for name in changed if settings.publish != "none" else ():
            if later.networks[name].panel:  # or else every source has been ranked
                processor = WindowProcessor(later.networks[name], settings)
                processor.make_forecast()
                later.networks[name] = processor.network
        return later

    def snapshot(self) -> Snapshot:
        """Return the whole state, without copying it. It may be taken between any two updates."""
        held = {name: windows.held() for name, windows in self._windows.items()}
        return Snapshot(self.settings, self.frontier, self.networks, held, {**self.alarms.accounts})

    def copy(self) -> "Updater":
        """Return an updater that goes on from here and leaves this one as it is.

        Unlike one that is restored from a snapshot, it need not rebuild the last scorers.
        """
        other = copy.copy(self)
        other._windows = {name: each.copy() for name, each in self._windows.items()}
        other._processors = {name: copy.copy(each) for name, each in self._processors.items()}
        other._live = {name: x._replace(pending=[*x.pending]) for name, x in self._live.items()}
        other.alarms, other.journal = self.alarms.copy(), None
        return other

    @property
    def networks(self) -> dict[str, Network]:
        return {name: processor.network for name, processor in self._processors.items()}

    def has_network(self, name: str) -> bool:
        return name in self._processors

    def network(self, name: str) -> Network:
        return self._processors[name].network

    def working_set(self, name: str) -> WorkingSet:
        """Return what the network's last forecast was made on, which can score any of its pairs."""
        return self._processors[name].working_set

    def next_partners(self, name: str) -> NextPartners:
        """Return the network's live layer, with every event that is held.

        It is the same object until a window closes or a vertex is forgotten. A network that is
        unknown has one without vertices.
        """
        if name not in self._processors:
            return NextPartners(new_network(self.settings), self.settings)
        live, network, windows = self._live.get(name), self.network(name), self._windows[name]
        # A copy of this updater shares the layer, and may have given it events of its own.
        is_current = live and live.partners.events + sum(map(len, live.pending)) == len(windows)
        if not (live and is_current and live.network is network):
            live = _Live(network, NextPartners(network, self.settings), [windows.held()])
        live.partners.add(concatenate(live.pending))
        self._live[name] = live._replace(pending=[])
        return live.partners

    @property
    def held_events(self) -> int:
        """The number of events that are waiting for their windows to close."""
        return sum(len(windows) for windows in self._windows.values())

    def self_loops(self, events: Events) -> np.ndarray:
        """Mark the events that go from a vertex to itself. A bipartite network has none."""
        return pc.equal(events["src"], events["dst"]).to_numpy() & (not self.settings.bipartite)

    def add(
        self,
        events: Events,
        horizon: float = math.inf,
        *,
        resent: bool = False,
        claim: Claim | None = None,
    ) -> np.ndarray:
        """Hold events until their windows close, and return the `EventStatus` of each.

        Events after the time `horizon` are refused. Events that are `resent` are never too late. If
        `claim` is given, it is asked before events are held for an open window.
        """
        statuses = np.full(len(events), EventStatus.TAKEN, np.int8)
        statuses[self.self_loops(events)] = EventStatus.SELF_LOOP
        statuses[events["time"].to_numpy() > horizon] = EventStatus.FUTURE
        names, numbers = networks_of(events)
        for number, rows in group_rows(
            np.where(statuses == EventStatus.TAKEN, numbers, np.int32(-1))
        ):
            if number >= 0:
                statuses[rows] = self._add_to(names[number], take_rows(events, rows), resent, claim)
        return statuses

    def advance(self, watermark: float, closable: float = -math.inf) -> Iterator[Update]:
        """Close the windows that end at or before `watermark`, and yield an update for each.

        Infinity closes them all. Windows that hold events also close up to the time `closable`, but
        that makes no event late. The work is done as the result is iterated over.
        """
        reached = self.grid.start_of(closable)
        if watermark > -math.inf:
            start = self.grid.start_of(watermark)
            self.frontier = start if self.frontier is None else max(self.frontier, start)
        if self.frontier is not None:
            reached = max(reached, self.frontier)
        for name, windows in sorted(self._windows.items()):
            for window in windows.close(reached):
                if self.frontier is None:  # from now on, events older than any so far are late
                    self.frontier = min(
                        each.oldest(window.start) for each in self._windows.values()
                    )
                self._live.pop(name, None)
                self.alarms.network_changed(name)
                on_close = partial(self.alarms.on_close, name)
                ignored = self.alarms.ignored_in(window.events)
                update = Update(name, *self._processors[name].close(window, ignored, on_close))
                if self.journal:
                    self.journal.closed(name, window.end, update.stats.pairs, ignored)
                yield update

    def judge_open_windows(self, most: int) -> Iterator[tuple[str, Surprises]]:
        """Yield by network the alarms that held events raise, in its first `most` open windows.

        It needs `live` and a `surprise_rate`. No alarm is raised again, here or by `advance`.
        """
        if self.settings.live and self.settings.surprise_rate is not None:
            for name, windows in sorted(self._windows.items()):
                for alarms in self.alarms.on_arrival(name, self._processors[name], windows, most):
                    yield name, alarms

    def would_close(self, watermark: float, closable: float = -math.inf) -> bool:
        """Whether `advance` would close any window, given the same times."""
        frontier = -math.inf if self.frontier is None else self.frontier
        reached = self.grid.start_of(max(watermark, closable, frontier))
        return any(windows.can_close(reached) for windows in self._windows.values())

    def forget(self, name: str, unwanted: Unwanted) -> Removed:
        """Remove vertices from a network and from its held events. Later events bring them back.

        A network that is left without vertices starts afresh, or is retired if it holds no events.
        """
        if name not in self._processors:
            return Removed()
        self._live.pop(name, None)
        self._leaves_no_log()
        self.alarms.forget(name, set(unwanted.as_stored(self.settings)))
        network, windows = self.network(name), self._windows[name]
        events, gone = windows.drop(unwanted.in_events), unwanted.in_network(network, self.settings)
        if gone.all() and not len(windows):
            self.retire(name)
        elif gone.all():
            self._processors[name] = WindowProcessor(new_network(self.settings), self.settings)
            windows.closed_until = None
        elif gone.any():
            self._processors[name] = WindowProcessor(without_vertices(network, gone), self.settings)
        return Removed(int(gone.sum()), events)

    def retire(self, name: str) -> Removed:
        """Remove a whole network with its held events. Later events start it afresh."""
        if name not in self._processors:
            return Removed()
        self._live.pop(name, None)
        self._leaves_no_log()
        self.alarms.forget(name, None)
        return Removed(len(self._processors.pop(name).network.ids), len(self._windows.pop(name)))

    def rewind(self, now: float) -> bool:
        """Reopen any closed windows that lie after `now`, and return whether there were any."""
        present = self.grid.start_of(now)
        ahead = {
            name: network
            for name, network in self.networks.items()
            if network.start is not None and network.start > present
        }
        # If only the present window closed early, it stays closed, and its events are folded in.
        far_ahead = any(each.start != self.grid.end_of(present) for each in ahead.values())
        if self.frontier is None or not (self.frontier > present or far_ahead):
            return False
        self.frontier = min(self.frontier, self.grid.start_of(now - _REWIND_SECONDS))
        self._leaves_no_log()
        for name in ahead:
            self._processors[name].rewind(present)
            self.alarms.forget(name, None)
            self._windows[name].closed_until = self.network(name).start
        return True

    def _add_to(self, name: str, events: Events, resent: bool, claim: Claim | None) -> np.ndarray:
        """Hold one network's events, and return their statuses. Refused ones create no network."""
        statuses = np.empty(len(events), np.int8)
        for start, rows in group_rows(self.grid.starts(events["time"].to_numpy())):
            statuses[rows] = status = self._status_of(name, start, resent, claim)
            if status in REFUSALS:
                continue
            room = max(self.settings.max_window_events - self._windows_of(name).size(start), 0)
            statuses[rows[room:]] = EventStatus.WINDOW_FULL
            if room:
                self._windows[name].hold(start, held := take_rows(events, rows[:room]))
                if name in self._live:
                    self._live[name].pending.append(held)
                if self.journal:
                    self.journal.held(held)
        return statuses

    def _hold_again(self, events: Events) -> None:
        names, numbers = networks_of(events)
        for number, own in split_by(events, numbers):
            self._windows_of(names[number]).add(own)

    def _windows_of(self, name: str) -> WindowBuffer:
        """Return a network's held events, after making the network if it is new."""
        if name not in self._processors:
            self._processors[name] = WindowProcessor(new_network(self.settings), self.settings)
            self._windows[name] = WindowBuffer(self.grid)
        return self._windows[name]

    def _leaves_no_log(self) -> None:
        if self.journal:
            self.journal.is_whole = False

    def _status_of(self, name: str, start: int, resent: bool, claim: Claim | None) -> EventStatus:
        """Decide whether a network's events for the window at `start` are taken or refused."""
        network = self._processors[name].network if name in self._processors else None
        if network is not None and start in network.open_slots:
            return EventStatus.FOLDED
        if not resent and self.frontier is not None and start < self.frontier:
            return EventStatus.LATE
        if network is None and len(self._processors) >= self.settings.max_networks:
            return EventStatus.TOO_MANY_NETWORKS
        if network is not None and network.start is not None and start < network.start:
            return EventStatus.FOLDED
        if claim is not None and not claim(name, start):
            return EventStatus.WRONG_PARTITION
        return EventStatus.TAKEN
