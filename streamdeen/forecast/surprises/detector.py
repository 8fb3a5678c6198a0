"""Score cases by who they met and by how much they did, and join the two into one p-value.

The score of who starts from a pair's lift, n · p, where p is its forecast probability and n the
number of known vertices. The lift compares the forecast with picking one partner blindly, and so
means the same in a small network as in a large one.

Nobody could have forecast which id a new vertex would have, so that part of p is no surprise. The
model takes an unseen id to be one of n that are yet to come. If b new vertices were expected, then
given that this one has come, its pairs are n / b times as likely. Where the newcomers of a directed
network seldom have some role, as when only servers are ever new, a pair that gives one that role is
that much less likely.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast.lists import Links
from streamdeen.forecast.surprises import conformal, usual
from streamdeen.forecast.surprises.conformal import Reference, no_reference
from streamdeen.forecast.surprises.tally import KINDS, PAIR, RECEIVED, SENT, kinds_of
from streamdeen.forecast.surprises.usual import ByCase, Usual, no_cases, nothing_usual
from streamdeen.stream.pairs import pair_ends, pair_keys

SIGNS = WHO, HOW_MUCH = range(2)

_NEWCOMER_WEIGHT, _PARTNER_WEIGHT = 0.6, 0.25
"""A new vertex's pairs are forecast less sharply, so they count this much for it and its partner.

At full weight, the ordinary growth of a network would take most of the alarms.
"""
_MOST_NEWCOMER_LIFT = 4
"""For a new vertex no lift counts as more, so that enough partners always make it surprising."""
_SHARES = np.array([[0.95, 0.05], [0.5, 0.5]])
"""The weight of each sign in the p-value: [kind, sign].

A vertex that meets a few strangers is only just surprising, while a flood is so by a wide margin.
"""
LEAST_EXCESS = 4
"""However rare its score is, a sign shows only beyond this many times the usual.

For a vertex's strangers, it is enough that they exceed its usual peak. So a calm day raises no
alarm, although some of its cases are the most surprising ones.
"""
_SECOND_STRANGER = 0.75
"""A vertex needs this much `who` beside its strangest pair, or a scan's targets would all show."""
_GOES_ON = 5
"""An incident goes on while its p-value stays within this many times the rate."""
_GROWTH_AT_FIRST, _GROWTH_LATER = 2.0, 1.02
"""An incident raises the usual peaks by at most these factors, in its first window and in others.

So a flood does not become the usual, while a job that runs every night soon does.
"""
_ARRIVAL_RETENTION = 0.99
_LEAST_WHO = 1e-4


class Detector(NamedTuple):
    """All that is remembered of past windows."""

    references: list[list[Reference]]  # [kind][sign]
    usual: Usual
    arrivals: np.ndarray  # the faded numbers of new vertices that sent, and that received: [end]
    incidents: ByCase
    """The cases that were still surprising in the last window that was judged.

    Their values are the highest score with which each sign has shown, or minus infinity.
    """
    end: int  # of that window


class Verdicts(NamedTuple):
    """How surprising some cases are."""

    scores: np.ndarray  # [case, sign]
    by_sign: np.ndarray  # the p-value of each score alone: [case, sign]
    p_values: np.ndarray
    signs: np.ndarray  # those that make a case surprising; none if it is not: [case, sign]


def at_window(detector: Detector | None, start: int, *, directed: bool) -> Detector:
    """Return the detector for the window at `start`. An empty window ends every incident."""
    if detector is None:
        references = [[no_reference() for _ in SIGNS] for _ in KINDS]
        usual = nothing_usual(directed=directed)
        return Detector(references, usual, np.zeros(2), no_cases(len(SIGNS)), start)
    return detector if start <= detector.end else detector._replace(incidents=no_cases(len(SIGNS)))


def unlikeliness(
    detector: Detector, pairs: Links, known: int, expected_newcomers: float
) -> np.ndarray:
    """Return what pairs add to the `who` of their src, their dst and themselves: [pair, 3].

    The vertices from the number `known` on are new to the forecast. A pair gets 1 / lift. At even
    odds beforehand, 1 / (1 + lift) is the chance that it was picked blindly and not drawn from the
    forecast, and its ends get that. Under a calibrated forecast a vertex's sum has a mean below one
    however busy it is, and no one pair adds more than one. So it takes several strangers to make a
    vertex surprising.
    """
    is_new, lift = np.array([pairs.src, pairs.dst]) >= known, max(known, 1) * pairs.p
    given_arrival = np.where(is_new, max(known / max(expected_newcomers, 1), 1), 1)
    weights = np.select([is_new, is_new[::-1]], [_NEWCOMER_WEIGHT, _PARTNER_WEIGHT], 1)
    lifts = lift * given_arrival
    blind = weights / (1 + np.where(is_new, np.minimum(lifts, _MOST_NEWCOMER_LIFT), lifts))
    if detector.usual.is_directed:
        shares = (detector.arrivals + 1) / (detector.arrivals.max() + 1)
        given_arrival = given_arrival * np.where(is_new, shares[:, None], 1)
    return np.column_stack([*blind, 1 / (lift * given_arrival.prod(axis=0))])


