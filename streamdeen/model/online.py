"""Fixed-lag inference: add a slot, optimise the open ones, and retire the oldest.

Only vertices with an edge in an open slot take part in the sweeps. The others are dormant: their
mass enters ζ as one sum, and their forward messages move once a slot.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.model import forward, learning, padding, sweeps
from streamdeen.model.backend import tf
from streamdeen.model.forward import Gaussian
from streamdeen.model.outlook import Outlook, look_ahead
from streamdeen.model.records import Chains, Edges, Parameters, Sites, Slots, Start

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


class Report(NamedTuple):
    elbo_per_edge: float
    sweeps: int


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
    return Model(0, learning.initial_moments(), none, priors, edges, none, Chains(*sites))


def current_parameters(model: Model, options: Options) -> Parameters:
    return learning.parameters(model.moments, options.communities, 1 + options.directed)


def advance(
    model: Model, options: Options, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> tuple[Model, Outlook, Report]:
    """Take in one slot's distinct pairs. New vertices have the next free numbers, with no gap."""
    parameters = current_parameters(model, options)
    model = _extend(model, parameters, src, dst, weight)
    slots = _open_slots(model, options.lag)
    random = np.random.default_rng([options.seed, model.slots_seen])
    fit = padding.fit_padded(slots, parameters, model.sites, random, attention=options.attention)

    model = model._replace(moments=learning.absorb(model.moments, fit.moments))
    outlook = look_ahead(model.priors.states, model.active, fit, parameters, pairs=len(src))
    report = Report(float(fit.elbo) / max(float(model.edges.weight.sum()), 1.0), int(fit.sweeps))
    return _retire_oldest(model, options.lag, parameters, fit), outlook, report


def _extend(
    model: Model, parameters: Parameters, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> Model:
    """Open one more slot, with its edges, its newcomers, and blank sites."""
    kept, known = len(model.sites.states.shift), len(model.born)
    newcomers = max(int(max(src.max(), dst.max())) + 1 - known, 0)
    added = Edges(np.full(len(src), kept), src, dst, weight)
    edges = Edges(
        *(np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    )
    birth_prior = (parameters.birth_mean, parameters.birth_variance)
    states = Gaussian(
        *(
            np.concatenate([old, np.tile(new, (newcomers, 1))])
            for old, new in zip(model.priors.states, birth_prior, strict=True)
        )
    )

    active = np.union1d(edges.src, edges.dst)
    _, now, before = np.intersect1d(active, model.active, assume_unique=True, return_indices=True)
    precision, shift = np.zeros((2, kept + 1, len(active), states.mean.shape[1]), np.float32)
    precision[:-1, now], shift[:-1, now] = (values[:, before] for values in model.sites.states)
    # Under the wide birth prior alone, a newcomer's E[exp h] would swamp the first sweep's ζ.
    precision[-1, active >= known], shift[-1, active >= known] = 1.0, parameters.birth_mean
    weights, births = tf.nest.map_structure(
        lambda values: np.pad(values, [(0, 1), (0, 0), (0, 0)]), model.sites[1:]
    )
    return model._replace(
        slots_seen=model.slots_seen + 1,
        born=np.append(model.born, np.full(newcomers, model.slots_seen, np.int32)),
        priors=model.priors._replace(states=states),
        edges=edges,
        active=active,
        sites=Chains(Sites(precision, shift), weights, births),
    )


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
