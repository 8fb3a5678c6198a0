"""The weights that turn the features of a source's outcomes into probabilities.

An outcome's logit is a linear function of its features, with one head for each kind of outcome,
plus the output of one hidden layer. The linear part ranks sensibly from the start. The hidden layer
starts silent, and learns how features combine: that the last partner matters while a source is
busy, say, and its habits once it has been idle. Both learn by Adagrad, one event at a time. What
is served is a running mean of those steps, which would otherwise follow a window's last events.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import lean_kernel, weigh_rows
from streamdeen.forecast.features import Feature

_HIDDEN = 32
_LINEAR_RATE, _HIDDEN_RATE = 0.1, 0.05
_FIRST_SQUARES = 1.0
_RETENTION = np.float32(1 - 2e-5)
"""The share of Adagrad's sums that is kept for each event, so that learning never quite stops."""
_EVENTS_IN_MEAN, _EVENTS_OF_PRIOR = 2000, 1000
"""The running means are over about the first number of events, or over the last third if fewer.

The first weights count as the second number, since a network's first few events are all unusual.
"""
_LEAST_ERROR = 3e-3
"""Less likely outcomes are pooled up to this much probability, and one stands in for the others."""
_LEAST_LOGIT = -60.0
"""Relative to the largest, so that no outcome is impossible."""


class Weights(NamedTuple):
    """What the live layer has learned. Its field names are part of the checkpoint format."""

    features: list[str]
    values: np.ndarray  # the heads and then the hidden units: [unit, feature]
    squares: np.ndarray  # Adagrad's sums of squared gradients, in the same shape
    outputs: np.ndarray  # each hidden unit's weight, and then its sum of squares: [2, hidden unit]
    mean_values: np.ndarray  # the running means of `values` and of the hidden units' weights
    mean_outputs: np.ndarray
    events: int  # how many it has learned from
    resolution: float  # the least time between two instants of late, or zero before any


class Layers(NamedTuple):
    """The arrays of `Weights` as kernels take them, with the scratch space of one pass."""

    values: np.ndarray
    squares: np.ndarray
    outputs: np.ndarray
    sums: np.ndarray  # [unit, outcome]
    logits: np.ndarray  # [outcome]
    p: np.ndarray  # [outcome]
    gradient: np.ndarray  # [unit + 2, feature]; the last two rows are scratch space


def first_weights(features: Sequence[Feature], biases: Sequence[float]) -> Weights:
    """Return the weights before any event, given each head's weight of the last feature."""
    linear = [[*(each.prior for each in features[:-1]), bias] for bias in biases]
    hidden = np.random.default_rng(0).normal(0, len(features) ** -0.5, (_HIDDEN, len(features)))
    values = np.vstack([linear, hidden]).astype(np.float32)
    outputs = np.array([np.zeros(_HIDDEN), np.full(_HIDDEN, _FIRST_SQUARES)], np.float32)
    names = [each.name for each in features]
    return Weights(
        names, values, np.full_like(values, _FIRST_SQUARES), outputs, values, outputs[0], 0, 0.0
    )


def widened(stored: Weights, names: list[str], columns: list[int]) -> Weights:
    """Put stored weights in these `columns` among other features, which start at zero."""
    values, means = np.zeros((2, len(stored.values), len(names)), np.float32)
    squares = np.full_like(values, _FIRST_SQUARES)
    values[:, columns], squares[:, columns] = stored.values, stored.squares
    means[:, columns] = stored.mean_values
    return stored._replace(features=names, values=values, squares=squares, mean_values=means)


def layers_of(weights: Weights, outcomes: int, *, served: bool = True) -> Layers:
    """Return a copy of the served weights or of the latest, with room for this many outcomes."""
    units, features = weights.values.shape
    return Layers(
        values=(weights.mean_values if served else weights.values).copy(),
        squares=weights.squares.copy(),
        outputs=np.array(
            [weights.mean_outputs if served else weights.outputs[0], weights.outputs[1]]
        ),
        sums=np.zeros((units, outcomes), np.float32),
        logits=np.zeros(outcomes, np.float32),
        p=np.zeros(outcomes),
        gradient=np.zeros((units + 2, features), np.float32),
    )


