"""Rank each source's candidates into the two lists that are published."""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.sets import marked
from streamdeen.arrays.threads import in_threads, spans
from streamdeen.forecast.scorer import Scorer, in_batches
from streamdeen.forecast.top import best_of_rows, largest, ranked_in_rows, runs

_SPARE = 5
"""Extra places on a shortlist, for pairs that rise once both their ends have been heard."""
_DIGITS = 4
_LEAST, _MOST = 1e-12, 1 - 10.0**-_DIGITS
_FAINTEST = 1e-37
_POWERS = 10.0 ** np.arange(20)


class Links(NamedTuple):
    """Sorted by source, and then by falling probability."""

    src: np.ndarray
    dst: np.ndarray
    p: np.ndarray

    def take(self, rows: np.ndarray) -> "Links":
        return Links(*(column[rows] for column in self))


class Forecast(NamedTuple):
    sources: np.ndarray
    links: Links
    new_links: Links


def no_forecast() -> Forecast:
    none = np.zeros(0, np.int32)
    return Forecast(none, *[Links(none, none, np.zeros(0))] * 2)


def rank(scorer: Scorer, sources: np.ndarray | None = None) -> Forecast:
    """For these sorted sources, or else for as many of the likeliest as the settings allow."""
    settings = scorer.settings
    sources = _likeliest_sources(scorer) if sources is None else sources

    def shortlist(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        candidates = scorer.candidates(batch)
        p = np.maximum(scorer.probability(candidates), _FAINTEST, dtype=np.float32)
        offsets, new = runs(candidates.src), candidates.rows < 0
        lists = [best_of_rows(offsets, p * own, settings.top_k + _SPARE) for own in (new, ~new)]
        kept = np.flatnonzero(marked(len(p), *lists))
        return candidates.src[kept], candidates.dst[kept], p[kept], new[kept]

    *columns, new = map(np.concatenate, zip(*in_batches(shortlist, sources), strict=True))
    links = Links(*columns)
    if not settings.ordered and scorer.has_two_views:
        links = _symmetrised(links, scorer.memory.vertices)
    lists = in_threads(
        lambda p: _best(links._replace(p=p), settings.top_k), [links.p, links.p * new]
    )
    return Forecast(sources, *lists)


def _likeliest_sources(scorer: Scorer) -> np.ndarray:
    sources, outlook = scorer.sources(), scorer.outlook
    if len(sources) <= scorer.settings.max_sources:
        return sources
    activity = np.einsum("vm,m->v", outlook.shares[:, 0], outlook.weights)[sources]
    return np.sort(sources[largest(activity, scorer.settings.max_sources)])


def _symmetrised(links: Links, vertices: int) -> Links:
    """A pair on the shortlists of both its ends gets one probability, their mean."""
    offsets = np.searchsorted(links.src, np.arange(vertices + 1, dtype=np.int32))
    p = links.p.copy()
    in_threads(
        lambda span: _average_views(links, offsets, p, span.start, span.stop), spans(len(p), 2**16)
    )
    return links._replace(p=p)


@kernel
def _average_views(links: Links, offsets: np.ndarray, p: np.ndarray, first: int, end: int) -> None:
    for link in range(first, end):
        src, dst = links.src[link], links.dst[link]
        if src < dst:
            for other in range(offsets[dst], offsets[dst + 1]):
                if links.dst[other] == src:
                    p[link] = p[other] = (links.p[link] + links.p[other]) / 2


def _best(links: Links, limit: int) -> Links:
    """Of those with a probability above zero."""
    best = links.take(ranked_in_rows(runs(links.src), links.p, limit))
    p = np.clip(best.p.astype(np.float64), _LEAST, _MOST)
    scale = _POWERS[(_DIGITS - 1 - np.floor(np.log10(p))).astype(np.intp)]
    return best._replace(p=np.round(p * scale) / scale)
