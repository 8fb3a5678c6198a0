"""The blend: an online Bayesian logistic regression that gives each candidate pair a probability.

It has two heads with separate weights, one for pairs that have never met and one for pairs that
have. `features.feature_names` names the weights.

Each head keeps a Gaussian distribution over its weights. When a window closes, that distribution
first decays towards the prior, so that the blend can follow a stream that changes. It is then
updated with the window's examples by Laplace's approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

_RETENTION = 0.9
"""The share of a head's evidence that is kept from one window to the next."""
_PRIOR_PRECISION = 3.0
_MAX_NEWTON_STEPS = 8
_MAX_HALVINGS = 20
_TOLERANCE = 0.5
"""Newton's method stops when a step promises less than this, in nats over all the examples."""


class Head(NamedTuple):
    """A Gaussian distribution over the weights of one logistic regression."""

    mean: np.ndarray  # [feature]
    precision: np.ndarray  # [feature, feature]


class Blend(NamedTuple):
    """All that the blend has learned."""

    new: Head  # scores pairs that have never met
    met: Head  # scores pairs that have met before


class Examples(NamedTuple):
    """Labelled candidates from one window."""

    met: np.ndarray  # whether the pair had met before the window, which selects its head
    features: np.ndarray  # [pair, feature]
    outcome: np.ndarray  # whether the pair met in the window
    weight: np.ndarray  # one over the probability that the pair was sampled


def new_blend(weights: np.ndarray) -> Blend:
    """Return the prior, centred on these weights: [head, feature]."""
    return Blend(*(Head(mean, _PRIOR_PRECISION * np.eye(len(mean))) for mean in weights))


def learn(blend: Blend, prior: Blend, examples: Examples) -> Blend:
    """Return the blend after one window: decayed towards `prior`, and updated with `examples`."""
    heads = []
    for head, prior_head, rows in zip(blend, prior, (~examples.met, examples.met), strict=True):
        own_examples = Examples(*(column[rows] for column in examples))
        heads.append(_laplace_update(_decay_towards(head, prior_head), own_examples))
    return Blend(*heads)


def _decay_towards(head: Head, prior: Head) -> Head:
    """Return a weighted mean of the head and the prior, taken in their natural parameters."""
    kept, fresh = _RETENTION * head.precision, (1 - _RETENTION) * prior.precision
    return Head(np.linalg.solve(kept + fresh, kept @ head.mean + fresh @ prior.mean), kept + fresh)


def _laplace_update(before: Head, examples: Examples) -> Head:
    """Return the Gaussian at the posterior's mode, with the posterior's curvature as precision.

    The mode is found by Newton's method. A step is halved until it does not raise the loss.
    """
    _, x, outcome, weight = examples

    def logits(mean: np.ndarray) -> np.ndarray:
        return (x @ mean.astype(np.float32)).astype(np.float64)

    def loss(mean: np.ndarray) -> float:
        """Return the negative log posterior, up to a constant."""
        z, moved = logits(mean), mean - before.mean
        return weight @ (np.logaddexp(0, z) - outcome * z) + moved @ before.precision @ moved / 2

    mean, current_loss = before.mean, loss(before.mean)
    for _ in range(_MAX_NEWTON_STEPS):
        p = expit(logits(mean))
        scaled = x * np.sqrt(weight * p * (1 - p)).astype(np.float32)[:, None]
        precision = before.precision + _gram(scaled)
        gradient = (weight * (p - outcome)).astype(np.float32) @ x
        gradient = gradient + before.precision @ (mean - before.mean)
        step = np.linalg.solve(precision, gradient)
        for size in 0.5 ** np.arange(_MAX_HALVINGS):
            if (trial_loss := loss(mean - size * step)) <= current_loss:
                mean, current_loss = mean - size * step, trial_loss
                break
        if step @ gradient < _TOLERANCE:
            break
    return Head(mean, precision)


def _gram(x: np.ndarray) -> np.ndarray:
    """Return XᵀX in double precision.

    The features are nearly collinear, so in single precision rounding would outweigh the prior.
    """
    x = x.astype(np.float64)
    return x.T @ x
