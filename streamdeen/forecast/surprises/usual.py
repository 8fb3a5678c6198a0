"""Remember what each pair and vertex usually does, to tell when it does far more.

A case's usual peak is the most that it has done in an ordinary window, in each of the
`tally.MEASURES`. It fades slowly, so that it spans the rhythms of a day and of a week. Most cases
never do much, and only those that stand out from their kind are remembered.

A pair without a past of its own is held to that of its source's other pairs. So a source that often
turns to strangers, or sends them much at once, is no surprise for doing so again.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find, new_numbers
from streamdeen.forecast.surprises.tally import KINDS, MEASURES, PAIR, kinds_of
from streamdeen.stream.pairs import pair_ends, pair_keys

_RETENTION = 0.998
"""The share of a usual peak that is left after each window."""
_BUSY_QUANTILE, _BUSY_SMOOTHING = 0.9, 0.05
_SETTLING_WINDOWS = 3
"""In these first windows the forecast is poor, so whom a vertex meets is no habit of its own."""
_LEAST_REMEMBERED = 0.5
"""A case is remembered while a peak is above one, and above this share of `Usual.busy`."""


class ByCase(NamedTuple):
    """A row of values for each of some cases."""

    keys: np.ndarray  # sorted
    values: np.ndarray  # [case, column]

    def of(self, keys: np.ndarray) -> np.ndarray:
        """Return the rows of any cases, with zeros for those that it lacks."""
        values, (found, rows) = np.zeros((len(keys), self.values.shape[1])), find(self.keys, keys)
        values[found] = self.values[rows]
        return values

    def keep_vertices(self, stays: np.ndarray) -> "ByCase":
        """Keep the cases of the vertices that a mask marks, renumbered as those are."""
        numbers, (src, dst) = new_numbers(stays), pair_ends(self.keys)
        both = stays[src] & stays[dst]
        return ByCase(pair_keys(numbers[src[both]], numbers[dst[both]]), self.values[both])


def no_cases(columns: int) -> ByCase:
    """Return a table without rows."""
    return ByCase(np.zeros(0, np.int64), np.zeros((0, columns), np.float32))


class Usual(NamedTuple):
    """The usual peaks of a network's cases."""

    own: ByCase  # a column for each measure, and a last for the `who` of a vertex
    of_sources: ByCase  # by vertex, the peaks among its pairs: of each measure, and then of `who`
    busy: np.ndarray  # what is exceeded by one in ten of the cases that do any: [kind, measure]
    windows: int
    is_directed: bool

    def peaks(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the peaks that cases are held to, and mark those that are their sources'."""
        own, borrowed = self.own.of(keys)[:, :-1], self._of_sources(keys)[:, :-1]
        borrows = (own.sum(axis=1) == 0) & (borrowed.sum(axis=1) > 0)
        return np.where(borrows[:, None], borrowed, own), borrows

    def excess(self, cases: np.ndarray) -> np.ndarray:
        """Return how many times its usual peak each case has done: [case, measure].

        What a busy case does is added to both, so that small numbers do not stand out.
        """
        return (cases["measures"] + self.busy[kinds_of(cases["key"])]) / self.bars(cases["key"])

    def bars(self, keys: np.ndarray) -> np.ndarray:
        """Return what `excess` divides by. A pair with a past is raised halfway to its source's."""
        busy, (peaks, _) = self.busy[kinds_of(keys)], self.peaks(keys)
        return np.sqrt((peaks + busy) * (np.maximum(peaks, self._of_sources(keys)[:, :-1]) + busy))

    def peak_of_who(self, keys: np.ndarray) -> np.ndarray:
        """Return the usual peak of a vertex's `who`, or of a pair's source's, or else 1."""
        return np.maximum(self._of_sources(keys)[:, -1] + self.own.of(keys)[:, -1], 1)

    def _of_sources(self, keys: np.ndarray) -> np.ndarray:
        """Return the rows of the pairs' sources, and zeros for a vertex."""
        ends = pair_ends(keys)[: 1 if self.is_directed else 2]
        peaks = np.max([self.of_sources.of(pair_keys(each, each)) for each in ends], axis=0)
        return peaks * (kinds_of(keys) == PAIR)[:, None]


def nothing_usual(*, directed: bool) -> Usual:
    """Return the record before any window."""
    busy = np.ones((len(KINDS), len(MEASURES)))
    none = no_cases(len(MEASURES) + 1)
    return Usual(none, none, busy, 0, directed)


def with_window(before: Usual, cases: np.ndarray, most_growth: np.ndarray) -> Usual:
    """Learn from the cases of a closed window, each up to `most_growth` times its usual."""
    keys, kinds = cases["key"], kinds_of(cases["key"])
    most = most_growth[:, None] * before.bars(keys) - before.busy[kinds]
    done = np.minimum(cases["measures"], most)
    who = np.minimum(cases["who"], most_growth * before.peak_of_who(keys))
    who *= before.windows >= _SETTLING_WINDOWS

    smoothing, busy = max(_BUSY_SMOOTHING, 1 / (before.windows + 1)), before.busy.copy()
    for kind, measure in np.ndindex(busy.shape):
        if len(own := done[(kinds == kind) & (done[:, measure] > 0), measure]):
            busy[kind, measure] *= (
                np.quantile(own, _BUSY_QUANTILE) / busy[kind, measure]
            ) ** smoothing
    least = np.maximum(_LEAST_REMEMBERED * np.pad(busy, [(0, 0), (0, 1)]), 1)

    vertices, of_pairs = keys[kinds != PAIR], np.column_stack([done, who])[kinds == PAIR]
    of_sources = np.zeros((len(vertices), of_pairs.shape[1]))
    for ends in pair_ends(keys[kinds == PAIR])[: 1 if before.is_directed else 2]:
        np.maximum.at(of_sources, vertices.searchsorted(pair_keys(ends, ends)), of_pairs)
    return before._replace(
        own=_raised(before.own, keys, np.column_stack([done, who * (kinds != PAIR)]), least),
        of_sources=_raised(before.of_sources, vertices, of_sources, least[[PAIR]]),
        busy=busy,
        windows=before.windows + 1,
    )


def _raised(before: ByCase, keys: np.ndarray, done: np.ndarray, least: np.ndarray) -> ByCase:
    """Fade the peaks, raise them to what was `done`, and keep those above their kind's `least`."""

    def worth_remembering(keys: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        return (peaks > least[kinds_of(keys)]).any(axis=1)

    peaks, (found, rows) = before.values * np.float32(_RETENTION), find(before.keys, keys)
    peaks[rows] = np.maximum(peaks[rows], done[found])
    new = ~found & worth_remembering(keys, done)
    places = before.keys.searchsorted(keys[new])
    keys, peaks = np.insert(before.keys, places, keys[new]), np.insert(peaks, places, done[new], 0)
    stays = worth_remembering(keys, peaks)
    return ByCase(keys[stays], peaks[stays])
