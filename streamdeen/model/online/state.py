"""What the model keeps from one slot to the next.

Change which edges and vertices the model holds. Nothing is optimised here.
"""

from typing import NamedTuple

import numpy as np
from ml_dtypes import bfloat16

from streamdeen.arrays.layered import LayeredTable
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em
from streamdeen.model.types import Chains, Edges, Parameters, Shared, Sites

_FIRST_WEIGHTS_VARIANCE = 1.0
_FIRST_BIRTHS_VARIANCE = 9.0

STORED_SITE_TYPE = bfloat16
"""Between slots the vertices' sites are only where the next sweeps start. Few digits will do."""


class OnlineOptions(NamedTuple):
    communities: int
    lag: int
    attention: bool
    directed: bool
    seed: int


class DeferredUpdates(NamedTuple):
    """What each slot since the last settlement does to a dormant vertex, oldest first."""

    exposure: np.ndarray  # [slot, state]
    step_variance: np.ndarray  # [slot]


class NextSlot(NamedTuple):
    """What the last fit expects of the next slot. A mass is an E[exp h]."""

    weights: np.ndarray  # P(community): [community]
    vertices: np.ndarray  # sorted; the others have the mass of their prior
    mass: np.ndarray  # [vertex, state]
    unseen_mass: np.ndarray  # of all the potential vertices: [state]
    unseen_vertex_mass: np.ndarray  # of one given vertex yet to appear: [state]
    edges: float
    newcomers: float  # how many vertices will appear, at the median of the birth rate


class OnlineModel(NamedTuple):
    """The state between slots. The lag - 1 slots that stay open are numbered from zero."""

    slots_seen: int
    moments: em.Moments
    born: np.ndarray  # the slot of each vertex's birth, counted from the stream's first: [vertex]
    beliefs: LayeredTable  # a `belief_type` for each vertex
    deferred: DeferredUpdates
    priors: Shared[Gaussian]  # in the oldest open slot
    edges: Edges
    active: np.ndarray  # the sorted vertices that `sites.states` covers
    sites: Chains[Sites]
    next_slot: NextSlot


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


def no_deferred_updates(entries: int) -> DeferredUpdates:
    return DeferredUpdates(np.zeros((0, entries), np.float32), np.zeros(0, np.float32))


def new_model(options: OnlineOptions) -> OnlineModel:
    communities = options.communities
    entries, none = communities * (1 + options.directed), np.zeros(0, np.int32)

    def prior(width: int, variance: float) -> Gaussian:
        zeros = np.zeros((1, width), np.float32)
        return Gaussian(zeros, zeros + variance)

    def sites(chains: int, width: int, kind: type = np.float32) -> Sites:
        return Sites(*np.zeros((2, options.lag - 1, chains, width), kind))

    weights, zeros = np.full(communities, 1 / communities, np.float32), np.zeros(entries)
    return OnlineModel(
        slots_seen=0,
        moments=em.initial_moments(),
        born=none,
        beliefs=LayeredTable.of(np.zeros(0, belief_type(entries, communities))),
        deferred=no_deferred_updates(entries),
        priors=Shared(
            prior(communities, _FIRST_WEIGHTS_VARIANCE), prior(1, _FIRST_BIRTHS_VARIANCE)
        ),
        edges=Edges(none, none, none, np.zeros(0, np.float32)),
        active=none,
        sites=Chains(sites(0, entries, STORED_SITE_TYPE), sites(1, communities), sites(1, 1)),
        next_slot=NextSlot(
            weights, none, np.zeros((0, entries), np.float32), zeros + 1, zeros, 0.0, 0.0
        ),
    )


def current_parameters(model: OnlineModel, options: OnlineOptions) -> Parameters:
    return em.m_step(model.moments, options.communities, 1 + options.directed)


def add_edges(
    model: OnlineModel,
    options: OnlineOptions,
    slot: int,
    src: np.ndarray,
    dst: np.ndarray,
    weight: np.ndarray,
) -> OnlineModel:
    """Add edges to an open slot, or the next. New vertices have the next free numbers."""
    known, now = len(model.born), model.slots_seen - (options.lag - 1) + slot
    model = add_vertices(model, options, max(known, int(src.max()) + 1, int(dst.max()) + 1))
    born = model.born.copy()
    born[known:] = now
    for ends in (src, dst):
        born[ends] = np.minimum(born[ends], now)
    added = Edges(np.full(len(src), slot), src, dst, weight)
    edges = (np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    return model._replace(born=born, edges=Edges(*edges))


def add_vertices(model: OnlineModel, options: OnlineOptions, vertices: int) -> OnlineModel:
    """Grow to so many vertices. The added ones have the birth prior, and lie dormant."""
    numbers, parameters = np.arange(len(model.born), vertices), current_parameters(model, options)
    if not len(numbers):
        return model
    added = np.zeros(len(numbers), model.beliefs.base.dtype)
    added["mean"], added["variance"] = parameters.birth_mean, parameters.birth_variance
    added["slots_seen"] = model.slots_seen
    return model._replace(
        born=np.pad(model.born, (0, len(added)), constant_values=model.slots_seen - options.lag),
        beliefs=model.beliefs.put(numbers, added),
    )


def keep_vertices(model: OnlineModel, stays: np.ndarray) -> OnlineModel:
    """Keep the marked vertices, and number them afresh. Mark all `active` and all ends of edges."""
    numbers, next_slot = np.cumsum(stays, dtype=np.int32) - 1, model.next_slot
    kept = stays[next_slot.vertices]
    return model._replace(
        born=model.born[stays],
        beliefs=LayeredTable.of(model.beliefs.take(np.flatnonzero(stays))),
        edges=model.edges._replace(src=numbers[model.edges.src], dst=numbers[model.edges.dst]),
        active=numbers[model.active],
        next_slot=next_slot._replace(
            vertices=numbers[next_slot.vertices[kept]], mass=next_slot.mass[kept]
        ),
    )
