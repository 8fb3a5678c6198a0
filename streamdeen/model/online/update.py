"""Lay the open slots out for the sweeps, with the active vertices numbered from zero.

One step of the stream: open a slot, sweep the open ones, look ahead, retire the oldest.
"""

from functools import cache

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.arrays.sets import distinct, find
from streamdeen.model import kalman
from streamdeen.model.backend import tf
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import dormancy, em, inference
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.online.inference import OnlineProblem
from streamdeen.model.online.predictive import predict_next_slot
from streamdeen.model.online.state import (
    STORED_SITE_TYPE,
    OnlineModel,
    OnlineOptions,
    add_edges,
    current_parameters,
    new_model,
    prior_of,
)
from streamdeen.model.types import Chains, Edges, Parameters, Shared, Sites, Start


class OpenSlots:
    """A model whose edges hold one more slot than its sites do."""

    def __init__(self, model: OnlineModel, options: OnlineOptions, parameters: Parameters) -> None:
        self._model, self._parameters = model, parameters
        self.oldest = model.slots_seen + 1 - options.lag
        self.active, place = distinct(len(model.born), model.edges.src, model.edges.dst)
        self.sites = Shared(*(Sites(*map(_extended, each)) for each in model.sites[1:]))

        random = np.random.default_rng([options.seed, model.slots_seen + 1])
        born, edges = model.born[self.active] - self.oldest, model.edges
        begin = np.array([max(-self.oldest, 0)], np.int32)
        self.problem = OnlineProblem(
            edges=edges._replace(src=place[edges.src], dst=place[edges.dst]),
            given=inference.SharedInputs(
                starts=Shared(*(Start(begin, *prior) for prior in model.priors)),
                parameters=parameters,
                newcomers=np.bincount(born[born >= 0], minlength=options.lag).astype(np.float32),
            ),
            dormant_mass=dormancy.dormant_mass(model, self.active),
            uniform=random.random(len(edges.src), np.float32)[edges.slot == options.lag - 1],
        )
        shape = (options.lag, len(self.active), len(parameters.birth_mean))
        self.states = Blocks(shape, parameters.processes.states, whole=options.attention)
        in_threads(self._fill, range(len(self.states.spans)))
        if options.attention:
            self.states.attend(self.problem.edges, parameters, random)

    def _fill(self, block: int) -> None:
        model, vertices = self._model, self.active[self.states.spans[block]]
        (start, sites), born = self.states.own(block), model.born[vertices] - self.oldest
        start.slot[:] = np.maximum(born, 0)
        beliefs = dormancy.caught_up(model, model.beliefs.take(vertices))
        start.mean[:], start.variance[:] = prior_of(beliefs)
        was_active, places = find(model.active, vertices)
        for ours, kept in zip(sites, model.sites.states, strict=True):
            ours[:-1, was_active] = kept.take(places, axis=1).astype(np.float32)
        # Under the wide birth prior alone, a newcomer's E[exp h] would swamp the first sweep's ζ.
        new = np.flatnonzero(~was_active & (born >= 0))
        sites.precision[born[new], new] = 1.0
        sites.shift[born[new], new] = self._parameters.birth_mean


def _extended(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])


@cache
def warm_up(options: OnlineOptions) -> None:
    """Compile the sweeps. XLA finds them in its cache only after the same calls to TensorFlow."""
    advance(new_model(options), options, np.array([0]), np.array([1]), np.ones(1))


