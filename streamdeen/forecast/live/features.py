"""Choose the candidates for a source's next partner, and describe each by its features.

The candidates are the source's latest and strongest partners, those who last reached it, its lists
in the window's forecast, the ends of short walks along the latest events, and the network's latest
and most popular targets. Two more outcomes come before them: `REST` and `NEW`.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import dot, half_logs, lean_kernel, runtime_int
from streamdeen.arrays.top import select_largest
from streamdeen.forecast.features import Feature, places
from streamdeen.forecast.live.tables import (
    ANYONE,
    LATEST_SOURCES,
    LATEST_TARGETS,
    LIST_LENGTH,
    ROW,
    STRONGEST_TARGETS,
    TARGETS,
    TIME_CONSTANTS,
    Tables,
    left_after,
    list_of,
    read_pair,
    total_share,
)
from streamdeen.forecast.memory import RECEIVER, SENDER

REST, NEW, FIRST_CANDIDATE = range(3)
"""The places of a known target that is no candidate, of a new vertex, and of the candidates."""
NOT_MET, MET = 2, 3
"""An outcome's head is one of these, or else its place."""
HEAD_PRIORS = (3.0, 3.0, 0.0, 0.5)
"""The first bias of each head."""

_SPANS = ("thousandth", "150th", "thirtieth", "sixth", "window")


def _counters(owner: str, recency: str, amount: str, priors: tuple[float, float]) -> list[Feature]:
    """Declare what `_write_counters` writes, given its topics and two first weights."""
    return [
        Feature(f"{owner}.recency", recency, priors[0]),
        Feature(f"{owner}.last_minutes", recency, is_gauge=False),
        *(Feature(f"{owner}.latest_{span}", recency, is_gauge=False) for span in _SPANS),
        Feature(f"{owner}.strength_medium", amount, priors[1]),
        Feature(f"{owner}.strength_slow", amount, priors[1]),
        Feature(f"{owner}.total_meetings", amount),
    ]


FEATURES = (
    *_counters("pair", "pair_recency", "pair_frequency", (0.5, 0.5)),
    *_counters("reverse_pair", "reciprocity", "reciprocity", (0.2, 0.0)),
    *_counters("target", "target_recency", "target_activity", (0.2, 0.1)),
    Feature("target.sent_recency", "target_recency"),
    Feature("target.sent_strength", "target_activity"),
    Feature("target.first_meetings", "target_new_partners"),
    # The time that the source has been idle, relative to the time since it met the target.
    Feature("pair.since_idle", "pair_recency", 0.3),
    # One over the target's rank among the source's latest targets, its latest sources, and the
    # latest targets of anyone.
    Feature("pair.rank", "pair_recency", 0.7),
    Feature("reverse_pair.rank", "reciprocity"),
    Feature("target.rank", "target_recency"),
    # Walks along the latest events, and where others went next from the source's latest targets.
    Feature("walk.2_steps", "shared_partners", 0.2),
    Feature("walk.3_steps", "longer_paths", 0.2),
    Feature("walk.went_on", "longer_paths", 0.2),
    Feature("model.choice", "communities", 0.2),
    Feature("two_sided.choice", "first_meetings", 0.1),
    Feature("forecast.p", "window_forecast", 0.2),
    # The target's share of the network, or that of all the targets in `REST`.
    Feature("target.share", "target_activity"),
    # These are the same for all the outcomes, and say which of the others matter now.
    *_counters("source", "source_recency", "source_activity", (0.0, 0.0)),
    Feature("source.first_meetings", "source_new_partners"),
    Feature("source.received_recency", "source_recency"),
    # All the above enter as logarithms, and these as they are.
    Feature("pair.is_last", "pair_recency", 0.5),
    Feature("reverse_pair.is_unanswered", "reciprocity", 0.5),
    Feature("pair.daily_cycle", "pair_rhythm"),
    Feature("target.daily_cycle", "target_rhythm"),
    Feature("pair.has_met", "met_before"),
    Feature("is_rest", "met_before"),
    Feature("is_new", "met_before"),
    Feature("time_of_day.cosine", "source_rhythm"),
    Feature("time_of_day.sine", "source_rhythm"),
    Feature("bias", "met_before"),
)

