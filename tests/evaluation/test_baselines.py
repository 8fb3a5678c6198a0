"""The common-neighbours baseline, on graphs that are small enough to follow by eye."""

import numpy as np
import pyarrow as pa
import pytest

from streamdeen.evaluation.baselines import CommonNeighbours
from streamdeen.forecast.memory import add_pairs, decay, new_memory
from streamdeen.forecast.ranking import rank
from streamdeen.pipeline.state import new_network, numbered_pairs
from streamdeen.stream.pairs import unmark_sides
from tests.support.streams import events_of, small


def baseline_after(edges, **changes):
    """The baseline after one window with these edges, and the ids of its vertices."""
    settings, events = small(**changes), events_of(*((src, dst, 0) for src, dst in edges))
    ids, pairs = numbered_pairs(pa.array([], pa.large_string()), events, settings)
    memory = add_pairs(decay(new_memory(settings.grid.width, directed=settings.ordered)), pairs)
    names = (unmark_sides(ids) if settings.bipartite else ids).to_pylist()
    network = new_network(settings)._replace(memory=memory, start=0)
    return CommonNeighbours(network, settings), names


def new_partners(edges, source, **changes):
    baseline, names = baseline_after(edges, **changes)
    forecast = rank(baseline, np.array([names.index(source)], np.int32))
    return [names[each] for each in forecast.new_links.dst]


@pytest.mark.parametrize("directed", [False, True])
def test_a_friend_of_friends_comes_before_the_most_popular_vertices(directed):
    stars = [(f"fan{n}", f"star{(n + k) % 300}") for n in range(300) for k in range(5)]
    friends = ["ab", "ac", "bc", "db", "dc"]
    assert new_partners(friends + stars, "a", directed=directed)[0] == "d"


def test_a_bipartite_network_gets_targets_by_three_steps():
    likes = [("ana", "jazz"), ("bo", "jazz"), ("bo", "soul"), *((x, "pop") for x in "xyz")]
    assert new_partners(likes, "ana", bipartite=True) == ["soul", "pop"]


def test_scores_are_those_of_dense_walks_in_any_order_of_pairs():
    edges = ["ab", "ac", "bc", "cd", "de", "ef"]
    baseline, names = baseline_after(edges)
    counts = np.array([[2 * (a + b in edges or b + a in edges) for b in names] for a in names])
    one = counts / (1 + counts.sum(axis=1, keepdims=True))
    two = one @ one
    closure = (two * (one > 0)).sum(axis=1, keepdims=True) / two.sum(axis=1, keepdims=True)
    walks = one + 3 * closure * two + two @ one
    src, dst = np.random.default_rng(0).integers(len(names), size=(2, 50))
    expected = (walks / (10 + walks))[src, dst]
    np.testing.assert_allclose(baseline.score_pairs(src, dst), expected, atol=1e-5)


def test_a_hub_gives_each_of_its_partners_few_candidates():
    baseline, names = baseline_after([("hub", f"v{n}") for n in range(5000)])
    leaves = np.setdiff1d(baseline.sources(), names.index("hub"))[:600]
    assert np.bincount(baseline.candidates(leaves).src).max() < 300
    assert (baseline.score_pairs(leaves, np.full(600, names.index("hub"))) > 0.05).all()
