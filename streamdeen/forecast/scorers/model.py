"""Score pairs by the paper's model alone, which takes every edge as it comes."""

import numpy as np

from streamdeen.arrays.sets import distinct
from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features import Feature
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.scorer import LinearForm, Scorer
from streamdeen.model.types import PredictiveDistribution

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
        model, *ends = self._among_ends(candidates)
        return model.rate(*ends)

    def probability_from(self, scores: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
        """Return the probability of at least one edge, for a Poisson count."""
        return -np.expm1(-scores)

    def linear_form(self) -> LinearForm:
        return LinearForm(_TERMS, np.ones((1, len(_TERMS))))

    def feature_values(self, pairs: Candidates) -> tuple[np.ndarray, np.ndarray]:
        model, src, dst = self._among_ends(pairs)
        activities = (
            np.einsum("pm,m->p", model.shares[ends, role], model.weights)
            for ends, role in ((src, SENDER), (dst, RECEIVER))
        )
        terms = np.array([*activities, self.scores(pairs)], float)
        source, target, rate = np.log(terms + np.finfo(np.float32).tiny)
        return np.column_stack([source, target, rate - source - target]), np.zeros(len(rate), int)

    def _among_ends(
        self, pairs: Candidates
    ) -> tuple[PredictiveDistribution, np.ndarray, np.ndarray]:
        """Return the model with rows for the ends of these pairs, and those rows."""
        if self.network.background is None:
            return self._of_contenders()[0], pairs.src, pairs.dst
        vertices, rows = distinct(self.memory.vertices, pairs.src, pairs.dst)
        return self.predictives.among(vertices)[0], rows[pairs.src], rows[pairs.dst]

    def _build(self) -> CandidateGenerator:
        """The model has no use for walks, but may rank highly any of a source's past partners."""
        return self._generator(
            self._build_graphs()[0].without_walks(), model_may_pick_partners=True
        )
