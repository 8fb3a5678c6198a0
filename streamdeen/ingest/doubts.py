"""Notice the signs that events were not read as the user meant, and say which option settles it.

Each function yields a topic with each warning, so that a doubt is voiced once however many files
or batches raise it. A warning that names its remedy is a `Doubt`. Nothing here changes the events.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.ingest.fields import FieldSettings, flag
from streamdeen.ingest.table import TEXT, quote
from streamdeen.stream.events import Events, concatenate, copy_of, folded
from streamdeen.text import format_time

Doubts = Iterator[tuple[str, str]]

BIPARTITE = "bipartite"
"""The topic of the warning that the sources and the targets are different kinds of thing."""
UNIQUE_IDS = "unique ids"
"""The topic of the warning that ids never repeat."""

_MISSING_MARKS = ["NULL", "null", "NaN", "nan", "None", "N/A", "#N/A", "<NA>", "\\N", "-"]
_HTML_ENTITY = re.compile(r"&#?\w+;")
_ENOUGH_EVENTS = 20
"""Fewer events than this say nothing about how ids repeat."""
_SAMPLE_RUNS, _RUN_EVENTS = 16, 2**13
"""The ids of a long table are examined in this many runs of events, spread over it."""
_ROUNDED = r"^[1-9]([.,][0-9]{1,6})?E\+[0-9]{2}$"
_MOSTLY_LOOPS = 0.8
_HOUR, _YEAR = 3600, 365 * 86400
_EXAMINED_AT = (100, 2000)
"""A stream is examined as its events reach each of these numbers, and before the first too."""


class Doubt(str):
    """The text of a warning. `preview` puts its `options` into the command that it suggests."""

    options: dict[str, str | bool]

    def __new__(cls, text: str, **options: str | bool) -> Self:
        doubt = super().__new__(cls, text)
        doubt.options = options
        return doubt


class FirstEvents:
    """Examines the first events of a stream as those of a file are, and voices each doubt once."""

    def __init__(self, fields: FieldSettings) -> None:
        self._fields, self._events, self._voiced = fields, concatenate([]), set[str]()
        self._count = 0

    def new_doubts(self, events: Events) -> list[str]:
        """Take the next events, and return the doubts that have not been raised before."""
        before, most = self._count, _EXAMINED_AT[-1]
        if before >= most or not len(events):
            return []
        seen = concatenate([self._events, copy_of(events.slice(0, most - before))])
        self._count, self._events = len(seen), seen if len(seen) < most else concatenate([])
        if before >= _EXAMINED_AT[0] and len(seen) < most:
            return []
        found = chain(
            about_ids(seen, getattr(self._fields, "bipartite", None), is_file=False),
            about_order(seen, self._fields.timezone),
            about_times(seen),
        )
        doubts = {topic: text for topic, text in found if topic not in self._voiced}
        self._voiced.update(doubts)
        return list(doubts.values())


def suggest_bipartite(reason: str) -> tuple[str, str]:
    doubt = f"{reason}; if the network is bipartite, give {flag('bipartite', True)}"
    return BIPARTITE, Doubt(doubt, bipartite=True)


def about_flattened_changes(operations: str, fields: FieldSettings) -> Doubts:
    """Yield a warning if Debezium has marked rows with these operations, which make no new row."""
    if operations and not any(each.field == "__op" for each in fields.conditions):
        doubt = (
            "'__op' marks these as a database's changes, and each update or delete counts as a new "
            f"event; {flag('where', f'__op!={operations}')} leaves them out"
        )
        yield "changes", Doubt(doubt, where=f"__op!={operations}")


def about_order(events: Events, timezone: str) -> Doubts:
    """Yield a warning if times, in the order in which they came, seem to lack their PM."""
    times = events["time"].slice(0, _RUN_EVENTS).to_numpy()
    back = np.flatnonzero((np.diff(times) < -6 * _HOUR) & (np.diff(times) > -12 * _HOUR))
    if len(back) and np.abs(times).max() < 200 * _YEAR and times.min() > _YEAR:
        hours = pc.hour(pa.array(times.astype(np.int64), pa.timestamp("s", timezone))).to_numpy()
        if hours.min() >= 1 and hours.max() <= 12 and 4 * len(back) < len(times):
            doubt = (
                "no hour is above 12, and the rows jump back by nearly twelve hours, as after "
                f"{format_time(times[back[0]], timezone)}; if they are afternoons without their "
                "PM, export the times again"
            )
            yield "twelve hours", doubt


def about_times(events: Events) -> Doubts:
    """Yield a warning if a few times lie decades from all the others, as placeholders do."""
    step = max(len(events) // _RUN_EVENTS, 1)
    sample = np.concatenate([each.to_numpy()[::step] for each in events["time"].chunks])
    low, high = np.quantile(sample, [0.1, 0.9], method="nearest")
    reach = max(10 * (high - low), 20 * _YEAR)
    for time in pc.min_max(events["time"]).as_py().values():
        if not low - reach <= time <= high + reach:
            doubt = (
                f"the time {format_time(time)} is far from most others, and may stand for none; "
                f"if so, give it to {flag('missing')} as it is written"
            )
            yield "far times", doubt


def about_ids(events: Events, bipartite: bool | None, is_file: bool = True) -> Doubts:
    """Yield doubts about the ids, from a sample of the events if there are many."""
    step = max(len(events) // _SAMPLE_RUNS, _RUN_EVENTS)
    events = pa.concat_tables(events.slice(at, _RUN_EVENTS) for at in range(0, len(events), step))
    ends = {role: pc.unique(events[role]) for role in ("src", "dst")}
    ids = pc.unique(pa.concat_arrays(ends.values()))
    shared = len(ends["src"]) + len(ends["dst"]) - len(ids)
    sides = ends.values() if bipartite else [ids]
    yield from (twins := [doubt for side in sides for doubt in _about_twins(side)])
    yield from (doubt for side in sides if not twins for doubt in _about_case(side))
    if len(events) >= _ENOUGH_EVENTS and not shared and not twins:
        fewer, more = sorted(map(len, ends.values()))
        role = max(ends, key=lambda role: len(ends[role]))
        if more == len(events):
            doubt = (
                f"the ids of {role}, such as {quote(ends[role][0].as_py())}, never repeat, so "
                f"they may number the rows rather than name vertices; see {flag('columns')}"
            )
            yield UNIQUE_IDS, doubt
        elif fewer > 2 and 2 * more <= len(events) and bipartite is False:
            yield suggest_bipartite("no id is both a source and a target")
    skip = flag("bad_rows", "skip")
    for mark in ids.filter(pc.is_in(ids, pa.array(_MISSING_MARKS, TEXT)))[:1].to_pylist():
        remedy = f"{flag('missing', mark)}{f' with {skip}' * is_file} leaves those rows out"
        doubt = f"the id {mark!r} is a vertex, but may mark a missing value; if so, {remedy}"
        yield "missing", Doubt(doubt, missing=mark, bad_rows="skip")
    for rounded in ids.filter(pc.match_substring_regex(ids, _ROUNDED))[:1].to_pylist():
        doubt = (
            f"the id {rounded!r} looks like a long number that a spreadsheet has rounded, which "
            "makes different ids one; export them again as text"
        )
        yield "rounded", doubt
    loops = pc.mean(pc.equal(events["src"], events["dst"])).as_py()
    if len(events) >= _ENOUGH_EVENTS and loops > _MOSTLY_LOOPS and not bipartite:
        doubt = (
            "nearly every event is a self-loop, whose src is its dst, and so is left out; "
            f"choose other columns with {flag('columns')}"
        )
        yield "self-loops", doubt
    for role, side in ends.items():
        yield from _about_lists(role, side, ids)


def _about_twins(ids: pa.Array) -> Doubts:
    """Yield a warning if two ids differ only by a trailing ".0" or by an unseen space."""
    odd = ids.filter(pc.match_substring_regex(ids, "^-?[0-9]+\\.0$|[\u00a0\u202f]|^ | $"))
    plain = pc.replace_substring_regex(odd, r"^(-?[0-9]+)\.0$", r"\1")
    plain = pc.utf8_trim(pc.replace_substring_regex(plain, "[\u00a0\u202f]", " "), " ")
    if len(odd) and (at := pc.index(pc.is_in(plain, ids), True).as_py()) >= 0:
        one, other = plain[at].as_py(), odd[at].as_py()
        space = "a space" if other.strip(" ") == one else "a no-break space"
        difference = '".0"' if other == f"{one}.0" else space
        doubt = (
            f"the ids {quote(one)} and {quote(other)} differ only by {difference}, but are two "
            "vertices; if they are one, write them alike"
        )
        yield "twins", doubt


def _about_case(ids: pa.Array) -> Doubts:
    """Yield a warning if two ids are one after case folding."""
    plain = folded(ids)
    counts = pc.value_counts(plain)
    for shared in counts.field("values").filter(pc.greater(counts.field("counts"), 1))[:1]:
        one, other = map(quote, ids.filter(pc.equal(plain, shared))[:2].to_pylist())
        doubt = (
            f"the ids {one} and {other} differ only in case or form, but are two vertices; "
            f"{flag('fold_case', True)} makes them one"
        )
        yield "case", Doubt(doubt, fold_case=True)


def _about_lists(role: str, side: pa.Array, ids: pa.Array) -> Doubts:
    """Yield a warning if an id looks like several: it has a semicolon, addresses or other ids."""
    cells = side.filter(pc.match_substring_regex(side, r"\S\s*[;,|]\s*\S"))[:1000].to_pylist()
    parts = [[part.strip(" []{}'\"") for part in re.split("[;,|]", cell)] for cell in cells]
    known = set(ids.filter(pc.is_in(ids, pa.array(chain(*parts), TEXT))).to_pylist())
    for cell, members in zip(cells, parts, strict=True):
        if ";" in _HTML_ENTITY.sub("", cell) or cell.count("@") > 1 or known.issuperset(members):
            separator = next(mark for mark in ";|," if mark in cell)
            remedy = f"{flag('split', separator)} makes an event for each"
            remedy = remedy if role == "dst" else "only targets can be split"
            doubt = f"{role} {quote(cell)} looks like a list of ids, but is one vertex; {remedy}"
            yield f"lists in {role}", Doubt(doubt, split=separator) if role == "dst" else doubt
            return
