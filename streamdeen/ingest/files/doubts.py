"""Notice the signs that events were not read as the user meant, and say which option settles it.

Each function yields a topic with each warning, so that a doubt is voiced once however many files
or batches raise it. A warning that names its remedy is a `Doubt`. Nothing here changes the events.
"""

import re
from collections.abc import Iterator
from dataclasses import astuple
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.doubt import Doubt
from streamdeen.ingest.fields import FieldSettings, flag
from streamdeen.ingest.files.columns import SIGNS, Roles
from streamdeen.ingest.files.table import TEXT, Table, quote
from streamdeen.ingest.names import are_different_kinds, is_weight_name, rival_ends
from streamdeen.stream.events import Events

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


def about_columns(
    table: Table, roles: Roles, fields: FieldSettings, bipartite: bool | None
) -> Doubts:
    """Yield doubts about the choice of columns. Raise an `InputError` if it is clearly wrong."""
    names, used = table.names or [], astuple(roles)
    src, dst = table.label(roles.src), table.label(roles.dst)
    rivals = [] if fields.chosen else rival_ends(names)
    for other in (pair for pair in rivals if not {*used, *table.objects} & set(pair)):
        entries = ",".join(names[index] for index in (*other, roles.time))
        doubt = (
            f"two pairs of columns fit, {src!r} with {dst!r} and {names[other[0]]!r} with "
            f"{names[other[1]]!r}; say which, as in {flag('columns', entries)}"
        )
        if not bipartite and _is_likelier(table, other, (roles.src, roles.dst)):
            raise InputError(doubt)
        yield "rivals", f"{doubt}; the first pair is used"
    if are_different_kinds(src, dst):
        reason = f"{src!r} and {dst!r} sound like different kinds of thing"
        yield suggest_bipartite(reason)
        if bipartite is None and _share_ids(table, roles.src, roles.dst):
            yield (
                "kinds",
                f"{reason}, but an id in both is one vertex, except in a bipartite forecast",
            )
    if table.surplus and not fields.chosen and len(names) - table.added - table.surplus - 1 in used:
        doubt = (
            "the rows are longer than the header, whose names are taken for their first cells; "
            f"if that is wrong, give {flag('columns')} positions"
        )
        yield "surplus", doubt
    if roles.weight is None and fields.weight_column is None:
        unused = [index for index in range(len(table.columns)) if index not in used]
        yield from _about_unused_weights(table, unused)


def _about_unused_weights(table: Table, unused: list[int]) -> Doubts:
    for index in unused:
        name = table.label(index)
        if is_weight_name(name):
            doubt = (
                f"the column {name!r} is unused, so every event has a weight of 1; "
                f"{flag('weight_column', name)} uses it"
            )
            yield "weight", Doubt(doubt, weight_column=name)
        elif (
            not table.names
            and set(table.sample(index)) <= SIGNS
            and pc.any(pc.equal(table.cells(index), "-1")).as_py()
        ):
            doubt = (
                f"{name} is unused but holds -1, which may mark a link that is removed; "
                f"{flag('weight_column', str(index + 1))} with {flag('bad_rows', 'skip')} "
                "leaves those rows out"
            )
            yield "signs", Doubt(doubt, weight_column=str(index + 1), bad_rows="skip")


def _is_likelier(table: Table, pair: tuple[int, int], other: tuple[int, int]) -> bool:
    """Tell whether a pair of columns has more ids than another, and alone has some in both."""
    ours, theirs = ({*table.sample(a), *table.sample(b)} for a, b in (pair, other))
    return len(ours) > len(theirs) and _share_ids(table, *pair) and not _share_ids(table, *other)


def _share_ids(table: Table, one: int, other: int) -> bool:
    return bool(set(table.sample(one)) & set(table.sample(other)) - {""})


def suggest_bipartite(reason: str) -> tuple[str, str]:
    doubt = f"{reason}; if the network is bipartite, give {flag('bipartite', True)}"
    return BIPARTITE, Doubt(doubt, bipartite=True)


def about_code_page(data: bytes, guess: str) -> Doubts:
    """Yield a warning if text that was read in the code page `guess` looks more like another."""
    from charset_normalizer import from_bytes

    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 100, 0) if first else 0
    cells = re.findall(rb'[^\n\t,;"]+', data[start : start + 2**18])
    sample = b" ".join(islice(dict.fromkeys(cell for cell in cells if not cell.isascii()), 500))
    # Western text has few accented letters in a row, and is easily taken for another code page.
    is_western = not re.search(rb"[\x80-\xff]{3}|[A-Za-z][\xa1-\xbf][A-Za-z]", sample)
    best = None if is_western else from_bytes(sample).best()
    if best and str(best) != sample.decode(guess, "replace"):
        doubt = (
            f"the text is read as {guess}, but looks more like {best.encoding}, where it has "
            f"{quote(str(best)[:30])}; if so, give {flag('encoding', best.encoding)}"
        )
        yield "code page", Doubt(doubt, encoding=best.encoding)


def about_ids(events: Events, bipartite: bool | None) -> Doubts:
    """Yield doubts about the ids, from a sample of the events if there are many."""
    step = max(len(events) // _SAMPLE_RUNS, _RUN_EVENTS)
    events = pa.concat_tables(events.slice(at, _RUN_EVENTS) for at in range(0, len(events), step))
    ends = {role: pc.unique(events[role]) for role in ("src", "dst")}
    ids = pc.unique(pa.concat_arrays(ends.values()))
    shared = len(ends["src"]) + len(ends["dst"]) - len(ids)
    sides = ends.values() if bipartite else [ids]
    yield from (twins := [doubt for side in sides for doubt in _about_twins(side)])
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
    for mark in ids.filter(pc.is_in(ids, pa.array(_MISSING_MARKS, TEXT)))[:1].to_pylist():
        remedy = f"if so, empty those cells and give {flag('bad_rows', 'skip')}"
        yield "missing", f"the id {mark!r} is a vertex, but may mark a missing value; {remedy}"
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
