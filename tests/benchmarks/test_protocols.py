"""The untuned heuristic, and the rules of the published protocols."""

import numpy as np
import pytest
from benchmarks.accuracy import protocols
from benchmarks.walks import DECAY, CountsAndWalks

from tests.support.streams import WIDTH, events_of


def test_the_heuristic_adds_walks_to_decayed_counts():
    heuristic, everyone = CountsAndWalks(5), np.arange(5)
    heuristic.add_window(np.array([0]), np.array([1]))
    heuristic.add_window(np.array([2]), np.array([1]))
    scores = heuristic.score(everyone[:, None], everyone)
    np.testing.assert_allclose(scores, scores.T)
    assert scores[0, 2] == pytest.approx(DECAY / (2 + DECAY), abs=0.01)
    assert scores[1, 2] > scores[0, 1] > scores[0, 2] > scores[1, 3] > scores[3, 4] > 0


def test_under_rolands_rule_ties_and_unsampled_edges_count_against():
    rows = [("a", "b", 0), *(("a", dst, WIDTH) for dst in "bcd")]
    stream = protocols.Stream(events_of(*rows), WIDTH, directed=True)

    def constant(_):
        return lambda _: None, lambda src, dst: np.ones(np.broadcast(src, dst).shape)

    assert protocols._roland_mrr(stream, constant) == 1 / (1 + protocols.NEGATIVES)
