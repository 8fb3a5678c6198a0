"""The evidence lower bound, as a sum of named terms."""

from typing import NamedTuple

from streamdeen.model import attention, births, chains, likelihood
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.records import Parameters, Posterior, Slots


class Terms(NamedTuple):
    edges: Tensor
    births: Tensor
    priors: Tensor
    influence: Tensor
    entropy: Tensor


def terms(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> Terms:
    """`noise` samples the states for ATTAS; None means the random walk."""
    influence = tf.zeros_like(parameters.influence)
    if noise is not None:
        states = slots.starts.states
        influence = attention.influence_term(
            slots.edges, states, parameters, q.chains.states, noise
        )
    return Terms(
        edges=likelihood.edge_bound(slots, parameters, q),
        births=births.birth_bound(slots.starts.births, slots.newcomers, q.chains.births, q.unseen),
        priors=sum(map(chains.log_prior, slots.starts, parameters.processes, q.chains)),
        influence=influence,
        entropy=sum(map(chains.entropy, slots.starts, q.chains)),
    )


def elbo(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> Tensor:
    return sum(terms(slots, parameters, q, noise))
