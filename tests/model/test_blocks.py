"""Blocks of a fixed size avoid recompiling, and change no result."""

import numpy as np
from numpy.testing import assert_allclose

from streamdeen.model import online
from streamdeen.model.backend import compilations
from streamdeen.model.online import blocks

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)


def ring(vertices):
    """Return the src, dst and weight of a slot in which the vertices form a ring."""
    src = np.arange(vertices)
    return src, (src + 1) % vertices, np.ones(vertices, np.float32)


def test_a_growing_network_compiles_nothing_after_its_first_window():
    model, _ = online.advance(online.new_model(OPTIONS), OPTIONS, *ring(3))
    before = compilations()
    for vertices in (10, 1024, 1025, 30_000):
        model, _ = online.advance(model, OPTIONS, *ring(vertices))
    assert compilations() == before


def test_blocks_and_their_padding_change_no_result(monkeypatch):
    def fitted():
        model = online.new_model(OPTIONS)
        for vertices in (10, 14):
            model, elbo = online.advance(model, OPTIONS, *ring(vertices))
        return online.predictive_distribution(model).shares, elbo, model.moments

    in_one_block = fitted()
    monkeypatch.setattr(blocks, "SIZE", 4)
    for found, expected in zip(fitted(), in_one_block, strict=True):
        assert_allclose(found, expected, rtol=5e-3, atol=1e-6)
