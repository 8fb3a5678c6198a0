"""Keep a bipartite network's two id spaces apart, by a letter in front of each id."""

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import Events

_LETTERS = {"src": "s", "dst": "d"}


def mark_sides(table: Events) -> Events:
    for side, letter in _LETTERS.items():
        marked = pc.utf8_replace_slice(table[side], 0, 0, letter)
        table = table.set_column(table.column_names.index(side), side, marked)
    return table


def unmarked(ids: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(ids, 1)
