"""The lists of links that make up a forecast, and the rounding of their probabilities."""

from itertools import product
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import spans
from streamdeen.arrays.sets import find, ranges

LEAST_PROBABILITY = np.float32(1e-37)
"""Keeps a probability that underflows above zero, because a zero would never be selected."""
_SIGNIFICANT_DIGITS = 4
_MIN_PUBLISHED, _MAX_PUBLISHED = 1e-12, 1 - 10.0**-_SIGNIFICANT_DIGITS
_POWERS_OF_TEN = 10.0 ** np.arange(20)


class Links(NamedTuple):
    """Predicted links. In a forecast they are sorted by source, and then by falling probability."""

    src: np.ndarray
    dst: np.ndarray
    p: np.ndarray  # the probability that the pair meets in the window

    def take(self, rows: np.ndarray) -> "Links":
        """Return the links that these indices or this mask select."""
        return Links(*(column[rows] for column in self))


class Forecast(NamedTuple):
    """The ranked lists for one window of one network."""

    sources: np.ndarray  # the sorted vertices that were forecast for
    links: Links  # up to `top_k` likeliest targets of each source
    new_links: Links  # up to `top_k` likeliest targets that the source has never met

    def of_sources(self, wanted: np.ndarray) -> "Forecast":
        """Return the lists of those of the sorted `wanted` that it has."""
        sources = wanted[find(self.sources, wanted)[0]].astype(np.int32)
        if len(sources) == len(self.sources):
            return self
        bounds = np.array([sources, sources + 1])
        return Forecast(sources, *(x.take(ranges(*x.src.searchsorted(bounds))) for x in self[1:]))

    def joined(self, other: "Forecast") -> "Forecast":
        """Return these lists together with those of other sources."""
        both = (Links(*map(np.append, x, y)) for x, y in zip(self[1:], other[1:], strict=True))
        in_order = (each.take(np.argsort(each.src, kind="stable")) for each in both)
        return Forecast(np.sort(np.append(self.sources, other.sources)), *in_order)


class JudgedLists(NamedTuple):
    """The lists that a whole forecast is judged by: of the active sources, and of a `panel`."""

    forecast: Forecast
    weights: np.ndarray  # how many each entry of its `links` stands for
    covered: np.ndarray  # the sorted sources that the whole forecast is for


class Shortlists(NamedTuple):
    """The pairs that may get into the lists of some sources, grouped by source."""

    sources: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    has_met: np.ndarray
    scores: np.ndarray  # from the source, and for an undirected pair from the target: [end, pair]

    def take(self, rows: np.ndarray) -> "Shortlists":
        """Return the pairs at these indices."""
        return Shortlists(self.sources, *(column.take(rows, axis=-1) for column in self[1:]))


def no_forecast() -> Forecast:
    """Return a forecast with no sources and no links."""
    none = np.zeros(0, np.int32)
    return Forecast(none, *[Links(none, none, np.zeros(0))] * 2)


def listed_probability(forecast: Forecast, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Return the probability of each pair in either list of its source, or zero if in neither."""
    p = np.zeros(len(src))
    for links, span in product((forecast.links, forecast.new_links), spans(len(src))):
        first, end = np.searchsorted(links.src, np.array([src[span], src[span] + 1], np.int32))
        pairs, rows = np.repeat(np.arange(len(first)), end - first), ranges(first, end)
        found = links.dst[rows] == dst[span][pairs]
        p[span][pairs[found]] = links.p[rows[found]]
    return p


def rounded(p: np.ndarray) -> np.ndarray:
    """Clip and round probabilities for publishing."""
    p = np.clip(p.astype(np.float32).astype(np.float64), _MIN_PUBLISHED, _MAX_PUBLISHED)
    scale = _POWERS_OF_TEN[(_SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(p))).astype(np.intp)]
    return np.round(p * scale) / scale
