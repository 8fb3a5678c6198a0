"""Score pairs by the blend of the models with pair memory, and learn from how they fare.

A pair's features, times the weights of the `blend`, give its logit. The `level` shifts all logits
alike, the `calibration` turns them into probabilities, and `floods` are allowed for last.
"""

import copy

import numpy as np
from scipy.special import expit, logit

from streamdeen.arrays.top import best_of_rows, run_offsets
from streamdeen.forecast import accuracy, blend, calibration, floods, level
from streamdeen.forecast.background import Background
from streamdeen.forecast.calibration import Calibration, Calibrations, corrected
from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features.builder import FeatureBuilder, all_features, prior_blend
from streamdeen.forecast.level import Level
from streamdeen.forecast.lists import LEAST_PROBABILITY, JudgedLists, Links, Shortlists
from streamdeen.forecast.network import MODELS, Network
from streamdeen.forecast.sampling import sample_examples
from streamdeen.forecast.scorer import Learned, LinearForm, Scorer
from streamdeen.stream.pairs import Pairs

_CANDIDATES_PER_SOURCE = 5
"""About how many of a source's candidates no other source has, in a large network."""
_CEILING = np.float32(1 - 1e-6)
_LARGEST_LEVEL_ERROR, _WINDOWS_TO_SETTLE = 2.0, 30
"""The calibration sees up to this much of a window's error in level, as a shift of the logits.

That lets it remove a bias that lasts. The large errors of a young network do not last, so the
bound starts at zero and rises over this many windows.
"""


