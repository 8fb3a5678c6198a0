"""The groups on pair memory alone, which needs no model."""

import networkx as nx
import numpy as np
import pytest
from benchmarks.groups.planted import WIDTH, Plan, stream
from benchmarks.measures import adjusted_rand
from benchmarks.streams import slots
from numpy.testing import assert_allclose

from streamdeen.arrays import layered
from streamdeen.forecast import memory
from streamdeen.forecast.groups import modularity, review, state, tracking
from streamdeen.settings import Settings
from streamdeen.stream.events import concatenate, make_events


def history(events, **changes):
    """Yield the ids, the groups and pair memory after each window."""
    settings = Settings(window=WIDTH, **changes)
    groups, met = state.no_groups(), memory.new_memory(WIDTH, directed=settings.ordered)
    for ids, pairs in slots(events, settings):
        met = memory.add_pairs(memory.decay(met), pairs)
        groups = tracking.observe(groups, met, pairs)
        yield ids.to_pylist(), groups, met


def agreement(step, truth):
    return adjusted_rand([truth[each] for each in step[0]], step[1].members.column("group"))


def comings_and_goings(steps):
    return [
        (kind, *np.ravel(each).tolist())
        for _, groups, _ in steps
        for kind, found in zip(state.Changes._fields[:4], groups.changes, strict=False)
        for each in found
    ]


def later(events, windows):
    return events.set_column(2, "time", [events["time"].to_numpy() + WIDTH * windows])


def as_ours(graph):
    src, dst, weights = map(np.array, zip(*graph.edges(data="weight", default=1), strict=True))
    return modularity.graph_of(src, dst, weights.astype(np.float32), len(graph))


@pytest.mark.parametrize("resolution", [1, 3])
@pytest.mark.parametrize("start", [np.zeros, np.arange])
def test_the_modularity_is_about_that_of_louvain_in_networkx(resolution, start):
    graph = nx.random_partition_graph([10, 20, 30, 40, 50], 0.4, 0.05, seed=1)
    nx.set_edge_attributes(graph, {(u, v): 5 + (u + v) % 9 for u, v in graph.edges}, "weight")
    labels = modularity.improve(as_ours(graph), start(len(graph)), resolution)
    ours = [np.flatnonzero(labels == each) for each in range(labels.max() + 1)]
    theirs = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
    found, reference = (
        nx.community.modularity(graph, each, resolution=resolution) for each in (ours, theirs)
    )
    assert found > reference - 0.01


def test_a_contracted_graph_has_the_weights_between_its_blocks():
    graph, blocks = nx.gnp_random_graph(40, 0.3, seed=0), np.arange(40, dtype=np.int32) % 7
    small, found = modularity.contracted(as_ours(graph), blocks, 7), np.zeros((7, 7))
    found[np.arange(7).repeat(np.diff(small.offsets)), small.others] = small.weights
    expected = np.eye(7)[blocks].T @ nx.to_numpy_array(graph) @ np.eye(7)[blocks]
    assert_allclose(small.degrees, expected.sum(axis=1))
    assert_allclose(found, expected * (1 - np.eye(7)))


def test_a_pair_counts_by_its_meetings_since_either_end_changed():
    rows = [*(("a", "b", t) for t in range(6)), ("b", "c", 0), ("b", "c", 5), ("c", "d", 1)]
    src, dst, window = zip(*rows, strict=True)
    *_, (_, _, met) = history(make_events(src, dst, WIDTH * np.array(window, float)))
    whole = review.edges_of(met, np.zeros(4, np.int32))
    assert_allclose(whole.lasting, [6, 2, 1], rtol=1e-6)
    assert_allclose(whole.recent, [(1 - 0.7**6) / 0.3, 1 + 0.7**5, 0.7**4], rtol=1e-6)
    cut = review.edges_of(met, np.array([0, 0, 4, 0], np.int32))
    scale_of_b = 8 / (sum(0.7**age for age in range(6)) + 1 + 0.7**5)
    assert_allclose(cut.lasting, [6, (1 + 0.7**5) * scale_of_b], rtol=1e-6)


