"""Score the live layer on a window that has closed, and let it learn from that window.

The window's events are taken again in the order of their times, and each is forecast from those of
earlier instants. The score is that of the weights that were in use while the window was open.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.kernels import kernel, lean_kernel, runtime_int
from streamdeen.arrays.text_index import hashes
from streamdeen.forecast.live import tables, weights
from streamdeen.forecast.live.features import (
    FIRST_CANDIDATE,
    MET,
    NEW,
    PAIR_RECENCY,
    PAIR_STRENGTH,
    REST,
    TARGET_RECENCY,
    TARGET_STRENGTH,
    Outcomes,
    new_outcomes,
)
from streamdeen.forecast.live.partners import predict, probability, weights_of
from streamdeen.forecast.live.tables import Tables, add_events
from streamdeen.forecast.live.weights import Layers, Weights, forward, layers_of
from streamdeen.forecast.network import Network
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import mark_sides, number_vertices

METHODS = ("live", "recency", "popularity")
"""The baselines put a source's own partners first, by the time or by the number of their events,
and then all other targets in the same way.
"""
HITS_AT, LAST_RANK = 10, 30
"""A target that is ranked below the second counts as not found."""
_MOST_EXAMPLES = 10_000
"""A larger window is scored on, and learned from, a random sample of about this many events."""
_RESOLUTION_GROWTH = 1.1


class NextScore(NamedTuple):
    """How the next partners were ranked, as counts that can be added up over windows."""

    events: int  # those that were scored; an undirected one is taken from one of its ends
    unseen: int  # those whose target had not been seen, which no method can find
    reciprocal_ranks: np.ndarray  # their sum: [method]
    hits: np.ndarray  # the events whose target was among the first `HITS_AT`: [method]

    def figures(self) -> dict[str, Any]:
        """Return the fields that a `window` message and `evaluate` give it."""
        counts = np.array([self.reciprocal_ranks, self.hits]).T
        ratios = (counts / self.events).round(4).tolist() if self.events else [[None] * 2] * 3
        methods = {
            method: {"mrr": mrr, f"hits_at_{HITS_AT}": hits}
            for method, (mrr, hits) in zip(METHODS, ratios, strict=True)
        }
        return {"events": self.events, "unseen": self.unseen, "methods": methods}


def total_score(scores: Iterable[NextScore]) -> NextScore:
    """Add up scores, field by field. The total of no scores is all zeros."""
    zero = NextScore(0, 0, *np.zeros((2, len(METHODS))))
    return NextScore._make(map(sum, zip(zero, *scores, strict=True)))


class _Stream(NamedTuple):
    """Events in the order of their times."""

    src: np.ndarray
    dst: np.ndarray
    times: np.ndarray
    weights: np.ndarray


def learn_from(
    before: Network, late: Events, events: Events, settings: Settings
) -> tuple[Weights, NextScore]:
    """Return the weights after a window's `events`, and how those of `before` fared on them.

    The `late` events belong to earlier windows, and are only counted.
    """
    both = pa.concat_tables([late, events])
    ids, src, dst = number_vertices(before.ids, mark_sides(both) if settings.bipartite else both)
    columns = src, dst, both["time"].to_numpy(), both["weight"].to_numpy()
    order = np.lexsort((columns[3], dst, src, columns[2]))
    stream = _Stream(*(each[order] for each in columns))
    random = np.random.default_rng([settings.seed, before.memory.windows, 3])
    drawn = random.random(len(events)) < _MOST_EXAMPLES / len(events)
    examples = len(late) + np.flatnonzero(drawn)
    from_dst = (random.random(len(examples)) < 0.5) & (not settings.ordered)

    own = tables.with_vertices(tables.build(before, settings), hashes(ids[len(before.ids) :]))
    own, old = tables.with_room(own, src, dst), weights_of(before)
    out, latest = new_outcomes(own), own.vertices["last_time"].max()
    served, means, learned = (layers_of(old, len(out.heads), served=x) for x in (True, True, False))
    ranks = _take_again(own, (served, learned, means), out, stream, examples, from_dst, old.events)
    score = NextScore(
        events=len(examples),
        unseen=int(np.isnan(ranks[:, 0]).sum()),
        reciprocal_ranks=np.where(ranks <= LAST_RANK, 1 / ranks, 0).sum(axis=0),
        hits=(ranks <= HITS_AT).sum(axis=0),
    )
    # A weight that was once not finite would stay so for ever.
    is_sound = all(np.isfinite(each).all() for each in learned[:3])
    counted, resolution = (
        old.events + len(examples),
        _resolution(old.resolution, np.append(latest, stream.times)),
    )
    new = Weights._make(
        [old.features, *learned[:3], means.values, means.outputs[0], counted, resolution]
    )
    return new if is_sound else old, score


def _resolution(before: float, times: np.ndarray) -> float:
    """Return the least gap between two instants. That of earlier windows grows, and so fades.

    A query may come at the very instant of an event, but no example ever does. In a stream that is
    timed to the minute, the weights thus know nothing of events that are less than a minute old.
    """
    gaps = np.diff(times)
    least = gaps.min(initial=_RESOLUTION_GROWTH * before or np.inf, where=gaps > 0)
    return float(least) if least < np.inf else 0.0


@kernel
def _take_again(
    tables: Tables,
    layers: tuple[Layers, Layers, Layers],
    out: Outcomes,
    stream: _Stream,
    examples: np.ndarray,
    from_dst: np.ndarray,
    events_before: int,
) -> np.ndarray:
    """Return the ranks of the examples' targets, or NaN for unseen ones: [example, method]."""
    (src, dst, times, sizes), (served, learned, means), added = stream, layers, 0
    ranks = np.full((len(examples), len(METHODS)), np.nan)
    for number, event in enumerate(examples):
        end = np.searchsorted(times, times[event])
        add_events(tables, src[added:end], dst[added:end], times[added:end], sizes[added:end])
        added, source, target = end, runtime_int(src[event]), runtime_int(dst[event])
        if from_dst[number]:
            source, target = target, source
        size, chosen = predict(tables, served, out, times[event], source), NEW
        if tables.shares[target]:
            chosen = out.places[target]
            ranks[number, 0] = _rank(tables, served, out, source, target)
            ranks[number, 1] = _rank_by(out, chosen, PAIR_RECENCY, TARGET_RECENCY)
            ranks[number, 2] = _rank_by(out, chosen, PAIR_STRENGTH, TARGET_STRENGTH)
        forward(learned, out.values, out.heads[:size], REST if out.rest_share[0] else NEW)
        weights.learn(learned, out.values, out.heads[:size], chosen)
        weights.follow(means, learned, events_before + number)
    return ranks