def judge(detector: Detector, cases: np.ndarray, rate: float) -> Verdicts:
    """Judge cases by the windows before theirs. Those with a p-value up to `rate` are surprising.

    A case's p-value is the weighted harmonic mean of those of its signs (Wilson, 2019). Unlike the
    least of them, that is close to a p-value itself where it is small, however the signs depend.
    """
    kinds, excess = kinds_of(cases["key"]), detector.usual.excess(cases).max(axis=1)
    habit = detector.usual.peak_of_who(cases["key"])
    who = np.maximum(cases["who"] / np.where(kinds == PAIR, habit, 1), _LEAST_WHO)
    scores = np.log(np.column_stack([who, excess]))
    by_sign = np.ones(scores.shape)
    for kind, sign in np.ndindex(len(KINDS), len(SIGNS)):
        own = kinds == kind
        by_sign[own, sign] = detector.references[kind][sign].p_values(scores[own, sign])
    evidence = _SHARES[kinds] / by_sign
    p_values = 1 / evidence.sum(axis=1)
    leads = (by_sign <= rate) | (evidence == evidence.max(axis=1, keepdims=True))
    of_vertex = (who > habit) & (who - cases["strangest"] > _SECOND_STRANGER)
    of_who = np.where(kinds == PAIR, who > LEAST_EXCESS, of_vertex)
    shows = np.column_stack([of_who, excess > LEAST_EXCESS])
    signs = leads & shows & (p_values <= rate)[:, None]
    return Verdicts(scores, by_sign, p_values, signs)


def with_window(before: Detector, cases: np.ndarray, known: int, end: int, rate: float) -> Detector:
    """Learn from the cases of a closed window, before which there were `known` vertices.

    An incident counts once among the scores: in its first window, and without the pairs in it.
    """
    keys, kinds = cases["key"], kinds_of(cases["key"])
    if not len(keys):
        return before._replace(incidents=no_cases(len(SIGNS)))
    scores, _, _, signs = judge(before, cases, rate)
    highest = np.where(signs, scores, -np.inf)
    goes_on, rows = find(before.incidents.keys, keys)
    still = judge(before, cases[goes_on], _GOES_ON * rate).signs.any(axis=1)
    goes_on[goes_on] = still
    highest[goes_on] = np.maximum(highest[goes_on], before.incidents.values[rows[still]])
    is_incident = np.isfinite(highest).any(axis=1)

    counts = np.tile(~goes_on[:, None], len(SIGNS))
    for ends in pair_ends(keys):
        of_end = np.isfinite(highest[keys.searchsorted(pair_keys(ends, ends))])
        counts &= ~(signs & of_end & (kinds == PAIR)[:, None])
    counts[:, HOW_MUCH] &= before.usual.windows > 0  # at first, every case exceeds its past

    def with_scores(kind: int, sign: int) -> Reference:
        own = scores[(kinds == kind) & counts[:, sign], sign]
        return conformal.with_window(before.references[kind][sign], own, rate)

    of_newcomers = cases["measures"][(pair_ends(keys)[0] >= known) & ~is_incident & counts[:, WHO]]
    growth = np.select([goes_on, is_incident], [_GROWTH_LATER, _GROWTH_AT_FIRST], np.inf)
    highest[is_incident, HOW_MUCH] -= np.log(growth[is_incident])  # as the usual rises
    return Detector(
        [[with_scores(kind, sign) for sign in SIGNS] for kind in range(len(KINDS))],
        usual.with_window(before.usual, cases, growth),
        _ARRIVAL_RETENTION * before.arrivals + (of_newcomers[:, [SENT, RECEIVED]] > 0).sum(axis=0),
        ByCase(keys[is_incident], highest[is_incident].astype(np.float32)),
        end,
    )


def keep_vertices(detector: Detector, stays: np.ndarray) -> Detector:
    """Keep the cases of the vertices that a mask marks, renumbered as those are."""
    own, of_sources = (each.keep_vertices(stays) for each in detector.usual[:2])
    return detector._replace(
        usual=detector.usual._replace(own=own, of_sources=of_sources),
        incidents=detector.incidents.keep_vertices(stays),
    )
