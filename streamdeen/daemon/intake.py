"""Decode a partition's records, give their events to the updater, and note what is refused."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdeen.kafka.batches import DAMAGE_HEADER
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.dead_letters import Refusal
from streamdeen.kafka.feeding import record_values
from streamdeen.kafka.producer import RESENT_HEADER, WATERMARK_HEADER
from streamdeen.pipeline.updater import REFUSALS, Claim, EventStatus, Updater
from streamdeen.stream.events import group_rows, take_rows
from streamdeen.stream.serialization import Decoded, Format, decode

FUTURE_SECONDS = 86400
"""Events that are further ahead of the wall clock are refused."""
_EVENTS_PER_LETTER = 10_000
UNREADABLE = "unreadable"
REASONS = [UNREADABLE, *(status.name.lower() for status in REFUSALS)]


class IntakeResult(NamedTuple):
    """What became of the records of one poll of one partition."""

    statuses: np.ndarray  # the `EventStatus` of each event
    times: np.ndarray  # the times of the events that vote on the watermark
    declared: float  # the latest watermark in a header
    refusals: list[Refusal]


class _Headers(NamedTuple):
    """What the headers of some records say. Records are given by their places in the list."""

    declared: float
    resent: list[int]
    problems: dict[int, str]


def take(
    records: list[Record], updater: Updater, form: Format, now: float, claim: Claim | None = None
) -> IntakeResult:
    """Add the records' events to the updater. `now` is the wall clock's time.

    Where only some events of a record are refused, those are encoded in `form` for its dead letter.
    """
    horizon = now + FUTURE_SECONDS
    headers = _read_headers(records, horizon + updater.grid.width)
    values = [each.value for each in records]
    for place in headers.problems:
        values[place] = None
    decoded = decode(values, timestamps_of(records))
    refusals = [
        Refusal(records[place], UNREADABLE, detail, records[place].value)
        for place, detail in (decoded.refused | headers.problems).items()
    ]

    events, resent = decoded.events, np.isin(decoded.records, headers.resent)
    statuses = np.empty(len(events), np.int8)
    for is_resent, rows in group_rows(resent):
        own = take_rows(events, rows)
        statuses[rows] = updater.add(own, horizon, resent=bool(is_resent), claim=claim)
    refusals += _refused_events(records, decoded, statuses, form)
    refusals.sort(key=lambda each: each.record.offset)

    times = events["time"].to_numpy()
    timely = times >= (-math.inf if updater.frontier is None else updater.frontier)
    voting = timely & ~resent & (statuses != EventStatus.FUTURE)
    return IntakeResult(statuses, times[voting], headers.declared, refusals)


def timestamps_of(records: list[Record]) -> np.ndarray:
    """Return the records' timestamps in Unix seconds, with NaN for a record that has none."""
    milliseconds = np.array([each.timestamp for each in records], float)
    return np.where(milliseconds < 0, np.nan, milliseconds / 1000)


def _read_headers(records: list[Record], horizon: float) -> _Headers:
    """Read the headers. A watermark that is declared after `horizon` is a problem."""
    latest, resent, problems = -math.inf, [], {}
    for place in (place for place, each in enumerate(records) if each.headers):
        headers = dict(records[place].headers)
        try:
            time = float(headers.get(WATERMARK_HEADER, b"-inf"))
        except (TypeError, ValueError):
            time = math.nan
        if damage := headers.get(DAMAGE_HEADER):
            problems[place] = damage[:200].decode(errors="replace")
        elif time <= horizon:
            latest = max(latest, time)
        else:
            problems[place] = "the watermark header is not a Unix time in seconds, or is far ahead"
        if RESENT_HEADER in headers:
            resent.append(place)
    return _Headers(latest, resent, problems)


def _refused_events(
    records: list[Record], decoded: Decoded, statuses: np.ndarray, form: Format
) -> Iterator[Refusal]:
    """Yield a refusal for each record and reason for which the updater refused events."""
    sizes = np.bincount(decoded.records)
    for status, detail in REFUSALS.items():
        refused = np.flatnonzero(statuses == status)
        for place, rows in group_rows(decoded.records[refused]):
            values = [records[place].value]
            if len(rows) < sizes[place]:  # encoded again they can grow, so they may need several
                values = record_values(decoded.events.take(refused[rows]), form, _EVENTS_PER_LETTER)
            for value in values:
                yield Refusal(records[place], status.name.lower(), detail, value)
