"""The history of a pair or of a vertex, as features of the blend.

The features are the counters of pair memory on a logarithmic scale, the time since the latest
event, and whether the coming window is at a time of day or week at which there tend to be meetings.
They are all zero for a pair or vertex that has had no event.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import half_logs, kernel, prefetch
from streamdeen.arrays.layered import LayeredTable
from streamdeen.forecast.features import Feature, of_component, places
from streamdeen.forecast.memory import (
    COUNT_NAMES,
    DECAY_BY_AGE,
    LATEST_RATES,
    PERIOD_NAMES,
    PERIODS,
    latest_strength,
    phases,
)

_HISTORY = (  # the topic of each is completed by `history_features`
    # The decayed counters of pair memory, and then the meetings without decay.
    *(Feature(name, "novelty" if "first" in name else "amount") for name in COUNT_NAMES),
    Feature("total_meetings", "amount"),
    # This falls with the time since the latest event, measured in windows.
    Feature("recency", "recency"),
    # Whether it tends to meet at this time.
    *(Feature(f"{period}_cycle", "rhythm") for period in PERIOD_NAMES),
    # The weight of its events, decayed in event time.
    *(Feature(f"latest_{x}", "recency", is_gauge=False) for x in ("thirtieth", "sixth", "window")),
)
_PRIOR_OF_STRENGTH = 0.3
"""The first weight of each of a pair's own decayed strengths."""

_COUNTS, FEATURES_OF_HISTORY = len(COUNT_NAMES), len(_HISTORY)
_SLOW_MEETINGS, _TOTAL, _RECENCY, _CYCLES, _LATEST = places(
    _HISTORY, "meetings_slow", "total_meetings", "recency", "daily_cycle", "latest_thirtieth"
)
# A value enters as log(1 + value / unit) / 2, which maps zero to zero.
_PER_COUNT_UNIT, _RECENCY_UNIT = np.float32(1 / 0.1), 0.01
_ROWS_AHEAD = 8
_LEAST_AGE = 0.03
"""Recency is 1 / (age + this), so that it is finite for an event that has only just happened."""


def history_features(owner: str, role: str = "") -> list[Feature]:
    """Declare the history of the "pair", of the "reverse_pair", or of an end in a role."""

    def of_owner(feature: Feature) -> Feature:
        kind = feature.topic
        if owner == "reverse_pair":
            return feature._replace(topic="reciprocity", is_gauge=kind in ("amount", "recency"))
        if owner == "pair":
            prior = _PRIOR_OF_STRENGTH if feature.name.startswith("strength") else feature.prior
            return feature._replace(
                topic=f"pair_{kind}".replace("amount", "frequency"), prior=prior
            )
        word = {"amount": "activity", "novelty": "new_partners"}.get(kind, kind)
        return feature._replace(topic=f"{owner}_{word}")

    return of_component(owner + role, map(of_owner, _HISTORY))


class ComingWindow(NamedTuple):
    """The window that is forecast, as far as histories depend on it."""

    slots_before: int  # `PairMemory.windows`
    start: float
    width: float
    mean_phases: np.ndarray  # zero for a period that the window spans whole: [period]


def coming_window(slots_before: int, start: int, width: int) -> ComingWindow:
    """Describe the window with this start and width in seconds."""
    [middle] = phases(np.array([start + width / 2]))
    mean_phases = middle * np.sinc(width / PERIODS).astype(np.float32)
    return ComingWindow(slots_before, float(start), float(width), mean_phases)


class Histories:
    """Computes the `history_features` of the rows of one table of pair memory."""

    def __init__(self, table: LayeredTable, window: ComingWindow) -> None:
        self._layers, self._window = (table.base, table.top, table.places_on_top()), window

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' features, [row, feature], and their slowly decayed meetings, [row]."""
        return _histories(*self._layers, rows.astype(np.int32), self._window, DECAY_BY_AGE)


@kernel
def _histories(
    base: np.ndarray,
    top: np.ndarray,
    places_on_top: np.ndarray,
    rows: np.ndarray,
    window: ComingWindow,
    decay_by_age: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    features = np.zeros((len(rows), FEATURES_OF_HISTORY), np.float32)
    meetings = np.empty(len(rows), np.float32)
    cycles = np.empty((len(rows), len(PERIODS)), np.float32)
    for at, row in enumerate(rows):
        ahead = rows[min(at + _ROWS_AHEAD, len(rows) - 1)]
        prefetch(base, ahead, ahead + 1)
        prefetch(places_on_top, ahead, ahead + 1)
        record = top[places_on_top[row]] if places_on_top[row] >= 0 else base[row]
        counts, slots = record["counts"], window.slots_before - record["window"]
        slots = min(max(slots, 0), len(decay_by_age) - 1)
        for column in range(_COUNTS):
            features[at, column] = counts[column] * decay_by_age[slots, column] * _PER_COUNT_UNIT
        features[at, _TOTAL] = record["total"] * _PER_COUNT_UNIT

        # A wrong time may lie after the window's start, and counts as just now.
        age = max(window.start - record["last_time"], 0) / window.width
        features[at, _RECENCY] = 1 / (_RECENCY_UNIT * (age + _LEAST_AGE))
        for span in range(len(LATEST_RATES)):
            damped = latest_strength(record["latest"][span], np.float32(age) * LATEST_RATES[span])
            features[at, _LATEST + span] = damped * _PER_COUNT_UNIT

        # A cycle is about the mean cosine between the phases of past meetings and the window's.
        slow_decay = decay_by_age[slots, _SLOW_MEETINGS]
        meetings[at] = counts[_SLOW_MEETINGS] * slow_decay
        for period, phase in enumerate(window.mean_phases):
            first = _COUNTS + 2 * period
            cosines = counts[first] * phase.real + counts[first + 1] * phase.imag
            cycles[at, period] = cosines * slow_decay / (1 + meetings[at])

    half_logs(features.reshape(-1), 1.0)
    for at in range(len(rows)):
        for period in range(len(PERIODS)):
            features[at, _CYCLES + period] = cycles[at, period]
    return features, meetings
