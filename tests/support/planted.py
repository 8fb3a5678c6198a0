"""A simulated network with known communities, shared by the tests of the batch fit.

They share one because the fit is compiled again for each new shape of network.
"""

from functools import cache

import numpy as np

from streamdeen.model.batch import fitting
from streamdeen.model.batch.types import BatchOptions, observe
from streamdeen.model.simulation import TrueParameters, settling_births, simulate

WIDTH, SLOTS, START = 100, 6, 1_700_000_000
TRUTH = TrueParameters(2, step_variance=0.3, birth_variance=4.0, births=settling_births(60, 4))
OPTIONS = BatchOptions(TRUTH.communities, restarts=2, steps=300)
SETTINGS = {"window": WIDTH, "communities": 2, "restarts": 2, "steps": 300}


@cache
def slots(truth=TRUTH):
    return list(simulate(truth, [1500] * SLOTS, seed=3, loops=False))


def rows(truth=TRUTH):
    """Return an array whose four rows are the slot, src, dst and community of each event."""
    parts = [(0 * each.src + t, *each[:3]) for t, each in enumerate(slots(truth))]
    return np.concatenate(parts, axis=1)


def columns(name="v{}".format):
    """Return the events as a dict of columns. `name` turns a vertex number into an id."""
    slot, src, dst, _ = rows()
    return {"src": list(map(name, src)), "dst": list(map(name, dst)), "time": START + WIDTH * slot}


def network(truth=TRUTH):
    """Return the distinct pairs, weighted by their counts, and each one's first community."""
    slot, src, dst, community = rows(truth)
    ends = [src, dst] if truth.directed else np.sort([src, dst], axis=0)
    pairs, first, counts = np.unique([slot, *ends], axis=1, return_index=True, return_counts=True)
    return observe(*pairs, counts), community[first]


@cache
def fitted():
    return fitting.fit(network()[0], OPTIONS)
