"""A flood or a scan leaves the forecasts for everyone else nearly as they were."""

import numpy as np
import pyarrow as pa
import pytest

from streamdeen.daemon.metrics import Metrics
from streamdeen.forecast import floods
from streamdeen.forecast.lists import Forecast, JudgedLists, Links
from streamdeen.forecast.memory import add_pairs, new_memory
from streamdeen.forecast.scorers import scorer_for
from streamdeen.pipeline import state
from streamdeen.pipeline.late import fold_late_events
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.state import within_caps
from streamdeen.pipeline.watchdog import Watchdog
from streamdeen.stream.events import concatenate, make_events
from tests.support.streams import START, WIDTH, run, small, steps, teams

FORGED = [f"x{number}" for number in range(2000)]
ORDINARY = teams(windows=12, per_window=150, size=16)
SETTINGS = small(directed=True)


def in_window(window, src, dst):
    return make_events(src, dst, START + WIDTH * (window + np.linspace(0, 0.99, len(src))))


def links_of_others(network):
    """Return the published probabilities of the two teams that the floods do not touch."""
    ids, links = network.ids.to_pylist(), network.forecast.links
    return {(ids[u], ids[v]): p for u, v, p in zip(*links, strict=True) if ids[u][0] in "bc"}


def networks_with(*extra):
    return [network for _, network in steps(concatenate([ORDINARY, *extra]), SETTINGS)]


def change(calm, flooded):
    """Return by what share of their sum the others' probabilities differ."""
    before, after = links_of_others(calm), links_of_others(flooded)
    return sum(abs(p - after.get(pair, 0)) for pair, p in before.items()) / sum(before.values())


@pytest.fixture(scope="module")
def calm():
    return networks_with()


def test_a_scan_changes_little_for_the_others(calm):
    scanned = networks_with(in_window(8, ["a0"] * len(FORGED), FORGED))
    assert scanned[8].newcomers.expected < 10
    assert max(map(change, calm, scanned)) < 0.15


def test_a_flood_that_has_come_twice_is_expected_again_for_its_own_pairs(calm):
    flooded = networks_with(*(in_window(at, FORGED, ["a0"] * len(FORGED)) for at in (6, 11)))
    assert max(map(change, calm[:11], flooded)) < 0.15
    ids = flooded[-1].ids.to_pylist()
    assert not len(flooded[-2].floods.targets)
    assert flooded[-1].floods.targets.tolist() == [ids.index("a0")]

    def scores(network):
        src, dst = np.array(
            [[ids.index(each) for each in pair] for pair in (("x5", "a0"), ("b1", "b2"))]
        ).T
        return scorer_for(network, SETTINGS).score_pairs(src, dst)

    without = scores(flooded[-1]._replace(floods=floods.no_floods()))
    added = (scores(flooded[-1]) - without) / (1 - without)
    assert added.tolist() == pytest.approx([0.05, 0], abs=0.002)


def test_the_message_the_log_and_the_metrics_tell_of_a_surge_and_of_a_flood(caplog):
    floods_of_a0 = [in_window(at, FORGED, ["a0"] * len(FORGED)) for at in (6, 11)]
    updates, metrics = run(concatenate([ORDINARY, *floods_of_a0]), SETTINGS), Metrics(WIDTH)
    closed = [window_message(each, SETTINGS)["closed"] for each in updates]
    surges = {n: each["surge_vertices"] for n, each in enumerate(closed) if each["surge_vertices"]}
    assert surges == {6: closed[6]["new_vertices"]}
    assert [each["flooded_targets"] for each in closed] == [0] * 11 + [1]

    watchdog = Watchdog()
    for update in updates:
        metrics.published(update, watchdog.observe(update))
    for name in ("streamdeen_surges_total", "streamdeen_floods_total"):
        assert metrics.registry.get_sample_value(name, {"network": "default"}) == 1
    surge, flood = caplog.messages
    assert f"surge of {surges[6]} new vertices" in surge
    assert "flood of 1 target" in flood


def test_a_late_surge_stays_out_of_the_models_too(calm):
    folded = fold_late_events(calm[8], in_window(8, ["a0"] * len(FORGED), FORGED), SETTINGS)
    assert len(folded.model.edges.src) == len(calm[8].model.edges.src)
    assert folded.memory.standing()[-len(FORGED) :] == pytest.approx(25 / len(FORGED))


@pytest.mark.parametrize("cap", [{"max_pairs": 1500}, {"max_vertices": 1500}])
def test_a_surge_is_evicted_before_the_network_that_was_there(calm, cap):
    folded = fold_late_events(calm[8], in_window(8, ["a0"] * len(FORGED), FORGED), SETTINGS)
    kept, _ = within_caps(folded, small(directed=True, **cap))
    assert kept.memory.pairs.size < folded.memory.pairs.size
    assert np.isin(calm[8].memory.keys, kept.memory.keys).all()


def test_evicting_a_surge_from_a_small_memory_leaves_the_times_of_its_pairs(calm):
    folded = fold_late_events(calm[8], in_window(8, ["a0"] * 2000, FORGED[:2000]), SETTINGS)
    kept, _ = within_caps(folded, small(directed=True, max_pairs=1500))
    assert kept.memory.pairs.size == 1350
    assert all(each.memory.pairs.column("last_time").min() > 0 for each in (folded, kept))


def test_a_busy_hub_is_no_flood_when_only_some_of_its_partners_are_forecast_for():
    events = in_window(0, FORGED, ["hub"] * len(FORGED))
    _, pairs = state.numbered_pairs(pa.array(["hub"], pa.large_string()), events, SETTINGS)
    memory = add_pairs(new_memory(WIDTH, directed=True), pairs)

    def flooded(sources, p):
        links = Links(sources, np.zeros(len(sources), int), np.full(len(sources), p))
        judged = JudgedLists(Forecast(sources, links, links), np.ones(len(sources)), sources)
        return floods.observe(floods.no_floods(), memory, pairs, judged)[0].targets.tolist()

    assert (flooded(pairs.src[:150], 0.9), flooded(pairs.src[:150], 0.01)) == ([], [0])


def test_surges_that_go_on_become_what_is_usual():
    record, standings = floods.no_floods(), []
    for window, newcomers in enumerate([5, 90, 5, 5, 300, 9000, 9000, 9000, 9000]):
        record, standing = floods.admit(record, newcomers, window)
        standings.append(standing)
    assert standings == [1, 1, 1, 1, 1, 25 / 9000, 25 / 9000, 25 / 9000, 25 / 9000]
    assert floods.admit(record, 9000, 9)[1] == 1


def test_eviction_renumbers_the_flooded_targets():
    record = floods.Floods(0.0, np.int32([1, 2, 4]), np.float32([0.5, 0.25, 0.125]))
    kept = floods.keep_vertices(record, np.array([False, True, False, True, True]))
    assert (kept.targets.tolist(), kept.rates.tolist()) == ([0, 2], [0.5, 0.125])
