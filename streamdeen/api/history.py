"""Cut a network's events into the slots that a batch fit takes."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.model.batch.records import Observed, observe
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import distinct_pairs, number_vertices
from streamdeen.stream.windows import Grid


class History(NamedTuple):
    ids: pa.Array  # [vertex]
    starts: np.ndarray  # of each slot's window, in Unix seconds: [slot]
    observed: Observed


def cut(events: Events, grid: Grid, *, directed: bool) -> History:
    """Each window with events is a slot. Self-loops and events of no weight are left out."""
    if len(networks := pc.unique(events["network"])) > 1:
        raise InputError(
            f"a fit takes one network, but the events name {len(networks):,}, such as "
            f"{networks[0].as_py()!r} and {networks[1].as_py()!r}; fit each on its own"
        )
    events = events.filter((pc.field("src") != pc.field("dst")) & (pc.field("weight") > 0))
    if not len(events):
        raise InputError("there is nothing to fit: every event is a self-loop or has no weight")
    events = events.combine_chunks()
    ids, src, dst = number_vertices(pa.array([], pa.large_string()), events)
    starts, slot = np.unique(grid.starts(events["time"].to_numpy()), return_inverse=True)

    numbered = pa.table(
        {"src": src, "dst": dst, "time": events["time"], "weight": events["weight"]}
    )
    columns = []
    for index, part in split_by(numbered, slot):
        ends = part["src"].to_numpy(), part["dst"].to_numpy()
        pairs = distinct_pairs(*ends, part, directed=directed)
        columns.append((np.full(len(pairs.src), index), pairs.src, pairs.dst, pairs.strength))
    return History(ids, starts, observe(*map(np.concatenate, zip(*columns, strict=True))))
