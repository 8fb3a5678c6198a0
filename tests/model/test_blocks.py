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


def test_a_growing_network_compiles_nothing_once_it_has_had_both_sizes_of_block():
    online.advance(online.new_model(OPTIONS), OPTIONS, *ring(2))
    model, before = online.new_model(OPTIONS), compilations()
    for vertices in (3, 10, 4 * blocks.SMALL_SIZE):
        model, _ = online.advance(model, OPTIONS, *ring(vertices))
    assert compilations() == before

    model, _ = online.advance(model, OPTIONS, *ring(4 * blocks.SMALL_SIZE + 1))
    before = compilations()
    for vertices in (1024, 1025, 30_000):
        model, _ = online.advance(model, OPTIONS, *ring(vertices))
    assert compilations() == before


def test_blocks_and_their_padding_change_no_result(monkeypatch):
    def fitted():
        model = online.new_model(OPTIONS)
        for vertices in (300, 400):
            model, elbo = online.advance(model, OPTIONS, *ring(vertices))
        shares = online.predictive_distribution(model).shares
        return shares, elbo, model.moments, model.step_variance

    in_small_blocks = fitted()
    monkeypatch.setattr(blocks, "SMALL_SIZE", 0)
    for found, expected in zip(fitted(), in_small_blocks, strict=True):
        assert_allclose(found, expected, rtol=5e-3, atol=1e-6)


def test_a_step_of_the_newest_slot_alone_is_a_full_step_that_leaves_the_others():
    process = online.current_parameters(online.new_model(OPTIONS), OPTIONS).processes.states

    def stepped(alone):
        random, states = np.random.default_rng(0), blocks.Blocks((3, 5, 4), process, None)
        start, sites = states.views(0)
        start.slot[:] = [0, 0, 0, 1, 2]
        present = np.arange(3)[:, None, None] >= start.slot[:, None]
        sites.precision[:], sites.shift[:] = present * random.random((2, 3, 5, 4))
        table, exposure = np.zeros(states.shape, np.float32), random.random((3, 1, 4), np.float32)
        table[:, :5], sizes = random.poisson(2, (3, 5, 4)), np.float32([0, 0, 0.8])[:, None, None]
        own = slice(-1 if alone else 0, None)
        total = (states.newest() if alone else states).step(table[own], exposure[own], sizes[own])
        return *sites, table[-1], total[-1]

    for found, expected in zip(stepped(alone=True), stepped(alone=False), strict=True):
        assert_allclose(found, expected, rtol=1e-5)
