"""Forward messages: what all the slots that have left say about the oldest open one."""

from typing import NamedTuple

import numpy as np

from streamdeen.model.records import Process

_NEWTON_STEPS = 3


class Gaussian(NamedTuple):
    """Independent normal entries. Both fields are [chain, entry]."""

    mean: np.ndarray
    variance: np.ndarray

    def expected_exp(self) -> np.ndarray:
        exponent = self.variance / 2
        exponent += self.mean
        return np.exp(exponent, out=exponent)


def observe(prior: Gaussian, precision: np.ndarray, shift: np.ndarray) -> Gaussian:
    """Multiply by a Gaussian site."""
    shrink = 1 / (1 + prior.variance * precision)
    return Gaussian(shrink * (prior.mean + prior.variance * shift), shrink * prior.variance)


def observe_silence(prior: Gaussian, exposure: np.ndarray) -> Gaussian:
    """The variational posterior after a slot with no edge, whose likelihood is exp(-c·exp h).

    At the optimum the mean falls by x and the variance v shrinks by 1 + x, where
    log x + x = log(c·v) + mean + v / (2 + 2x). Newton's method finds log x.
    """
    mean, variance = prior
    target = np.log(np.maximum(exposure, 1e-30) * variance) + mean
    free = target + variance / 2
    log_x = np.minimum(free, np.log1p(np.logaddexp(0, target)))
    for _ in range(_NEWTON_STEPS):
        x = np.exp(log_x)
        half = variance / (2 + 2 * x)
        log_x -= (log_x + x - half - target) / (1 + x + half * x / (1 + x))
    x = np.exp(log_x)
    return Gaussian(mean - x, variance / (1 + x))


def capped(belief: Gaussian, most: float) -> Gaussian:
    """Hold the variance to `most`, and E[exp x] as it is."""
    variance = np.minimum(belief.variance, most)
    return Gaussian(belief.mean + (belief.variance - variance) / 2, variance)


def step(belief: Gaussian, process: Process) -> Gaussian:
    """Move a slot ahead under a diagonal process."""
    slope, scale = np.diag(process.transition), np.diag(process.scale)
    return Gaussian(slope * belief.mean + process.intercept, slope**2 * belief.variance + scale**2)
