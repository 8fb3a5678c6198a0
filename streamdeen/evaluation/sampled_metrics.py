"""Metrics with sampled negatives: mean reciprocal rank (MRR), AUC and average precision (AP).

A query is a positive, which is a pair that met in the window, with 100 negatives: pairs that have
the same source and a random target, and that did not meet in that window. `sample_queries` draws a
window's queries, `score_queries` has one method score them, and `summarise` pools the windows.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import one_blas_thread
from streamdeen.arrays.sets import find
from streamdeen.forecast.scorer import Scorer
from streamdeen.stream.pairs import Pairs, pair_keys

MAX_QUERIES = 500
"""At most this many positives are drawn from each window."""
NEGATIVES = 100
"""The number of negatives for each positive."""


class Queries(NamedTuple):
    """The positives that were drawn from one window, each with its negatives."""

    src: np.ndarray  # [query]
    dst: np.ndarray  # the true target, and then the negatives' targets: [query, 1 + negative]
    weight: float  # how many of the window's positives each query stands for


class QueryResults(NamedTuple):
    """How one method scored one window's queries. Each field has an entry for each query."""

    weight: np.ndarray
    rank: np.ndarray  # of the positive among its negatives; see `ranks`
    positive_score: np.ndarray
    negative_score: np.ndarray  # of the first negative only, so that AP has balanced classes


def sample_queries(
    happened: Pairs, known: int, targets: np.ndarray, random: np.random.Generator
) -> Queries:
    """Draw positives from a window's pairs, and negatives for each.

    A positive's source must be among the `known` vertices that had appeared before the window, and
    its target among `targets`. Negatives are drawn from `targets` with replacement, four times as
    many as are needed, and the invalid ones are dropped. A query that is left with too few is
    dropped too, which happens when its source met nearly everyone.
    """
    truth = pair_keys(happened.src, happened.dst)
    eligible = np.flatnonzero((happened.src < known) & np.isin(happened.dst, targets))
    drawn = random.choice(eligible, min(MAX_QUERIES, len(eligible)), replace=False)
    src, negatives = happened.src[drawn], random.choice(targets, (len(drawn), 4 * NEGATIVES))
    met = find(truth, pair_keys(src[:, None], negatives).ravel())[0].reshape(negatives.shape)
    invalid = met | (negatives == src[:, None])
    valid_first = np.argsort(invalid, axis=1, kind="stable")
    negatives = np.take_along_axis(negatives, valid_first[:, :NEGATIVES], axis=1)
    enough = (~invalid).sum(axis=1) >= NEGATIVES
    dst = np.column_stack([happened.dst[drawn], negatives])
    return Queries(src[enough], dst[enough], len(eligible) / max(len(drawn), 1))


def score_queries(queries: Queries, scorer: Scorer) -> QueryResults:
    """Score every pair of the queries, and rank each positive among its negatives."""
    src, dst, weight = queries
    scores = scorer.score_pairs(src.repeat(1 + NEGATIVES), dst.ravel()).reshape(dst.shape)
    positive, negatives = scores[:, 0], scores[:, 1:]
    return QueryResults(
        np.full(len(src), weight), ranks(positive, negatives), positive, negatives[:, 0]
    )


def summarise(windows: list[QueryResults]) -> dict[str, float | None]:
    """Return "mrr", "auc" and "ap" over the queries of all windows, or None for each if none."""
    if not windows:
        return dict.fromkeys(["mrr", "auc", "ap"])
    weight, rank, positive, negative = map(np.concatenate, zip(*windows, strict=True))
    return {
        "mrr": float(np.average(1 / rank, weights=weight)),
        "auc": float(np.average(1 - (rank - 1) / NEGATIVES, weights=weight)),
        "ap": average_precision(positive, negative, weight),
    }


def ranks(positive: np.ndarray, negatives: np.ndarray) -> np.ndarray:
    """Return the rank of each positive score within its row of negative scores.

    The best rank is 1. A negative with a higher score adds one, and an equal one adds a half.
    """
    column = positive[:, None]
    return 1 + ((negatives > column).sum(axis=1) + (negatives >= column).sum(axis=1)) / 2


@one_blas_thread()
def average_precision(positive: np.ndarray, negative: np.ndarray, weight: np.ndarray) -> float:
    """Return the weighted average precision, given one negative score for each positive score.

    Equal scores share one threshold.
    """
    thresholds, level = np.unique(-np.append(positive, negative), return_inverse=True)
    hits, false_alarms = (np.bincount(each, weight, len(thresholds)) for each in np.split(level, 2))
    return float(hits @ (np.cumsum(hits) / np.cumsum(hits + false_alarms)) / hits.sum())
