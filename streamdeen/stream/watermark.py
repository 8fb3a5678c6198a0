"""How far event time has got, over several partitions. The caller reads the wall clock.

docs/time.md gives the rules and their reasons.
"""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

_WITNESSES = 15
"""A jump in time is believed when most of a partition's last so many events bear it out."""
_FEWEST_WITNESSES = 3
_FREE_WINDOWS = 2
"""A step of up to so many windows needs no witnesses."""
_LIVE_DELAY = 60.0


@dataclass
class _Progress:
    mark: float = -math.inf
    trusted: float = -math.inf
    recent: list[float] = field(default_factory=list)


class Watermark:
    def __init__(
        self, width: int, lateness: int, idle_timeout: float, saved: dict[str, Any] | None = None
    ) -> None:
        self._width, self._lateness, self._idle_timeout = width, lateness, idle_timeout
        partitions = saved["partitions"] if saved else {}
        self._progress = {int(key): _Progress(**each) for key, each in partitions.items()}
        self._delay: float | None = saved["delay"] if saved else None
        """How far a live stream trails the wall clock. None for a backfill."""
        self._heard: dict[int, float] = {}

    def saved(self) -> dict[str, Any]:
        partitions = {str(key): asdict(each) for key, each in self._progress.items()}
        return {"partitions": partitions, "delay": self._delay}

    def watch(self, partition: int, now: float) -> None:
        self._progress.setdefault(partition, _Progress())
        self._heard.setdefault(partition, now)

    def observe(self, partition: int, times: np.ndarray, sent: float, now: float) -> None:
        """Note events that were not late. `sent` is the timestamp of the last one's record."""
        if all(self._is_silent(each, now) for each in self._heard):
            self.restart_timeouts(now)  # the stream wakes, and its other partitions may be next
        self._heard[partition] = now

        progress = self._progress[partition]
        times = np.append(progress.recent, times)
        progress.recent = times[-_WITNESSES:].tolist()
        middle = sorted(progress.recent)[(len(progress.recent) - 1) // 2]
        if len(progress.recent) >= _FEWEST_WITNESSES:
            progress.trusted = max(progress.trusted, middle)
        believed = times[times <= progress.trusted + _FREE_WINDOWS * self._width + self._lateness]
        progress.mark = float(believed.max(initial=progress.mark))
        self._judge_liveness(progress, sent, now)

    def declare(self, partition: int, time: float) -> None:
        """The producer promises that no earlier event will follow on this partition."""
        progress = self._progress[partition]
        progress.mark = max(progress.mark, time + self._lateness)

    def restart_timeouts(self, now: float) -> None:
        """Silence so far proves nothing, as when the broker was out of reach."""
        self._heard = dict.fromkeys(self._heard, now)

    def value(self, caught_up: Collection[int], now: float) -> float:
        """`caught_up` holds the partitions that the broker has just said are read to their end."""
        busy = [
            each for each in self._heard if not (each in caught_up and self._is_silent(each, now))
        ]
        if busy:
            return min(self._progress[each].mark for each in busy) - self._lateness
        everyone = self._progress.values()
        reached = [each.mark for each in everyone]
        reached += [time for each in everyone for time in each.recent[-1:] if time <= now]
        if self._delay is not None:
            reached.append(now - self._idle_timeout - self._delay)
        return max(reached, default=-math.inf) - self._lateness

    def ahead(self, frontier: float) -> set[int]:
        """The partitions whose events would only wait in memory for the others."""
        slowest = min((self._progress[each].mark for each in self._heard), default=-math.inf)
        limit = max(slowest, frontier + self._lateness) + _FREE_WINDOWS * self._width
        return {each for each in self._heard if self._progress[each].mark > limit}

    def _judge_liveness(self, progress: _Progress, sent: float, now: float) -> None:
        """A live stream stays live while its backlog is read. No stray makes a backfill live."""
        latest, was_live = progress.recent[-1], self._delay is not None
        delay = (min(now, sent) if was_live else now) - latest
        begun = any(each.mark > -math.inf for each in self._progress.values())
        if delay > _LIVE_DELAY + self._lateness:
            self._delay = None
        elif delay >= -_LIVE_DELAY and (was_live or latest <= progress.mark or not begun):
            self._delay = max(delay, 0)

    def _is_silent(self, partition: int, now: float) -> bool:
        return now - self._heard[partition] >= self._idle_timeout
