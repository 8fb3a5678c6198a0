"""The blend: an online Bayesian logistic regression that gives each candidate pair a probability.

It has two heads with separate weights, one for pairs that have never met and one for pairs that
have. `features.feature_names` names the weights.

Each head keeps a Gaussian distribution over its weights. When a window closes, that distribution
first decays towards the prior, so that the blend can follow a stream that changes. It is then
updated with the window's examples by Laplace's approximation. The pairs of one window are far from
independent, and the loss allows for that in four ways:

- A source that is busy makes all its pairs likelier at once. So part of the loss is a softmax over
  each source's candidates, which asks only whom it chose, given that it chose somebody. The rest
  is the logistic loss, which sets the level of the probabilities.
- A busy window makes all pairs likelier at once. So each window has a random intercept, which is
  integrated out. Its prior is Student's t, so a window far out of the ordinary teaches little.
- Once it is known what is typical, no window counts for much more, however large it is.
- What suits one window suits the next only so well, however many pairs show it. So a typical
  window counts for a bounded number of positives, and never for more than its sample really has.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv
from scipy.special import expit

from streamdeen.arrays.top import run_offsets
from streamdeen.forecast import floods

_RETENTION = 0.97
"""The share of a head's evidence that is kept from one window to the next."""
_PRIOR_PRECISION, _BIAS_PRECISION = 20.0, 0.1
"""The prior leaves the bias almost free.

The features are not centred, so a change to any other weight moves the level, which the bias must
be able to take back. If it could not, every window would pass for one far out of the ordinary.
"""
_LOSS_WEIGHTS = ((0.1, 1.0), (0.5, 0.5))
"""The weights of the logistic loss and of the softmax, for each head.

The softmax stands for the logistic model only where probabilities are small, so it counts less for
pairs that have met.
"""
_INTERCEPT_SCALE, _INTERCEPT_DEGREES = 0.5, 3
_LEVEL_DRIFT = 0.05
"""The variance of the bias's step from one window to the next, by which it follows a trend."""
_FEWEST_POSITIVES, _MOST_POSITIVES = 50.0, 1000.0
"""A typical window is taken to have at least the first, and counts as at most the second."""
_MAX_NEWTON_STEPS = 8
_MAX_HALVINGS = 20
_TOLERANCE = 3.0
"""Newton's method stops after a step that promises less than this, in nats."""


class Head(NamedTuple):
    """A Gaussian distribution over the weights of one logistic regression."""

    mean: np.ndarray  # [feature]
    precision: np.ndarray  # [feature, feature]
    positives: float  # the weighted positives of a typical window, or zero before the first


class Blend(NamedTuple):
    """The weights that the blend has learned."""

    new: Head  # scores pairs that have never met
    met: Head  # scores pairs that have met before


class Examples(NamedTuple):
    """A sample of one window's pairs for one head, grouped by source."""

    src: np.ndarray
    features: np.ndarray  # [pair, feature]
    outcome: np.ndarray  # whether the pair met in the window
    is_candidate: np.ndarray
    offset: np.ndarray  # what drawing a pair that is no candidate adds to the logit of its outcome
    chance: np.ndarray  # with which the pair would be kept as a negative; a positive always is
    weight: np.ndarray  # about how many of the window's pairs it stands for, apart from that


def new_blend(weights: np.ndarray) -> Blend:
    """Return the prior, centred on these weights: [head, feature]."""
    precision = np.diag([_BIAS_PRECISION] + [_PRIOR_PRECISION] * (weights.shape[1] - 1))
    return Blend(*(Head(mean, precision, 0.0) for mean in weights))


def learn(blend: Blend, prior: Blend, examples: list[Examples]) -> Blend:
    """Return the blend after one window: decayed towards `prior`, and updated with `examples`."""
    heads = []
    for shares, head, first, own in zip(_LOSS_WEIGHTS, blend, prior, examples, strict=True):
        scale, typical = _evidence(own, head.positives)
        loss = _Loss(own._replace(weight=own.weight * scale), *shares)
        learned = Head(*_laplace_update(*_decay_towards(head, first), loss), typical)
        # A weight that was once not finite would stay so for ever.
        heads.append(learned if all(np.isfinite(each).all() for each in learned) else head)
    return Blend(*heads)


def _evidence(examples: Examples, typical: float) -> tuple[float, float]:
    """Return how much a unit of the examples' weight counts, and the new typical positives."""
    positives = counted = float(examples.weight @ examples.outcome)
    if typical:
        counted = min(positives, floods.LARGEST_WINDOW * max(typical, _FEWEST_POSITIVES))
    typical = typical + (counted - typical) / 10 if typical else counted
    scale = _MOST_POSITIVES / max(typical, _MOST_POSITIVES)
    if positives:
        scale = min(scale * counted, float(examples.outcome.sum())) / positives
    return scale, typical


