"""The choice of candidates, compared with the same steps on dense matrices."""

import numpy as np
from numpy.testing import assert_allclose

from tests.forecast.dense import VERTICES, dense, mostly_close, pruned, walks
from tests.support.streams import START, WIDTH


def test_candidates_are_the_best_by_each_strategy_and_carry_their_walks(predictor):
    met, shares = dense(predictor, lambda pairs: pairs.total) > 0, predictor.predictive.shares
    non_neighbours = ~met & ~np.eye(VERTICES, dtype=bool)
    strength = dense(predictor, lambda pairs: pairs.strength @ [0, 1, 1, 0.5] + 1e-6)
    gains = predictor.memory.map_rows(
        predictor.memory.roles[-1],
        lambda each: (
            each.first_meetings[:, :3].sum(1)
            * (1 + each.latest_strength(START + 5 * WIDTH, WIDTH)[:, 1])
        ),
    )
    by_model = shares[:, 0] * predictor.predictive.weights @ shares[:, -1].T
    two_sided = predictor.known.two_sided
    one, other = np.split(two_sided.shares[:, 0] * two_sided.weights**0.5, 2, axis=1)
    strategies = [
        by_model,
        one @ other.T + other @ one.T,
        pruned(gains[None], 128),
    ]
    by_length = np.reshape(list(walks(predictor)), (3, 2, VERTICES, VERTICES)).sum(axis=0)
    expected = (
        pruned(strength + strength.T, 48)
        + sum(pruned(each * non_neighbours, 14) for each in strategies)
        + sum(pruned(each * non_neighbours, 28) for each in by_length)
        > 0
    )

    src, dst, rows, probabilities = predictor.candidates(np.arange(VERTICES))
    found = np.zeros((VERTICES, VERTICES), int)
    np.add.at(found, (src, dst), 1)
    assert met.sum(axis=1).max() > 48
    assert (found != expected).sum() < 0.002 * expected.sum()
    assert (rows == predictor.memory.rows_of(src, dst)).all()
    assert mostly_close(probabilities, [each[src, dst] for each in walks(predictor)])


def test_any_pair_scores_as_it_does_among_the_candidates(predictor):
    candidates = predictor.candidates(np.arange(VERTICES))
    p = np.full((VERTICES, VERTICES), np.nan)
    p[candidates.src, candidates.dst] = predictor.probability(candidates)
    p = p if predictor.settings.ordered else (p + p.T) / 2
    src, dst = np.nonzero(np.isfinite(p))
    assert_allclose(predictor.score_pairs(src, dst), p[src, dst], rtol=1e-4)
