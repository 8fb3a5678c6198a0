"""Stored weights find their features by name, so a new feature needs no migration."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamdeen.checkpoint import weights
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.errors import StateError
from streamdeen.forecast.blend import Blend, Head
from streamdeen.forecast.features.builder import feature_names, prior_blend
from streamdeen.forecast.live.features import FEATURES, HEAD_PRIORS
from streamdeen.forecast.live.weights import first_weights
from streamdeen.pipeline import state
from streamdeen.pipeline.updater import Snapshot
from streamdeen.stream.events import make_events
from tests.support.streams import small


def saved_by_another_release(names, settings, folder, monkeypatch):
    """Save weights of 1, 2, 3 and so on under these names, and return them as they are loaded."""
    mean = 1.0 + np.arange(len(names))
    head = Head(mean, np.outer(mean, mean) + np.eye(len(names)), 7.0)
    network = state.new_network(settings)._replace(blend=Blend(head, head))
    snapshot = Snapshot(settings, None, {"n": network}, {"n": make_events([], [], [])}, {})
    store = CheckpointStore(folder)
    with monkeypatch.context() as patch:
        patch.setattr(weights, "names_of", lambda _: names)
        name = store.save(Checkpoint(snapshot, {}))
    return store.load([name])[1].snapshot.networks["n"].blend


@pytest.mark.parametrize("directed", [False, True])
def test_a_feature_that_was_not_stored_starts_at_zero(directed, tmp_path, monkeypatch):
    stored, settings = ["pair.recency", "bias", "model.rate"], small(directed=directed)
    names, prior = feature_names(directed=directed), prior_blend(directed=directed).met
    recency, rate, new = map(names.index, ("pair.recency", "model.rate", "two_sided.rate"))
    for head in saved_by_another_release(stored, settings, tmp_path, monkeypatch):
        found = {name: weight for name, weight in zip(names, head.mean, strict=True) if weight}
        assert found == {"pair.recency": 1, "bias": 2, "model.rate": 3}
        assert (head.precision[recency, rate], head.precision[0, 0], head.positives) == (3, 5, 7)
        assert_array_equal(head.precision[new], prior.precision[new])


def test_a_feature_of_a_newer_release_is_not_dropped(tmp_path, monkeypatch):
    with pytest.raises(StateError, match=r"newer release.*feature 'moon\.phase'"):
        saved_by_another_release(["bias", "moon.phase"], small(), tmp_path, monkeypatch)


def test_the_live_layer_finds_its_features_by_name_too():
    first = first_weights(FEATURES, HEAD_PRIORS)
    arrays = {x: getattr(first, x)[:, :0:-1] for x in ("values", "squares", "mean_values")}
    stored = first._replace(features=first.features[:0:-1], **arrays)
    snapshot = Snapshot(
        small(), None, {"n": state.new_network(small())._replace(live=stored)}, {}, {}
    )
    found = weights.matched(snapshot, weights.names_of(snapshot)).networks["n"].live
    assert_array_equal(found.mean_values[:, 1:], first.values[:, 1:])
    assert (found.features, found.values[:, 0].any()) == (first.features, False)
