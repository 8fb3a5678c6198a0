"""The recall and calibration of a timed run, and the check that fails a benchmark if they collapse.

A benchmark gets a `Quality` from `judging.judge_messages`, a `judging.Judge` or `of_scores`. It
adds `HEADS` and the quality's `cells` to its table, and calls `check`. `streams.run_parts` ends
with `exit_if_collapsed`, and a benchmark that does not use it must call that itself.
"""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamdeen.forecast.accuracy import BINS as BINS
from streamdeen.forecast.accuracy import Score

HEADS = ["recall", "recall of plain counts", "ece"]
LEAST_SHARE = 0.8
"""Recall has collapsed below this share of that of plain counts, which a sound run exceeds."""
MOST_ECE = 0.4
"""Calibration has collapsed above this error. Sound runs have up to 0.3 in their first windows."""
_DEVIATIONS = 3
"""A bound must be missed by this many standard deviations of sampling noise."""

_collapses: list[str] = []


class Quality(NamedTuple):
    """How forecasts fared, as counts that add up over windows and networks, like a `Score`."""

    pairs: int  # the pairs of known vertices that met, whether or not their source had a list
    hits: int  # how many of those were listed
    plain_hits: int  # how many plain decayed counts listed, or zero if they were not tried
    expected: np.ndarray  # the sum of the listed probabilities: [bin]
    observed: np.ndarray  # how many of the listed links came true: [bin]

    @property
    def recall(self) -> float:
        return self.hits / (self.pairs or np.nan)

    @property
    def plain_recall(self) -> float:
        return self.plain_hits / (self.pairs or np.nan)

    @property
    def ece(self) -> float:
        return float(np.abs(self.expected - self.observed).sum() / (self.expected.sum() or np.nan))

    def cells(self) -> list[str]:
        """Return the figures that `HEADS` names."""
        plain = f"{self.plain_recall:.3f}" if self.plain_hits else ""
        return [f"{self.recall:.3f}", plain, f"{self.ece:.3f}"]

    def faults(self, most_ece: float = MOST_ECE) -> list[str]:
        """Say in what ways the forecasts have collapsed. Sound ones give an empty list."""
        if not np.isfinite(self.ece):
            return ["there were no probabilities to score"]
        found, least_hits = [], LEAST_SHARE * self.plain_hits
        if self.hits < least_hits - _noise(least_hits):
            found.append(
                f"recall is {self.recall:.3f}, and {self.plain_recall:.3f} by plain counts"
            )
        gaps = np.abs(self.expected - self.observed)
        beyond_noise = np.maximum(gaps - _noise(np.maximum(self.expected, self.observed)), 0)
        if beyond_noise.sum() > most_ece * self.expected.sum():
            found.append(f"the calibration error is {self.ece:.3f}, above {most_ece:.2f}")
        return found


def pooled(qualities: Iterable[Quality]) -> Quality:
    """Add up qualities, field by field. The total of none is all zeros."""
    zero = Quality(0, 0, 0, np.zeros(BINS), np.zeros(BINS))
    return Quality._make(map(sum, zip(zero, *qualities, strict=True)))


def of_scores(scores: Iterable[Score]) -> Quality:
    """Pool streamdeen's own scores. Without plain counts, only their calibration is checked."""
    return pooled(
        Quality(each.pairs, each.hits, 0, each.expected, each.observed) for each in scores
    )


def check(what: str, quality: Quality, most_ece: float = MOST_ECE) -> None:
    """Note any collapse in the run called `what`, so that the benchmark fails when it ends."""
    _collapses.extend(f"{what}: {fault}" for fault in quality.faults(most_ece))


def exit_if_collapsed() -> None:
    """End the process with status 1 and the reasons, if `check` has found a collapse."""
    if _collapses:
        lines = ["The forecasts that were timed have collapsed.", *_collapses]
        _collapses.clear()
        sys.exit("\n  ".join(lines))


def _noise(count: float | np.ndarray) -> float | np.ndarray:
    """Bound the chance swing of a Poisson count, in which an undirected pair may stand twice."""
    return _DEVIATIONS * np.sqrt(2 * count)