def _decay_towards(head: Head, prior: Head) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of a weighted mean of the two, in their natural parameters.

    The bias, which is the first weight, also takes a step of a random walk.
    """
    kept, fresh = _RETENTION * head.precision, (1 - _RETENTION) * prior.precision
    precision = kept + fresh
    mean, of_bias = _solve(precision, kept @ head.mean + fresh @ prior.mean), precision[0]
    return mean, precision - np.outer(of_bias, of_bias) / (1 / _LEVEL_DRIFT + of_bias[0])


def _solve(precision: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve by Cholesky's method, which is the fastest, unless rounding has ruled that out."""
    _, solution, failure = dposv(precision, vector)
    return np.linalg.solve(precision, vector) if failure else solution


class _Loss:
    """The negative log-likelihood of one head's examples, as a function of their logits z.

    The softmax runs over each source's candidates. A source with n positives among them counts as
    √n choices, since those are often one decision, such as a message to a whole team.

    The two parts make up for the sampling of negatives in different ways. The softmax adds an
    offset. For the logistic loss that would be biased, since the chance of being kept depends on
    the source's outcomes, so there a negative is weighted by the inverse of its chance.

    A target that counts for less when it is chosen, such as a hub, also counts for less as a rival
    in the softmax. Otherwise every other choice would push it down, and nothing would lift it.
    """

    def __init__(self, examples: Examples, logistic_weight: float, softmax_weight: float) -> None:
        src, features, self._outcome, is_candidate, self._offset, chance, weight = examples
        self.features = np.ones((len(src), features.shape[1] + 1))  # the last is the intercept's
        self.features[:, :-1] = features
        self._weight = logistic_weight * weight / np.where(self._outcome, 1, chance)

        self._offsets = run_offsets(src)
        self._sizes = np.diff(self._offsets)
        heaviest = np.maximum.reduceat(weight, self._offsets[:-1]).repeat(self._sizes)
        self._softmax_offset = np.where(
            is_candidate, np.log(weight / heaviest) - np.log(chance), -1e4
        )
        chosen = self._outcome & is_candidate
        self._chosen = softmax_weight * weight * chosen / np.sqrt(np.maximum(self._sums(chosen), 1))
        self._choices = self._sums(self._chosen)

    def value(self, logits: np.ndarray) -> float:
        z = logits + self._offset
        logistic = self._weight @ (np.logaddexp(0, z) - self._outcome * z)
        return logistic - self._chosen @ self._log_softmax(logits)

    def derivatives(self, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian in the weights, with the intercept last."""
        x, p = self.features, expit(logits + self._offset)
        share = np.exp(self._log_softmax(logits))
        expected = self._choices * share
        gradient = (self._weight * (p - self._outcome) + expected - self._chosen) @ x
        scaled = x * np.sqrt(self._weight * p * (1 - p) + expected)[:, None]
        # The softmax depends only on how the features vary about each source's mean.
        layout = np.arange(len(p), dtype=np.int32), self._offsets
        means = sparse.csr_array((share * np.sqrt(self._choices), *layout)) @ x
        return gradient, scaled.T @ scaled - means.T @ means

    def _log_softmax(self, logits: np.ndarray) -> np.ndarray:
        z = logits + self._softmax_offset
        z -= np.maximum.reduceat(z, self._offsets[:-1]).repeat(self._sizes)
        return z - np.log(self._sums(np.exp(z)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Give each example the sum of the values of its source's examples."""
        return np.add.reduceat(values, self._offsets[:-1], dtype=float).repeat(self._sizes)


def _laplace_update(
    mean: np.ndarray, precision: np.ndarray, loss: _Loss
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior's mode, and its curvature there with the intercept integrated out.

    The mode is found by Newton's method. A step is halved until it does not raise the loss.
    """
    if not len(loss.features):
        return mean, precision
    spread, power = _INTERCEPT_DEGREES * _INTERCEPT_SCALE**2, _INTERCEPT_DEGREES + 1

    def objective(weights: np.ndarray) -> float:
        """Return the negative log posterior, up to a constant. The last weight is the intercept."""
        moved, of_intercept = weights[:-1] - mean, power * np.log(spread + weights[-1] ** 2)
        return loss.value(loss.features @ weights) + (moved @ precision @ moved + of_intercept) / 2

    weights = np.append(mean, 0)
    current = objective(weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient, curvature = loss.derivatives(loss.features @ weights)
        # The t distribution counts as the Gaussian that has the same slope at this intercept.
        intercept_precision = power / (spread + weights[-1] ** 2)
        gradient += np.append(precision @ (weights[:-1] - mean), intercept_precision * weights[-1])
        curvature[:-1, :-1] += precision
        curvature[-1, -1] += intercept_precision
        step = _solve(curvature, gradient)
        for size in 0.5 ** np.arange(_MAX_HALVINGS):
            if (trial := objective(weights - size * step)) <= current:
                weights, current = weights - size * step, trial
                break
        if step @ gradient < _TOLERANCE:
            break
    coupling = curvature[:-1, -1]
    return weights[:-1], curvature[:-1, :-1] - np.outer(coupling, coupling) / curvature[-1, -1]
