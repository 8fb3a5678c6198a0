"""Forecasts are as right for a large network as for a small one, and across a leap in size."""

import math

import numpy as np
import pytest
from benchmarks.scale import planted
from numpy.testing import assert_allclose

from streamdeen.checkpoint import migrations
from streamdeen.forecast import accuracy, blend, graph, sampling
from streamdeen.forecast.scorers import scorer_for
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate, make_events
from tests.support.streams import START, WIDTH, run, small, steps

VERTICES, WARM_UP = 8000, 5


def planted_network(kind):
    network = planted.Planted(VERTICES, 50, kind)
    return network, concatenate([each.events for each in network.windows()])


@pytest.mark.parametrize("kind", planted.KINDS)
def test_a_network_beyond_every_sampling_limit_is_forecast_nearly_as_by_an_oracle(kind):
    network, events = planted_network(kind)
    updates = run(events, small(**network.settings))[WARM_UP:]
    score = accuracy.total_score(each.stats.score for each in updates)
    assert score.recall > 0.9 * network.oracle(WARM_UP).recall
    assert score.ece < 0.15

    active = len(np.unique(updates[-1].stats.happened.src))
    assert active > 2 * max(sampling._ACTIVE_SOURCES, graph._LARGEST_POPULATION)
    assert updates[-1].stats.score.new_pairs > 2 * blend._MOST_POSITIVES


def test_weights_that_diverged_in_format_5_recover_in_a_few_windows():
    network, events = planted_network("undirected")
    updater, random = Updater(small(**network.settings)), np.random.default_rng(0)
    updater.add(events)
    sound = list(updater.advance(5 * planted.HOUR))[-1].stats.score

    def diverged(head):
        """Return wild weights that are held to be certain, as an upgrade leaves them."""
        stored = {
            "mean": head.mean + random.normal(0, 0.5, len(head.mean)),
            "precision": 50 * head.precision,
            "positives": 50 * head.positives,
        }
        migrations._upgrade_head_to_format_6(stored)
        return blend.Head(**stored)

    snapshot = updater.snapshot()
    broken = snapshot.networks["default"]
    broken = broken._replace(blend=blend.Blend(*map(diverged, broken.blend)))
    updater = Updater.restore(snapshot._replace(networks={"default": broken}))
    *_, last = updater.advance(math.inf)
    assert last.stats.score.recall > 0.95 * sound.recall
    assert last.stats.score.ece < 0.2


@pytest.mark.parametrize(("share", "directed"), [(1.0, False), (0.3, True)])
def test_a_hub_that_many_meet_in_every_window_is_expected_by_them(share, directed):
    random, vertices, windows = np.random.default_rng(0), 1000, []
    for window in range(12):
        src = random.integers(vertices, size=vertices)
        clients = np.flatnonzero(random.random(vertices) < share)
        dst = [*(src // 50 * 50 + random.integers(50, size=vertices)), *["hub"] * len(clients)]
        times = START + WIDTH * (window + random.random(len(dst)))
        windows.append(make_events(np.append(src, clients).astype(str), np.array(dst), times))
    last = run(concatenate(windows), small(directed=directed))[-1].publication
    links = last.forecast.links
    to_hub = links.p[links.dst == last.ids.to_pylist().index("hub")]
    assert to_hub.sum() / vertices == pytest.approx(share, rel=0.25)


def test_after_a_launch_the_old_vertices_keep_their_probabilities():
    random, old = np.random.default_rng(0), 300
    activity, windows = random.lognormal(size=10 * old), []
    for window, vertices in enumerate([old] * 10 + [10 * old] * 5):
        src = np.arange(vertices).repeat(random.poisson(activity[:vertices]))
        dst = src // 30 * 30 + random.integers(30, size=len(src))
        times = START + WIDTH * (window + random.random(len(src)))
        windows.append(make_events(src.astype(str), dst.astype(str), times))
    sums = []
    for update in run(concatenate(windows), small())[9:]:
        links, ids = update.publication.forecast.links, update.publication.ids
        sums.append(links.p[np.array(ids.to_pylist(), int)[links.src] < old].sum())
    assert_allclose(sums, sums[0], rtol=0.4)


def test_an_undirected_pair_has_one_probability_even_if_only_one_end_lists_it():
    random = np.random.default_rng(0)
    src, dst = (300 * random.random((2, 3000)) ** [[3], [1]]).astype(int).astype(str)
    events, settings = (
        make_events(src, dst, START + np.linspace(0, 3 * WIDTH, 3000)),
        small(top_k=3),
    )
    _, network = steps(events, settings)[-1]
    scorer = scorer_for(network, settings)
    for src, dst, p in network.forecast[1:]:
        assert len(set(zip(src, dst, strict=True)) - set(zip(dst, src, strict=True))) > 300
        ends = [scorer.probability(scorer.as_candidates(*e)) for e in ((src, dst), (dst, src))]
        assert_allclose(p, np.mean(ends, axis=0), rtol=1e-3)
        assert_allclose(p, scorer.score_pairs(dst, src), rtol=1e-3)
