"""Draw a bounded, unbiased sample of a closed window's candidates for the blend to learn from."""

import numpy as np

from streamdeen.arrays.sets import find, marked
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.predict import LinkPredictor, in_batches
from streamdeen.stream.pairs import Pairs, pair_keys

_ACTIVE_SOURCES = 2048
_QUIET_SOURCES = 256
"""At least so many, and as many as there are active ones."""
_NEGATIVES = 15_000
"""For each head."""


def examples(scorer: LinkPredictor, happened: Pairs, random: np.random.Generator) -> Examples:
    """`scorer` is the one that forecast the window, so no feature has seen what `happened`."""
    sources = scorer.sources()
    active = marked(max(scorer.memory.vertices, int(happened.src[-1]) + 1), happened.src)[sources]
    limit = min(int(active.sum()), _ACTIVE_SOURCES)
    by_source = np.zeros(scorer.memory.vertices)
    by_source[sources] = _thin(active, limit, random) + _thin(
        ~active, max(limit, _QUIET_SOURCES), random
    )
    batches = in_batches(scorer.candidates, np.flatnonzero(by_source))
    candidates = Candidates(*(np.concatenate(each, axis=-1) for each in zip(*batches, strict=True)))

    keys = pair_keys(candidates.src, candidates.dst)
    outcome = find(pair_keys(happened.src, happened.dst), keys)[0]
    met = candidates.rows >= 0
    negatives = sum(_thin(~outcome & head, _NEGATIVES, random) for head in (met, ~met))
    weight = by_source[candidates.src] * (outcome + negatives)
    kept = np.flatnonzero(weight)
    features = scorer.describer.describe(candidates.take(kept))
    return Examples(met[kept], features, outcome[kept], weight[kept])


def _thin(members: np.ndarray, limit: int, random: np.random.Generator) -> np.ndarray:
    """Weights that keep up to `limit` of the members, each standing for its share of the rest."""
    places = np.flatnonzero(members)
    kept = random.choice(places, min(limit, len(places)), replace=False, shuffle=False)
    weights = np.zeros(len(members))
    weights[kept] = len(places) / max(len(kept), 1)
    return weights
