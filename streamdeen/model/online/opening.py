"""Lay the open slots out for the sweeps, with the active vertices numbered from zero."""

import numpy as np

from streamdeen.arrays.sets import distinct, find
from streamdeen.arrays.threads import in_threads
from streamdeen.model import mixture
from streamdeen.model.blocks import Blocks
from streamdeen.model.online import dormancy
from streamdeen.model.online.state import Model, Options, prior_of
from streamdeen.model.records import Parameters, Shared, Sites, Start
from streamdeen.model.sweeps import Problem


class Opened:
    """A model whose edges hold one more slot than its sites do."""

    def __init__(self, model: Model, options: Options, parameters: Parameters) -> None:
        self._model, self._parameters = model, parameters
        self.oldest = model.slots_seen + 1 - options.lag
        self.active, place = distinct(len(model.born), model.edges.src, model.edges.dst)
        self.sites = Shared(*(Sites(*map(_extended, each)) for each in model.sites[1:]))

        random = np.random.default_rng([options.seed, model.slots_seen + 1])
        born, edges = model.born[self.active] - self.oldest, model.edges
        begin = np.array([max(-self.oldest, 0)], np.int32)
        self.problem = Problem(
            edges=edges._replace(src=place[edges.src], dst=place[edges.dst]),
            given=mixture.Given(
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
