"""Rank true pairs against false ones that have the same source: MRR, AUC and average precision."""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast.predict import LinkPredictor
from streamdeen.stream.pairs import Pairs, pair_keys

CONTESTS = 500
"""True pairs drawn from each window, at most."""
DECOYS = 100


class Contests(NamedTuple):
    src: np.ndarray  # [contest]
    dst: np.ndarray  # the true target, and then the decoys: [contest, 1 + decoy]
    weight: float  # how many true pairs each stands for


class Results(NamedTuple):
    """Each field is [contest]."""

    weight: np.ndarray
    rank: np.ndarray  # of the true target, from 1; a tie counts half
    true_score: np.ndarray
    decoy_score: np.ndarray  # of the first decoy


def draw(happened: Pairs, known: int, targets: np.ndarray, random: np.random.Generator) -> Contests:
    """Decoys are drawn with replacement. A source that met nearly everyone has no contest."""
    truth = pair_keys(happened.src, happened.dst)
    rows = np.flatnonzero((happened.src < known) & np.isin(happened.dst, targets))
    drawn = random.choice(rows, min(CONTESTS, len(rows)), replace=False)
    src, decoys = happened.src[drawn], random.choice(targets, (len(drawn), 4 * DECOYS))
    met = find(truth, pair_keys(src[:, None], decoys).ravel())[0].reshape(decoys.shape)
    unfit = met | (decoys == src[:, None])
    decoys = np.take_along_axis(decoys, np.argsort(unfit, axis=1, kind="stable")[:, :DECOYS], 1)
    enough = (~unfit).sum(axis=1) >= DECOYS
    dst = np.column_stack([happened.dst[drawn], decoys])
    return Contests(src[enough], dst[enough], len(rows) / max(len(drawn), 1))


def hold(contests: Contests, scorer: LinkPredictor) -> Results:
    src, dst, weight = contests
    scores = scorer.score_pairs(src.repeat(1 + DECOYS), dst.ravel()).reshape(dst.shape)
    true, decoys = scores[:, 0], scores[:, 1:]
    return Results(np.full(len(src), weight), ranks(true, decoys), true, decoys[:, 0])


def ranks(true: np.ndarray, decoys: np.ndarray) -> np.ndarray:
    """Of each true score among its row of decoys."""
    return 1 + ((decoys > true[:, None]).sum(axis=1) + (decoys >= true[:, None]).sum(axis=1)) / 2


def figures(windows: list[Results]) -> dict[str, float | None]:
    if not windows:
        return dict.fromkeys(["mrr", "auc", "ap"])
    weight, rank, true, decoy = map(np.concatenate, zip(*windows, strict=True))
    return {
        "mrr": float(np.average(1 / rank, weights=weight)),
        "auc": float(np.average(1 - (rank - 1) / DECOYS, weights=weight)),
        "ap": average_precision(true, decoy, weight),
    }


def average_precision(true: np.ndarray, false: np.ndarray, weight: np.ndarray) -> float:
    """With as many false pairs as true ones. Equal scores share one threshold."""
    thresholds, level = np.unique(-np.append(true, false), return_inverse=True)
    found, wrong = (np.bincount(each, weight, len(thresholds)) for each in np.split(level, 2))
    return float(found @ (np.cumsum(found) / np.cumsum(found + wrong)) / found.sum())
