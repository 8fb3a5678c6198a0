"""Put surprising cases into the fields of their messages, with reasons in words and figures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamdeen.forecast.explain import Reason
from streamdeen.forecast.surprises.detector import HOW_MUCH, LEAST_EXCESS
from streamdeen.forecast.surprises.tally import (
    BURST,
    KINDS,
    RECEIVED,
    SENT,
    TOTAL,
    VERTEX,
    kinds_of,
)
from streamdeen.pipeline.alarms.watch import Sightings, Watch
from streamdeen.stream.pairs import pair_ends, unmark_sides

FEATURES = ("unlikely_pair", "strangers", "burst", "volume", "many_partners", "many_sources")
"""The names of the reasons. The last four are those of the `tally.MEASURES`."""
PLURALS = {"vertex": "active vertices", "pair": "pairs"}
_OF_MEASURES = FEATURES[2:]
_MOST_LINKS = 20
"""A vertex's message lists at most this many of its pairs in each direction."""
_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def describe(watch: Watch, found: Sightings) -> list[dict[str, Any]]:
    """Return the fields of each sighting's message, as the case stood at that moment."""
    cases, verdicts, described = found.cases, found.verdicts, []
    (src, dst), kinds = pair_ends(cases["key"]), kinds_of(cases["key"])
    partners = _Partners(watch, src[kinds == VERTEX])
    for row, ends in enumerate(zip(_names(watch, src), _names(watch, dst), strict=True)):
        case, fields = cases[row], dict[str, Any](kind=KINDS[kinds[row]], src=ends[0])
        if kinds[row]:
            fields |= {"dst": ends[1], "p": float(case["p"])}
            who = FEATURES[0], _unlikely_pair(*ends, case["p"])
        else:
            lists, expected = partners.of(src[row], case["time"])
            fields |= {"pairs": int(case["measures"][SENT:].sum()), **lists}
            who = FEATURES[1], _strangers(ends[0], fields["pairs"], expected)
        reasons = [
            _reason(*each, verdicts.by_sign[row, sign])
            for sign in np.argsort(verdicts.by_sign[row], kind="stable")
            if verdicts.signs[row, sign]
            for each in (
                _how_much(watch, cases[row : row + 1], ends) if sign == HOW_MUCH else [who]
            )
        ]
        fields |= {"events": int(case["events"]), "p_value": _rounded_down(verdicts.p_values[row])}
        if watch.settings.live:
            time = float(case["time"])
            fields["time"] = int(time) if time.is_integer() else time
        described.append(fields | {"reasons": reasons})
    return described


class _Partners:
    """The pairs that some vertices have had in a window, least likely first."""

    def __init__(self, watch: Watch, vertices: np.ndarray) -> None:
        cases = watch.tally.cases if len(vertices) else watch.tally.cases[:0]
        src, dst = pair_ends(cases["key"])
        if watch.settings.ordered:
            self._roles = {"links": ("dst", src, dst), "incoming": ("src", dst, src)}
        else:
            self._roles = {"links": ("dst", np.append(src, dst), np.append(dst, src))}
        self._watch, self._cases, self._rows = watch, cases, {}
        for field, (_, own, other) in self._roles.items():
            rows = np.flatnonzero(np.isin(own, vertices) & (own != other))
            p = cases["p"].take(rows, mode="wrap")
            rows = rows[np.lexsort((other[rows], p, own[rows]))]
            self._rows[field] = rows, own[rows]

    def of(self, vertex: int, time: float) -> tuple[dict[str, list[dict[str, Any]]], float]:
        """Return the lists of a vertex's message at a time, and the sum of all its pairs' `p`."""
        lists, expected = {}, 0.0
        for field, (end, _, other) in self._roles.items():
            rows, own = self._rows[field]
            rows = rows[slice(*own.searchsorted([vertex, vertex + 1]))]
            pairs = self._cases[rows % len(self._cases)]
            rows, p = (each[pairs["first_time"] <= time] for each in (rows, pairs["p"]))
            names = _names(self._watch, other[rows[:_MOST_LINKS]])
            lists[field] = [{end: x, "p": y} for x, y in zip(names, p.tolist(), strict=False)]
            expected += p.sum()
        return lists, expected


