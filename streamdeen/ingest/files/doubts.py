"""Notice the signs that the columns or the text of a file were not read as the user meant."""

import re
from dataclasses import astuple
from itertools import islice

import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.doubts import Doubt, Doubts, about_flattened_changes, suggest_bipartite
from streamdeen.ingest.fields import FieldSettings, flag
from streamdeen.ingest.files.columns import SIGNS, look_up
from streamdeen.ingest.names import are_different_kinds, is_weight_name, rival_ends
from streamdeen.ingest.table import Table, quote
from streamdeen.ingest.to_events import Roles
from streamdeen.stream.events import folded

_RATINGS = {str(half / 2).removesuffix(".0") for half in range(1, 11)}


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
    unused = [index for index in range(len(table.columns)) if index not in used]
    if roles.weight is None and fields.weight_column is None:
        yield from _about_unused_weights(table, unused)
    yield from _about_conditions(table, fields)
    if not names:
        yield from _about_ratings(table, roles)
    if "__op" in names:
        operations = pc.unique(table.words(names.index("__op")).filter(~table.rejected)).to_pylist()
        yield from about_flattened_changes(",".join(x for x in "ud" if x in operations), fields)


def _about_conditions(table: Table, fields: FieldSettings) -> Doubts:
    """Yield a warning if a cell differs from a value of --where only in case or form."""
    for field, _, values in fields.conditions:
        words = pc.unique(table.words(look_up(table, field, "where")))
        for word in words.filter(pc.is_in(folded(words), folded([*values]))).to_pylist():
            if word not in values:
                doubt = f"{flag('where')} tells {quote(word)} apart from a value that is so like it"
                yield f"where {field}", f"{doubt}; if they are the same, give both"


def _about_ratings(table: Table, roles: Roles) -> Doubts:
    """Yield a warning if numbers rate numbers, and some would be rating themselves."""
    ends = roles.src, roles.dst
    others = (x for x in range(len(table.columns)) if x not in (*ends, roles.time))
    ratings = ({cell.removesuffix(".0") for cell in table.sample(index)} for index in others)
    if (
        any(len(each) > 2 and each <= _RATINGS for each in ratings)
        and all(cell.isdecimal() for end in ends for cell in table.sample(end))
        and pc.any(pc.equal(*map(table.words, ends))).as_py()
    ):
        yield suggest_bipartite("the rows look like ratings of items by users, each numbered apart")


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