PAIR_RECENCY, PAIR_STRENGTH, TARGET_RECENCY, TARGET_STRENGTH = places(
    FEATURES, "pair.recency", "pair.strength_slow", "target.recency", "target.strength_slow"
)
_REVERSE, _SENT, _SINCE_IDLE, _RANK, _WALKS, _MODELS, _FORECAST, _SHARE = places(
    FEATURES,
    "reverse_pair.recency",
    "target.sent_recency",
    "pair.since_idle",
    "pair.rank",
    "walk.2_steps",
    "model.choice",
    "forecast.p",
    "target.share",
)
_SOURCE, _SOURCE_NOVELTY, _PLAIN, _CYCLES, _HAS_MET, _BIAS = places(
    FEATURES,
    "source.recency",
    "source.first_meetings",
    "pair.is_last",
    "pair.daily_cycle",
    "pair.has_met",
    "bias",
)
_LATEST, _STRENGTH = 2, 2 + len(TIME_CONSTANTS)
"""Places among the features of `_counters`."""

_WALK_WIDTH = 8
"""A walk follows this many of a vertex's latest partners in each direction."""
_MOST_REACHED = (2 * _WALK_WIDTH) ** 2 + _WALK_WIDTH**2 * LIST_LENGTH
_FROM_FORECAST = 16
_MOST_OUTCOMES = FIRST_CANDIDATE + 7 * LIST_LENGTH + 2 * _FROM_FORECAST
_YEARS, _MINUTES, _DAY = 1e8, 600.0, 86400.0
"""The first two are the ages, in seconds, at which the two features of recency fade out."""


class Outcomes(NamedTuple):
    """The outcomes of one source, as `describe` leaves them, and its scratch space."""

    targets: np.ndarray  # [outcome]
    heads: np.ndarray  # [outcome]
    values: np.ndarray  # [feature, outcome]
    places: np.ndarray  # the outcome that a vertex is, or 0 for `REST`: [vertex]
    size: np.ndarray  # the number of outcomes, as an array of one
    rest_share: np.ndarray  # the sum of the shares of the targets in `REST`, as an array of one
    reached: np.ndarray  # the vertices that the walks reach
    reached_at: np.ndarray  # one more than a vertex's place in `reached`, or 0: [vertex]
    walks: np.ndarray  # the weight of each kind of walk, and then their sum: [kind, reached]
    selected: np.ndarray
    rows: np.ndarray


def new_outcomes(tables: Tables) -> Outcomes:
    """Return room for the outcomes of any source of these tables."""
    return Outcomes(
        targets=np.zeros(_MOST_OUTCOMES, np.int32),
        heads=np.zeros(_MOST_OUTCOMES, np.int32),
        values=np.zeros((len(FEATURES), _MOST_OUTCOMES), np.float32),
        places=np.zeros(len(tables.codes), np.int32),
        size=np.zeros(1, np.int64),
        rest_share=np.zeros(1),
        reached=np.zeros(_MOST_REACHED, np.int32),
        reached_at=np.zeros(len(tables.codes), np.int32),
        walks=np.zeros((4, _MOST_REACHED), np.float32),
        selected=np.zeros(LIST_LENGTH, np.int32),
        rows=np.zeros(2, ROW),
    )


@lean_kernel
def describe(tables: Tables, source: int, time: float, out: Outcomes) -> int:
    """Write the outcomes of a source's event at `time` to `out`, and return their number."""
    values, least = out.values, tables.closed.least_age
    for target in out.targets[FIRST_CANDIDATE : out.size[0]]:
        out.places[target] = 0
    for feature in range(_BIAS):
        for outcome in range(out.size[0]):
            values[feature, outcome] = 0
    out.size[0] = FIRST_CANDIDATE
    _include_listed(tables, source, out)
    reached = _three_steps(tables, source, _two_steps(tables, source, out), out)
    _include_reached(tables, source, reached, out)
    size, all_shares = out.size[0], total_share(tables)

    angle = 2 * math.pi * (time % _DAY) / _DAY
    phase, rest = (math.cos(angle), math.sin(angle)), all_shares - tables.shares[source]
    for outcome in range(FIRST_CANDIDATE, size):
        _describe_candidate(tables, source, time, phase, out, outcome)
        values[_SHARE, outcome] = 1000 * tables.shares[out.targets[outcome]] / all_shares
        rest -= tables.shares[out.targets[outcome]]
    others = tables.counts[TARGETS] - (tables.shares[source] > 0) - (size - FIRST_CANDIDATE)
    out.rest_share[0] = max(rest, 1e-9) if others else 0.0
    values[_SHARE, REST] = 1000 * out.rest_share[0] / max(all_shares, 1e-9)
    _write_choices_of_models(tables, source, out)

    sender, received = tables.vertices[SENDER, source], tables.vertices[RECEIVER, source]
    _write_counters(
        sender, time, least, tables.closed.rates, values, runtime_int(_SOURCE), runtime_int(0)
    )
    values[_SOURCE_NOVELTY, 0] = 10 * sender["novelty"]
    values[_SOURCE_NOVELTY + 1, 0] = _YEARS / _age(received["last_time"], time, least)
    for feature in range(_PLAIN):
        half_logs(values[feature, : size if feature < _SOURCE else 1], 1.0)
        for outcome in range(size - 1, -1, -1):
            values[feature, outcome] = values[feature, outcome * (feature < _SOURCE)] / 2
    for outcome in (REST, NEW):
        out.heads[outcome], values[_HAS_MET + 1 + outcome, outcome] = outcome, 1
    for outcome in range(size):
        values[_BIAS - 2, outcome], values[_BIAS - 1, outcome] = phase
        values[_BIAS, outcome] = 1
    return int(size)


