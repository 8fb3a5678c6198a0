"""Draw the examples that the blend learns from when a window closes.

A large window has too many candidates to learn from them all, and nearly all are negatives: pairs
that did not meet. So the sources are sampled, and then the negatives among their candidates. Each
example is weighted by the inverse of its probability of being drawn, which keeps the loss unbiased.
"""

import numpy as np

from streamdeen.arrays.sets import find, mask_of
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.predict import LinkPredictor, in_batches
from streamdeen.stream.pairs import Pairs, pair_keys

_ACTIVE_SOURCES = 2048
"""At most this many of the sources that had an event in the window are drawn."""
_QUIET_SOURCES = 256
"""As many quiet sources are drawn as active ones, but no fewer than this if there are enough."""
_NEGATIVES = 15_000
"""At most this many negatives are drawn for each head of the blend."""


def sample_examples(
    predictor: LinkPredictor, happened: Pairs, random: np.random.Generator
) -> Examples:
    """Return a weighted sample of the window's candidates, labelled by whether they met.

    `predictor` must be the one that forecast the window, so that no feature has seen the outcome.
    `happened` holds the window's pairs, as `stream.pairs.in_both_directions` lists them.
    """
    sources, vertices = predictor.sources(), predictor.memory.vertices
    active = mask_of(max(vertices, int(happened.src[-1]) + 1), happened.src)[sources]
    limit = min(int(active.sum()), _ACTIVE_SOURCES)
    source_weight = np.zeros(vertices)
    source_weight[sources] = _subsample(active, limit, random)
    source_weight[sources] += _subsample(~active, max(limit, _QUIET_SOURCES), random)
    batches = in_batches(predictor.candidates, np.flatnonzero(source_weight))
    candidates = Candidates(*(np.concatenate(each, axis=-1) for each in zip(*batches, strict=True)))

    keys = pair_keys(candidates.src, candidates.dst)
    outcome, _ = find(pair_keys(happened.src, happened.dst), keys)
    met = candidates.rows >= 0
    negative_weight = sum(_subsample(~outcome & head, _NEGATIVES, random) for head in (met, ~met))
    weight = source_weight[candidates.src] * (outcome + negative_weight)
    kept = np.flatnonzero(weight)
    features = predictor.features.matrix(candidates.take(kept))
    return Examples(met[kept], features, outcome[kept], weight[kept])


def _subsample(mask: np.ndarray, limit: int, random: np.random.Generator) -> np.ndarray:
    """Draw up to `limit` of the marked entries, and return a weight for every entry.

    The weights of those drawn add up to the number that were marked. All others are zero.
    """
    members = np.flatnonzero(mask)
    drawn = random.choice(members, min(limit, len(members)), replace=False, shuffle=False)
    weights = np.zeros(len(mask))
    weights[drawn] = len(members) / max(len(drawn), 1)
    return weights
