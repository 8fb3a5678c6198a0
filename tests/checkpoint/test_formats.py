"""Each file here was written by a release, and every later one must open it whole.

They hold `teams(windows=5)` under `small()`, with four windows closed. Never write them again.
"""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.checkpoint import codec
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.daemon.recovery import SourcePosition
from streamdeen.forecast.scorers import scorer_for
from streamdeen.model import online
from streamdeen.model.backend import tf
from streamdeen.model.online.state import prior_of
from streamdeen.pipeline import state
from streamdeen.pipeline.models import two_sided_options
from tests.support.sparse import as_if_large
from tests.support.streams import START, WIDTH, alarms_of, events_of, small, teams

UNDIRECTED = {f"format-{version}": version for version in range(1, 9)}


def opened(name, **changes):
    _, checkpoint = CheckpointStore(Path(__file__).parent).load([f"{name}.checkpoint"])
    return checkpoint, resume(checkpoint, small(**changes))


@pytest.mark.parametrize("name", UNDIRECTED)
def test_it_opens_and_goes_on(name):
    checkpoint, updater = opened(name)
    network = updater.network("default")
    assert checkpoint.version == UNDIRECTED[name]
    source_position = SourcePosition(**checkpoint.source_position["serve"])
    assert (list(source_position.inputs), source_position.output) == (["events"], "forecasts")
    assert source_position.offsets == {"events:0": 300}
    assert (
        source_position.watermark["events:0"]["times"][-1] == teams(windows=5)["time"][-1].as_py()
    )
    assert (updater.frontier, updater.held_events) == (START + 4 * WIDTH, 60)
    assert (len(network.ids), len(network.memory.keys), network.model.slots_seen) == (27, 156, 4)

    (update,) = updater.advance(math.inf)
    assert update.stats.score[:4] == (72, 72, 12, 12)
    ids, links = update.publication.ids.to_pylist(), update.publication.forecast.links
    likely = links.take(links.p > 0.2)
    assert np.mean([ids[a][0] == ids[b][0] for a, b in zip(*likely[:2], strict=True)]) == 1


@pytest.mark.parametrize("name", UNDIRECTED)
def test_the_live_layer_starts_from_any_format_and_is_kept_from_format_7_on(name):
    _, updater = opened(name, live=True)
    assert (updater.network("default").live is not None) == (UNDIRECTED[name] >= 7)
    lists = updater.next_partners("default").lists(["a0", "b1", "c2"], 3)
    assert [{each["dst"][0] for each in found} for found in lists] == [{"a"}, {"b"}, {"c"}]


@pytest.mark.parametrize("name", UNDIRECTED)
def test_groups_are_found_in_the_first_window_after_an_upgrade(name):
    _, updater = opened(name)
    sizes = updater.network("default").groups.sizes()[1]
    assert sizes.tolist() == ([9, 9, 9] if UNDIRECTED[name] >= 8 else [27])
    (update,) = updater.advance(math.inf)
    teams_of = [each[0] for each in update.publication.ids.to_pylist()]
    found = set(zip(teams_of, update.publication.groups, strict=True))
    assert (len(found), {number for _, number in found}) == (3, {0, 1, 2})


def test_the_detector_of_surprises_is_kept_from_format_5_on():
    old, new = (opened(name)[1].network("default") for name in ("format-4", "format-5"))
    assert old.detector is None
    assert [[x.windows for x in each] for each in new.detector.references] == [[3, 0]] * 2
    assert all((np.diff(who.scores) > 0).all() for who, _ in new.detector.references)
    _, updater = opened("format-7", surprise_rate=0.05)
    updater.add(
        events_of(*(("a0", f"{team}{member}", 450) for team in "bc" for member in range(8)))
    )
    [alarm, *_] = alarms_of(updater.advance(math.inf), updater.settings)
    assert (alarm["src"], alarm["reasons"][0]["feature"]) == ("a0", "strangers")


def test_what_is_new_starts_from_its_prior():
    network, fresh = opened("format-3")[1].network("default"), state.new_network(small())
    options = two_sided_options(small())
    expected = online.add_vertices(fresh.two_sided._replace(slots_seen=4), options, 27)
    found = network.two_sided._replace(beliefs=prior_of(network.two_sided.beliefs.base))
    expected = expected._replace(beliefs=prior_of(expected.beliefs.top))
    for one, other in (
        (found, expected),
        (network.volume, fresh.volume),
        (network.level, fresh.level),
        (network.calibrations, fresh.calibrations),
    ):
        for values in zip(*map(tf.nest.flatten, (one, other)), strict=True):
            assert_allclose(*(np.asarray(each, float) for each in values), rtol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("format-1", {}),
        ("format-1-bipartite", {"bipartite": True, "dynamics": "attas"}),
        ("format-2", {}),
        ("format-3", {}),
        ("format-4", {}),
        ("format-5", {}),
        ("format-6", {}),
        ("format-7", {}),
        ("format-8", {}),
    ],
)
def test_its_state_gives_again_the_forecast_that_it_holds(name, changes, tmp_path):
    """This needs all of pair memory, the model and the blend, and saves them again first."""
    store = CheckpointStore(tmp_path)
    _, checkpoint = store.load([store.save(opened(name, **changes)[0])])
    network = checkpoint.snapshot.networks["default"]
    predictor, likely = scorer_for(network, small(**changes)), network.forecast.links
    likely = likely.take(likely.p > 0.2)
    assert len(likely.p) > 50
    assert_allclose(predictor.score_pairs(likely.src, likely.dst), likely.p, rtol=1e-3)
    assert (predictor.leaders() == network.leaders).all()


def test_a_chain_of_format_8_opens_with_its_logs_its_idle_network_and_its_alarms(monkeypatch):
    """`write_fixture` says what it holds."""
    as_if_large(monkeypatch)
    store = CheckpointStore(Path(__file__).with_name("format-8-chain"))
    name, (snapshot, position, version) = store.load(store.names()[:1])
    assert len(codec.earlier_of(Path(store.address, name).read_bytes())) == 2
    assert (version, position, snapshot.frontier) == (8, {"step": 8}, START + 7 * WIDTH)
    network, idle = snapshot.networks["default"], snapshot.networks["idle"]
    assert (network.model.slots_seen, len(network.ids), idle.model.slots_seen) == (7, 221, 1)
    assert (len(snapshot.held["default"]), network.background.slot > 0) == (320, True)
    assert ("a0", "a1") in [each[:2] for each in snapshot.accounts["default"].raised]
