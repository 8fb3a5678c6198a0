"""`OnlineModel`, the state that is kept between slots, and ways to add to it or prune it.

Nothing here fits the model: these functions only change which edges and vertices it holds. The
field names of `OnlineModel`, and of the records inside it, are part of the checkpoint format.
"""

from typing import NamedTuple

import numpy as np
from ml_dtypes import bfloat16

from streamdeen.arrays.layered import LayeredTable
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em
from streamdeen.model.types import Chains, Edges, Parameters, Shared, Sites

STORED_SITE_TYPE = bfloat16
"""Stored sites of the states are only the next sweeps' starting point, so 3 digits are enough."""
_FIRST_WEIGHTS_VARIANCE = 1.0
_FIRST_BIRTHS_VARIANCE = 9.0


class OnlineOptions(NamedTuple):
    """The settings of online inference, which are fixed for the life of a model."""

    communities: int
    lag: int  # the number of slots that are fitted together, including the newest
    attention: bool  # ATTAS if true, and otherwise the random walk
    directed: bool
    seed: int


class DeferredUpdates(NamedTuple):
    """The updates of retired slots that dormant vertices have yet to get, oldest first.

    `dormancy` explains when they are applied.
    """

    exposure: np.ndarray  # [slot, state]
    step_variance: np.ndarray  # [slot]


class NextSlot(NamedTuple):
    """The last fit's prediction of the next slot, from which `predictive_distribution` is built."""

    weights: np.ndarray  # P(community): [community]
    vertices: np.ndarray  # the sorted vertices that `mass` covers; others have their prior's mass
    mass: np.ndarray  # E[exp h]: [vertex, state]
    unseen_mass: np.ndarray  # the total mass of the potential new vertices: [state]
    unseen_vertex_mass: np.ndarray  # the mass of one given vertex yet to appear: [state]
    edges: float  # the expected number of edges
    newcomers: float  # the expected number of new vertices, at the median birth rate


class OnlineModel(NamedTuple):
    """Everything that online inference keeps between slots.

    The newest lag - 1 slots stay open. In `edges` and `sites` they are numbered from zero.
    """

    slots_seen: int
    moments: em.Moments  # the running statistics that determine θ
    born: np.ndarray  # the slot of each vertex's birth, counted from the stream's first: [vertex]
    beliefs: LayeredTable  # a row of `belief_type` for each vertex
    deferred: DeferredUpdates
    priors: Shared[Gaussian]  # the priors of k and λ in the oldest open slot
    edges: Edges  # the edges of the open slots
    active: np.ndarray  # the sorted vertices that `sites.states` covers
    sites: Chains[Sites]
    next_slot: NextSlot


def belief_type(entries: int, communities: int) -> np.dtype:
    """Return the structured dtype of one vertex's row in `OnlineModel.beliefs`.

    `mean` and `variance` are the prior of its state in the oldest open slot, or at its birth if
    that is later. `memberships` is a decayed sum of its expected edge ends in each community.
    `slots_seen` is the model's count of slots when the row was last brought up to date.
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
    """Return views of the mean and the variance in rows of `belief_type`: [vertex, state]."""
    return Gaussian(beliefs["mean"], beliefs["variance"])


def no_deferred_updates(entries: int) -> DeferredUpdates:
    """Return an empty record of deferred updates, for states with this many entries."""
    return DeferredUpdates(np.zeros((0, entries), np.float32), np.zeros(0, np.float32))


def new_model(options: OnlineOptions) -> OnlineModel:
    """Return a model that has seen no slots and knows no vertices."""
    communities = options.communities
    entries, no_indices = communities * (1 + options.directed), np.zeros(0, np.int32)

    def prior(width: int, variance: float) -> Gaussian:
        zeros = np.zeros((1, width), np.float32)
        return Gaussian(zeros, zeros + variance)

    def sites(chains: int, width: int, dtype: type = np.float32) -> Sites:
        return Sites(*np.zeros((2, options.lag - 1, chains, width), dtype))

    weights, zeros = np.full(communities, 1 / communities, np.float32), np.zeros(entries)
    return OnlineModel(
        slots_seen=0,
        moments=em.initial_moments(),
        born=no_indices,
        beliefs=LayeredTable.of(np.zeros(0, belief_type(entries, communities))),
        deferred=no_deferred_updates(entries),
        priors=Shared(
            prior(communities, _FIRST_WEIGHTS_VARIANCE), prior(1, _FIRST_BIRTHS_VARIANCE)
        ),
        edges=Edges(no_indices, no_indices, no_indices, np.zeros(0, np.float32)),
        active=no_indices,
        sites=Chains(sites(0, entries, STORED_SITE_TYPE), sites(1, communities), sites(1, 1)),
        next_slot=NextSlot(
            weights, no_indices, np.zeros((0, entries), np.float32), zeros + 1, zeros, 0.0, 0.0
        ),
    )


def current_parameters(model: OnlineModel, options: OnlineOptions) -> Parameters:
    """Return the θ that the model has learned so far."""
    return em.m_step(model.moments, options.communities, 1 + options.directed)


def add_edges(
    model: OnlineModel,
    options: OnlineOptions,
    slot: int,
    src: np.ndarray,
    dst: np.ndarray,
    weight: np.ndarray,
) -> OnlineModel:
    """Return the model with edges added to an open slot, or to the next one if `slot` is lag - 1.

    New vertices must have the next free numbers, and are born in that slot. A known vertex that
    was born later has its birth moved back to it.
    """
    known, stream_slot = len(model.born), model.slots_seen - (options.lag - 1) + slot
    model = add_vertices(model, options, max(known, int(src.max()) + 1, int(dst.max()) + 1))
    born = model.born.copy()
    born[known:] = stream_slot
    for ends in (src, dst):
        born[ends] = np.minimum(born[ends], stream_slot)
    added = Edges(np.full(len(src), slot), src, dst, weight)
    edges = (np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    return model._replace(born=born, edges=Edges(*edges))


def add_vertices(model: OnlineModel, options: OnlineOptions, vertices: int) -> OnlineModel:
    """Return the model grown to a total of `vertices`.

    The added vertices have the birth prior. They count as born before the open slots, and are
    dormant until they get an edge.
    """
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


def keep_vertices(model: OnlineModel, keep: np.ndarray) -> OnlineModel:
    """Return the model with only the vertices of a boolean mask, renumbered from zero in order.

    The mask must include every active vertex, and both ends of every edge in the open slots.
    """
    numbers, next_slot = np.cumsum(keep, dtype=np.int32) - 1, model.next_slot
    kept = keep[next_slot.vertices]
    return model._replace(
        born=model.born[keep],
        beliefs=LayeredTable.of(model.beliefs.take(np.flatnonzero(keep))),
        edges=model.edges._replace(src=numbers[model.edges.src], dst=numbers[model.edges.dst]),
        active=numbers[model.active],
        next_slot=next_slot._replace(
            vertices=numbers[next_slot.vertices[kept]], mass=next_slot.mass[kept]
        ),
    )
