import numpy as np
from numpy.testing import assert_allclose

from streamdeen.model import online, padding

OPTIONS = online.Options(communities=4, lag=3, attention=False, directed=False, seed=0)


def ring(vertices):
    src = np.arange(vertices)
    return src, (src + 1) % vertices, np.ones(vertices, np.float32)


def test_capacities_grow_geometrically_and_always_suffice():
    sizes = np.unique(np.geomspace(2, 10**7, 2000).astype(int)).tolist()
    needs = np.outer(sizes, [1, 3])
    capacities = np.array([padding.capacity(*each) for each in needs.tolist()])
    assert ((needs <= capacities) & (capacities <= np.maximum(6 * needs, [256, 1024]))).all()
    assert len(np.unique(capacities, axis=0)) < 2 * np.log2(10**7)
    assert padding.capacity(10, 10**6) == (4096, 2**20)


def test_a_network_that_grows_in_every_window_compiles_twice():
    model, before = online.new_model(OPTIONS), padding.compilations()
    for vertices in range(10, 1000, 33):
        model, _, _ = online.advance(model, OPTIONS, *ring(vertices))
    assert 1 <= padding.compilations() - before <= 2


def test_padding_changes_no_result(monkeypatch):
    def shares():
        model = online.new_model(OPTIONS)
        for vertices in (10, 14):
            model, outlook, _ = online.advance(model, OPTIONS, *ring(vertices))
        return outlook.shares

    snug = shares()
    monkeypatch.setattr(padding, "capacity", lambda *_: (1024, 4096))
    assert_allclose(shares(), snug, rtol=2e-3)
