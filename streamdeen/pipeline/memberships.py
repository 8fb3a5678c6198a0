"""Say who is in which group, by the ids of the vertices.

The HTTP API, the Python API and `inspect` all ask a `GroupView`, and so give the same answers.
"""

from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.sets import find, ranges
from streamdeen.forecast.leaders import LEADERS
from streamdeen.forecast.network import Network
from streamdeen.pipeline.messages import header
from streamdeen.settings import Settings
from streamdeen.stream.pairs import is_on_src_side, pair_ends, unmark_sides


class GroupView:
    """The groups of the network `name`, which has closed at least one window."""

    def __init__(self, name: str, network: Network, settings: Settings) -> None:
        assert network.start is not None
        self._name, self._network, self._settings = name, network, settings
        self._start, (self._numbers, self._sizes) = network.start, network.groups.sizes()

    def groups_message(self) -> dict[str, Any]:
        """Return every group, the largest first, with its size and its most active members."""
        order = np.argsort(-self._sizes, kind="stable")
        firsts, sizes = (np.cumsum(self._sizes) - self._sizes)[order], self._sizes[order]
        leaders = self._by_group[ranges(firsts, firsts + np.minimum(sizes, LEADERS))]
        names = iter(self._names(leaders)["vertex"].to_pylist())
        groups = [
            {"group": number, "size": size, "leaders": [*islice(names, min(size, LEADERS))]}
            for number, size in zip(self._numbers[order].tolist(), sizes.tolist(), strict=True)
        ]
        return header("groups", self._name, self._start, self._settings) | {"groups": groups}

    def group_message(self, number: int) -> dict[str, Any] | None:
        """Return a group's members, the most active first, or None if there is no such group."""
        exists, rows = find(self._numbers, np.array([number]))
        if not exists.any():
            return None
        first, size = self._sizes[: rows[0]].sum(), int(self._sizes[rows[0]])
        names = self._names(self._by_group[first : first + size])
        message = header("group", self._name, self._start, self._settings)
        message |= {"group": number, "size": size, "members": names["vertex"].to_pylist()}
        return message | ({"sides": names["side"].to_pylist()} if "side" in names else {})

    def memberships(self) -> pa.Table:
        """Return a row for each vertex and community, with the vertex's group.

        A vertex's shares are a Dirichlet posterior, whose prior is worth one edge.
        """
        counts = self._counts + np.float32(1 / self._settings.communities)
        total = counts.sum(axis=1, keepdims=True)
        mean, (vertices, communities) = counts / total, counts.shape
        vertex = np.arange(vertices).repeat(communities)
        columns = {
            "window_start": np.full(len(vertex), self._start),
            **self._names(vertex),
            "community": np.tile(np.arange(communities), vertices),
            "membership": mean.ravel(),
            "sd": np.sqrt(mean * (1 - mean) / (total + 1)).ravel(),
            "group": self._groups[vertex],
        }
        return pa.table(columns)

    def vertices(self) -> pa.Table:
        """Return a row for each vertex, by its number, with its group and its main community."""
        columns = {"group": self._groups, "community": self._counts.argmax(axis=1)}
        names = self._names(np.arange(len(self._groups)))
        return pa.table(names | columns | {"meetings": self._meetings})

    def edges(self) -> pa.Table:
        """Return a row for each pair in pair memory, with the numbers of its vertices."""
        memory = self._network.memory
        src, dst = pair_ends(memory.keys)
        once = (src < dst) | memory.is_directed
        meetings = memory.pairs.column("total")[memory.rows[once]].astype(np.int64)
        return pa.table({"src": src[once], "dst": dst[once], "meetings": meetings})

    @cached_property
    def _groups(self) -> np.ndarray:
        return self._network.groups.members.column("group")

    @cached_property
    def _meetings(self) -> np.ndarray:
        totals = [role.column("total") for role in self._network.memory.roles]
        return np.sum(totals, axis=0).astype(np.int64)

    @cached_property
    def _by_group(self) -> np.ndarray:
        """The vertices in the order of their groups, and in each with the most active first."""
        return np.lexsort((-self._meetings, self._groups))

    @property
    def _counts(self) -> np.ndarray:
        """The decayed count of each vertex's edges in each community: [vertex, community]."""
        return self._network.model.beliefs.map(lambda rows: rows["memberships"])

    def _names(self, vertices: np.ndarray) -> dict[str, pa.Array]:
        """Return the columns that name vertices. In a bipartite network that takes their side."""
        ids = self._network.ids.take(vertices)
        if not self._settings.bipartite:
            return {"vertex": ids}
        return {"vertex": unmark_sides(ids), "side": pc.if_else(is_on_src_side(ids), "src", "dst")}
