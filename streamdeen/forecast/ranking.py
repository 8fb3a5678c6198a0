"""Rank each source's candidates into two lists: the likeliest links, and the likeliest new ones.

`shortlist` does the costly part, which is to score the candidates and keep the best few. The level
of the probabilities can then be set from the shortlists, before `ranked` makes the lists.
"""

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import mask_of
from streamdeen.arrays.top import best_of_rows, ranked_in_rows, run_offsets
from streamdeen.forecast.lists import LEAST_PROBABILITY, Forecast, Links, Shortlists, rounded
from streamdeen.forecast.scorer import SOURCES_PER_BATCH, Scorer, in_batches
from streamdeen.stream.pairs import pair_keys

_SHORTLIST_MARGIN = 5
"""Places on a shortlist beyond `top_k`, for pairs that rise when their two ends are averaged."""


def rank(scorer: Scorer, sources: np.ndarray | None = None) -> Forecast:
    """Return the forecast for these sorted sources, at the level that the scorer has."""
    return ranked(scorer, shortlist(scorer, sources))


def shortlist(scorer: Scorer, sources: np.ndarray | None = None) -> Shortlists:
    """Return the best links and the best new links of these sorted sources.

    By default they are the `Scorer.covered_sources`.
    """
    length = scorer.settings.top_k + _SHORTLIST_MARGIN
    sources = scorer.covered_sources() if sources is None else sources
    scorer.expect(len(sources))

    def of_batch(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        candidates = scorer.candidates(batch)
        src, dst, has_met = candidates.src, candidates.dst, candidates.rows >= 0
        scores = scorer.scores(candidates)
        p = np.maximum(
            scorer.probability_from(scores, src, dst, has_met), LEAST_PROBABILITY, dtype="f4"
        )
        lists = [best_of_rows(run_offsets(src), p * mask, length) for mask in (~has_met, has_met)]
        kept = np.flatnonzero(mask_of(len(p), *lists))
        return src[kept], dst[kept], has_met[kept], scores[kept]

    src, dst, has_met, scores = map(
        np.concatenate, zip(*in_batches(of_batch, sources), strict=True)
    )
    ends = [scores]
    if not scorer.settings.ordered and scorer.averages_both_ends:
        ends.append(_scores_from_targets(scorer, src, dst, scores))
    return Shortlists(sources, src, dst, has_met, np.array(ends))


def ranked(scorer: Scorer, lists: Shortlists) -> Forecast:
    """Give the shortlisted pairs their probabilities, and keep the `top_k` of each list."""
    sources, src, dst, has_met, scores = lists
    is_large, p = len(sources) > SOURCES_PER_BATCH, np.empty(len(src), np.float32)

    def fill(span: slice) -> None:
        pairs = src[span], dst[span], has_met[span]
        ends = [scorer.probability_from(each[span], *pairs) for each in scores]
        p[span] = np.maximum(np.mean(ends, axis=0), LEAST_PROBABILITY)

    def top_links(p: np.ndarray) -> Links:
        best = ranked_in_rows(run_offsets(src), p, scorer.settings.top_k)
        return Links(src[best], dst[best], rounded(p[best]))

    in_threads(fill, spans(len(p), 2**16), when=is_large)
    return Forecast(sources, *in_threads(top_links, [p, p * ~has_met], when=is_large))


def _scores_from_targets(
    scorer: Scorer, src: np.ndarray, dst: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Score undirected pairs from their other ends, given their `scores` from their sources.

    That score is at hand if the target has the pair on its own shortlist, and is computed if not.
    """
    runs, rows = run_offsets(src), np.zeros((scorer.memory.vertices, 2), np.int32)
    rows[src[runs[:-1]]] = np.column_stack([runs[:-1], runs[1:]])
    opposite = np.full(len(src), -1, np.int32)
    in_threads(
        lambda span: _find_opposites(src, dst, rows, opposite, span.start, span.stop),
        spans(len(src), 2**16),
    )
    from_targets, missing = scores[opposite], np.flatnonzero(opposite < 0)
    missing = missing[np.argsort(pair_keys(dst[missing], src[missing]))]
    from_targets[missing] = scorer.scores_from_sources(dst[missing], src[missing])
    return from_targets


@kernel
def _find_opposites(
    src: np.ndarray,
    dst: np.ndarray,
    rows: np.ndarray,
    opposite: np.ndarray,
    first: int,
    end: int,
) -> None:
    """For the pairs `first` up to `end`, write where (dst, src) stands, if it is among them.

    `rows` has the first and the end of each vertex's pairs. Only the pair with the lower source
    searches, and it writes both places.
    """
    for pair in range(first, end):
        if src[pair] < dst[pair]:
            for other in range(rows[dst[pair], 0], rows[dst[pair], 1]):
                if dst[other] == src[pair]:
                    opposite[pair], opposite[other] = other, pair
                    break