@lean_kernel
def _include_listed(tables: Tables, source: int, out: Outcomes) -> None:
    """Take the candidates from the lists, and write their ranks and forecasts."""
    members, anyone = tables.lists.members, runtime_int(ANYONE)
    for kind, owner, feature in (
        (LATEST_TARGETS, source, _RANK),
        (LATEST_SOURCES, source, _RANK + 1),
        (LATEST_TARGETS, anyone, _RANK + 2),
        (STRONGEST_TARGETS, source, -1),
        (STRONGEST_TARGETS, anyone, -1),
        (LATEST_SOURCES, anyone, -1),
    ):
        first, end = list_of(tables, kind, owner)
        for entry in range(first, end):
            outcome = _include(tables, source, members[entry], out)
            if outcome and feature >= 0:
                out.values[feature, outcome] = 100 / (entry - first + 1) ** 2
    for src, dst, p in tables.closed.forecast:
        first = runtime_int(np.searchsorted(src, source))
        for link in range(first, min(first + _FROM_FORECAST, len(src))):
            outcome = _include(tables, source, dst[link], out) if src[link] == source else 0
            if outcome:
                out.values[_FORECAST, outcome] = 1000 * p[link]


@lean_kernel
def _include_reached(tables: Tables, source: int, reached: int, out: Outcomes) -> None:
    """Take further candidates from the walks, write the features of those, and clear them."""
    for at in range(reached):
        is_free = not out.places[out.reached[at]] and tables.shares[out.reached[at]] > 0
        out.walks[3, at] = (out.walks[0, at] + out.walks[1, at] + out.walks[2, at]) * is_free
    for at in out.selected[: select_largest(out.walks[3, :reached], LIST_LENGTH, out.selected)]:
        _include(tables, source, out.reached[at], out)
    for at in range(reached):
        outcome = out.places[out.reached[at]]
        for kind in range(3):
            if outcome:
                out.values[_WALKS + kind, outcome] = 100 * out.walks[kind, at]
            out.walks[kind, at] = 0
        out.reached_at[out.reached[at]] = 0


@lean_kernel
def _include(tables: Tables, source: int, target: int, out: Outcomes) -> int:
    """Make a vertex a candidate if it can be one. Return its outcome, or else zero."""
    if not out.places[target] and target != source and tables.shares[target] > 0:
        out.places[target], out.targets[out.size[0]] = out.size[0], target
        out.size[0] += 1
    return int(out.places[target])


