"""What the model keeps from one slot to the next."""

from typing import NamedTuple

import numpy as np
from ml_dtypes import bfloat16

from streamdeen.arrays.layered import Layered
from streamdeen.model import learning
from streamdeen.model.forward import Gaussian
from streamdeen.model.records import Chains, Edges, Parameters, Shared, Sites

_FIRST_WEIGHTS_VARIANCE = 1.0
_FIRST_BIRTHS_VARIANCE = 9.0

RESTING = bfloat16
"""Between slots the vertices' sites are only where the next sweeps start. Few digits will do."""


class Options(NamedTuple):
    communities: int
    lag: int
    attention: bool
    directed: bool
    seed: int


class Arrears(NamedTuple):
    """What each slot since the last settlement does to a dormant vertex, oldest first."""

    exposure: np.ndarray  # [slot, state]
    step_variance: np.ndarray  # [slot]


class Prospect(NamedTuple):
    """What the last fit expects of the next slot. A mass is an E[exp h]."""

    weights: np.ndarray  # P(community): [community]
    vertices: np.ndarray  # sorted; the others have the mass of their prior
    mass: np.ndarray  # [vertex, state]
    unseen_mass: np.ndarray  # of all the potential vertices: [state]
    stranger_mass: np.ndarray  # of one given vertex yet to appear: [state]
    edges: float
    newcomers: float  # how many vertices will appear, at the median of the birth rate


class Model(NamedTuple):
    """The state between slots. The lag - 1 slots that stay open are numbered from zero."""

    slots_seen: int
    moments: learning.Moments
    born: np.ndarray  # the slot of each vertex's birth, counted from the stream's first: [vertex]
    beliefs: Layered  # a `belief_type` for each vertex
    arrears: Arrears
    priors: Shared[Gaussian]  # in the oldest open slot
    edges: Edges
    active: np.ndarray  # the sorted vertices that `sites.states` covers
    sites: Chains[Sites]
    prospect: Prospect


def belief_type(entries: int, communities: int) -> np.dtype:
    """A vertex's prior, in the oldest open slot or at birth if that is later, and its memberships.

    Those are fading sums of its expected ends of edges. All are as they were after `slots_seen`.
    """
    return np.dtype(
        [
            ("mean", np.float32, (entries,)),
            ("variance", np.float32, (entries,)),
            ("memberships", np.float32, (communities,)),
            ("slots_seen", np.int32),
        ]
    )


def prior_of(beliefs: np.ndarray) -> Gaussian:
    return Gaussian(beliefs["mean"], beliefs["variance"])


def no_arrears(entries: int) -> Arrears:
    return Arrears(np.zeros((0, entries), np.float32), np.zeros(0, np.float32))


def new_model(options: Options) -> Model:
    communities = options.communities
    entries, none = communities * (1 + options.directed), np.zeros(0, np.int32)

    def prior(width: int, variance: float) -> Gaussian:
        zeros = np.zeros((1, width), np.float32)
        return Gaussian(zeros, zeros + variance)

    def sites(chains: int, width: int, kind: type = np.float32) -> Sites:
        return Sites(*np.zeros((2, options.lag - 1, chains, width), kind))

    weights, zeros = np.full(communities, 1 / communities, np.float32), np.zeros(entries)
    return Model(
        slots_seen=0,
        moments=learning.initial_moments(),
        born=none,
        beliefs=Layered.of(np.zeros(0, belief_type(entries, communities))),
        arrears=no_arrears(entries),
        priors=Shared(
            prior(communities, _FIRST_WEIGHTS_VARIANCE), prior(1, _FIRST_BIRTHS_VARIANCE)
        ),
        edges=Edges(none, none, none, np.zeros(0, np.float32)),
        active=none,
        sites=Chains(sites(0, entries, RESTING), sites(1, communities), sites(1, 1)),
        prospect=Prospect(
            weights, none, np.zeros((0, entries), np.float32), zeros + 1, zeros, 0.0, 0.0
        ),
    )


def current_parameters(model: Model, options: Options) -> Parameters:
    return learning.parameters(model.moments, options.communities, 1 + options.directed)
