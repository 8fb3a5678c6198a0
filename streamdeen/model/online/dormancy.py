"""Updates of dormant vertices, which are those that have no edge in the open slots.

A dormant vertex takes no part in the sweeps. Each slot that retires still does two things to it:
its lack of edges lowers its state, and a step of the random walk raises its variance. In the
two-sided model, its activity also reverts towards zero.

While dormant vertices are few, these updates are applied after every slot. When they are many, the
updates are deferred. A vertex then gets all that it missed in one approximate update, when it
returns or when a pass over all vertices `is_due`, and keeps its mass until then.

The same pass over all vertices also keeps the level of each community's states within bounds.
"""

import numpy as np

from streamdeen.arrays.layered import LayeredTable, kept_with
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import find, mask_of
from streamdeen.model import activity, kalman
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em
from streamdeen.model.online.state import (
    STORED_SITE_TYPE,
    DeferredUpdates,
    OnlineModel,
    no_deferred_updates,
    prior_of,
    round_off_beliefs,
)

MAX_DEFERRED_SLOTS, _VERTICES_PER_SLOT = 16, 16_384
"""Updates wait for this many slots, or for one slot for each so many vertices if that is more."""
_SLOTS_WHILE_CALM, _CALM_SHARE = 64, 0.02
"""They may wait for this many slots while less than this share of the vertices has had an edge."""
_FEW_DORMANT, _MANY_DORMANT = 4096, 65_536
"""Up to the first, dormant vertices are always updated after every slot, and beyond the second only
while they are fewer than the active ones.
"""
MEMBERSHIP_DECAY = 0.98
"""Published memberships decay by this factor a slot. Those of one slot alone follow every burst."""
_LEVEL_BOUNDS = (1.0, 6.0)
"""The bounds on a community's level, log(mean E[exp h]). The first birth prior has a level of 3."""
_MIN_LOG_MASS = -15.0
"""The floor on a vertex's log E[exp h].

Dormant vertices sink whenever a level is lowered, and no edge could raise a mass that has been
rounded to zero.
"""


def dormant_mass(model: OnlineModel, active: np.ndarray) -> np.ndarray:
    """Return Σ E[exp h] over the vertices that are not in the sorted `active`: [state]."""
    base, changed, top = model.beliefs
    if 2 * (len(active) + len(changed)) < len(base):  # correcting the base's total is cheaper
        replaced = np.append(changed, active[~find(changed, active)[0]])
        removed = _total_mass(model, base.take(replaced[replaced < len(base)]))
        added = _total_mass(model, top.compress(~find(active, changed)[0]))
        of_base = kept_with(base, lambda: _total_mass(model, base))
        return np.maximum(of_base - removed, 0) + added
    dormant = ~mask_of(len(model.born), active)

    def mass_of_span(span: slice) -> np.ndarray:
        if not dormant[span].any():
            return np.zeros(model.deferred.exposure.shape[1])
        mass = model.prior_mass(model.beliefs.read(span))
        return np.einsum("v,vs->s", dormant[span].astype(np.float32), mass)

    return np.array(in_threads(mass_of_span, spans(len(dormant))), np.float64).sum(axis=0)


def _total_mass(model: OnlineModel, beliefs: np.ndarray) -> np.ndarray:
    """Return Σ E[exp h] over rows of `belief_type`, precisely enough to subtract such sums."""
    sums = in_threads(
        lambda span: model.prior_mass(beliefs[span]).sum(axis=0, dtype=np.float64),
        spans(len(beliefs)),
    )
    return sum(sums, np.zeros(model.deferred.exposure.shape[1]))


def defer_slot(model: OnlineModel, exposure: np.ndarray, step_variance: float) -> OnlineModel:
    """Return the model with the slot that has just retired added to its deferred updates."""
    exposures, variances = model.deferred
    added = np.vstack([exposures, exposure]), np.append(variances, np.float32(step_variance))
    return model._replace(deferred=DeferredUpdates(*added))


