"""Rank each source's candidates into the two lists that are published."""

from typing import NamedTuple

import numpy as np

from streamdeen.forecast.scorer import Scorer, in_batches
from streamdeen.forecast.top import best_of_each, largest
from streamdeen.stream.pairs import find, pair_keys

_SPARE = 5
"""Extra places on a shortlist, for pairs that rise once both their ends have been heard."""
_DIGITS = 4
_LEAST, _MOST = 1e-12, 1 - 10.0**-_DIGITS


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

    def shortlist(batch: np.ndarray) -> Links:
        candidates = scorer.candidates(batch)
        scored = Links(candidates.src, candidates.dst, scorer.probability(candidates))
        lists = 2 * scored.src + _is_new(scorer, scored)
        return scored.take(best_of_each(lists, scored.p, settings.top_k + _SPARE))

    shortlists = [no_forecast().links, *in_batches(shortlist, sources)]
    links = Links(*map(np.concatenate, zip(*shortlists, strict=True)))
    if not settings.ordered and scorer.has_two_views:
        links = _symmetrised(links)
    new = links.take(_is_new(scorer, links))
    return Forecast(sources, _best(links, settings.top_k), _best(new, settings.top_k))


def _likeliest_sources(scorer: Scorer) -> np.ndarray:
    sources, outlook = scorer.sources(), scorer.outlook
    activity = (outlook.shares[0] @ outlook.weights)[sources]
    return np.sort(sources[largest(activity, scorer.settings.max_sources)])


def _is_new(scorer: Scorer, links: Links) -> np.ndarray:
    return ~find(scorer.memory.keys, pair_keys(links.src, links.dst))[0]


def _symmetrised(links: Links) -> Links:
    """A pair on the shortlists of both its ends gets one probability, their mean."""
    keys = pair_keys(np.minimum(links.src, links.dst), np.maximum(links.src, links.dst))
    _, pair, views = np.unique(keys, return_inverse=True, return_counts=True)
    return links._replace(p=(np.bincount(pair, links.p) / views)[pair])


def _best(links: Links, limit: int) -> Links:
    best = links.take(best_of_each(links.src, links.p, limit))
    p = np.clip(best.p.astype(np.float64), _LEAST, _MOST)
    scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(p)))
    return Links(best.src.astype(np.int32), best.dst.astype(np.int32), np.round(p * scale) / scale)