def _unlikely_pair(src: str, dst: str, p: float) -> str:
    return f"{src} met {dst}, to which the forecast gave a chance of 1 in {_figure(1 / p, 2)}."


def _strangers(vertex: str, pairs: int, expected: float) -> str:
    share = "almost none" if expected < 0.1 else f"about {_figure(expected, 2)}"
    return f"{vertex} had {pairs:,} pairs, of which the forecast expected {share}."


def _how_much(watch: Watch, one: np.ndarray, ends: tuple[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the name and the words of each measure in which a case is far above its usual."""
    [case], usual = one, watch.detector.usual
    [excess], ([peaks], [is_borrowed]) = usual.excess(one), usual.peaks(one["key"])
    [is_pair] = kinds_of(one["key"])
    verb = "reached" if watch.settings.ordered else "met"
    who = f"{ends[0]} and {ends[1]}" if is_pair else ends[0]
    counts = (
        (case["burst_events"], f"in {_duration(watch.tally.span)}"),
        (case["events"], "in the window"),
    )
    for measure in np.argsort(-excess, kind="stable"):
        # A window whose events all came in one burst would say the same twice.
        is_repeat = measure == TOTAL and counts[BURST][0] == counts[TOTAL][0]
        if excess[measure] <= LEAST_EXCESS or (is_repeat and excess[BURST] > LEAST_EXCESS):
            continue
        done = case["measures"][measure]
        if measure == SENT:
            fact = f"{who} {verb} {done:,.0f} partners in the window"
        elif measure == RECEIVED:
            fact = f"{who} was reached by {done:,.0f} sources in the window"
        else:
            events, when = counts[measure]
            fact = f"{who} had {events:,} event{'s' * bool(events != 1)} {when}"
            if not is_pair and case["amounts"][TOTAL] == case["events"]:
                fact += f", {done:,.0f} of them apart from its busiest pair"
            elif not is_pair:
                fact += f", with a weight of {_figure(done)} apart from its busiest pair"
            elif done != events:
                fact += f", with a weight of {_figure(done)}"
        owner, peak = "this pair" if is_pair else "this vertex", max(round(peaks[measure]), 1)
        if is_borrowed:
            sources = ends[0] if watch.settings.ordered else "either"
            past = f"the other pairs of {sources} usually peak at {peak:,}"
        elif peaks.any():
            past = f"{owner}'s usual peak is {peak:,}"
        else:
            past = f"{owner} has done little or nothing of late"
        yield _OF_MEASURES[measure], f"{fact}; {past}."


def _reason(feature: str, text: str, p_value: float) -> Reason:
    effect = round(-math.log(p_value), 3)
    return {"feature": feature, "direction": "raises", "effect": effect, "text": text}


def _figure(value: float, digits: int = 15) -> str:
    """Write a number with commas, and with at most so many significant digits or two decimals."""
    return f"{float(f'{value:.{digits}g}'):,.2f}".rstrip("0").rstrip(".")


def _duration(seconds: float) -> str:
    unit, size = next(((x, y) for x, y in _UNITS.items() if y <= seconds), ("second", 1))
    count = _figure(seconds / size, 2)
    return f"{count} {unit}{'s' * (count != '1')}"


def _rounded_down(p_value: float) -> float:
    """Keep four digits, so that a p-value within the rate stays within it."""
    exponent = math.floor(math.log10(p_value)) - 3
    return float(f"{math.floor(p_value / 10.0**exponent)}e{exponent}")


def _names(watch: Watch, vertices: np.ndarray) -> list[str]:
    ids = watch.ids.take(vertices)
    return list((unmark_sides(ids) if watch.settings.bipartite else ids).to_pylist())
