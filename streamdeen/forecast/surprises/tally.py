"""Count what each pair and each vertex has done in a window so far.

Pairs and vertices share one table. A pair's key is that of `pair_keys`, and a vertex has the key of
a pair with itself, which no real pair can have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.kernels import kernel, lean_kernel
from streamdeen.arrays.sets import find
from streamdeen.stream.pairs import pair_ends, pair_keys

KINDS = ("vertex", "pair")
VERTEX, PAIR = range(len(KINDS))
SPANS = 30
"""A burst is counted within a span, of which a window has this many."""

MEASURES = BURST, TOTAL, SENT, RECEIVED = range(4)
"""How much a case did: its amount in its busiest span and in all, and its partners in each role.

An event's amount is its weight, or one if that is more. A vertex's amounts leave out its busiest
pair, so that a flood of one pair is no surprise at its two ends as well. In an undirected network
all partners count as `SENT`.
"""

CASE = np.dtype(
    [
        ("key", np.int64),
        ("first_time", np.float64),
        ("time", np.float64),  # that of its latest event
        ("events", np.int64),
        ("measures", np.float64, (len(MEASURES),)),
        ("amounts", np.float64, (2,)),  # in its latest span and in all, with the busiest pair
        ("busiest", np.float64, (2,)),  # the same of a vertex's busiest pair
        ("span", np.int64),  # the latest in which it had an event
        ("burst_events", np.int64),  # in the span of the measure `BURST`
        ("span_events", np.int64),
        ("p", np.float64),  # that the forecast gave a pair
        ("who", np.float64),  # how unlikely a pair was, or the sum of that over a vertex's pairs
        ("strangest", np.float64),  # the most that one pair has added to `who`
    ]
)

Unlikeliness = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Returns the `p` of pairs, and what each adds to `who`: [pair, (its src, its dst, itself)]."""


class NumberedEvents(NamedTuple):
    """Events in the order of their times."""

    src: np.ndarray
    dst: np.ndarray
    time: np.ndarray
    amount: np.ndarray


class Moments(NamedTuple):
    """Cases as they stood at some times, in the order of those."""

    cases: np.ndarray
    judged: np.ndarray  # how many cases of its kind the window had by then


def kinds_of(keys: np.ndarray) -> np.ndarray:
    """Return the place in `KINDS` of each case."""
    return np.not_equal(*pair_ends(keys)).astype(np.intp)


