"""One step of the stream: open a slot, sweep the open ones, look ahead, retire the oldest."""

from typing import NamedTuple

import numpy as np

from streamdeen.model import forward, learning, padding, sweeps
from streamdeen.model.backend import tf
from streamdeen.model.forward import Gaussian
from streamdeen.model.online.editing import amend, open_slot
from streamdeen.model.online.state import Model, Options, current_parameters
from streamdeen.model.outlook import Outlook, look_ahead, next_mass
from streamdeen.model.records import Chains, Edges, Parameters, Slots, Start

_LEVELS = (1.0, 6.0)
"""Bounds on the log of a community's mean E[exp h]. The first newcomers have 3."""
_MEMBERSHIP_DECAY = 0.98
"""One slot's memberships follow every burst of activity. The published ones change slowly."""


class Report(NamedTuple):
    elbo_per_edge: float
    sweeps: int


def advance(
    model: Model, options: Options, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> tuple[Model, Outlook, Report]:
    """Take in one slot's distinct pairs. Raise FloatingPointError if the fit is not finite."""
    parameters = current_parameters(model, options)
    model = amend(open_slot(model), options, options.lag - 1, src, dst, weight)
    slots = _open_slots(model, options.lag)
    random = np.random.default_rng([options.seed, model.slots_seen])
    fit = padding.fit_padded(slots, parameters, model.sites, random, attention=options.attention)

    mass = next_mass(model.priors.states, model.active, fit, parameters)
    outlook = look_ahead(mass, fit, parameters, pairs=len(src))
    model = model._replace(
        moments=learning.absorb(model.moments, fit.moments),
        memberships=_MEMBERSHIP_DECAY * model.memberships + outlook.edges * outlook.memberships(),
    )
    report = Report(float(fit.elbo) / max(float(model.edges.weight.sum()), 1.0), int(fit.sweeps))
    model = _retire_oldest(model, options.lag, parameters, fit)
    if model.slots_seen >= options.lag:  # until a slot has retired, this is the batch problem
        model = _recentred(model, mass)
    if not all(np.isfinite(each).all() for each in tf.nest.flatten((model, outlook, report))):
        raise FloatingPointError("the fit is not finite")
    return model, outlook, report


def _open_slots(model: Model, lag: int) -> Slots:
    """Describe the open slots, with their vertices numbered by their place in `active`."""
    oldest, active, states = model.slots_seen - lag, model.active, model.priors.states
    born = model.born[active] - oldest
    mass = states.expected_exp()
    mass[active] = 0
    begin = np.array([max(-oldest, 0)], np.int32)
    return Slots(
        edges=model.edges._replace(
            src=np.searchsorted(active, model.edges.src).astype(np.int32),
            dst=np.searchsorted(active, model.edges.dst).astype(np.int32),
        ),
        newcomers=np.bincount(born[born >= 0], minlength=lag).astype(np.float32),
        dormant_mass=mass.sum(axis=0, dtype=np.float64).astype(np.float32),
        starts=Chains(
            states=Start(np.maximum(born, 0), states.mean[active], states.variance[active]),
            weights=Start(begin, *model.priors.weights),
            births=Start(begin, *model.priors.births),
        ),
    )


def _retire_oldest(model: Model, lag: int, parameters: Parameters, fit: sweeps.Fit) -> Model:
    """Fold the oldest open slot into the forward messages of the chains that it holds."""
    oldest, priors = model.slots_seen - lag, model.priors
    if oldest >= 0:
        sites = Chains(*((s.precision[0], s.shift[0]) for s in fit.sites))
        states = forward.observe_silence(priors.states, fit.exposure[0])
        swept = forward.observe(Gaussian(*(p[model.active] for p in priors.states)), *sites.states)
        states.mean[model.active] = swept.mean + fit.drift[0]
        states.variance[model.active] = swept.variance
        weights = forward.observe(priors.weights, *sites.weights)
        births = forward.observe(priors.births, *sites.births)
        priors = Chains(*map(forward.step, (states, weights, births), parameters.processes))
        priors = priors._replace(states=forward.capped(priors.states, learning.MAX_VARIANCE))
        unborn = model.born > oldest
        for moved, at_birth in zip(priors.states, model.priors.states, strict=True):
            moved[unborn] = at_birth[unborn]
    stays = model.edges.slot > 0
    edges = Edges(*(column[stays] for column in model.edges))
    return model._replace(
        priors=priors,
        edges=edges._replace(slot=edges.slot - 1),
        sites=tf.nest.map_structure(lambda values: values[1:], fit.sites),
    )


def _recentred(model: Model, mass: np.ndarray) -> Model:
    """Adding a constant to a community's states changes no edge's probability. Bound that constant.

    Left free it drifts upwards, away from the birth prior, until exp(h) overflows. Pinned to one
    value it costs recall.
    """
    level = np.log(mass.mean(axis=0, dtype=np.float64)).astype(np.float32)
    drift = level - np.clip(level, *_LEVELS)
    priors, sites = model.priors.states, model.sites.states
    return model._replace(
        priors=model.priors._replace(states=priors._replace(mean=priors.mean - drift)),
        sites=model.sites._replace(
            states=sites._replace(shift=sites.shift - sites.precision * drift)
        ),
    )
