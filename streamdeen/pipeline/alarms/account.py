"""Decide which of a network's surprises are published.

One incident gets one alarm. A case raises at most one in a window, and none while it goes on from
the window before, unless it has become much worse. Of a source's unlikely pairs only the first in a
window raises one; if there are many, the source itself does.

The rate is a ceiling. Each case that is judged earns `rate` of an alarm as credit, and each alarm
spends one, so there is never any debt. Credit that is not needed lapses. The last of it is kept for
the lowest p-values, and one window may spend only half of what earlier ones have saved.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from streamdeen.forecast.surprises.detector import HOW_MUCH, WHO, Detector
from streamdeen.forecast.surprises.tally import KINDS
from streamdeen.pipeline.alarms.watch import Case, Sightings, Watch
from streamdeen.pipeline.alarms.wording import describe

_MOST_CREDIT, _RESERVE = 0.5, 0.05
"""The most that is saved, and what an alarm with a p-value at the rate must leave unspent.

Both are shares of the alarms that the cases of recent windows have earned. A lower p-value may use
the reserve in proportion.
"""
_SMALLEST_CAP = 10.0
"""However small a network is, it may save this many alarms."""

Fields = dict[str, Any]


class Raised(NamedTuple):
    """An incident that has had its alarm. For a vertex, `src` and `dst` are the same."""

    src: str
    dst: str
    window: int  # the start of the window of its latest alarm
    until: int  # the end of the last window in which it is known to have gone on


class Account(NamedTuple):
    """What a network has published. Its field names are part of the checkpoint format."""

    rate: float  # under which the credit was earned
    credit: list[float]  # by kind; it lacks what the open windows have earned
    raised: list[Raised]

    def without(self, ids: Collection[str]) -> "Account":
        """Return the account without a trace of the vertices that have these ids."""
        return self._replace(
            raised=[x for x in self.raised if x.src not in ids and x.dst not in ids]
        )


class Findings(NamedTuple):
    """What was found among a window's pairs, or among its active vertices."""

    published: list[Fields]  # the fields of each one's message
    judged: int = 0  # this and the next are counted once, when the window closes
    held_back: int = 0  # how many incidents were beyond the rate or the cap

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many were judged, published and held back."""
        return self.judged, len(self.published), self.held_back


class Surprises(NamedTuple):
    """Alarms for the window at `start`. They hold ids, and so outlast any eviction."""

    start: int
    by_kind: dict[str, Findings]  # under each of `KINDS`

    @property
    def published(self) -> list[Fields]:
        """The alarms of vertices and then of pairs, or if they have times in the order of those."""
        alarms = [each for found in self.by_kind.values() for each in found.published]
        return sorted(alarms, key=lambda each: each.get("time", 0))

    def after(self, time: float) -> "Surprises":
        """Leave out the alarms that have this time or an earlier one."""
        by_kind = {
            kind: found._replace(
                published=[x for x in found.published if x.get("time", inf) > time]
            )
            for kind, found in self.by_kind.items()
        }
        return Surprises(self.start, by_kind)


def new_account(rate: float) -> Account:
    """Return the account of a network that has raised no alarm, and has no credit."""
    return Account(rate, [0.0] * len(KINDS), [])


def raise_alarms(
    account: Account, watch: Watch, sightings: Iterable[Sightings]
) -> tuple[Account, Surprises]:
    """Raise an alarm for each sighting that is a new incident, while there is credit."""
    if account.rate != watch.rate:
        account = new_account(watch.rate)._replace(raised=account.raised)
    credit, raised = [*account.credit], {(x.src, x.dst): x for x in account.raised}
    spent = Counter(int(x.src != x.dst) for x in account.raised if x.window == watch.start)
    earned = _recently_earned(watch.detector, watch.rate)

    def can_pay(kind: int, judged: int, p_value: float) -> bool:
        half_of_saved = max(credit[kind] + spent[kind], 0) // 2
        kept = max(_RESERVE * earned[kind] * p_value / watch.rate, half_of_saved)
        has_room = spent[kind] < watch.settings.max_surprises
        return has_room and credit[kind] + watch.rate * judged - 1 >= kept

    published, sources = list[Fields](), _sources_of_pairs(account.raised, watch)
    for found in sightings:
        chosen, p_values = [], found.verdicts.p_values
        for row, case in enumerate(watch.named(found.cases["key"])):
            kind, last = int(case[0] != case[1]), raised.get(case)
            if (last and last.window >= watch.start) or _adds_nothing(case, found, row, sources):
                continue
            if last and last.until >= watch.start and not found.is_worse[row]:
                raised[case] = last._replace(until=max(last.until, watch.end))
            elif can_pay(kind, found.judged[row], p_values[row]):
                raised[case] = Raised(*case, watch.start, watch.end)
                credit[kind], spent[kind] = credit[kind] - 1, spent[kind] + 1
                sources |= _sources_of_pairs([raised[case]], watch)
                chosen.append(row)
        published += describe(watch, found.take(np.array(chosen, int)))
    by_kind = {kind: Findings([x for x in published if x["kind"] == kind]) for kind in KINDS}
    return Account(watch.rate, credit, list(raised.values())), Surprises(watch.start, by_kind)


def close_window(
    account: Account, watch: Watch, sightings: list[Sightings], learned: Detector
) -> tuple[Account, Surprises]:
    """Raise the last alarms of a window, take in its credit, and end the incidents that are over.

    `learned` is the detector after the window.
    """
    account, surprises = raise_alarms(account, watch, [*sightings, last := watch.so_far()])
    known = {(x.src, x.dst) for x in account.raised if x.until >= watch.start}
    sources = _sources_of_pairs(account.raised, watch)
    missed = Counter(
        int(case[0] != case[1])
        for row, case in enumerate(watch.named(last.cases["key"]))
        if case not in known and not _adds_nothing(case, last, row, sources)
    )
    for number, kind in enumerate(KINDS):
        published, judged = surprises.by_kind[kind].published, int(watch.tally.judged[number])
        surprises.by_kind[kind] = Findings(published, judged, missed[number])

    going_on = known.intersection(watch.named(learned.incidents.keys))
    raised = [
        each._replace(until=max(each.until, watch.end))
        for each in account.raised
        if each.until > watch.end or (each.src, each.dst) in going_on
    ]
    most = np.maximum(_MOST_CREDIT * _recently_earned(learned, watch.rate), _SMALLEST_CAP)
    credit = np.minimum(account.credit + watch.rate * watch.tally.judged, most)
    return Account(watch.rate, credit.tolist(), raised), surprises


def _sources_of_pairs(raised: Iterable[Raised], watch: Watch) -> set[tuple[str, int]]:
    """Return the sources of the pairs that have raised an alarm in the window, with their end."""
    pairs = [each for each in raised if each.window == watch.start and each.src != each.dst]
    if watch.settings.ordered:
        return {(each.src, 0) for each in pairs}
    return {(vertex, end) for each in pairs for vertex in each[:2] for end in (0, 1)}


def _adds_nothing(case: Case, found: Sightings, row: int, sources: set[tuple[str, int]]) -> bool:
    """Tell whether a sighting is just one more unlikely pair of one of these sources."""
    is_only_unlikely = case[0] != case[1] and not found.verdicts.signs[row, HOW_MUCH]
    return is_only_unlikely and not sources.isdisjoint(zip(case, (0, 1), strict=True))


def _recently_earned(detector: Detector, rate: float) -> np.ndarray:
    return rate * np.array([of_kind[WHO].weights.sum() for of_kind in detector.references])
