"""Score pairs by the paper's model alone, which takes every edge as it comes."""

import numpy as np

from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features import Feature
from streamdeen.forecast.graph import empty_adjacency, pair_weights
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.scorer import LinearForm, Scorer

_TERMS = (
    Feature("model.source_activity", "source_activity"),
    Feature("model.target_activity", "target_activity"),
    Feature("model.lift", "communities"),
)
"""The logarithm of a pair's rate is the sum of these."""


class ModelScorer(Scorer):
    """A pair's score is its rate: the number of edges that the model expects of it."""

    name, needs_thorough_fit = "model", True

    def scores(self, candidates: Candidates) -> np.ndarray:
        return self.predictive.rate(candidates.src, candidates.dst)

    def probability_from(self, scores: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
        """Return the probability of at least one edge, for a Poisson count."""
        return -np.expm1(-scores)

    def linear_form(self) -> LinearForm:
        return LinearForm(_TERMS, np.ones((1, len(_TERMS))))

    def feature_values(self, pairs: Candidates) -> tuple[np.ndarray, np.ndarray]:
        model = self.predictive
        activities = (
            np.einsum("pm,m->p", model.shares[ends, role], model.weights)
            for ends, role in ((pairs.src, SENDER), (pairs.dst, RECEIVER))
        )
        terms = np.array([*activities, self.scores(pairs)], float)
        source, target, rate = np.log(terms + np.finfo(np.float32).tiny)
        return np.column_stack([source, target, rate - source - target]), np.zeros(len(rate), int)

    def _build(self) -> CandidateGenerator:
        """The model has no use for walks, but may rank highly any of a source's past partners."""
        strength = pair_weights(self.memory, self.start).strength
        no_walks = (empty_adjacency(self.memory.vertices),)
        return self._generator(strength, no_walks, model_may_pick_partners=True)
