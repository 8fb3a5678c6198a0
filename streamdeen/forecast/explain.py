"""Say what moved a pair's probability most, in words.

The blend is linear, so a pair's log-odds differ from those of a typical candidate by a sum with one
term for each feature. Many features are near copies of each other, and their weights may cancel,
so the terms are added up within each of the `TOPICS` before they are compared. The model alone is
explained in the same way, since its log-rate is a sum of three terms.
"""

import math
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from streamdeen.forecast.calibration import corrected
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.features import feature_names
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.predict import LinkPredictor

Reason = dict[str, Any]
"""The `feature`, `direction`, `effect` and `text` that docs/reference/queries.md defines."""

_MOST_REASONS = 4
_LEAST_EFFECT = 0.05
"""A smaller change of the log-odds is mentioned only if there is no larger one."""
_SAMPLED_SOURCES = 64
_MODEL_TERMS = ("model.source_activity", "model.target_activity", "model.lift")


class Topic(NamedTuple):
    """Features that say much the same, and the words for them.

    `features` is a pattern for their names, and `gauge` one for those of them whose values show
    whether the pair is above or below a typical one. In `words`, [x|y] is x above and y below.
    Any `directed_words` take their place where a pair and its reverse are different pairs.
    """

    name: str
    features: str
    words: str
    gauge: str = ".*"
    directed_words: str = ""


_COUNTS = "(strength_.*|meetings_.*|total_meetings)"
_RECENCY = "(recency|latest_.*)"
_MODELS = "(model|two_sided)"


def _topics_of_end(end: str, who: str) -> list[Topic]:
    history = rf"{end}(_as_sender|_as_receiver)?\."
    return [
        Topic(
            f"{end}_activity",
            rf"{history}{_COUNTS}|{_MODELS}\.{end}_activity|profile\.{end}_active_windows",
            f"{who} has been [more|less] active than is typical",
        ),
        Topic(
            f"{end}_recency",
            history + _RECENCY,
            f"{who} was last active [more|less] recently than is typical",
            gauge=r".*\.recency",
        ),
        Topic(
            f"{end}_new_partners",
            history + "first_meetings_.*",
            f"{who} has lately gained [more|fewer] new partners than is typical",
        ),
        Topic(
            f"{end}_rhythm",
            history + ".*_cycle",
            f"{who} tends to be [more|less] active at this time of day or week than is typical",
        ),
        Topic(
            f"{end}_age",
            rf"profile\.{end}_(age|youth)",
            f"{who} joined the network [earlier|later] than is typical",
            gauge=".*_age",
        ),
        Topic(
            f"{end}_sending",
            rf"profile\.{end}_sending",
            f"{who} sends a [larger|smaller] share of its events than is typical",
        ),
    ]


