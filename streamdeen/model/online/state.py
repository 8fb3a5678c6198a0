"""`OnlineModel`, the state that is kept between slots, and ways to add to it or prune it.

Nothing here fits the model: these functions only change which edges and vertices it holds. The
field names of `OnlineModel`, and of the records inside it, are part of the checkpoint format.
"""

from typing import NamedTuple

import numpy as np
from ml_dtypes import bfloat16

from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import new_numbers
from streamdeen.model import activity
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em, step_variance
from streamdeen.model.online.step_variance import StepVariance
from streamdeen.model.types import Chains, Edges, Parameters, Shared, Sites

STORED_SITE_TYPE = bfloat16
"""Stored sites of the states are only the next sweeps' starting point, so 3 digits are enough."""
_TWO_SIDED_STEP_VARIANCE = 0.05
"""It is fixed, and small because the activity factor follows the bursts."""
_FIRST_WEIGHTS_VARIANCE = 1.0
_FIRST_BIRTHS_VARIANCE = 9.0


class OnlineOptions(NamedTuple):
    """The settings of online inference, which are fixed for the life of a model."""

    communities: int  # in each mixture
    lag: int  # the number of slots that are fitted together, including the newest
    attention: bool  # ATTAS if true, and otherwise the random walk
    directed: bool
    seed: int
    two_sided: bool = False  # the two-sided model with its activity factor, or the paper's
    mixtures: int = 1  # how many two-sided mixtures are fitted side by side, and averaged
    thorough: bool = False  # whether to take more sweeps; see `inference.THOROUGH`

    @property
    def roles(self) -> int:
        """The number of distributions over vertices that a community has."""
        return 2 if self.directed or self.two_sided else 1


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
    step_variance: StepVariance  # the one part of θ that `moments` does not determine
    born: np.ndarray  # the slot of each vertex's birth, counted from the stream's first: [vertex]
    beliefs: LayeredTable  # a row of `belief_type` for each vertex
    deferred: DeferredUpdates
    priors: Shared[Gaussian]  # the priors of k and λ in the oldest open slot
    edges: Edges  # the edges of the open slots
    active: np.ndarray  # the sorted vertices that `sites.states` covers
    sites: Chains[Sites]
    next_slot: NextSlot

    @property
    def loadings(self) -> np.ndarray | None:
        """The two-sided model's `activity.loadings`. The paper's model has none."""
        states, entries = self.next_slot.mass.shape[1], self.sites.states.shift.shape[2]
        return activity.loadings(states, entries - states) if entries > states else None

    def prior_mass(self, beliefs: np.ndarray) -> np.ndarray:
        """Return E[exp h] under the priors in these rows of `beliefs`: [vertex, state]."""
        return activity.mass(prior_of(beliefs), self.loadings)