@lean_kernel
def forward(layers: Layers, features: np.ndarray, heads: np.ndarray, first: int) -> None:
    """Write the logits of outcomes with these `heads`, and the softmax of those from `first`."""
    size, sums, logits = len(heads), layers.sums, layers.logits
    for unit in range(len(sums)):
        weigh_rows(layers.values[unit], features, sums[unit, :size])
    for outcome in range(size):
        logits[outcome] = sums[heads[outcome], outcome]
    for unit, output in enumerate(layers.outputs[0]):
        hidden = sums[len(sums) - _HIDDEN + unit]
        for outcome in range(size):
            logits[outcome] += output * max(hidden[outcome], np.float32(0))
    largest, total = logits[first], 0.0
    for outcome in range(first, size):
        largest = max(largest, logits[outcome])
    for outcome in range(size):
        logit = max(float(logits[outcome] - largest), _LEAST_LOGIT)
        layers.p[outcome] = math.exp(logit) if outcome >= first else 0.0
        total += layers.p[outcome]
    for outcome in range(size):
        layers.p[outcome] /= total * (1 + 1e-9)  # so that no rounding takes a sum over one


@lean_kernel
def learn(layers: Layers, features: np.ndarray, heads: np.ndarray, chosen: int) -> None:
    """Take one step towards the `chosen` outcome, after a pass `forward`."""
    units, width = layers.values.shape
    gradient, first_hidden = layers.gradient, units - _HIDDEN
    own, of_outputs = gradient[units], gradient[units + 1]
    pooled = 0.0
    for outcome in range(len(heads)):
        error = layers.p[outcome] - (outcome == chosen)
        if 0 <= error < _LEAST_ERROR:
            pooled += error
            if pooled < _LEAST_ERROR and outcome < len(heads) - 1:
                continue
            error, pooled = pooled, 0.0
        for feature in range(width):
            own[feature] = error * features[feature, outcome]
        _add(gradient[heads[outcome]], own, np.float32(1))
        for unit in range(_HIDDEN):
            hidden = layers.sums[first_hidden + unit, outcome]
            if hidden > 0:
                of_outputs[unit] += error * hidden
                _add(gradient[first_hidden + unit], own, layers.outputs[0, unit])
    for unit in range(units):
        rate = _LINEAR_RATE if unit < first_hidden else _HIDDEN_RATE
        _step(layers.values[unit], layers.squares[unit], gradient[unit], np.float32(rate))
    _step(layers.outputs[0], layers.outputs[1], of_outputs, np.float32(_HIDDEN_RATE))


@lean_kernel
def follow(means: Layers, latest: Layers, events: int) -> None:
    """Move the running means towards the weights that this many events have led to."""
    share = np.float32(max(1 / _EVENTS_IN_MEAN, 3 / (events + _EVENTS_OF_PRIOR)))
    for unit in range(len(means.values)):
        _approach(means.values[unit], latest.values[unit], share)
    _approach(means.outputs[0], latest.outputs[0], share)


@lean_kernel
def _approach(means: np.ndarray, values: np.ndarray, share: np.float32) -> None:
    for at in range(len(means)):
        means[at] += share * (values[at] - means[at])


@lean_kernel
def _add(total: np.ndarray, values: np.ndarray, factor: np.float32) -> None:
    for at in range(len(total)):
        total[at] += factor * values[at]


@lean_kernel
def _step(values: np.ndarray, squares: np.ndarray, gradient: np.ndarray, rate: np.float32) -> None:
    """Take a step of Adagrad, and clear the gradient."""
    least = np.float32(_FIRST_SQUARES)
    for at in range(len(values)):
        squares[at] = max(_RETENTION * squares[at], least) + gradient[at] * gradient[at]
        values[at] -= rate * gradient[at] / np.sqrt(squares[at])
        gradient[at] = 0
