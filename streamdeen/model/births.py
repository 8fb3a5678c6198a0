"""Poisson births: L ~ Poisson(exp λ) potential vertices, of which the newcomers are seen.

q(L) is Poisson(η) shifted by the newcomers, and an unseen vertex keeps the birth prior.
"""

from streamdeen.model import chains
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.records import Marginals, Parameters, Start


def newborn_mass(parameters: Parameters) -> Tensor:
    """E[exp h] under the birth prior: [state]."""
    return tf.exp(parameters.birth_mean + parameters.birth_variance / 2)


def best_unseen(start: Start, parameters: Parameters, rate: Marginals, exposure: Tensor) -> Tensor:
    """The η that maximises the ELBO: [slot]. Exposure, [slot, 1, state], is edge ends over ζ."""
    expected_ends = tf.reduce_sum(exposure * newborn_mass(parameters), axis=[1, 2])
    begun = chains.present(start, rate.mean.shape[0])[:, 0, 0]
    return begun * tf.exp(rate.mean[:, 0, 0] - expected_ends)


def birth_bound(start: Start, seen: Tensor, rate: Marginals, unseen: Tensor) -> Tensor:
    """E[log p(L | λ) + log (L choose newcomers)] + H[q(L)].

    The binomial coefficient counts which of the potential vertices were the seen ones. With it,
    the expected log-factorials cancel.
    """
    each = (
        (seen + unseen) * rate.mean[:, 0, 0]
        - chains.expected_exp(rate)[:, 0, 0]
        - tf.math.lgamma(seen + 1)
        + unseen
        - tf.math.xlogy(unseen, unseen)
    )
    return tf.reduce_sum(chains.present(start, rate.mean.shape[0])[:, 0, 0] * each)
