"""One step of online inference: open a slot, fit the open slots, predict, and retire the oldest.

`advance` is the entry point, and the model's only work for each window with events.
"""

import numpy as np

from streamdeen.arrays.sets import distinct, find
from streamdeen.model import activity, kalman
from streamdeen.model.backend import values_of
from streamdeen.model.online import dormancy, em, inference, influence, step_variance
from streamdeen.model.online.assignment import NO_SAMPLING, assign_communities
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.online.inference import OnlineProblem
from streamdeen.model.online.predictive import predict_next_slot
from streamdeen.model.online.state import (
    STORED_SITE_TYPE,
    OnlineModel,
    OnlineOptions,
    add_edges,
    current_parameters,
    prior_of,
    round_off,
    round_off_beliefs,
)
from streamdeen.model.types import Chains, Edges, Parameters, Shared, Sites, Start


def advance(
    model: OnlineModel, options: OnlineOptions, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> tuple[OnlineModel, float]:
    """Take in one slot's distinct pairs, and return the new model and its ELBO per edge.

    The arrays are [edge], and new vertices must have the next free numbers. The ELBO is that of
    the open slots, divided by the total weight of their edges. That of a two-sided model lacks the
    edges' term. The given model is not changed, so a caller can keep it if the fit is not finite,
    in which case FloatingPointError is raised.
    """
    parameters = current_parameters(model, options)
    model = add_edges(model, options, options.lag - 1, src, dst, weight)
    opened = OpenSlots(model, options, parameters)
    if not options.two_sided:
        model = _learn_from_prediction(model, options, opened, parameters)
    fit = inference.fit_open_slots(opened.problem, opened.sites, opened.states)
    elbo = sum(fit.terms) / max(float(model.edges.weight.sum()), 1.0)
    next_slot = predict_next_slot(model, fit, parameters, opened.active, pairs=len(src))
    if options.attention:
        growth = opened.pull(options.lag - 1).growth(float(parameters.influence))
        next_slot = next_slot._replace(mass=next_slot.mass * growth)
    model = model._replace(moments=em.absorb(model.moments, fit.moments), next_slot=next_slot)
    # The chains need no check of their own, since each of their entries has a term in the ELBO.
    results = values_of((elbo, model.moments, next_slot))
    if not all(np.isfinite(each).all() for each in results):
        raise FloatingPointError("the fit is not finite")

    total_mass = next_slot.mass.sum(axis=0, dtype=np.float64) + opened.problem.dormant_mass
    zeta = (total_mass + next_slot.unseen_mass).reshape(options.roles, -1)
    ends_per_mass = (next_slot.edges * next_slot.weights / zeta).astype(np.float32)
    model = _retire_active(model, opened, parameters, fit, ends_per_mass)
    model = _retire_rest(model, opened, parameters, fit)
    if dormancy.deferred_updates_are_due(model):
        excess = dormancy.excess_level(total_mass, len(model.born))
        # No level is lowered until a slot has retired, so that until then the model solves the
        # same problem as the batch fit.
        model = dormancy.apply_deferred_updates(model, excess * (opened.oldest >= 0))
    round_off(model.next_slot.mass, bits=16)  # the next fit replaces it, so no error adds up
    return model, elbo


class OpenSlots:
    """The open slots, laid out for `inference.fit_open_slots`.

    It is built from a model whose edges already include the new slot, and whose sites do not.

    Attributes:
        oldest: The oldest open slot, counted from the stream's first. It is negative until the
            stream has `lag` slots.
        active: The sorted vertices that have an edge in an open slot. `problem` and `states`
            number each vertex by its position here.
        problem: The data of the open slots.
        sites: The sites of k and λ, with empty ones for the new slot.
        states: The priors and sites of the active vertices.
    """

    def __init__(self, model: OnlineModel, options: OnlineOptions, parameters: Parameters) -> None:
        self._model, self._parameters = model, parameters
        self.oldest = model.slots_seen + 1 - options.lag
        self.active, position = distinct(len(model.born), model.edges.src, model.edges.dst)
        self.sites = Shared(*(Sites(*map(_with_empty_slot, each)) for each in model.sites[1:]))

        self._random = np.random.default_rng([options.seed, model.slots_seen + 1])
        born, edges = model.born[self.active] - self.oldest, model.edges
        uniform = self._random.random((len(edges.src), options.mixtures), np.float32)
        first_slot = np.array([max(-self.oldest, 0)], np.float32)
        self.problem = OnlineProblem(
            edges=edges._replace(src=position[edges.src], dst=position[edges.dst]),
            shared=inference.SharedInputs(
                starts=Shared(
                    *(Start(first_slot.repeat(len(prior.mean)), *prior) for prior in model.priors)
                ),
                parameters=parameters._replace(
                    birth_mean=activity.to_states(parameters.birth_mean, model.loadings),
                    birth_variance=activity.to_states(parameters.birth_variance, model.loadings),
                ),
                newcomers=np.bincount(born[born >= 0], minlength=options.lag).astype(np.float32),
            ),
            dormant_mass=dormancy.dormant_mass(model, self.active),
            uniform=uniform[edges.slot == options.lag - 1],
            two_sided=options.two_sided,
            schedule=inference.THOROUGH if options.thorough else inference.QUICK,
            expected_weights=options.mixtures * model.next_slot.weights,
        )
        shape = (options.lag, len(self.active), len(parameters.birth_mean))
        self.states = Blocks(shape, parameters.processes.states, model.loadings)
        self.states.for_each(self._fill_block)

    def pull(self, slot: int) -> influence.Pull:
        """Return ATTAS's pull on the active vertices after an open slot, under the present q."""
        edges, belief = self.problem.edges, self.states.belief(slot)
        src, dst = edges.src[edges.slot == slot], edges.dst[edges.slot == slot]
        if not len(src):
            return influence.Pull(0 * belief.mean, 0 * belief.mean)
        is_born = self._model.born <= self.oldest + slot
        mass = belief.expected_exp()[is_born[self.active]].sum(axis=0, dtype=np.float64)
        level = np.log((mass + self.problem.dormant_mass) / is_born.sum())
        return influence.expected_pull(belief, level, src, dst, self._random)

    def _fill_block(self, block: int) -> None:
        """Give one block's vertices their priors, and their sites from the last fit."""
        model, vertices = self._model, self.active[self.states.spans[block]]
        (start, sites), born = self.states.views(block), model.born[vertices] - self.oldest
        start.slot[:] = np.maximum(born, 0)
        beliefs = dormancy.catch_up(model, model.beliefs.take(vertices))
        start.mean[:], start.variance[:] = prior_of(beliefs)
        was_active, positions = find(model.active, vertices)
        for values, stored in zip(sites, model.sites.states, strict=True):
            values[:-1, was_active] = stored.take(positions, axis=1).astype(np.float32)
        # Give each newcomer a first site that narrows it. Under the wide birth prior alone, its
        # E[exp h] would swamp ζ in the first sweep.
        new = np.flatnonzero(~was_active & (born >= 0))
        sites.precision[born[new], new] = 1.0
        sites.shift[born[new], new] = self._parameters.birth_mean


def _learn_from_prediction(
    model: OnlineModel, options: OnlineOptions, opened: OpenSlots, parameters: Parameters
) -> OnlineModel:
    """Improve the step variance and ATTAS's influence, by trying other values on the newest slot.

    Each trial predicts the slot from the earlier open ones, and is scored on its edges between
    vertices that were known before it. Call this before the fit, which would let the slot inform
    its own prediction.
    """
    process, weights = parameters.processes.states, model.next_slot.weights
    was_known = model.born[opened.active] < model.slots_seen
    slot, src, dst, weight = opened.problem.edges
    scored = (slot == options.lag - 1) & was_known[src] & was_known[dst] & (weight > 0)
    if options.lag == 1 or not scored.any():
        return model
    edges, total_weight = (src[scored], dst[scored], weight[scored]), float(weight[scored].sum())
    pull = opened.pull(options.lag - 2) if options.attention else None

    def log_likelihood(strength: float, variance_factor: float = 1.0) -> float:
        trial = process._replace(scale=process.scale * np.float32(variance_factor**0.5))
        mass = opened.states.predicted_mass(trial)
        if pull:
            mass[: len(opened.active)] *= pull.growth(strength)
        # A dormant vertex's mass grows as that of an active one without sites does.
        growth = np.exp((options.lag - 1) * trial.scale[0, 0] ** 2 / 2)
        zeta = mass.sum(axis=0, dtype=np.float64) + opened.problem.dormant_mass * growth
        shares = (mass / zeta.astype(np.float32)).reshape(len(mass), -1, len(weights))
        return assign_communities(*edges, shares, weights[None], NO_SAMPLING, 0 * shares)[1]

    present, factor = float(parameters.influence), step_variance.TRIAL_FACTOR
    gain = (log_likelihood(present, factor) - log_likelihood(present, 1 / factor)) / total_weight
    model = model._replace(step_variance=step_variance.learn(model.step_variance, gain))
    if not options.attention:
        return model
    found = influence.evidence(lambda r: log_likelihood(r) / total_weight, present, len(edges[0]))
    moments = model.moments._replace(states=em.mix(model.moments.states, found))
    return model._replace(moments=moments)


def _retire_active(
    model: OnlineModel,
    opened: OpenSlots,
    parameters: Parameters,
    fit: inference.OnlineFit,
    ends_per_mass: np.ndarray,
) -> OnlineModel:
    """Fold the oldest slot into the active vertices' priors, and add to their memberships.

    The new prior is the forward message: a Kalman update with the oldest slot's site, and then a
    prediction. `ends_per_mass` is the edge ends that the next slot is expected to give a unit of
    mass: [role, community]. This frees `opened.states`.
    """
    active, slots, entries = opened.active, len(fit.exposure), len(parameters.birth_mean)
    beliefs = np.empty(len(active), model.beliefs.base.dtype)
    stored_sites = Sites(*np.empty((2, slots - 1, len(active), entries), STORED_SITE_TYPE))

    def retire_block(number: int) -> None:
        span, (_, sites) = opened.states.spans[number], opened.states.views(number)
        vertices = active[span]
        for stored, values in zip(stored_sites, sites, strict=True):
            stored[:, span] = values[1:]
        rows = dormancy.catch_up(model, model.beliefs.take(vertices))
        filtered = kalman.update(prior_of(rows), sites.precision[0], sites.shift[0])
        moved = kalman.predict(filtered, parameters.processes.states)
        moved = kalman.cap_variance(moved, em.MAX_VARIANCE)
        is_born = model.born[vertices] <= opened.oldest
        rows["mean"][is_born], rows["variance"][is_born] = (each[is_born] for each in moved)
        if rows["memberships"].size:
            mass = model.next_slot.mass[span].reshape(-1, *ends_per_mass.shape)
            ends = (mass * ends_per_mass).mean(axis=1)
            rows["memberships"] = dormancy.MEMBERSHIP_DECAY * rows["memberships"] + ends
        rows["slots_seen"] = model.slots_seen + 1
        round_off_beliefs(rows)
        beliefs[span] = rows

    opened.states.for_each(retire_block)
    del opened.states  # by far the largest thing in memory, so free it before the copies below
    return model._replace(
        beliefs=model.beliefs.put(active, beliefs),
        active=active,
        sites=model.sites._replace(states=stored_sites),
    )


def _retire_rest(
    model: OnlineModel, opened: OpenSlots, parameters: Parameters, fit: inference.OnlineFit
) -> OnlineModel:
    """Finish retiring the oldest slot, and count the new slot as seen.

    This folds it into the priors of k and λ, records its update of the dormant vertices as
    deferred, and drops its edges and shared sites.
    """
    priors, variance = model.priors, 0.0
    if opened.oldest >= 0:
        filtered = (
            kalman.update(prior, sites.precision[0], sites.shift[0])
            for prior, sites in zip(priors, fit.sites, strict=True)
        )
        priors = Shared(*map(kalman.predict, filtered, parameters.processes[1:]))
        variance = parameters.processes.states.scale[0, 0] ** 2
    edges = Edges(*(column[model.edges.slot > 0] for column in model.edges))
    later = (Sites(*(values[1:] for values in each)) for each in fit.sites)
    return dormancy.defer_slot(model, fit.exposure[0], variance)._replace(
        slots_seen=model.slots_seen + 1,
        priors=priors,
        edges=edges._replace(slot=edges.slot - 1),
        sites=Chains(model.sites.states, *later),
    )


def _with_empty_slot(values: np.ndarray) -> np.ndarray:
    """Append a slot of zeros to an array [slot, chain, entry]."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])