@lean_kernel
def _rank(tables: Tables, layers: Layers, out: Outcomes, source: int, target: int) -> float:
    """Return a known target's rank, as far as `LAST_RANK`. A tie counts half."""
    own, rank = probability(tables, layers, out, target), 1.0
    for outcome in range(FIRST_CANDIDATE, out.size[0]):
        if out.targets[outcome] != target:
            rank += _ahead(layers.p[outcome], own)
    for other in tables.closed.by_share:
        if not out.places[other] and other != target and other != source:
            ahead = _ahead(probability(tables, layers, out, runtime_int(other)), own)
            if not ahead or rank > LAST_RANK:
                break
            rank += ahead
    return rank


@lean_kernel
def _rank_by(out: Outcomes, chosen: int, of_pair: int, of_target: int) -> float:
    """Return an outcome's rank under a baseline, whose first `LAST_RANK` are all candidates."""
    if chosen == REST:
        return np.inf
    is_met, rank = out.heads[chosen] == MET, 1.0
    values = out.values[of_pair if is_met else of_target]
    for outcome in range(FIRST_CANDIDATE, out.size[0]):
        if (out.heads[outcome] == MET) != is_met:
            rank += not is_met
        elif outcome != chosen:
            rank += _ahead(values[outcome], values[chosen])
    return rank


@lean_kernel
def _ahead(other: float, own: float) -> float:
    return 1.0 if other > own else 0.5 if other == own else 0.0
