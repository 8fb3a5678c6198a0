"""Change which slots, edges and vertices the model holds. Nothing is optimised here."""

import numpy as np

from streamdeen.model.backend import tf
from streamdeen.model.forward import Gaussian
from streamdeen.model.online.state import Model, Options, current_parameters
from streamdeen.model.records import Edges, Sites


def open_slot(model: Model) -> Model:
    """Add an empty slot after the newest."""
    sites = tf.nest.map_structure(lambda each: np.pad(each, [(0, 1), (0, 0), (0, 0)]), model.sites)
    return model._replace(slots_seen=model.slots_seen + 1, sites=sites)


def amend(
    model: Model, options: Options, slot: int, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> Model:
    """Add edges to an open slot. New vertices have the next free numbers, with no gap."""
    known, (slots, _, entries) = len(model.born), model.sites.states.shift.shape
    ends = np.union1d(src, dst).astype(np.int32)
    born = np.pad(model.born, (0, max(ends[-1] + 1 - known, 0)), constant_values=model.slots_seen)
    born[ends] = np.minimum(born[ends], model.slots_seen - slots + slot)

    added = Edges(np.full(len(src), slot), src, dst, weight)
    edges = Edges(
        *(np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    )
    active = np.union1d(edges.src, edges.dst)
    _, now, before = np.intersect1d(active, model.active, assume_unique=True, return_indices=True)
    precision, shift = np.zeros((2, slots, len(active), entries), np.float32)
    precision[:, now], shift[:, now] = (values[:, before] for values in model.sites.states)
    # Under the wide birth prior alone, a newcomer's E[exp h] would swamp the first sweep's ζ.
    precision[slot, active >= known] = 1.0
    shift[slot, active >= known] = current_parameters(model, options).birth_mean
    return admit(model, options, len(born))._replace(
        born=born,
        edges=edges,
        active=active,
        sites=model.sites._replace(states=Sites(precision, shift)),
    )


def admit(model: Model, options: Options, vertices: int) -> Model:
    """Grow to so many vertices. The added ones have the birth prior, and lie dormant."""
    added, parameters = vertices - len(model.born), current_parameters(model, options)
    mean, variance = model.priors.states
    states = Gaussian(
        np.concatenate([mean, np.tile(parameters.birth_mean, (added, 1))]),
        np.concatenate([variance, np.tile(parameters.birth_variance, (added, 1))]),
    )
    return model._replace(
        born=np.pad(model.born, (0, added), constant_values=model.slots_seen - options.lag),
        memberships=np.pad(model.memberships, [(0, added), (0, 0)]),
        priors=model.priors._replace(states=states),
    )


def select(model: Model, stays: np.ndarray) -> Model:
    """Keep the marked vertices, which include all the active ones, and number them afresh."""
    numbers = np.cumsum(stays, dtype=np.int32) - 1
    states = Gaussian(*(values[stays] for values in model.priors.states))
    return model._replace(
        born=model.born[stays],
        memberships=model.memberships[stays],
        priors=model.priors._replace(states=states),
        edges=model.edges._replace(src=numbers[model.edges.src], dst=numbers[model.edges.dst]),
        active=numbers[model.active],
    )
