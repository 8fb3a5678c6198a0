"""Say in the log when a network's forecasts keep going wrong, or a window was kept apart.

Each forecast is held against plain decayed counts, and against its own probabilities. One window
proves little, so small ones are pooled into periods that have enough links to judge, and only
several bad periods in a row are trouble. Nothing here is stored, so a restart begins afresh.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.pipeline.updater import Update
from streamdeen.pipeline.window_processor import WindowStats
from streamdeen.text import format_time

_PERIODS = 4
"""Trouble begins after this many bad periods in a row, if they are also bad taken together."""
_LEAST_SHARE = 0.8
"""Recall is bad below this share of that of plain counts."""
_LARGEST_GAP = 0.5
"""Calibration is bad if the gaps add up to more than this share of the links expected or observed.

That is so when the probabilities are twice or half what they should be.
"""
_log = logging.getLogger(__name__)


class _Check(NamedTuple):
    """One way in which forecasts can be wrong. It compares two rows of counts that can be added."""

    counts_of: Callable[[WindowStats], np.ndarray]
    fewest: int  # a period ends when one of its rows adds up to this
    is_bad: Callable[[np.ndarray], bool]
    complaint: str  # with a place for the sum of each row


def _hits_beside_counts(stats: WindowStats) -> np.ndarray:
    return np.array(stats.beside_counts, float)[:, None]


def _is_far_below_counts(counts: np.ndarray) -> bool:
    return bool(counts[0, 0] < _LEAST_SHARE * counts[1, 0])


def _expected_and_observed(stats: WindowStats) -> np.ndarray:
    assert stats.score is not None
    return np.array([stats.score.expected, stats.score.observed])


def _is_far_from_expected(counts: np.ndarray) -> bool:
    return bool(np.abs(counts[0] - counts[1]).sum() > _LARGEST_GAP * counts.sum(axis=1).max())


_CHECKS = {
    "recall": _Check(
        _hits_beside_counts,
        50,
        _is_far_below_counts,
        "the forecasts are far worse than counting past events: of late they found {:,.0f} links, "
        "where plain decayed counts found {:,.0f}",
    ),
    "calibration": _Check(
        _expected_and_observed,
        200,
        _is_far_from_expected,
        "the published probabilities are far from what happens: of late they added up to {:,.0f} "
        "links, and {:,.0f} came true",
    ),
}
TROUBLES = tuple(_CHECKS)


class _Record:
    """How one network has fared of late, by one check."""

    def __init__(self) -> None:
        self.in_trouble = False
        self.periods: deque[np.ndarray] = deque(maxlen=_PERIODS)
        self._unfinished: np.ndarray | float = 0.0

    def add(self, check: _Check, stats: WindowStats) -> None:
        """Count a scored window. Trouble ends as soon as the last periods are good together."""
        self._unfinished = period = self._unfinished + check.counts_of(stats)
        if period.sum(axis=1).max() < check.fewest:
            return
        self.periods.append(period)
        self._unfinished = 0.0
        keeps_failing = sum(map(check.is_bad, self.periods)) == _PERIODS
        self.in_trouble = (self.in_trouble or keeps_failing) and check.is_bad(self.total)

    @property
    def total(self) -> np.ndarray:
        return np.sum(self.periods, axis=0)


class Watchdog:
    """Follows the scores of every network's forecasts."""

    def __init__(self) -> None:
        self._records: dict[str, dict[str, _Record]] = defaultdict(lambda: defaultdict(_Record))

    def observe(self, update: Update) -> dict[str, bool]:
        """Log what is amiss after a window, and tell of each of the `TROUBLES` whether it holds."""
        stats, records = update.stats, self._records[update.name]
        extra = {"fields": {"network": update.name, "window_start": format_time(update.start)}}
        if stats.surge_vertices:
            text = "the closed window had a surge of %d new vertices, which is kept apart"
            _log.warning(text, stats.surge_vertices, extra=extra)
        if stats.flooded_targets:
            text = "the closed window had a recurring flood of %d target(s), which is kept apart"
            _log.warning(text, stats.flooded_targets, extra=extra)
        for kind, check in _CHECKS.items() if stats.score else ():
            record, was_in_trouble = records[kind], records[kind].in_trouble
            record.add(check, stats)
            if record.in_trouble and not was_in_trouble:
                _log.warning(check.complaint.format(*record.total.sum(axis=1)), extra=extra)
            elif was_in_trouble and not record.in_trouble:
                _log.info("the %s of the forecasts is sound again", kind, extra=extra)
        return {kind: records[kind].in_trouble for kind in TROUBLES}

    def forget(self, name: str) -> None:
        """Drop the records of a network that is gone."""
        self._records.pop(name, None)
