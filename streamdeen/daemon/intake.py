"""Give a partition's records to the updater, and write a dead letter for whatever is refused."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdeen.connectors.kafka.sending import WATERMARK_HEADER
from streamdeen.connectors.kafka.source import Record
from streamdeen.stream.decoding import Decoded, decode
from streamdeen.stream.events import rows_by
from streamdeen.stream.formats import Format, encode_events
from streamdeen.updater import REFUSALS, Fate, Updater

FUTURE_SECONDS = 86400
REASONS = ["unreadable", *(fate.name.lower() for fate in REFUSALS)]


class Refusal(NamedTuple):
    record: Record
    reason: str
    detail: str
    value: bytes | None  # the record's own bytes, unless only some of its events were refused


class Taken(NamedTuple):
    fates: np.ndarray
    times: np.ndarray  # of the events that say how far time has got
    declared: float  # the latest watermark in a header
    refusals: list[Refusal]


def take(records: list[Record], updater: Updater, form: Format, now: float) -> Taken:
    declared, bad_headers = _declared(records, now + FUTURE_SECONDS + updater.grid.width)
    values = [each.value for each in records]
    for place in bad_headers:
        values[place] = None
    timestamps = np.array([each.timestamp for each in records], float)
    decoded = decode(values, np.where(timestamps < 0, np.nan, timestamps / 1000))
    refusals = [
        Refusal(records[place], "unreadable", detail, records[place].value)
        for place, detail in (decoded.refused | bad_headers).items()
    ]

    times = decoded.events["time"].to_numpy()
    timely = times >= (-math.inf if updater.frontier is None else updater.frontier)
    fates = updater.add(decoded.events, horizon=now + FUTURE_SECONDS)
    refusals += _refused_events(records, decoded, fates, form)
    refusals.sort(key=lambda each: each.record.offset)
    return Taken(fates, times[timely & (fates != Fate.FUTURE)], declared, refusals)


def _declared(records: list[Record], horizon: float) -> tuple[float, dict[int, str]]:
    latest, bad = -math.inf, {}
    headed = (place for place, each in enumerate(records) if each.headers)
    for place in headed:
        text = dict(records[place].headers).get(WATERMARK_HEADER, b"-inf")
        try:
            time = float(text)
        except (TypeError, ValueError):
            time = math.nan
        if time <= horizon:
            latest = max(latest, time)
        else:
            bad[place] = "the watermark header is not a Unix time in seconds, or is far ahead"
    return latest, bad


def _refused_events(
    records: list[Record], decoded: Decoded, fates: np.ndarray, form: Format
) -> Iterator[Refusal]:
    sizes = np.bincount(decoded.records)
    for fate, detail in REFUSALS.items():
        refused = np.flatnonzero(fates == fate)
        for place, rows in rows_by(decoded.records[refused]):
            value = records[place].value
            if len(rows) < sizes[place]:
                items = encode_events(decoded.events.take(refused[rows]), form)
                value = form.arrays(items, np.array([0, len(items)]))[0].as_py()
            yield Refusal(records[place], fate.name.lower(), detail, value)