class Tally:
    """The cases of the window from `start` to `end`. `cases` are sorted by their keys."""

    def __init__(self, start: int, end: int, unlikeliness: Unlikeliness, *, directed: bool) -> None:
        self._start, self.span = start, (end - start) / SPANS
        self._unlikeliness, self._directed = unlikeliness, directed
        self.cases = np.zeros(0, CASE)
        self.judged = np.zeros(len(KINDS), np.int64)
        """How many cases of each kind have had an event."""

    def add(self, events: NumberedEvents, ticks: np.ndarray) -> Moments:
        """Count events, and return the cases that changed, as they stood at the end of each tick.

        `ticks` label the events, and never fall. Events that come after later ones of their case
        count in full, but add to no burst.
        """
        src, dst = events.src, events.dst
        if not self._directed:
            src, dst = np.minimum(src, dst), np.maximum(src, dst)
        coded = pa.array(pair_keys(src, dst)).dictionary_encode()
        keys = coded.dictionary.to_numpy()
        rows = self._rows(np.column_stack([*(pair_keys(x, x) for x in pair_ends(keys)), keys]))
        who = np.zeros(rows.shape)
        if (new := self.cases["events"][rows[:, -1]] == 0).any():
            self.cases["p"][rows[new, -1]], who[new] = self._unlikeliness(*pair_ends(keys[new]))
        spans = ((events.time - self._start) // self.span).astype(np.int64)
        most = min(3 * len(src), len(self.cases) * (1 + int(np.count_nonzero(np.diff(ticks)))))
        moments = Moments(np.empty(most, CASE), np.empty(most, np.int64))
        batch = _Batch(coded.indices.to_numpy().astype(np.intp), spans, ticks, *events[2:])
        role = RECEIVED if self._directed else SENT
        count = _count(batch, rows, who, role, self.cases, self.judged, moments)
        return Moments(*(each[:count] for each in moments))

    def _rows(self, keys: np.ndarray) -> np.ndarray:
        """Return the rows of these cases, after adding those that are new."""
        distinct, known = np.unique(keys), np.ascontiguousarray(self.cases["key"])
        if len(new := distinct[~find(known, distinct)[0]]):
            blank, places = np.zeros(len(new), CASE), known.searchsorted(new)
            blank["key"], blank["first_time"], blank["time"] = new, np.inf, -np.inf
            self.cases, known = np.insert(self.cases, places, blank), np.insert(known, places, new)
        return known.searchsorted(keys)


class _Batch(NamedTuple):
    pair: np.ndarray  # a row of the other arguments of `_count`
    span: np.ndarray
    tick: np.ndarray
    time: np.ndarray
    amount: np.ndarray


@kernel
def _count(
    batch: _Batch,
    rows: np.ndarray,
    who: np.ndarray,
    role_of_dst: int,
    cases: np.ndarray,
    judged: np.ndarray,
    moments: Moments,
) -> int:
    """Add each event to the `rows` of its ends and of its pair. Return the number of `moments`."""
    changed, is_changed = np.empty(len(cases), np.intp), np.zeros(len(cases), np.bool_)
    waiting = count = 0
    for event in range(len(batch.pair)):
        own, pair = batch.pair[event], cases[rows[batch.pair[event], 2]]
        is_first = pair["events"] == 0
        for place in (2, 0, 1):
            row, case = rows[own, place], cases[rows[own, place]]
            judged[place // 2] += case["events"] == 0
            if is_first:
                case["who"] += who[own, place]
                case["strangest"] = max(case["strangest"], who[own, place])
                case["measures"][role_of_dst if place == 1 else SENT] += place < 2
            _add_event(case, pair, place < 2, batch, event)
            if not is_changed[row]:
                is_changed[row], changed[waiting] = True, row
                waiting += 1
        if event + 1 == len(batch.pair) or batch.tick[event + 1] != batch.tick[event]:
            for row in changed[:waiting]:
                key, is_changed[row] = cases[row]["key"], False
                moments.cases[count] = cases[row]
                moments.judged[count] = judged[int(key >> 32 != key & 0xFFFFFFFF)]
                count += 1
            waiting = 0
    return count


@lean_kernel
def _add_event(case: np.void, pair: np.void, is_vertex: bool, batch: _Batch, event: int) -> None:
    """Add an event to one case. Its `pair` must have it first."""
    span, amounts, busiest = batch.span[event], case["amounts"], case["busiest"]
    case["first_time"] = min(case["first_time"], batch.time[event])
    case["time"] = max(case["time"], batch.time[event])
    case["events"] += 1
    amounts[TOTAL] += batch.amount[event]
    busiest[TOTAL] = max(busiest[TOTAL], pair["amounts"][TOTAL] * is_vertex)
    case["measures"][TOTAL] = amounts[TOTAL] - busiest[TOTAL]
    if span > case["span"]:
        case["span"], case["span_events"], amounts[BURST], busiest[BURST] = span, 0, 0, 0
    if span == case["span"]:
        case["span_events"] += 1
        amounts[BURST] += batch.amount[event]
        busiest[BURST] = max(busiest[BURST], pair["amounts"][BURST] * is_vertex)
        if amounts[BURST] - busiest[BURST] >= case["measures"][BURST]:
            case["measures"][BURST] = amounts[BURST] - busiest[BURST]
            case["burst_events"] = case["span_events"]
