"""A tiny random model in double precision, for checking the ELBO against slow references.

It has weighted edges, births in every slot, dormant mass, full matrices and ATTAS's influence.
"""

import numpy as np

from streamdeen.model.backend import tf
from streamdeen.model.types import (
    Chains,
    Edges,
    Marginals,
    Parameters,
    Posterior,
    Process,
    Slots,
    Start,
)

SLOTS, COMMUNITIES = 3, 2
BORN = np.array([0, 0, 0, 1, 2], np.int32)
"""The slot of each vertex's birth."""
EDGES = [(0, 0, 1, 1.0), (0, 1, 2, 2.5), (1, 3, 0, 1.0), (1, 0, 2, 0.5), (2, 4, 3, 1.7)]
"""Each is (slot, src, dst, weight)."""


def tensors(record):
    """Convert nested NumPy arrays to tensors."""
    return tf.nest.map_structure(tf.constant, record)


class Toy:
    """Random `slots`, `parameters` and `q`, as NumPy arrays.

    `joints` holds q once more, as dense Gaussians over all slots. For each kind of chain it has
    the means, [slot, chain, entry], and the covariances, [chain, entry, slot, slot].
    """

    def __init__(self, roles=1, seed=0):
        self.random = random = np.random.default_rng(seed)
        entries = roles * COMMUNITIES
        widths, births = Chains(entries, COMMUNITIES, 1), Chains(BORN, BORN[:1], BORN[:1])
        starts = Chains(
            *(
                Start(
                    born, random.normal(size=(len(born), n)), random.uniform(0.5, 2, (len(born), n))
                )
                for born, n in zip(births, widths, strict=True)
            )
        )
        slot, src, dst, weight = map(np.array, zip(*EDGES, strict=True))
        edges = Edges(*(each.astype(np.int32) for each in (slot, src, dst)), weight)
        self.slots = Slots(edges, np.bincount(BORN).astype(float), random.random(entries), starts)
        self.parameters = Parameters(
            Chains(*map(self._process, widths)),
            birth_mean=random.normal(size=entries),
            birth_variance=random.uniform(0.5, 2, entries),
            influence=np.array(0.7),
        )
        self.joints = Chains(*map(self._joint, starts))
        self.q = Posterior(
            Chains(*(marginals(*each) for each in self.joints)), random.uniform(0.5, 3, SLOTS)
        )

    def given(self):
        """Return the slots, the parameters and q as tensors, which is how the ELBO takes them."""
        return tensors((self.slots, self.parameters, self.q))

    def sample(self, kind, count):
        """Return `count` samples from q of one kind of chain: [sample, slot, chain, entry]."""
        mean, covariance = getattr(self.joints, kind)
        noise = self.random.normal(size=(count, *covariance.shape[:3]))
        return mean + np.einsum("cets,dces->dtce", np.linalg.cholesky(covariance), noise)

    def _process(self, n):
        scale = np.tril(self.random.normal(0, 0.3, (n, n)), -1) + np.diag(
            self.random.uniform(0.6, 1, n)
        )
        return Process(self.random.normal(0.5, 0.3, (n, n)), self.random.normal(0, 0.3, n), scale)

    def _joint(self, start):
        """Draw a Markov chain's moments for each entry. Slots before its start are filler."""
        chains, entries = start.mean.shape
        covariance = np.zeros((chains, entries, SLOTS, SLOTS))
        for chain, entry in np.ndindex(chains, entries):
            slopes = self.random.uniform(0.2, 0.9, SLOTS - 1) * (
                np.arange(1, SLOTS) > start.slot[chain]
            )
            root = np.linalg.inv(np.eye(SLOTS) - np.diag(slopes, -1)) * self.random.uniform(
                0.2, 0.5, SLOTS
            )
            covariance[chain, entry] = root @ root.T
        return self.random.normal(0, 0.7, (SLOTS, chains, entries)), covariance


def marginals(mean, covariance):
    """Return the `Marginals` of a dense joint Gaussian."""
    variance = np.diagonal(covariance, 0, 2, 3).transpose(2, 0, 1)
    lagged = np.diagonal(covariance, -1, 2, 3).transpose(2, 0, 1)
    return Marginals(mean, variance, np.concatenate([0 * variance[:1], lagged]))
