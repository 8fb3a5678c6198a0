"""Decide which windows may close, from the times of events and from the wall clock.

Any event's time may be wrong, so no single event moves anything. Each is a vote on how far the
stream has got, and there are three rules, for which docs/reference/time.md gives the reasons:

1. Events ahead of the wall clock have no vote. Neither have a few that jump far ahead of the rest.
2. A window closes when the recent votes of every busy partition have passed it, or when the wall
   clock has, on a live stream.
3. Events become late only behind the watermark, which trails by a few windows' worth of votes.

This module reads no clock: the caller passes the time in, as Unix seconds.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamdeen.stream.windows import WindowGrid

CLOCK_TOLERANCE = 5.0
"""The seconds by which two sound clocks may differ."""

_QUORUM = 16
"""The fewest votes that count by themselves."""
_SMALL_QUORUM = 2
"""The fewest votes that close a window when the wall clock or a long silence supports them."""
_UNANIMITY_SECONDS = 2.0
"""The votes of this many seconds close a window if they all agree."""
_SETTLING_MARGIN = 0.1
_UNANIMITY_PAUSES = 8
"""On a sparse partition they must agree for longer: for this many of its usual pauses."""
_MAJORITY_SECONDS = 20.0
"""The votes of this many seconds close a window if a clear majority agrees."""
_TRAILING_WINDOWS = 3
"""The watermark stays this many windows' worth of votes behind the newest."""
_AHEAD_SECONDS = 120.0
"""Once events ahead of the wall clock have come alone for this long, they are the stream."""
_KEPT_VOTES = 100_000
"""The votes that all partitions together keep. A backlog is read this far ahead."""
_FEWEST_KEPT_VOTES = 1024
_LIVE_SECONDS = 86400
"""A stream that is further behind the wall clock, and also more than a window, is a backfill."""
_WINDOWS_AHEAD = 2


class Progress(NamedTuple):
    """How far a stream has got, in event time."""

    watermark: float = -math.inf  # an event in a window that ends by this time is late
    closable: float = -math.inf  # windows that hold events and end by this time may close