@pytest.mark.parametrize("kind", [{}, {"directed": True}], ids=str)
@pytest.mark.parametrize("plan", [Plan(3, 40, 4, 0.2), Plan(150, 10, 5, 0.2)], ids=str)
def test_steady_groups_are_found_and_then_keep_their_numbers(plan, kind):
    events, truth = stream(plan, 0)
    steps = list(history(events, **kind))
    assert (len(steps[-1][1].table), agreement(steps[-1], truth) > 0.99) == (plan.groups, True)
    assert comings_and_goings(steps[15:]) == []
    assert sum(groups.changes.moved for _, groups, _ in steps[15:]) < 0.02 * len(truth)


@pytest.mark.parametrize(
    ("change", "after", "kinds"),
    [("move", 5, []), ("merge", 5, ["merged"]), ("split", 12, ["split"])],
)
@pytest.mark.parametrize("shape", [(3, 20, 60, 0.15), (8, 30, 8, 0.2)], ids=["dense", "sparse"])
def test_a_change_is_followed_soon_told_once_and_kept(shape, change, after, kinds):
    events, truth = stream(Plan(*shape, windows=40, change=change, after=80), 1)
    steps = list(history(events))
    assert agreement(steps[39], truth) < 0.97
    assert min(agreement(each, truth) for each in steps[39 + after :]) > 0.97
    assert [each[0] for each in comings_and_goings(steps[20:])] == kinds


def test_groups_that_part_again_get_back_their_numbers_and_their_past():
    merging, _ = stream(Plan(6, 20, 8, 0.1, change="merge"), 0)
    apart, _ = stream(Plan(6, 20, 8, 0.1, windows=15), 0)
    steps = list(history(concatenate([merging, later(apart, 35)])))
    (_, gone, kept), parted = comings_and_goings(steps[20:])
    assert parted == ("split", gone, kept)
    before, after = steps[29][1], steps[-1][1]
    assert (after.members.column("group") == before.members.column("group")).all()
    assert after.members.column("since").astype(bool).mean() < 0.05
    assert after.group_caution > 2 > before.group_caution


def test_newcomers_who_keep_to_themselves_are_a_new_group():
    events, _ = stream(Plan(3, 20, 8, 0.1), 0)
    club = make_events(["x", "x", "y"], ["y", "z", "z"], [2500.0] * 3)
    steps = list(history(concatenate([events, club])))
    assert comings_and_goings(steps[10:]) == [("born", steps[-1][1].issued - 1)]
    assert steps[-1][1].sizes()[1].tolist() == [20, 20, 20, 3]


@pytest.mark.parametrize("kind", [{}, {"bipartite": True}], ids=str)
def test_the_changes_account_for_every_vertex_and_every_number(kind, monkeypatch):
    monkeypatch.setattr(layered, "SMALL_TABLE_ROWS", 0)
    before, alive, kinds = np.zeros(0, int), set(), set()
    for step in history(stream(Plan(20, 30, 0.4, 0.4, windows=40), 0)[0], **kind):
        now = step[1].members.column("group")
        assert_allclose(step[1].sizes(), np.unique(now, return_counts=True))
        assert step[1].changes.moved == (now[: len(before)] != before).sum()
        told = comings_and_goings([step])
        came, went = ([x[1] for x in told if (x[0] in ("born", "split")) == y] for y in (1, 0))
        assert (sorted(came), sorted(went)) == (sorted({*now} - alive), sorted(alive - {*now}))
        before, alive, kinds = now, {*now}, kinds | {each[0] for each in told}
    assert kinds == {"born", "split", "merged", "ended"}


def test_a_small_window_of_a_large_network_seldom_reads_all_of_it(monkeypatch):
    crowd, _ = stream(Plan(1000, 20, 6, 0.1, windows=1), 0)
    few, _ = stream(Plan(3, 20, 4, 0.1, windows=100), 0)
    reviews, edges_of = [], review.edges_of
    monkeypatch.setattr(review, "edges_of", lambda *x: reviews.append(x[0].windows) or edges_of(*x))
    list(history(concatenate([crowd, later(few, 1)])))
    assert 2 < len(set(reviews)) < 7


def test_pairs_without_weight_do_no_harm():
    events, _ = stream(Plan(3, 10, 4, 0.1, windows=10), 0)
    *_, (ids, groups, _) = history(events.set_column(3, "weight", [np.zeros(len(events))]))
    assert groups.sizes()[1].sum() == len(ids)
