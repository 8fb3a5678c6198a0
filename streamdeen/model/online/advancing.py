"""One step of the stream: open a slot, sweep the open ones, look ahead, retire the oldest."""

from functools import cache

import numpy as np

from streamdeen.arrays.threads import in_threads
from streamdeen.model import forward, learning, sweeps
from streamdeen.model.backend import tf
from streamdeen.model.forward import Gaussian
from streamdeen.model.online import dormancy
from streamdeen.model.online.editing import amend
from streamdeen.model.online.looking_ahead import prospect
from streamdeen.model.online.opening import Opened
from streamdeen.model.online.state import (
    RESTING,
    Model,
    Options,
    current_parameters,
    new_model,
    prior_of,
)
from streamdeen.model.records import Chains, Edges, Parameters, Shared, Sites


@cache
def warm_up(options: Options) -> None:
    """Compile the sweeps. XLA finds them in its cache only after the same calls to TensorFlow."""
    advance(new_model(options), options, np.array([0]), np.array([1]), np.ones(1))


def advance(
    model: Model, options: Options, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> tuple[Model, float]:
    """Take in one slot's distinct pairs. Return the model, and its ELBO per edge.

    Raise FloatingPointError if the fit is not finite.
    """
    parameters = current_parameters(model, options)
    model = amend(model, options, options.lag - 1, src, dst, weight)
    opened = Opened(model, options, parameters)
    fit = sweeps.fit(opened.problem, opened.sites, opened.states)
    elbo = fit.elbo / max(float(model.edges.weight.sum()), 1.0)
    ahead = prospect(fit, parameters, opened.active, len(model.born), pairs=len(src))
    model = model._replace(moments=learning.absorb(model.moments, fit.moments), prospect=ahead)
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
        model = dormancy.settled(model, excess * (opened.oldest >= 0))
    return model, elbo


def _retire_vertices(
    model: Model, opened: Opened, parameters: Parameters, fit: sweeps.Fit, ends: np.ndarray
) -> Model:
    """Fold the oldest slot into the active vertices' priors, and add to their memberships.

    A unit of mass is expected to have so many `ends` of edges: [role, community].
    """
    active, (slots, _, entries) = opened.active, fit.exposure.shape
    beliefs = np.empty(len(active), model.beliefs.base.dtype)
    resting = Sites(*np.empty((2, slots - 1, len(active), entries), RESTING))

    def of_block(number: int) -> None:
        span, (_, sites) = opened.states.spans[number], opened.states.own(number)
        vertices = active[span]
        for kept, values in zip(resting, sites, strict=True):
            kept[:, span] = values[1:]
        own = dormancy.caught_up(model, model.beliefs.take(vertices))
        mean, variance = forward.observe(prior_of(own), sites.precision[0], sites.shift[0])
        if fit.drift is not None:
            mean += fit.drift[0, span]
        moved = forward.step(Gaussian(mean, variance), parameters.processes.states)
        moved = forward.capped(moved, learning.MAX_VARIANCE)
        is_born = model.born[vertices] <= opened.oldest
        own["mean"][is_born], own["variance"][is_born] = (each[is_born] for each in moved)
        expected = (model.prospect.mass[span].reshape(-1, *ends.shape) * ends).mean(axis=1)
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
    model: Model, opened: Opened, parameters: Parameters, fit: sweeps.Fit
) -> Model:
    """The oldest slot leaves the dormant vertices, the shared chains and the edges."""
    priors, step_variance = model.priors, 0.0
    if opened.oldest >= 0:
        seen = (
            forward.observe(prior, sites.precision[0], sites.shift[0])
            for prior, sites in zip(priors, fit.sites, strict=True)
        )
        priors = Shared(*map(forward.step, seen, parameters.processes[1:]))
        step_variance = parameters.processes.states.scale[0, 0] ** 2
    edges = Edges(*(column[model.edges.slot > 0] for column in model.edges))
    later = (Sites(*(values[1:] for values in each)) for each in fit.sites)
    return dormancy.owing(model, fit.exposure[0], step_variance)._replace(
        slots_seen=model.slots_seen + 1,
        priors=priors,
        edges=edges._replace(slot=edges.slot - 1),
        sites=Chains(model.sites.states, *later),
    )