class _Votes(NamedTuple):
    """The times of events in the order of reading, and the wall clock's time at each reading."""

    times: np.ndarray
    arrivals: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["_Votes"]) -> "_Votes":
        return cls(*map(np.concatenate, zip(_NO_VOTES, *parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "_Votes":
        return _Votes(self.times[chosen], self.arrivals[chosen])

    def last(self, count: int) -> "_Votes":
        return _Votes(self.times[-count:], self.arrivals[-count:])

    def count_after(self, moment: float) -> int:
        return int(np.count_nonzero(self.arrivals > moment))

    @property
    def delays(self) -> np.ndarray:
        return self.arrivals - self.times

    @property
    def is_ahead(self) -> np.ndarray:
        """Which of them were ahead of the wall clock when they were read."""
        return self.delays < -CLOCK_TOLERANCE


_NO_VOTES = _Votes(np.zeros(0), np.zeros(0))


class _Partition:
    """What the watermark knows of one partition."""

    def __init__(self) -> None:
        self.batches: list[_Votes] = []
        self.declared = -math.inf
        self.read_until = -math.inf
        """All that the partition held at this time of the wall clock has been read."""
        self.waiting_since = math.inf
        """Silence before this time proves nothing."""

    def recent_votes(self, count: int, now: float) -> _Votes:
        """Forget all but the last `count` votes, and return those."""
        times, arrivals = _Votes.joined(self.batches).last(count)
        # Nothing can have happened after `now`, unless the wall clock has been set back.
        self.batches = [_Votes(times, np.minimum(arrivals, now))]
        self.read_until, self.waiting_since = (
            min(self.read_until, now),
            min(self.waiting_since, now),
        )
        return self.batches[0]


class Watermark:
    """Follows event time over the partitions of a stream, which the caller names."""

    def __init__(
        self,
        grid: WindowGrid,
        lateness: int,
        idle_timeout: float,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self._grid, self._lateness, self._idle_timeout = grid, lateness, idle_timeout
        self._longest_live_delay = max(_LIVE_SECONDS, grid.longest) + lateness
        self._partitions: dict[str, _Partition] = {}
        self._unwatched = dict(saved or {})
        self._busy: dict[str, Progress] = {}
        """The partitions that were not silent when `progress` was last called."""
        self._earliest_vote = math.inf

    def saved(self, frontier: int | None) -> dict[str, Any]:
        """Return the state to keep in a checkpoint, without most of the votes before `frontier`."""
        saved = {}
        for name, partition in self._partitions.items():
            votes = _Votes.joined(partition.batches)
            passed = np.flatnonzero(votes.times < (-math.inf if frontier is None else frontier))
            needed = len(votes.times) - int(passed.max(initial=0))
            votes = votes.last(max(needed, _FEWEST_KEPT_VOTES))
            saved[name] = {**votes._asdict(), "declared": partition.declared}
        return self._unwatched | saved

    def watch(self, name: str, now: float) -> None:
        """Start to follow a partition. It holds windows open until it moves on or falls silent."""
        if name not in self._partitions:
            partition = self._partitions[name] = _Partition()
            if saved := self._unwatched.pop(name, None):
                partition.batches = [_Votes(saved["times"], saved["arrivals"])]
                partition.declared = saved["declared"]
            partition.waiting_since, self._busy[name] = now, Progress()

    def observe(self, name: str, times: np.ndarray, now: float) -> None:
        """Count the votes of events that have just been read and were not late."""
        if not self._busy and (times <= now + CLOCK_TOLERANCE).any():
            self.restart_timeouts(now)  # the stream wakes, and its other partitions may be next
        self._partitions[name].batches.append(_Votes(times, np.full(len(times), now)))

    def declare(self, name: str, time: float) -> None:
        """Take a producer's promise that no earlier event will follow on this partition."""
        self._partitions[name].declared = max(self._partitions[name].declared, time)

    @property
    def declared(self) -> float:
        """The latest time that any producer has declared."""
        return max((each.declared for each in self._partitions.values()), default=-math.inf)

    def withdraw_declarations(self, after: float) -> None:
        """Forget the declared watermarks that lie after this time."""
        for partition in self._partitions.values():
            if partition.declared > after:
                partition.declared = -math.inf

    def confirm(self, name: str, read_until: float) -> None:
        """Take the broker's word that all that the partition held at `read_until` has been read."""
        partition = self._partitions[name]
        partition.read_until = max(partition.read_until, read_until)

    def restart_timeouts(self, now: float) -> None:
        """Count silence afresh from now, as when the broker has been out of reach."""
        for partition in self._partitions.values():
            partition.waiting_since = now

    def progress(
        self, frontier: int | None, now: float, pauses: Mapping[str, float] | None = None
    ) -> Progress:
        """Apply the three rules, and return how far the stream has got.

        `frontier` is the start of the oldest window whose events are not late. The votes of a
        partition in `pauses` are judged as if none had followed them for so many more seconds.
        """
        if not self._partitions:
            return Progress()
        kept = max(_KEPT_VOTES // len(self._partitions), _FEWEST_KEPT_VOTES)
        cast = {name: each.recent_votes(kept, now) for name, each in self._partitions.items()}
        valid = {name: each.where(~each.is_ahead) for name, each in cast.items()}
        pooled = _Votes.joined(valid.values())
        floor = -math.inf if frontier is None else frontier
        ceiling = self._doubtful_jump(pooled, now, floor, enough=kept // 2)

        self._busy, silent = {}, []
        for name, partition in self._partitions.items():
            votes = valid[name].where(valid[name].times <= ceiling)
            judged_at = partition.read_until + (pauses or {}).get(name, 0.0)
            newest, is_full = _newest(votes, judged_at), len(cast[name].times) == kept
            agreed = _agreed_time(votes, newest, judged_at, is_full)
            trailing = min(agreed, self._trailing_time(votes))
            if self._is_silent(partition, votes, now):
                closable = max(agreed, self._time_in_silence(votes, partition.read_until))
                silent.append(self._progress_of(partition, trailing, closable, now))
            else:
                closable = max(agreed, self._time_while_busy(newest))
                self._busy[name] = self._progress_of(partition, trailing, closable, now)

        if self._busy:
            watermark, closable = map(min, zip(*self._busy.values(), strict=True))
        else:
            watermark, closable = map(max, zip(*silent, strict=True))
            by_clock = now - self._idle_timeout - _delay_if_ahead(_Votes.joined(cast.values()))
            closable = max(closable, min(by_clock, now) - self._lateness)

        # Until a first window ends, the votes so far may all be the wrong ones.
        if frontier is None and self.declared == -math.inf:
            self._earliest_vote = pooled.times.min(initial=self._earliest_vote)
            if self._grid.start_of(watermark) <= self._earliest_vote:
                watermark = -math.inf
        return Progress(watermark, closable)

    def seconds_to_settle(self, now: float) -> float:
        """Return how long a pause must last before the backlog that was just read is believed.

        That is no time at all if the latest votes are live, or all belong to one window.
        """
        votes = _Votes.joined(part for each in self._partitions.values() for part in each.batches)
        recent = votes.where(votes.arrivals > now - _UNANIMITY_SECONDS)
        if not len(recent.times) or np.median(recent.delays) <= CLOCK_TOLERANCE:
            return 0.0
        first, last = self._grid.starts(np.array([recent.times.min(), recent.times.max()]))
        return _UNANIMITY_SECONDS + _SETTLING_MARGIN if first < last else 0.0

    def ahead(self) -> set[str]:
        """Return the partitions whose further events would only wait in memory for the others."""
        marks = {name: each.closable for name, each in self._busy.items()}
        limit = min(marks.values(), default=0) + _WINDOWS_AHEAD * self._grid.longest
        return {name for name, mark in marks.items() if mark > limit}

    def _progress_of(
        self, partition: _Partition, trailing: float, closable: float, now: float
    ) -> Progress:
        """Cap a partition's times at the wall clock, and apply lateness and its declaration."""
        watermark = max(min(trailing, now) - self._lateness, partition.declared)
        return Progress(watermark, max(min(closable, now) - self._lateness, watermark))

    def _doubtful_jump(self, votes: _Votes, now: float, floor: float, enough: int) -> float:
        """Return the time of the last vote before a jump that is not yet believed, or infinity.

        A jump is a gap of over a window, after the time `floor`. It is believed once as many events
        lie beyond it as in the window's width before it, or `enough` of them. On a live stream it
        is also believed if the wall clock has moved as far.
        """
        width = self._grid.longest
        times = np.sort(votes.times[votes.times > floor - width])
        gaps = np.flatnonzero((np.diff(times) > width) & (times[:-1] >= floor))
        before = gaps + 1 - np.searchsorted(times, times[gaps] - self._grid.width, side="right")
        for gap in gaps[len(times) - 1 - gaps < np.minimum(before, enough)]:
            delay = votes.delays[votes.times == times[gap]].max()
            beyond = votes.arrivals[votes.times > times[gap]]
            # Mere waiting proves nothing for a few strays, or if earlier times came after them.
            last_earlier = votes.arrivals[votes.times <= times[gap]].max()
            clock = now if np.count_nonzero(beyond >= last_earlier) >= _QUORUM else beyond.max()
            if delay > self._longest_live_delay or times[gap + 1] - width > clock - delay:
                return float(times[gap])
        return math.inf

    def _usual_window_size(self, votes: _Votes) -> int:
        """Return the number of votes in the window of a typical vote."""
        _, sizes = np.unique(self._grid.starts(votes.times), return_counts=True)
        return int(np.average(sizes, weights=sizes))

    def _trailing_time(self, votes: _Votes) -> float:
        """Return the median time of the last few windows' worth of votes.

        A trickle moves it only slowly, so a producer that pauses is not left behind by a small one.
        """
        if not len(votes.times):
            return -math.inf
        recent = votes.last(2 * _TRAILING_WINDOWS * self._usual_window_size(votes))
        return float(np.quantile(recent.times, 0.5, method="lower"))

    def _is_silent(self, partition: _Partition, votes: _Votes, now: float) -> bool:
        """Whether a partition has had no vote for the idle timeout, and is read to its end."""
        heard = votes.arrivals.max(initial=partition.waiting_since)
        return partition.read_until >= max(heard + self._idle_timeout, now - _UNANIMITY_SECONDS)

    def _time_while_busy(self, newest: _Votes) -> float:
        """Return the time of a live partition's last votes, if the others' delays bear it out."""
        if len(newest.times) < _SMALL_QUORUM:
            return -math.inf
        delay = newest.delays.max()
        if delay > self._longest_live_delay:
            return -math.inf
        return min(newest.arrivals[-1] - delay, newest.times[-_SMALL_QUORUM:].min())

    def _time_in_silence(self, votes: _Votes, read_until: float) -> float:
        """Return how far a silent partition has got. If live, it goes on to its window's end."""
        if not len(votes.times):
            return -math.inf
        recent, reached = votes.last(_QUORUM), -math.inf
        # A stream whose windows hold less than a quorum needs only a window's worth of votes.
        quorum = max(self._usual_window_size(votes.last(_QUORUM**2)), _SMALL_QUORUM)
        if len(votes.times) >= quorum:
            reached = recent.times[-quorum:].min()
        delay = np.quantile(recent.delays, 0.75, method="higher")
        if delay <= self._longest_live_delay:
            ceiling = self._doubtful_jump(recent, read_until, -math.inf, enough=_QUORUM)
            latest = min(recent.times.max(), ceiling)
            end = self._grid.end_of(self._grid.start_of(latest))
            by_clock = read_until - self._idle_timeout - delay
            reached = max(reached, min(by_clock, end + self._lateness))
        return reached


def _delay_if_ahead(votes: _Votes) -> float:
    """Return the delay to assume for a stream that now runs ahead of the wall clock, or infinity.

    Its events have no vote, so the wall clock alone must close its windows. Until they outnumber
    the earlier events, those may only have paused, and so their delay still applies.
    """
    ahead, others = votes.where(votes.is_ahead), votes.where(~votes.is_ahead)
    if not len(others.times):
        return 0.0 if len(ahead.times) else math.inf
    last = others.where(others.arrivals == others.arrivals.max())
    alone = np.unique(np.floor(ahead.arrivals[ahead.arrivals > last.arrivals[0]]))
    if len(alone) < _QUORUM or alone[-1] - alone[0] < _AHEAD_SECONDS:
        return math.inf
    return 0.0 if len(ahead.times) > len(others.times) else float(last.delays.max())


def _newest(votes: _Votes, read_until: float) -> _Votes:
    """Return the votes that must all agree: those of the last seconds, and at least a quorum."""
    pauses, seconds = np.diff(np.unique(votes.arrivals)[-_QUORUM:]), _UNANIMITY_SECONDS
    if len(pauses) >= _UNANIMITY_PAUSES:
        seconds = np.clip(_UNANIMITY_PAUSES * np.median(pauses), seconds, _MAJORITY_SECONDS)
    return votes.last(max(_QUORUM, votes.count_after(read_until - seconds)))


def _agreed_time(votes: _Votes, newest: _Votes, read_until: float, is_full: bool) -> float:
    """Return the latest time that all the newest votes have reached, or a clear majority of more.

    A vote is judged together with those that follow it, so that part of a burst cannot decide.
    `is_full` says that the partition can keep no more votes, and then a majority of them suffices.
    """
    count = len(votes.times)
    if count < _QUORUM:
        return -math.inf
    sizes = [count] if is_full else []
    size = max(4 * _QUORUM, votes.count_after(read_until - _MAJORITY_SECONDS))
    while size < count:
        sizes.append(size)
        size *= 4
    return max([newest.times.min(), *(_majority_time(votes.last(size)) for size in sizes)])


def _majority_time(votes: _Votes) -> float:
    """Return the time that at least n/2 + 2√n of the n votes have reached.

    Most of the seconds in which they arrived must have reached it too, which no burst can arrange.
    """
    count = len(votes.times)
    rank = int(count / 2 - 2 * math.sqrt(count))
    seconds = np.flatnonzero(np.diff(np.floor(votes.arrivals), prepend=-math.inf))
    latest_by_second = np.maximum.reduceat(votes.times, seconds)
    by_seconds = np.quantile(latest_by_second, 0.5, method="lower")
    return float(min(np.partition(votes.times, rank)[rank], by_seconds))
