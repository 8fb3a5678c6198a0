"""What becomes of a vertex while it has no edge in the open slots.

Each slot that retires says that it was silent, and moves it a step. Where dormant vertices are few,
that is settled at once. Where they are many, the slots go into arrears. A vertex makes up for
them all in one update, when it returns or at the next settlement, and until then keeps its mass.
"""

import numpy as np

from streamdeen.arrays import layered
from streamdeen.arrays.layered import Layered
from streamdeen.arrays.sets import marked
from streamdeen.arrays.threads import in_threads, spans
from streamdeen.model import forward, learning
from streamdeen.model.forward import Gaussian
from streamdeen.model.online.state import RESTING, Arrears, Model, no_arrears, prior_of

MOST_ARREARS = 16
MEMBERSHIP_DECAY = 0.98
"""One slot's memberships follow every burst of activity. The published ones change slowly."""
_LEVELS = (1.0, 6.0)
"""Bounds on the log of a community's mean E[exp h]. The first newcomers have 3."""
_LEAST_LEVEL = -15.0
"""Of one vertex. Each lowering takes the dormant with it, and from a mass of zero none returns."""


def caught_up(model: Model, beliefs: np.ndarray) -> np.ndarray:
    """Bring these beliefs up to date, in place."""
    behind = np.flatnonzero(beliefs["slots_seen"] < model.slots_seen)
    if len(behind):
        missed = model.slots_seen - beliefs["slots_seen"][behind]
        exposure, steps = (np.cumsum(each[::-1], axis=0)[missed - 1] for each in model.arrears)
        # All the silence is seen at once, in the middle of the steps that lay between the slots.
        early = (steps[:, None] - model.arrears.step_variance[-1]) / 2
        prior = Gaussian(beliefs["mean"][behind], beliefs["variance"][behind] + early)
        mean, variance = forward.observe_silence(prior, exposure)
        variance += steps[:, None] - early
        moved = forward.capped(Gaussian(mean, variance), learning.MAX_VARIANCE)
        beliefs["mean"][behind], beliefs["variance"][behind] = moved
        beliefs["memberships"][behind] *= MEMBERSHIP_DECAY ** missed[:, None]
        beliefs["slots_seen"] = model.slots_seen
    np.maximum(beliefs["mean"], _LEAST_LEVEL - beliefs["variance"] / 2, out=beliefs["mean"])
    return beliefs


def dormant_mass(model: Model, active: np.ndarray) -> np.ndarray:
    """Σ E[exp h] over all the other vertices: [state]."""
    dormant = ~marked(len(model.born), active)

    def of_span(span: slice) -> np.ndarray:
        if not dormant[span].any():
            return np.zeros(model.arrears.exposure.shape[1])
        mass = prior_of(model.beliefs.read(span)).expected_exp()
        return np.einsum("v,vs->s", dormant[span].astype(np.float32), mass)

    return np.array(in_threads(of_span, spans(len(dormant))), np.float64).sum(axis=0)


def owing(model: Model, exposure: np.ndarray, step_variance: float) -> Model:
    """Add the slot that has just retired to the arrears."""
    exposures, variances = model.arrears
    added = np.vstack([exposures, exposure]), np.append(variances, np.float32(step_variance))
    return model._replace(arrears=Arrears(*added))


def is_due(model: Model) -> bool:
    few = len(model.born) - len(model.active) <= max(len(model.active), layered.SMALL)
    return few or len(model.arrears.exposure) >= MOST_ARREARS


def excess_level(total_mass: np.ndarray, vertices: int) -> np.ndarray:
    """Adding a constant to a community's states changes no edge's probability. Bound that constant.

    Left free it drifts upwards, away from the birth prior, until exp(h) overflows. Pinned to one
    value it costs recall.
    """
    level = np.log(total_mass / vertices).astype(np.float32)
    return level - np.clip(level, *_LEVELS)


def settled(model: Model, excess: np.ndarray) -> Model:
    """Bring every vertex up to date, and lower all the states by `excess`.

    The sites and the prospect are fresh from the fit, and are changed in place.
    """

    def lowered(beliefs: np.ndarray) -> np.ndarray:
        beliefs = caught_up(model, beliefs.copy())
        beliefs["mean"] -= excess
        return beliefs

    def lower_sites(span: slice) -> None:
        precision, shift = (each[:, span].astype(np.float32) for each in model.sites.states)
        model.sites.states.shift[:, span] = (shift - precision * excess).astype(RESTING)

    if excess.any():
        in_threads(lower_sites, spans(len(model.active)))
        for mass in (model.prospect.mass, model.prospect.unseen_mass, model.prospect.stranger_mass):
            mass *= np.exp(-excess)
    beliefs = Layered.of(model.beliefs.map(lowered))
    return model._replace(beliefs=beliefs, arrears=no_arrears(len(excess)))
