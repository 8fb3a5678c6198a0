"""What becomes of a vertex while it has no edge in the open slots.

Each slot that retires says that it was silent, and moves it a step. Where dormant vertices are few,
that is settled at once. Where they are many, the slots go into arrears. A vertex makes up for
them all in one update, when it returns or at the next settlement, and until then keeps its mass.
"""

import numpy as np

from streamdeen.arrays import layered
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import marked
from streamdeen.model import kalman
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em
from streamdeen.model.online.state import (
    STORED_SITE_TYPE,
    DeferredUpdates,
    OnlineModel,
    no_deferred_updates,
    prior_of,
)

MAX_DEFERRED_SLOTS = 16
MEMBERSHIP_DECAY = 0.98
"""One slot's memberships follow every burst of activity. The published ones change slowly."""
_LEVELS = (1.0, 6.0)
"""Bounds on the log of a community's mean E[exp h]. The first newcomers have 3."""
_LEAST_LEVEL = -15.0
"""Of one vertex. Each lowering takes the dormant with it, and from a mass of zero none returns."""


def caught_up(model: OnlineModel, beliefs: np.ndarray) -> np.ndarray:
    """Bring these beliefs up to date, in place."""
    behind = np.flatnonzero(beliefs["slots_seen"] < model.slots_seen)
    if len(behind):
        missed = model.slots_seen - beliefs["slots_seen"][behind]
        exposure, steps = (np.cumsum(each[::-1], axis=0)[missed - 1] for each in model.deferred)
        # All the silence is seen at once, in the middle of the steps that lay between the slots.
        early = (steps[:, None] - model.deferred.step_variance[-1]) / 2
        prior = Gaussian(beliefs["mean"][behind], beliefs["variance"][behind] + early)
        mean, variance = kalman.update_on_silence(prior, exposure)
        variance += steps[:, None] - early
        moved = kalman.cap_variance(Gaussian(mean, variance), em.MAX_VARIANCE)
        beliefs["mean"][behind], beliefs["variance"][behind] = moved
        beliefs["memberships"][behind] *= MEMBERSHIP_DECAY ** missed[:, None]
        beliefs["slots_seen"] = model.slots_seen
    np.maximum(beliefs["mean"], _LEAST_LEVEL - beliefs["variance"] / 2, out=beliefs["mean"])
    return beliefs


def dormant_mass(model: OnlineModel, active: np.ndarray) -> np.ndarray:
    """Σ E[exp h] over all the other vertices: [state]."""
    dormant = ~marked(len(model.born), active)

    def of_span(span: slice) -> np.ndarray:
        if not dormant[span].any():
            return np.zeros(model.deferred.exposure.shape[1])
        mass = prior_of(model.beliefs.read(span)).expected_exp()
        return np.einsum("v,vs->s", dormant[span].astype(np.float32), mass)

    return np.array(in_threads(of_span, spans(len(dormant))), np.float64).sum(axis=0)


def defer_slot(model: OnlineModel, exposure: np.ndarray, step_variance: float) -> OnlineModel:
    """Add the slot that has just retired to the arrears."""
    exposures, variances = model.deferred
    added = np.vstack([exposures, exposure]), np.append(variances, np.float32(step_variance))
    return model._replace(deferred=DeferredUpdates(*added))


def is_due(model: OnlineModel) -> bool:
    few = len(model.born) - len(model.active) <= max(len(model.active), layered.SMALL)
    return few or len(model.deferred.exposure) >= MAX_DEFERRED_SLOTS


def excess_level(total_mass: np.ndarray, vertices: int) -> np.ndarray:
    """Adding a constant to a community's states changes no edge's probability. Bound that constant.

    Left free it drifts upwards, away from the birth prior, until exp(h) overflows. Pinned to one
    value it costs recall.
    """
    level = np.log(total_mass / vertices).astype(np.float32)
    return level - np.clip(level, *_LEVELS)


def apply_deferred_updates(model: OnlineModel, excess: np.ndarray) -> OnlineModel:
    """Bring every vertex up to date, and lower all the states by `excess`.

    The sites and the prospect are fresh from the fit, and are changed in place.
    """

    def lowered(beliefs: np.ndarray) -> np.ndarray:
        beliefs = caught_up(model, beliefs.copy())
        beliefs["mean"] -= excess
        return beliefs

    def lower_sites(span: slice) -> None:
        precision, shift = (each[:, span].astype(np.float32) for each in model.sites.states)
        model.sites.states.shift[:, span] = (shift - precision * excess).astype(STORED_SITE_TYPE)

    if excess.any():
        in_threads(lower_sites, spans(len(model.active)))
        for mass in (
            model.next_slot.mass,
            model.next_slot.unseen_mass,
            model.next_slot.unseen_vertex_mass,
        ):
            mass *= np.exp(-excess)
    beliefs = LayeredTable.of(model.beliefs.map(lowered))
    return model._replace(beliefs=beliefs, deferred=no_deferred_updates(len(excess)))
