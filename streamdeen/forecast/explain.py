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

from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.features import Feature
from streamdeen.forecast.scorer import Scorer
from streamdeen.settings import Settings

Reason = dict[str, Any]
"""The `feature`, `direction`, `effect` and `text` that docs/reference/queries.md defines."""

_MOST_REASONS = 4
_LEAST_EFFECT = 0.05
"""A smaller change of the log-odds is mentioned only if there is no larger one."""
_SAMPLED_SOURCES = 64


class Topic(NamedTuple):
    """The words for features that say much the same. Each `Feature` names its topic.

    In `words`, [x|y] is x if the pair is above a typical one and y if it is below. Any
    `directed_words` take their place where a pair and its reverse are different pairs.
    """

    name: str
    words: str
    directed_words: str = ""


def _topics_of_end(end: str, who: str) -> list[Topic]:
    return [
        Topic(f"{end}_activity", f"{who} has been [more|less] active than is typical"),
        Topic(f"{end}_recency", f"{who} was last active [more|less] recently than is typical"),
        Topic(
            f"{end}_new_partners",
            f"{who} has lately gained [more|fewer] new partners than is typical",
        ),
        Topic(
            f"{end}_rhythm",
            f"{who} tends to be [more|less] active at this time of day or week than is typical",
        ),
        Topic(f"{end}_age", f"{who} joined the network [earlier|later] than is typical"),
        Topic(
            f"{end}_sending", f"{who} sends a [larger|smaller] share of its events than is typical"
        ),
    ]


TOPICS = (
    *_topics_of_end("source", "{src}"),
    *_topics_of_end("target", "{dst}"),
    Topic(
        "met_before",
        "{src} and {dst} have [met before|never met]",
        "{src} has [|never ]sent to {dst}[ before|]",
    ),
    Topic(
        "pair_frequency",
        "{src} and {dst} have met [more|less] often than is typical of past partners",
        "{src} has sent to {dst} [more|less] often than is typical of past partners",
    ),
    Topic(
        "pair_recency",
        "{src} and {dst} last met [more|less] recently than is typical of past partners",
        "{src} last sent to {dst} [more|less] recently than is typical of past partners",
    ),
    Topic(
        "pair_novelty",
        "{src} and {dst} first met [more|less] recently than is typical of past partners",
        "{src} first sent to {dst} [more|less] recently than is typical of past partners",
    ),
    Topic(
        "pair_rhythm",
        "{src} and {dst} have met [more|less] at this time of day or week than is typical",
        "{src} has sent [more|less] to {dst} at this time of day or week than is typical",
    ),
    Topic("reciprocity", "{dst} has sent [more|less] to {src} than is typical"),
    Topic(
        "shared_partners",
        "{src} and {dst} are [more|less] closely tied through shared partners than is typical",
    ),
    Topic(
        "longer_paths",
        "The partners of {src} are [more|less] closely tied to those of {dst} than is typical",
    ),
    Topic("communities", "The communities of {src} and {dst} match [better|worse] than is typical"),
    Topic(
        "first_meetings",
        "{src} and {dst} fit the pattern of past first meetings [better|worse] than is typical",
    ),
    Topic(
        "shared_windows",
        "{src} and {dst} have been active in the same windows [more|less] often than is typical",
    ),
    Topic(
        "sending_match",
        "{src} and {dst} are [more|less] alike than is typical in whether they send or receive",
    ),
    # These are the same for all the pairs of a window, so they never set one apart.
    Topic("volume", "The window is expected to be [busier|quieter] than usual"),
    # Only the live layer has this one.
    Topic(
        "window_forecast",
        "The forecast for the window makes {dst} [likelier|less likely] for {src} than is typical",
    ),
    # These two are applied after the blend, and have no features.
    Topic("surge", "{src} or {dst} came in a surge of new vertices, and has not been seen since"),
    Topic("flood", "{src} or {dst} has been flooded by its past partners, and may be again"),
)
NUMBER_OF_TOPIC = {topic.name: number for number, topic in enumerate(TOPICS)}
_OTHER_END = {"source": "target", "target": "source"}
_MIRRORED = [
    NUMBER_OF_TOPIC[re.sub("source|target", lambda end: _OTHER_END[end[0]], x)]
    for x in NUMBER_OF_TOPIC
]
"""The topic that each one becomes when the two ends of a pair change places."""


