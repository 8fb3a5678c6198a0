"""The choice of candidates, compared with the same steps on dense matrices."""

import numpy as np
from numpy.testing import assert_allclose

from tests.forecast.dense import VERTICES, dense, mostly_close, predictive_of, pruned, walks
from tests.support.streams import START, WIDTH


def test_candidates_are_the_best_by_each_strategy_and_carry_their_walks(scorer):
    met, shares = dense(scorer, lambda pairs: pairs.total) > 0, predictive_of(scorer).shares
    non_neighbours = ~met & ~np.eye(VERTICES, dtype=bool)
    strength = dense(scorer, lambda pairs: pairs.strength @ [0, 1, 1, 0.5] + 1e-6)
    gains = scorer.memory.map_rows(
        scorer.memory.roles[-1],
        lambda each: (
            each.first_meetings[:, :3].sum(1)
            * (1 + each.latest_strength(START + 5 * WIDTH, WIDTH)[:, 1])
        ),
    )
    by_model = shares[:, 0] * predictive_of(scorer).weights @ shares[:, -1].T
    two_sided = predictive_of(scorer, "two_sided")
    one, other = np.split(two_sided.shares[:, 0] * two_sided.weights**0.5, 2, axis=1)
    strategies = [
        by_model,
        one @ other.T + other @ one.T,
        pruned(gains[None], 128),
    ]
    by_length = np.reshape(list(walks(scorer)), (3, 2, VERTICES, VERTICES)).sum(axis=0)
    expected = (
        pruned(strength + strength.T, 48)
        + sum(pruned(each * non_neighbours, 14) for each in strategies)
        + sum(pruned(each * non_neighbours, 28) for each in by_length)
        > 0
    )

    src, dst, rows, reverse_rows, probabilities = scorer.candidates(np.arange(VERTICES))
    found = np.zeros((VERTICES, VERTICES), int)
    np.add.at(found, (src, dst), 1)
    assert met.sum(axis=1).max() > 48
    assert (found != expected).sum() < 0.002 * expected.sum()
    assert (rows == scorer.memory.rows_of(src, dst)).all()
    assert (reverse_rows == scorer.memory.rows_of(dst, src)).all()
    assert mostly_close(probabilities, [each[src, dst] for each in walks(scorer)])


def test_any_pair_scores_as_it_does_among_the_candidates(scorer):
    candidates = scorer.candidates(np.arange(VERTICES))
    p = np.full((VERTICES, VERTICES), np.nan)
    p[candidates.src, candidates.dst] = scorer.probability(candidates)
    p = p if scorer.settings.ordered else (p + p.T) / 2
    src, dst = np.nonzero(np.isfinite(p))
    assert_allclose(scorer.score_pairs(src, dst), p[src, dst], rtol=1e-4)