TOPICS = (
    *_topics_of_end("source", "{src}"),
    *_topics_of_end("target", "{dst}"),
    Topic(
        "met_before",
        "bias",
        "{src} and {dst} have [met before|never met]",
        directed_words="{src} has [|never ]sent to {dst}[ before|]",
    ),
    Topic(
        "pair_frequency",
        rf"pair\.{_COUNTS}|profile\.meetings_per_shared_window",
        "{src} and {dst} have met [more|less] often than is typical of past partners",
        directed_words="{src} has sent to {dst} [more|less] often than is typical of past partners",
    ),
    Topic(
        "pair_recency",
        rf"pair\.{_RECENCY}",
        "{src} and {dst} last met [more|less] recently than is typical of past partners",
        directed_words="{src} last sent to {dst} [more|less] recently than is typical of past "
        "partners",
        gauge=r".*\.recency",
    ),
    Topic(
        "pair_novelty",
        r"pair\.first_meetings_.*",
        "{src} and {dst} first met [more|less] recently than is typical of past partners",
        directed_words="{src} first sent to {dst} [more|less] recently than is typical of past "
        "partners",
    ),
    Topic(
        "pair_rhythm",
        r"pair\..*_cycle",
        "{src} and {dst} have met [more|less] at this time of day or week than is typical",
        directed_words="{src} has sent [more|less] to {dst} at this time of day or week than is "
        "typical",
    ),
    Topic(
        "reciprocity",
        r"reverse_pair\..*",
        "{dst} has sent [more|less] to {src} than is typical",
        gauge=rf".*\.({_COUNTS}|{_RECENCY})",
    ),
    Topic(
        "shared_partners",
        r"walk(_lift)?\..*_2_steps",
        "{src} and {dst} are [more|less] closely tied through shared partners than is typical",
    ),
    Topic(
        "longer_paths",
        r"walk(_lift)?\..*_3_steps|reach\.any_walk",
        "The partners of {src} are [more|less] closely tied to those of {dst} than is typical",
    ),
    Topic(
        "communities",
        r"model\.(rate|lift|overlap_.*|.*_experience_x_.*)",
        "The communities of {src} and {dst} match [better|worse] than is typical",
        gauge=r".*\.(lift|overlap_.*)",
    ),
    Topic(
        "first_meetings",
        r"two_sided\.(rate|lift|overlap_.*|.*_experience_x_.*)",
        "{src} and {dst} fit the pattern of past first meetings [better|worse] than is typical",
        gauge=r".*\.(lift|overlap_.*)",
    ),
    Topic(
        "shared_windows",
        r"profile\.shared_windows.*",
        "{src} and {dst} have been active in the same windows [more|less] often than is typical",
    ),
    Topic(
        "sending_match",
        r"profile\.sending_product",
        "{src} and {dst} are [more|less] alike than is typical in whether they send or receive",
    ),
    # These are the same for all the pairs of a window, so they never set one apart.
    Topic("volume", r"volume\..*", "The window is expected to be [busier|quieter] than usual"),
    # These two are applied after the blend, and have no features.
    Topic(
        "surge", "", "{src} or {dst} came in a surge of new vertices, and has not been seen since"
    ),
    Topic("flood", "", "{src} or {dst} has been flooded by its past partners, and may be again"),
)
_NUMBER = {topic.name: number for number, topic in enumerate(TOPICS)}
_OTHER_END = {"source": "target", "target": "source"}
_MIRRORED = [_NUMBER[re.sub("source|target", lambda end: _OTHER_END[end[0]], x)] for x in _NUMBER]
"""The topic that each one becomes when the two ends of a pair change places."""


def topics_of(feature: str) -> list[Topic]:
    """Return the topics that a feature belongs to. A test holds every feature to exactly one."""
    return [topic for topic in TOPICS if re.fullmatch(topic.features, feature)]


@cache
def _grouping(features: tuple[str, ...]) -> np.ndarray:
    """Mark the features of each topic, and then those of its gauge: [2, feature, topic]."""
    marks = np.zeros((2, len(features), len(TOPICS)))
    for row, feature in enumerate(features):
        for topic in topics_of(feature):
            marks[:, row, _NUMBER[topic.name]] = 1, bool(re.fullmatch(topic.gauge, feature))
    return marks