@cache
def grouping(features: tuple[Feature, ...]) -> np.ndarray:
    """Mark the features of each topic, and then those of its gauge: [2, feature, topic]."""
    marks = np.zeros((2, len(features), len(TOPICS)))
    for row, feature in enumerate(features):
        marks[:, row, NUMBER_OF_TOPIC[feature.topic]] = 1, feature.is_gauge
    return marks


class Explainer:
    """Explains pairs against the typical candidate of the forecast that `scorer` makes.

    That is the mean of the candidates of a few sources, which are spread evenly over all. Each of
    the blend's heads has its own mean, and the gap between the two is the topic `met_before`.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._directed = scorer, scorer.settings.ordered
        declared, self._weights = scorer.linear_form()
        self._grouping = grouping(declared)

        scorer.prepare()
        sources = scorer.sources()
        spread = sources[:: max(math.ceil(len(sources) / _SAMPLED_SOURCES), 1)]
        features, heads = scorer.feature_values(scorer.candidates(spread))
        own = (features[heads == head] for head in range(len(self._weights)))
        self._typical = np.array([_mean(each if len(each) else features) for each in own])
        logits = np.einsum("hf,hf->h", self._weights, self._typical)
        self._head_effects = logits - _mean(logits[heads])

    def effects(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return each topic's effect on the log-odds, and its gauge: [pair, 2, topic].

        An undirected pair gets the mean of what its two ends say, as its probability does.
        """
        scorer = self._scorer
        forward = self._from_source(scorer, scorer.as_candidates(src, dst))
        if self._directed:
            return forward
        backward = self._from_source(scorer, scorer.as_candidates(dst, src))
        return (forward + backward[:, :, _MIRRORED]) / 2

    def _from_source(self, scorer: Scorer, pairs: Candidates) -> np.ndarray:
        features, heads = scorer.feature_values(pairs)
        unusual = features - self._typical[heads]
        terms = np.array([unusual * self._weights[heads], unusual])
        effects = np.einsum("kpf,kft->pkt", terms, self._grouping)
        if len(self._weights) > 1:
            effects[:, 0, NUMBER_OF_TOPIC["met_before"]] = self._head_effects[heads]
            effects[:, 1, NUMBER_OF_TOPIC["met_before"]] = heads
        for topic, effect in scorer.further_effects(pairs).items():
            effects[:, 0, NUMBER_OF_TOPIC[topic]] = effect
        return effects


def reasons(effects: np.ndarray, src: str, dst: str, settings: Settings) -> list[Reason]:
    """Put the largest of one pair's `effects` into words, given the ids of its ends."""
    sizes, gauges = effects
    largest = np.argsort(-np.abs(sizes), kind="stable")[:_MOST_REASONS]
    chosen = [each for each in largest if abs(sizes[each]) >= _LEAST_EFFECT] or largest[:1]
    return [_reason(TOPICS[x], sizes[x], gauges[x] > 0, src, dst, settings) for x in chosen]


def _reason(
    topic: Topic, effect: float, is_above: bool, src: str, dst: str, settings: Settings
) -> Reason:
    words = (settings.directed and not settings.bipartite and topic.directed_words) or topic.words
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


def plain_reason(feature: str, text: str) -> Reason:
    """Return the reason for a probability that is not computed from any features."""
    return {"feature": feature, "direction": "lowers", "effect": None, "text": text}


SELF_PAIR = plain_reason("self_pair", "A vertex has no link with itself.")


def unseen(end: str, vertex: str, settings: Settings) -> Reason:
    """Return the reason for a pair whose "src" or "dst" is unknown."""
    side = f" as a {end}" * settings.bipartite
    text = f"{vertex} has not been seen{side}, so it is scored as yet to appear."
    return plain_reason("source_unseen" if end == "src" else "target_unseen", text)


def _mean(rows: np.ndarray) -> np.ndarray:
    """Return the mean of the rows, or zero if there are none."""
    return rows.sum(axis=0) / max(len(rows), 1)
