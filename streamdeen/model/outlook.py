"""What the model expects of the next slot."""

from typing import NamedTuple

import numpy as np


class Outlook(NamedTuple):
    weights: np.ndarray  # P(community): [community]
    shares: np.ndarray  # P(vertex | community): [vertex, role, community]
    stranger: np.ndarray  # the same for one given vertex yet to appear: [1, role, community]
    edges: float  # how many are expected

    @property
    def draws(self) -> np.ndarray:
        """Chances for a pair in each community. An unordered one can be drawn either way round."""
        orders = 2 if self.shares.shape[1] == 1 else 1
        return self.weights * np.float32(orders * self.edges)

    def rate(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """The expected edges of each pair."""
        return np.einsum("pm,pm,m->p", self.shares[src, 0], self.shares[dst, -1], self.draws)

    def with_stranger(self) -> "Outlook":
        """Add a last vertex, which stands for any that has not been seen."""
        return self._replace(shares=np.concatenate([self.shares, self.stranger]))