class BlendScorer(Scorer):
    """A pair's score is the blend's logit."""

    name, models, keeps_floods_apart = "blend", MODELS, True

    @property
    def features(self) -> FeatureBuilder:
        """What computes the features of this window's candidates."""
        self.prepare()
        features: FeatureBuilder = self._kept["features"]
        return features

    def scores(self, candidates: Candidates) -> np.ndarray:
        return self.features.logits(candidates)

    def probability_from(
        self, scores: np.ndarray, src: np.ndarray, dst: np.ndarray, has_met: np.ndarray
    ) -> np.ndarray:
        network, surging = self.network, floods.is_of_surge(self.standing, src, dst)
        p = corrected(network.calibrations.ordinary, scores + network.level.shift)
        p[surging] = corrected(network.calibrations.of_surges, scores[surging])
        if len(network.floods.targets):
            rates = network.floods.rates_of(src, dst, directed=self.settings.ordered)
            p += (1 - p) * rates * has_met
        return p

    def expect(self, sources: int) -> None:
        super().expect(sources)
        if _CANDIDATES_PER_SOURCE * sources > self.memory.vertices:
            self.features.expect_all()

    def new_background(self) -> Background:
        return super().new_background()._replace(roots=self.features.roots_for_background())

    def levelled(self, lists: Shortlists, weights: np.ndarray, sources: int) -> "BlendScorer":
        """Set the level from the links that would be listed, apart from those of floods."""
        p = np.clip(expit(lists.scores).mean(axis=0), LEAST_PROBABILITY, _CEILING)
        best = best_of_rows(run_offsets(lists.src), p, self.settings.top_k)
        ends = lists.src[best], lists.dst[best]
        of_floods = self.network.floods.rates_of(*ends, directed=self.settings.ordered) > 0
        best = best[~(of_floods | floods.is_of_surge(self.standing, *ends))]
        before = level.under_limits(self.network.level, self.settings, sources)
        listed = level.Listed(logit(p[best]), lists.dst[best], weights[best])
        scorer = copy.copy(self)
        scorer.network = self.network._replace(level=level.anticipate(before, listed, self._middle))
        return scorer

    def learn(self, before: Network, happened: Pairs, judged: JudgedLists) -> Learned:
        links, weights = judged.forecast.links, judged.weights
        # Forgetting can leave a network with no possible pair, and so with nothing to learn from.
        if not len(links.p):
            return Learned({})
        directed = self.settings.ordered
        random = np.random.default_rng([self.settings.seed, before.model.slots_seen, 1])
        examples = sample_examples(self, self.features, happened, random)
        flooded, targets = floods.observe(before.floods, before.memory, happened, judged)
        is_usual = flooded.rates_of(links.src, links.dst, directed=directed) == 0
        came_true = accuracy.came_true(links, happened)
        surging = floods.is_of_surge(self.standing, links.src, links.dst)
        rows = np.flatnonzero(is_usual & ~surging)
        new_level, ordinary = self._from_ordinary(
            before, links.take(rows), weights[rows], came_true[rows]
        )
        if before.volume.windows == 1:
            share_of_pairs = len(before.memory.keys) / len(happened.src)
            first_middle = before.volume.end - self.settings.grid.width // 2
            new_level = level.with_unforecast_window(new_level, share_of_pairs, first_middle)
        of_surges, rows = before.calibrations.of_surges, np.flatnonzero(is_usual & surging)
        logits = calibration.uncorrected(of_surges, links.p[rows])
        of_surges = calibration.observe(of_surges, logits, came_true[rows], weights[rows])
        changed = {
            "blend": blend.learn(before.blend, prior_blend(directed=directed), examples),
            "level": new_level,
            "calibrations": Calibrations(ordinary, of_surges),
            "floods": flooded,
        }
        return Learned(changed, targets)

    def linear_form(self) -> LinearForm:
        weights = np.array([head.mean for head in self.network.blend])
        return LinearForm(all_features(directed=self.settings.ordered), weights)

    def feature_values(self, pairs: Candidates) -> tuple[np.ndarray, np.ndarray]:
        return self.features.matrix(pairs).astype(float), (pairs.rows >= 0).astype(int)

    def further_effects(self, pairs: Candidates) -> dict[str, np.ndarray]:
        surging = floods.is_of_surge(self.standing, pairs.src, pairs.dst)
        if not (surging.any() or len(self.network.floods.targets)):
            return {}
        logits, (ordinary, of_surges) = self.scores(pairs), self.network.calibrations
        usual = corrected(ordinary, logits + self.network.level.shift)
        stages = usual, np.where(surging, corrected(of_surges, logits), usual)
        p = np.column_stack([*stages, self.probability(pairs)]).astype(float)
        surge, flood = np.diff(logit(np.clip(p, 1e-30, 1 - 1e-7))).T
        return {"surge": surge, "flood": flood}

    @property
    def _middle(self) -> int:
        """The time at the middle of the window."""
        return (self.start + self.settings.grid.end_of(self.start)) // 2

    def _from_ordinary(
        self, before: Network, links: Links, weights: np.ndarray, came_true: np.ndarray
    ) -> tuple[Level, Calibration]:
        """Return the level and the calibration after the links that belong to no flood."""
        ordinary, old = before.calibrations.ordinary, before.level
        logits = calibration.uncorrected(ordinary, links.p).astype(np.float32)
        new_level = level.observe(
            old, level.Listed(logits - old.shift, links.dst, weights), came_true, self._middle
        )
        if not old.windows:  # a forecast whose level was not set is no guide to those that follow
            return new_level, calibration.no_calibrations().ordinary
        error = level.shift_for(logits, came_true.sum() + 0.5, weights)
        seen = _LARGEST_LEVEL_ERROR * min(old.windows / _WINDOWS_TO_SETTLE, 1)
        unseen = error - min(max(error, -seen), seen)
        return new_level, calibration.observe(ordinary, logits + unseen, came_true, weights)

    def _build(self) -> CandidateGenerator:
        """Build the candidate generator and the feature builder from one pass over the pairs."""
        (graphs, lasting), population = self._build_graphs(), float(self.standing.sum())
        end = self.settings.grid.end_of(self.start)
        self._kept["features"] = FeatureBuilder(
            self.network, graphs, lasting, self.predictives, population, self.start, end
        )
        return self._generator(graphs)
