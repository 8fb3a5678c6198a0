"""Judge a closed window by the forecast that was made before it, and name its surprises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.forecast import conformal
from streamdeen.forecast.conformal import Reference
from streamdeen.forecast.lists import Links
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises import Detector, Outcome, new_detector
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, unmark_sides

KINDS = Detector._fields
"""What can be surprising: "vertex" and "pair"."""
PLURALS = {"vertex": "active vertices", "pair": "pairs"}
_MOST_LINKS = 20
"""A vertex's message lists at most this many of its pairs in each direction."""

Fields = dict[str, Any]


class Findings(NamedTuple):
    """What was found among a window's pairs, or among its active vertices."""

    judged: int
    held_back: int  # how many were surprising, but beyond what one window may publish
    published: list[Fields]  # the fields of each one's message, most surprising first

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many were judged, published and held back."""
        return self.judged, len(self.published), self.held_back


class Surprises(NamedTuple):
    """The surprises of the window at `start`. They hold ids, and so outlast any eviction."""

    start: int
    by_kind: dict[str, Findings]  # under each of `KINDS`


def outcome_of(before: Network, working_set: WorkingSet, pairs: Pairs) -> Outcome:
    """Give a window's pairs the probabilities that the network's forecast gave them."""
    p = working_set.score_as_published(before.forecast, pairs.src, pairs.dst)
    return Outcome(Links(pairs.src, pairs.dst, p), len(before.ids), before.newcomers.expected)


def judge(
    before: Network, outcome: Outcome, ids: pa.Array, start: int, settings: Settings
) -> tuple[Detector, Surprises]:
    """Return the next detector, and the surprises of the window at `start`.

    `before` is the network that has yet to learn from the window. `ids` include its new vertices.
    """
    detector, rate = before.detector or new_detector(), settings.surprise_rate
    assert rate is not None
    random = np.random.default_rng([settings.seed, before.memory.windows, 2])
    describer = _Describer(outcome.pairs, ids, settings)

    def find(
        reference: Reference, scores: np.ndarray, describe: Callable[[np.ndarray], list[Fields]]
    ) -> tuple[Reference, Findings]:
        reference, (rows, p_values, held_back) = conformal.flag(reference, scores, rate, random)
        shown = describe(rows[: settings.max_surprises])
        published = [
            fields | {"p_value": min(float(f"{p_value:.4g}"), rate)}
            for fields, p_value in zip(shown, p_values, strict=False)
        ]
        return reference, Findings(len(scores), held_back + len(rows) - len(shown), published)

    active, scores = outcome.vertex_scores()
    of_vertices, vertices = find(detector.vertex, scores, lambda at: describer.vertices(active[at]))
    of_pairs, pairs = find(detector.pair, outcome.pair_scores(), describer.pairs)
    return Detector(of_vertices, of_pairs), Surprises(start, {"vertex": vertices, "pair": pairs})


class _Describer:
    """Puts a window's pairs and vertices in the words of their messages, with the user's ids."""

    def __init__(self, pairs: Links, ids: pa.Array, settings: Settings) -> None:
        self._pairs, self._ids, self._settings = pairs, ids, settings

    def pairs(self, rows: np.ndarray) -> list[Fields]:
        """Describe the pairs in these rows."""
        src, dst, p = self._pairs.take(rows)
        columns = zip(self._names(src), self._names(dst), p.tolist(), strict=True)
        return [{"src": src, "dst": dst, "p": p} for src, dst, p in columns]

    def vertices(self, vertices: np.ndarray) -> list[Fields]:
        """Describe vertices by their number of pairs, and by the least likely of those."""
        src, dst, p = self._pairs
        sent, received = Links(src, dst, p), Links(dst, src, p)
        if self._settings.ordered:
            lists = {"links": (sent, "dst"), "incoming": (received, "src")}
        else:
            lists = {"links": (Links(*map(np.append, sent, received)), "dst")}
        described: list[Fields] = [{"src": name, "pairs": 0} for name in self._names(vertices)]
        for field, (links, other_end) in lists.items():
            own = links.take(np.isin(links.src, vertices))
            own = own.take(np.lexsort((own.dst, own.p, own.src)))
            bounds = np.searchsorted(own.src, [vertices, vertices + 1]).T.tolist()
            for fields, (first, end) in zip(described, bounds, strict=True):
                least = own.take(np.arange(first, min(end, first + _MOST_LINKS)))
                partners = zip(self._names(least.dst), least.p.tolist(), strict=True)
                fields["pairs"] += end - first
                fields[field] = [{other_end: name, "p": each} for name, each in partners]
        return described

    def _names(self, vertices: np.ndarray) -> list[str]:
        ids = self._ids.take(vertices)
        return list((unmark_sides(ids) if self._settings.bipartite else ids).to_pylist())