class Explainer:
    """Explains pairs against the typical candidate of the forecast that `predictor` makes.

    That is the mean of the candidates of a few sources, which are spread evenly over all. Each of
    the blend's heads has its own mean, and the gap between the two is the topic `met_before`.
    """

    def __init__(self, predictor: LinkPredictor) -> None:
        self._directed = predictor.settings.ordered
        self._has_reverse = self._directed and not predictor.settings.bipartite
        self._is_blend = predictor.settings.scorer == "blend"
        if self._is_blend:
            self._weights = np.array([head.mean for head in predictor.known.blend])
            self._grouping = _grouping(tuple(feature_names(directed=self._directed)))
        else:
            self._weights, self._grouping = np.ones((1, len(_MODEL_TERMS))), _grouping(_MODEL_TERMS)

        predictor.prepare()
        sources = predictor.sources()
        spread = sources[:: max(math.ceil(len(sources) / _SAMPLED_SOURCES), 1)]
        features, heads = self._features(predictor, predictor.candidates(spread))
        own = (features[heads == head] for head in range(len(self._weights)))
        self._typical = np.array([_mean(each if len(each) else features) for each in own])
        logits = np.einsum("hf,hf->h", self._weights, self._typical)
        self._head_effects = logits - _mean(logits[heads])

    def effects(self, predictor: LinkPredictor, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return each topic's effect on the log-odds, and its gauge: [pair, 2, topic].

        The pairs are in the numbers of `predictor`, which must be for the same window. An
        undirected pair gets the mean of what its two ends say, as its probability does.
        """
        forward = self._from_source(predictor, predictor.as_candidates(src, dst))
        if self._directed:
            return forward
        backward = self._from_source(predictor, predictor.as_candidates(dst, src))
        return (forward + backward[:, :, _MIRRORED]) / 2

    def reasons(self, effects: np.ndarray, src: str, dst: str) -> list[Reason]:
        """Put the largest of one pair's `effects` into words, given the ids of its ends."""
        sizes, gauges = effects
        largest = np.argsort(-np.abs(sizes), kind="stable")[:_MOST_REASONS]
        chosen = [each for each in largest if abs(sizes[each]) >= _LEAST_EFFECT] or largest[:1]
        return [self._reason(TOPICS[x], sizes[x], gauges[x] > 0, src, dst) for x in chosen]

    def _reason(self, topic: Topic, effect: float, is_above: bool, src: str, dst: str) -> Reason:
        words = (self._has_reverse and topic.directed_words) or topic.words
        words = re.sub(r"\[(.*?)\|(.*?)\]", r"\1" if is_above else r"\2", words)
        factor = float(f"{math.exp(min(abs(effect), 100)):.3g}")
        size = f"{factor:,g}" if factor < 1e6 else "over a million"
        direction, verb = ("raises", "multiplies") if effect > 0 else ("lowers", "divides")
        return {
            "feature": topic.name,
            "direction": direction,
            "effect": round(float(effect), 3),
            "text": f"{words.format(src=src, dst=dst)}, which {verb} the odds by {size}.",
        }

    def _from_source(self, predictor: LinkPredictor, pairs: Candidates) -> np.ndarray:
        features, heads = self._features(predictor, pairs)
        unusual = features - self._typical[heads]
        terms = np.array([unusual * self._weights[heads], unusual])
        effects = np.einsum("kpf,kft->pkt", terms, self._grouping)
        if self._is_blend:
            effects[:, 0, _NUMBER["met_before"]] = self._head_effects[heads]
            effects[:, 1, _NUMBER["met_before"]] = heads
            effects[:, 0, [_NUMBER["surge"], _NUMBER["flood"]]] = _after_the_blend(predictor, pairs)
        return effects

    def _features(
        self, predictor: LinkPredictor, pairs: Candidates
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs' features as [pair, feature], and the head that weighs each pair."""
        if self._is_blend:
            return predictor.features.matrix(pairs).astype(float), (pairs.rows >= 0).astype(int)
        model = predictor.predictive
        activities = (
            np.einsum("pm,m->p", model.shares[ends, role], model.weights)
            for ends, role in ((pairs.src, SENDER), (pairs.dst, RECEIVER))
        )
        terms = np.array([*activities, model.rate(pairs.src, pairs.dst)], float)
        source, target, rate = np.log(terms + np.finfo(np.float32).tiny)
        return np.column_stack([source, target, rate - source - target]), np.zeros(len(rate), int)


def plain_reason(feature: str, text: str) -> Reason:
    """Return the reason for a probability that is not computed from any features."""
    return {"feature": feature, "direction": "lowers", "effect": None, "text": text}


def _after_the_blend(predictor: LinkPredictor, pairs: Candidates) -> np.ndarray:
    """Return what a surge and a recurring flood add to the log-odds of pairs: [pair, 2]."""
    surging = predictor.is_of_surge(pairs.src, pairs.dst)
    if not (surging.any() or len(predictor.known.floods.targets)):
        return np.zeros((len(surging), 2))
    logits, (ordinary, of_surges) = predictor.features.logits(pairs), predictor.known.calibrations
    usual = corrected(ordinary, logits + predictor.known.level.shift)
    stages = usual, np.where(surging, corrected(of_surges, logits), usual)
    p = np.column_stack([*stages, predictor.probability(pairs)]).astype(float)
    return np.diff(logit(np.clip(p, 1e-30, 1 - 1e-7)))


def _mean(rows: np.ndarray) -> np.ndarray:
    """Return the mean of the rows, or zero if there are none."""
    return rows.sum(axis=0) / max(len(rows), 1)
