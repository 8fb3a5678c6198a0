"""Tell the operator how records are read and what is refused, and notice if that is nearly all."""

import logging
import re
from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np

from streamdeen.clock import Clock
from streamdeen.daemon.intake import UNREADABLE, IntakeResult
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.dead_letters import Refusal
from streamdeen.pipeline.updater import REFUSALS
from streamdeen.text import format_time

REMEDIES = {
    UNREADABLE: "Mend the producer or the options; `streamdeen preview` shows how a topic is read",
    "late": "Raise --lateness, or mend the producer's clock. If a producer has declared a "
    "watermark in the future by mistake, start once with --recover",
    "window_full": "Raise --max-window-events",
    "too_many_networks": "Raise --max-networks, or retire a network with `streamdeen forget`",
    "future": "Mend the producer's clock, or see --time-unit and --timezone",
    "wrong_partition": "--keyed needs each network on one partition: have every producer key its "
    "records by network with the same partitioner, or use `feed --keyed`. Otherwise serve "
    "without --keyed, from a new --state and --output-topic",
}
_LOG_SECONDS = 60.0
"""Each reason is logged at most once in this many seconds."""
_NOTE_SECONDS = 3600.0
_MOST_NOTES = 20
"""At most this many warnings are logged in `_NOTE_SECONDS`, and this many readings in all."""
_PLAIN_READING = re.compile(r"src=src, dst=dst, time=(time|@timestamp)(, (\w+)=\3)*")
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

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._recent: deque[_Count] = deque()
        self._unlogged: Counter[str] = Counter()
        self._examples: dict[str, tuple[Refusal, dict[str, Any] | None]] = {}
        self._hidden: set[str] = set()
        """The reasons whose example must not be shown."""
        self._next_log: dict[str, float] = {}
        self._readings: set[str] = set()
        self._warned_until: dict[str, float] = {}

    def observe(self, taken: IntakeResult) -> None:
        """Count what became of some records. One that is unreadable counts as one event."""
        reasons = Counter(each.reason for each in taken.refusals)
        self._unlogged += reasons
        self._examples |= {
            each.reason: (each, taken.examples.get(each.reason)) for each in taken.refusals
        }
        if taken.forgotten:  # an example that still waits for its line might name the vertex
            self._hidden |= self._examples.keys()
        self._hidden -= reasons.keys()
        self._log_notes(taken)
        refused = int(np.isin(taken.statuses, list(REFUSALS)).sum()) + reasons[UNREADABLE]
        count = _Count(
            int(self._clock.monotonic()), len(taken.statuses) + reasons[UNREADABLE], refused
        )
        if self._recent and self._recent[-1].second == count.second:
            _, events, refused = self._recent.pop()
            count = _Count(count.second, count.events + events, count.refused + refused)
        if count.events:
            self._recent.append(count)

    def log(self) -> None:
        """Write a line for each reason that has new dead letters and has not had one lately."""
        now = self._clock.monotonic()
        for reason in [each for each in self._unlogged if now >= self._next_log.get(each, now)]:
            self._next_log[reason] = now + _LOG_SECONDS
            refusal, event = self._examples.pop(reason)
            fields = {"reason": reason, "dead_letters": self._unlogged.pop(reason)}
            if reason in self._hidden:
                detail, fields = reason, fields | _origin(refusal.record)
            else:
                detail, fields = refusal.detail, fields | _example(refusal, event)
            _log.warning(
                "refusing events: %s. %s", detail, REMEDIES[reason], extra={"fields": fields}
            )

    @property
    def refuses_nearly_all(self) -> bool:
        """Whether nearly all of the last half minute's events, or of twenty, were refused."""
        events = sum(each.events for each in self._recent)
        while (
            self._recent
            and self._recent[0].second < self._clock.monotonic() - _RECENT_SECONDS
            and events - self._recent[0].events >= _FEWEST_EVENTS
        ):
            events -= self._recent.popleft().events
        refused = sum(each.refused for each in self._recent)
        return events >= _FEWEST_EVENTS and refused >= _NEARLY_ALL * events

    def forget_recent(self) -> None:
        self._recent.clear()

    def _log_notes(self, taken: IntakeResult) -> None:
        """Log each new reading of fields but the plain one, and each warning not given lately."""
        for text, record in taken.readings.items():
            is_news = text not in self._readings and not _PLAIN_READING.fullmatch(text)
            if is_news and len(self._readings) < _MOST_NOTES:
                self._readings.add(text)
                _log.info("reading events as %s", text, extra={"fields": _origin(record)})
        now = self._clock.monotonic()
        self._warned_until = {text: end for text, end in self._warned_until.items() if end > now}
        for text, record in taken.warnings.items():
            if text not in self._warned_until and len(self._warned_until) < _MOST_NOTES:
                self._warned_until[text] = now + _NOTE_SECONDS
                _log.warning("%s", text, extra={"fields": _origin(record)})


def _example(refusal: Refusal, event: dict[str, Any] | None) -> dict[str, Any]:
    """Return log fields that show a refused event, or else its record, and where it is."""
    if event is None:
        text = (refusal.value or b"")[:_EXAMPLE_CHARACTERS].decode(errors="backslashreplace")
    else:
        src, dst, network = (event[key][:_EXAMPLE_CHARACTERS] for key in ("src", "dst", "network"))
        text = f"{src} to {dst} at {format_time(event['time'])} in the network {network}"
    return {"example": text, **_origin(refusal.record)}


def _origin(record: Record) -> dict[str, Any]:
    return {"topic": record.topic, "partition": record.partition, "offset": record.offset}