def longest_deferral(vertices: int) -> int:
    """Return the slots between two passes over so many vertices, which bounds their mean cost."""
    return max(MAX_DEFERRED_SLOTS, vertices // _VERTICES_PER_SLOT)


def is_due(slots: int, vertices: int, touched: int) -> bool:
    """Return whether another pass over so many vertices is due, `slots` after the last.

    Since then, `touched` vertices have had an edge. While they are few, little has gone stale.
    """
    is_calm = touched < _CALM_SHARE * vertices and slots < _SLOTS_WHILE_CALM
    return slots >= longest_deferral(vertices) and not is_calm


def deferred_updates_are_due(model: OnlineModel) -> bool:
    """Return whether to apply the deferred updates now, because that is cheap or they are many."""
    active = len(model.active)
    cheap = min(max(_FEW_DORMANT, MAX_DEFERRED_SLOTS * active), _MANY_DORMANT)
    are_few = len(model.born) - active <= max(active, cheap)
    slots, touched = len(model.deferred.exposure), len(model.beliefs.changed)
    return are_few or is_due(slots, len(model.born) - active, touched)


def apply_deferred_updates(model: OnlineModel, excess: np.ndarray) -> OnlineModel:
    """Return the model with every vertex up to date, and every state lowered by `excess`: [state].

    The model's sites and `next_slot` are changed in place, so they must be fresh from a fit, and
    shared with no earlier model.
    """

    # A level is a matter of g alone, so the two-sided model's activities stay as they are.
    lowering = np.pad(excess, (0, model.sites.states.shift.shape[2] - len(excess)))

    def lowered(beliefs: np.ndarray) -> np.ndarray:
        beliefs = catch_up(model, beliefs.copy())
        beliefs["mean"] -= lowering
        round_off_beliefs(beliefs)
        return beliefs

    def lower_sites(span: slice) -> None:
        precision, shift = (each[:, span].astype(np.float32) for each in model.sites.states)
        model.sites.states.shift[:, span] = (shift - precision * lowering).astype(STORED_SITE_TYPE)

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


def catch_up(model: OnlineModel, beliefs: np.ndarray) -> np.ndarray:
    """Apply to rows of `belief_type` the deferred updates that they have missed, in place.

    Return the same array. The rows' masses are also raised to the floor of exp(_MIN_LOG_MASS).
    """
    behind = np.flatnonzero(beliefs["slots_seen"] < model.slots_seen)
    if len(behind):
        missed = model.slots_seen - beliefs["slots_seen"][behind]
        exposure, step_variance = (
            np.cumsum(each[::-1], axis=0)[missed - 1] for each in model.deferred
        )
        rows = beliefs[behind]
        # Treat the missed slots as one slot with their total exposure. It is placed midway between
        # the first and the last of them, so part of the steps comes before it.
        variance_before = (step_variance[:, None] - model.deferred.step_variance[-1]) / 2
        walks = slice(exposure.shape[1])
        rows["variance"][:, walks] += variance_before
        if model.loadings is not None:
            activity.revert(prior_of(rows), walks.stop, (missed - 1) / 2)
            exposure = activity.exposure_of_entries(prior_of(rows), exposure, model.loadings)
        mean, variance = kalman.update_on_silence(prior_of(rows), exposure)
        variance[:, walks] += step_variance[:, None] - variance_before
        if model.loadings is not None:
            activity.revert(Gaussian(mean, variance), walks.stop, (missed + 1) / 2)
        moved = kalman.cap_variance(Gaussian(mean, variance), em.MAX_VARIANCE)
        beliefs["mean"][behind], beliefs["variance"][behind] = moved
        beliefs["memberships"][behind] *= MEMBERSHIP_DECAY ** missed[:, None]
        beliefs["slots_seen"] = model.slots_seen
    np.maximum(beliefs["mean"], _MIN_LOG_MASS - beliefs["variance"] / 2, out=beliefs["mean"])
    return beliefs


def excess_level(total_mass: np.ndarray, vertices: int) -> np.ndarray:
    """Return how far each community's level, log(mean E[exp h]), is out of bounds: [state].

    Adding a constant to all states of a community changes no edge's probability, so the data do
    not determine the level. If it is left free, it drifts up from the birth prior, towards an
    overflow of exp h. If it is pinned to one value, recall can suffer. So it is only bounded.
    """
    if not vertices:
        return np.zeros(len(total_mass), np.float32)
    level = np.log(total_mass / vertices).astype(np.float32)
    return level - np.clip(level, *_LEVEL_BOUNDS)
