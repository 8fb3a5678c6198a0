"""Tell the operator what is being refused, and notice when that is nearly everything."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamdeen.daemon.intake import UNREADABLE, IntakeResult, timestamps_of
from streamdeen.kafka.dead_letters import Refusal
from streamdeen.pipeline.updater import REFUSALS
from streamdeen.stream.serialization import decode
from streamdeen.text import format_time

REMEDIES = {
    UNREADABLE: "Mend the producer; docs/reference/messages.md says what a record must hold",
    "late": "Raise --lateness, or mend the producer's clock. If a producer has declared a "
    "watermark in the future by mistake, start once with --recover",
    "window_full": "Raise --max-window-events",
    "too_many_networks": "Raise --max-networks",
    "future": "Mend the producer's clock, and give times in seconds",
    "wrong_partition": "--keyed needs each network on one partition: have every producer key its "
    "records by network with the same partitioner, or use `feed --keyed`. Otherwise serve "
    "without --keyed, from a new --state and --output-topic",
}
_LOG_SECONDS = 60.0
"""Each reason is logged at most once in this many seconds."""
_EXAMPLE_CHARACTERS = 200
_RECENT_SECONDS = 30.0
_FEWEST_EVENTS = 20
_NEARLY_ALL = 0.9
_log = logging.getLogger(__name__)


class _Count(NamedTuple):
    """The events that were read in one second, and how many of them were refused."""

    second: int
    events: int
    refused: int


class RefusalMonitor:
    """Logs refusals at a limited rate, and tracks the share of recent events that were refused."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._recent: deque[_Count] = deque()
        self._unlogged: Counter[str] = Counter()
        self._examples: dict[str, Refusal] = {}
        self._next_log: dict[str, float] = {}

    def observe(self, taken: IntakeResult) -> None:
        """Count what became of some records. One that is unreadable counts as one event."""
        reasons = Counter(each.reason for each in taken.refusals)
        self._unlogged += reasons
        self._examples |= {each.reason: each for each in taken.refusals}
        refused = int(np.isin(taken.statuses, list(REFUSALS)).sum()) + reasons[UNREADABLE]
        count = _Count(int(self._clock()), len(taken.statuses) + reasons[UNREADABLE], refused)
        if self._recent and self._recent[-1].second == count.second:
            _, events, refused = self._recent.pop()
            count = _Count(count.second, count.events + events, count.refused + refused)
        if count.events:
            self._recent.append(count)

    def log(self) -> None:
        """Write a line for each reason that has new dead letters and has not had one lately."""
        now = self._clock()
        for reason in [each for each in self._unlogged if now >= self._next_log.get(each, now)]:
            self._next_log[reason], refusal = now + _LOG_SECONDS, self._examples.pop(reason)
            fields = {"reason": reason, "dead_letters": self._unlogged.pop(reason)}
            _log.warning(
                "refusing events: %s. %s",
                refusal.detail,
                REMEDIES[reason],
                extra={"fields": fields | _example(refusal)},
            )

    @property
    def refuses_nearly_all(self) -> bool:
        """Whether nearly all of the last half minute's events, or of twenty, were refused."""
        events = sum(each.events for each in self._recent)
        while (
            self._recent
            and self._recent[0].second < self._clock() - _RECENT_SECONDS
            and events - self._recent[0].events >= _FEWEST_EVENTS
        ):
            events -= self._recent.popleft().events
        refused = sum(each.refused for each in self._recent)
        return events >= _FEWEST_EVENTS and refused >= _NEARLY_ALL * events

    def forget_recent(self) -> None:
        self._recent.clear()


def _example(refusal: Refusal) -> dict[str, Any]:
    """Return log fields that show a refused event or record, and where it is."""
    record = refusal.record
    if refusal.reason == UNREADABLE:
        text = (refusal.value or b"")[:_EXAMPLE_CHARACTERS].decode(errors="backslashreplace")
    else:
        (event,) = decode([refusal.value], timestamps_of([record])).events.slice(0, 1).to_pylist()
        src, dst, network = (event[key][:_EXAMPLE_CHARACTERS] for key in ("src", "dst", "network"))
        text = f"{src} to {dst} at {format_time(event['time'])} in the network {network}"
    origin = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
    return {"example": text, **origin}
