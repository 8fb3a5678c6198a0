"""Two logistic regressions, learned online: for pairs that have met, and for those that have not.

Each keeps a Gaussian belief about its weights. A window's examples update the belief by Laplace's
method, and between windows it fades towards the prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

_RETENTION = 0.9
_PRIOR_PRECISION = 3.0
_MAX_NEWTON_STEPS = 8
_MAX_HALVINGS = 20
_SETTLED = 0.5
"""Newton's method stops when a step promises less than this, in nats over all the examples."""


class Head(NamedTuple):
    mean: np.ndarray  # [feature]
    precision: np.ndarray  # [feature, feature]


class Blend(NamedTuple):
    new: Head
    met: Head


class Examples(NamedTuple):
    met: np.ndarray
    features: np.ndarray  # [pair, feature]
    outcome: np.ndarray
    weight: np.ndarray  # one over the chance that the pair was sampled


def new_blend(weights: np.ndarray) -> Blend:
    """The prior, around [head, feature] weights."""
    return Blend(*(Head(mean, _PRIOR_PRECISION * np.eye(len(mean))) for mean in weights))


def learn(blend: Blend, prior: Blend, examples: Examples) -> Blend:
    heads = []
    for head, first, rows in zip(blend, prior, (~examples.met, examples.met), strict=True):
        own = Examples(*(column[rows] for column in examples))
        heads.append(_observe(_fade(head, first), own))
    return Blend(*heads)


def _fade(head: Head, prior: Head) -> Head:
    kept, fresh = _RETENTION * head.precision, (1 - _RETENTION) * prior.precision
    return Head(np.linalg.solve(kept + fresh, kept @ head.mean + fresh @ prior.mean), kept + fresh)


def _observe(before: Head, examples: Examples) -> Head:
    """The posterior's mode and its curvature there, by Newton's method with step halving."""
    _, x, outcome, weight = examples

    def logits(mean: np.ndarray) -> np.ndarray:
        return (x @ mean.astype(np.float32)).astype(np.float64)

    def loss(mean: np.ndarray) -> float:
        z, moved = logits(mean), mean - before.mean
        return weight @ (np.logaddexp(0, z) - outcome * z) + moved @ before.precision @ moved / 2

    mean, now = before.mean, loss(before.mean)
    for _ in range(_MAX_NEWTON_STEPS):
        p = expit(logits(mean))
        scaled = x * np.sqrt(weight * p * (1 - p)).astype(np.float32)[:, None]
        precision = before.precision + _gram(scaled)
        gradient = (weight * (p - outcome)).astype(np.float32) @ x
        gradient = gradient + before.precision @ (mean - before.mean)
        step = np.linalg.solve(precision, gradient)
        for size in 0.5 ** np.arange(_MAX_HALVINGS):
            if (lower := loss(mean - size * step)) <= now:
                mean, now = mean - size * step, lower
                break
        if step @ gradient < _SETTLED:
            break
    return Head(mean, precision)


def _gram(x: np.ndarray) -> np.ndarray:
    """In double precision: features are nearly collinear, and rounding would outweigh the prior."""
    x = x.astype(np.float64)
    return x.T @ x
