"""What the model keeps from one slot to the next."""

from typing import NamedTuple

import numpy as np

from streamdeen.model import learning
from streamdeen.model.forward import Gaussian
from streamdeen.model.records import Chains, Edges, Parameters, Sites

_FIRST_WEIGHTS_VARIANCE = 1.0
_FIRST_BIRTHS_VARIANCE = 9.0


class Options(NamedTuple):
    communities: int
    lag: int
    attention: bool
    directed: bool
    seed: int


class Model(NamedTuple):
    """The state between slots. The lag - 1 slots that stay open are numbered from zero."""

    slots_seen: int
    moments: learning.Moments
    born: np.ndarray  # the slot of each vertex's birth, counted from the stream's first: [vertex]
    priors: Chains[Gaussian]  # in the oldest open slot, or at birth if that is later
    edges: Edges
    active: np.ndarray  # the sorted vertices that `sites.states` covers
    sites: Chains[Sites]
    memberships: np.ndarray  # fading sums of the expected ends of edges: [vertex, community]


def new_model(options: Options) -> Model:
    entries = options.communities * (1 + options.directed)

    def prior(chains: int, width: int, variance: float) -> Gaussian:
        zeros = np.zeros((chains, width), np.float32)
        return Gaussian(zeros, zeros + variance)

    priors = Chains(
        states=prior(0, entries, 1.0),
        weights=prior(1, options.communities, _FIRST_WEIGHTS_VARIANCE),
        births=prior(1, 1, _FIRST_BIRTHS_VARIANCE),
    )
    sites = (Sites(*np.zeros((2, options.lag - 1, *p.mean.shape), np.float32)) for p in priors)
    none = np.zeros(0, np.int32)
    edges = Edges(none, none, none, np.zeros(0, np.float32))
    memberships = np.zeros((0, options.communities), np.float32)
    return Model(
        0, learning.initial_moments(), none, priors, edges, none, Chains(*sites), memberships
    )


def current_parameters(model: Model, options: Options) -> Parameters:
    return learning.parameters(model.moments, options.communities, 1 + options.directed)
