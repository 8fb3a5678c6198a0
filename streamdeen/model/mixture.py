"""The chains that all vertices share: the community weights k, and the birth log-rate λ."""

from typing import NamedTuple

from streamdeen.model import births, chains, learning
from streamdeen.model.backend import Tensor, compiled, tf
from streamdeen.model.records import Marginals, Parameters, Shared, Sites, Start


class Given(NamedTuple):
    starts: Shared[Start]
    parameters: Parameters
    newcomers: Tensor  # vertices first seen: [slot]


class Stepped(NamedTuple):
    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: Tensor  # η: [slot]
    unseen_mass: Tensor  # what they add to ζ: [slot, 1, state]
    weights: Tensor  # E[exp k] over its sum: [slot, 1, community]
    median_weights: Tensor  # exp E[k] over the same
    bound: Tensor  # the ELBO's terms of both chains and of the births
    moments: Shared[Tensor]


@compiled
def step(
    given: Given, sites: Shared[Sites], sizes: Tensor, exposure: Tensor, moves: Tensor
) -> Stepped:
    """`sizes` holds each community's edges: [slot, 1, community]. See `blocks.step`."""
    starts, parameters, newcomers = given
    processes = parameters.processes[1:]
    q = Shared(*map(chains.smooth, starts, processes, sites))
    unseen = moves * births.best_unseen(starts.births, parameters, q.births, exposure)
    rates = Shared(
        weights=tf.reduce_sum(sizes, axis=2, keepdims=True) * _weights(q.weights),
        births=chains.present(starts.births, sizes.shape[0]) * chains.expected_exp(q.births),
    )
    counts = Shared(sizes, (newcomers + unseen)[:, None, None])
    damping = [moves * chains.DAMPING] * len(sites)
    sites = Shared(*map(chains.step_sites, sites, q, counts, rates, damping))

    q = Shared(*map(chains.smooth, starts, processes, sites))
    terms = [*map(chains.log_prior, starts, processes, q), *map(chains.entropy, starts, q)]
    return Stepped(
        sites,
        q,
        unseen,
        unseen_mass=unseen[:, None, None] * births.newborn_mass(parameters),
        weights=_weights(q.weights),
        median_weights=_weights(q.weights) * tf.exp(-q.weights.variance / 2),
        bound=sum(terms) + births.birth_bound(starts.births, newcomers, q.births, unseen),
        moments=Shared(*map(learning.autoregression, starts, q)),
    )


def _weights(q: Marginals) -> Tensor:
    mass = chains.expected_exp(q)
    return mass / tf.reduce_sum(mass, axis=2, keepdims=True)