@lean_kernel
def _two_steps(tables: Tables, source: int, out: Outcomes) -> int:
    """Add up the walks through shared partners, and return how many vertices they reach.

    A step to a vertex's nth latest partner has the weight 1/n.
    """
    members, count = tables.lists.members, runtime_int(0)
    ways = 1 + (tables.closed.is_directed and not tables.closed.is_bipartite)
    for way in range(0 if tables.closed.is_bipartite else ways * ways):
        first, end = list_of(tables, way // ways, source)
        for one in range(min(end - first, _WALK_WIDTH)):
            begin, stop = list_of(tables, way % ways, runtime_int(members[first + one]))
            for two in range(min(stop - begin, _WALK_WIDTH)):
                weight = 1 / ((one + 1) * (two + 1))
                count = _reach(members[begin + two], 0, weight, count, out)
    return count


@lean_kernel
def _three_steps(tables: Tables, source: int, count: int, out: Outcomes) -> int:
    """Add the walks to the targets of those who share a target. Return the new `count`."""
    members = tables.lists.members
    first, end = list_of(tables, runtime_int(LATEST_TARGETS), source)
    for one in range(min(end - first, _WALK_WIDTH)):
        shared = members[first + one]
        begin, stop = list_of(tables, runtime_int(LATEST_SOURCES), runtime_int(shared))
        for two in range(min(stop - begin, _WALK_WIDTH)):
            other = runtime_int(members[begin + two])
            if other == source:
                continue
            start, finish = list_of(tables, runtime_int(LATEST_TARGETS), other)
            weight = 1 / ((one + 1) * math.sqrt(two + 1))
            for three in range(finish - start):
                if members[start + three] == shared:  # those before it in the list came after it
                    for steps in range(1, min(three, _WALK_WIDTH) + 1):
                        then = members[start + three - steps]
                        count = _reach(then, 2, weight / steps**2, count, out)
                elif three < _WALK_WIDTH:
                    count = _reach(members[start + three], 1, weight / (three + 1), count, out)
    return count


@lean_kernel
def _reach(vertex: int, kind: int, weight: float, count: int, out: Outcomes) -> int:
    if not out.reached_at[vertex]:
        out.reached[count], count = vertex, count + 1
        out.reached_at[vertex] = count
    out.walks[kind, out.reached_at[vertex] - 1] += weight
    return count


@lean_kernel
def _describe_candidate(
    tables: Tables, source: int, time: float, phase: tuple[float, float], out: Outcomes, at: int
) -> None:
    target, values, rates = runtime_int(out.targets[at]), out.values, tables.closed.rates
    sender, receiver = tables.vertices[SENDER, target], tables.vertices[RECEIVER, target]
    read_pair(tables, source, target, out.rows)
    pair, out.heads[at], least = out.rows[0], NOT_MET, tables.closed.least_age
    if pair["total"]:
        _write_counters(pair, time, least, rates, values, runtime_int(PAIR_RECENCY), at)
        idle = _age(tables.vertices[SENDER, source]["last_time"], time, least)
        values[_SINCE_IDLE, at] = 100 * idle / _age(pair["last_time"], time, least)
        values[_PLAIN, at] = pair["last_time"] == tables.vertices[SENDER, source]["last_time"]
        values[_CYCLES, at] = pair["cycle"][0] * phase[0] + pair["cycle"][1] * phase[1]
        out.heads[at], values[_HAS_MET, at] = MET, 1
    if tables.closed.is_directed and not tables.closed.is_bipartite:
        read_pair(tables, target, source, out.rows[1:])
        reverse = out.rows[1]
        if reverse["total"]:
            _write_counters(reverse, time, least, rates, values, runtime_int(_REVERSE), at)
            values[_PLAIN + 1, at] = reverse["last_time"] > pair["last_time"]
        values[_SENT, at] = _YEARS / _age(sender["last_time"], time, least)
        values[_SENT + 1, at] = 10 * sender["medium"]
    _write_counters(receiver, time, least, rates, values, runtime_int(TARGET_RECENCY), at)
    values[_SENT + 2, at] = 10 * receiver["novelty"]
    values[_CYCLES + 1, at] = receiver["cycle"][0] * phase[0] + receiver["cycle"][1] * phase[1]


@lean_kernel
def _write_counters(
    row: np.void,
    time: float,
    least: float,
    rates: np.ndarray,
    values: np.ndarray,
    first: int,
    at: int,
) -> None:
    age = _age(row["last_time"], time, least)
    values[first, at], values[first + 1, at] = _YEARS / age, _MINUTES / age
    for span in range(len(rates)):
        left = left_after((age - 1) * rates[span])
        values[first + _LATEST + span, at] = min(10 * row["latest"][span] * left, 1e30)
    values[first + _STRENGTH, at] = 10 * row["medium"]
    values[first + _STRENGTH + 1, at] = 10 * row["slow"]
    values[first + _STRENGTH + 2, at] = 10 * row["total"]


@lean_kernel
def _write_choices_of_models(tables: Tables, source: int, out: Outcomes) -> None:
    """Write each model's P(target | source), relative to that of an average vertex."""
    for number, (shares, weights, opposite) in enumerate(tables.closed.models):
        if source >= len(shares):
            continue
        activity, own = 1e-30, out.walks[3]
        for m in range(len(weights)):
            activity += weights[m] * shares[source, SENDER, opposite[m]]
        for m in range(len(weights)):
            own[m] = weights[m] * shares[source, SENDER, opposite[m]] / activity
        for outcome in range(FIRST_CANDIDATE, out.size[0]):
            target = out.targets[outcome]
            if target < len(shares):
                choice = dot(own[: len(weights)], shares[target, RECEIVER])
                out.values[_MODELS + number, outcome] = min(len(shares), 1000) * choice


@lean_kernel
def _age(last_time: float, time: float, least: float) -> float:
    """Return one more than the seconds since an event, or than the `least` if that is more."""
    return max(time - last_time, least) + 1