def belief_type(entries: int, communities: int) -> np.dtype:
    """Return the structured dtype of one vertex's row in `OnlineModel.beliefs`.

    `mean` and `variance` are the prior of its state in the oldest open slot, or at its birth if
    that is later. `memberships` is a decayed sum of its expected edge ends in each community,
    and is empty in the two-sided model, whose communities are not published.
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


def round_off(values: np.ndarray, bits: int = 8) -> None:
    """Round float32 in place so that their last `bits` are zero, which then compress well.

    The default leaves nearly five digits, far more than the fit determines.
    """
    whole = values.view(np.uint32)
    whole += np.uint32(1 << bits - 1)
    whole &= ~np.uint32((1 << bits) - 1)


def round_off_beliefs(beliefs: np.ndarray) -> None:
    """Apply `round_off` to contiguous rows of `belief_type`, in all but their last field."""
    round_off(beliefs.view(np.float32).reshape(len(beliefs), beliefs.itemsize // 4)[:, :-1])


def no_deferred_updates(states: int) -> DeferredUpdates:
    """Return an empty record of deferred updates, for a `state` axis of this length."""
    return DeferredUpdates(np.zeros((0, states), np.float32), np.zeros(0, np.float32))


def new_model(options: OnlineOptions) -> OnlineModel:
    """Return a model that has seen no slots and knows no vertices."""
    communities, mixtures, two_sided = options.communities, options.mixtures, options.two_sided
    if options.attention if two_sided else mixtures > 1:
        raise ValueError("only the two-sided model has several mixtures, and it has no attention")
    states, no_indices = options.roles * mixtures * communities, np.zeros(0, np.int32)
    entries = states + mixtures * two_sided

    def prior(chains: int, width: int, variance: float) -> Gaussian:
        zeros = np.zeros((chains, width), np.float32)
        return Gaussian(zeros, zeros + variance)

    def sites(chains: int, width: int, dtype: type = np.float32) -> Sites:
        return Sites(*np.zeros((2, options.lag - 1, chains, width), dtype))

    weights = np.full(mixtures * communities, 1 / (mixtures * communities), np.float32)
    first_variance = _TWO_SIDED_STEP_VARIANCE if two_sided else step_variance.FIRST_VALUE
    zeros = np.zeros(states)
    return OnlineModel(
        slots_seen=0,
        moments=em.initial_moments(),
        step_variance=StepVariance(first_variance),
        born=no_indices,
        beliefs=LayeredTable.of(np.zeros(0, belief_type(entries, 0 if two_sided else communities))),
        deferred=no_deferred_updates(states),
        priors=Shared(
            prior(mixtures, communities, _FIRST_WEIGHTS_VARIANCE),
            prior(1, 1, _FIRST_BIRTHS_VARIANCE),
        ),
        edges=Edges(no_indices, no_indices, no_indices, np.zeros(0, np.float32)),
        active=no_indices,
        sites=Chains(
            sites(0, entries, STORED_SITE_TYPE), sites(mixtures, communities), sites(1, 1)
        ),
        next_slot=NextSlot(
            weights, no_indices, np.zeros((0, states), np.float32), zeros + 1, zeros, 0.0, 0.0
        ),
    )


def current_parameters(model: OnlineModel, options: OnlineOptions) -> Parameters:
    """Return the θ that the model has learned so far."""
    states = options.roles * options.mixtures * options.communities
    parameters = em.m_step(model.moments, model.step_variance.value, options.communities, states)
    if options.two_sided:
        return activity.with_activities(parameters, options.mixtures)
    return parameters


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
    model = add_vertices(model, options, int(max(src.max(initial=-1), dst.max(initial=-1))) + 1)
    born = model.born.copy()
    born[known:] = stream_slot
    for ends in (src, dst):
        born[ends] = np.minimum(born[ends], stream_slot)
    added = Edges(np.full(len(src), slot), src, dst, weight)
    edges = (np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    return model._replace(born=born, edges=Edges(*edges))


def add_vertices(
    model: OnlineModel, options: OnlineOptions, vertices: int, share: float = 1.0
) -> OnlineModel:
    """Return the model grown to a total of `vertices`.

    The added vertices have the birth prior, with its mass multiplied by `share`. They count as
    born before the open slots, and are dormant until they get an edge.
    """
    numbers, parameters = np.arange(len(model.born), vertices), current_parameters(model, options)
    if not len(numbers):
        return model
    added = np.zeros(len(numbers), model.beliefs.base.dtype)
    added["mean"], added["variance"] = parameters.birth_mean, parameters.birth_variance
    added["mean"][:, : model.next_slot.mass.shape[1]] += np.log(share)
    added["slots_seen"] = model.slots_seen
    return model._replace(
        born=np.pad(model.born, (0, len(added)), constant_values=model.slots_seen - options.lag),
        beliefs=model.beliefs.put(numbers, added),
    )


def keep_vertices(model: OnlineModel, keep: np.ndarray) -> OnlineModel:
    """Return the model with only the vertices of a boolean mask, renumbered from zero in order.

    The others' edges leave the open slots. What those edges have taught about the rest remains.
    """
    numbers, next_slot = new_numbers(keep), model.next_slot
    kept, stays_active, sites = keep[next_slot.vertices], keep[model.active], model.sites
    edge_stays = keep[model.edges.src] & keep[model.edges.dst]
    edges = Edges(*(column[edge_stays] for column in model.edges))
    if not stays_active.all():
        states = Sites(*(each.compress(stays_active, axis=1) for each in sites.states))
        sites = sites._replace(states=states)
    return model._replace(
        born=model.born[keep],
        beliefs=LayeredTable.of(model.beliefs.take(np.flatnonzero(keep))),
        edges=edges._replace(src=numbers[edges.src], dst=numbers[edges.dst]),
        active=numbers[model.active[stays_active]],
        sites=sites,
        next_slot=next_slot._replace(
            vertices=numbers[next_slot.vertices[kept]], mass=next_slot.mass[kept]
        ),
    )