def advance(
    model: OnlineModel, options: OnlineOptions, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> tuple[OnlineModel, float]:
    """Take in one slot's distinct pairs. Return the model, and its ELBO per edge.

    Raise FloatingPointError if the fit is not finite.
    """
    parameters = current_parameters(model, options)
    model = add_edges(model, options, options.lag - 1, src, dst, weight)
    opened = OpenSlots(model, options, parameters)
    fit = inference.fit_open_slots(opened.problem, opened.sites, opened.states)
    elbo = fit.elbo / max(float(model.edges.weight.sum()), 1.0)
    ahead = predict_next_slot(fit, parameters, opened.active, len(model.born), pairs=len(src))
    model = model._replace(moments=em.absorb(model.moments, fit.moments), next_slot=ahead)
    # The ELBO has a term for every entry of every chain, so it speaks for them too.
    if not all(np.isfinite(each).all() for each in tf.nest.flatten((elbo, model.moments, ahead))):
        raise FloatingPointError("the fit is not finite")

    total = ahead.mass.sum(axis=0, dtype=np.float64) + opened.problem.dormant_mass
    zeta = (total + ahead.unseen_mass).reshape(-1, options.communities)
    ends = (ahead.edges * ahead.weights / zeta).astype(np.float32)
    model = _retire_vertices(model, opened, parameters, fit, ends)
    model = _retire_the_rest(model, opened, parameters, fit)
    if dormancy.is_due(model):
        excess = dormancy.excess_level(total, len(model.born))
        # Until a slot has retired, this is the batch problem.
        model = dormancy.apply_deferred_updates(model, excess * (opened.oldest >= 0))
    return model, elbo


def _retire_vertices(
    model: OnlineModel,
    opened: OpenSlots,
    parameters: Parameters,
    fit: inference.OnlineFit,
    ends: np.ndarray,
) -> OnlineModel:
    """Fold the oldest slot into the active vertices' priors, and add to their memberships.

    A unit of mass is expected to have so many `ends` of edges: [role, community].
    """
    active, (slots, _, entries) = opened.active, fit.exposure.shape
    beliefs = np.empty(len(active), model.beliefs.base.dtype)
    resting = Sites(*np.empty((2, slots - 1, len(active), entries), STORED_SITE_TYPE))

    def of_block(number: int) -> None:
        span, (_, sites) = opened.states.spans[number], opened.states.own(number)
        vertices = active[span]
        for kept, values in zip(resting, sites, strict=True):
            kept[:, span] = values[1:]
        own = dormancy.caught_up(model, model.beliefs.take(vertices))
        mean, variance = kalman.update(prior_of(own), sites.precision[0], sites.shift[0])
        if fit.drift is not None:
            mean += fit.drift[0, span]
        moved = kalman.predict(Gaussian(mean, variance), parameters.processes.states)
        moved = kalman.cap_variance(moved, em.MAX_VARIANCE)
        is_born = model.born[vertices] <= opened.oldest
        own["mean"][is_born], own["variance"][is_born] = (each[is_born] for each in moved)
        expected = (model.next_slot.mass[span].reshape(-1, *ends.shape) * ends).mean(axis=1)
        own["memberships"] = dormancy.MEMBERSHIP_DECAY * own["memberships"] + expected
        own["slots_seen"] = model.slots_seen + 1
        beliefs[span] = own

    in_threads(of_block, range(len(opened.states.spans)))
    del opened.states  # by far the largest thing in memory
    return model._replace(
        beliefs=model.beliefs.put(active, beliefs),
        active=active,
        sites=model.sites._replace(states=resting),
    )


def _retire_the_rest(
    model: OnlineModel, opened: OpenSlots, parameters: Parameters, fit: inference.OnlineFit
) -> OnlineModel:
    """The oldest slot leaves the dormant vertices, the shared chains and the edges."""
    priors, step_variance = model.priors, 0.0
    if opened.oldest >= 0:
        seen = (
            kalman.update(prior, sites.precision[0], sites.shift[0])
            for prior, sites in zip(priors, fit.sites, strict=True)
        )
        priors = Shared(*map(kalman.predict, seen, parameters.processes[1:]))
        step_variance = parameters.processes.states.scale[0, 0] ** 2
    edges = Edges(*(column[model.edges.slot > 0] for column in model.edges))
    later = (Sites(*(values[1:] for values in each)) for each in fit.sites)
    return dormancy.defer_slot(model, fit.exposure[0], step_variance)._replace(
        slots_seen=model.slots_seen + 1,
        priors=priors,
        edges=edges._replace(slot=edges.slot - 1),
        sites=Chains(model.sites.states, *later),
    )
