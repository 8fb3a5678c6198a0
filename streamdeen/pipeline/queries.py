"""Answer questions about a network's current forecast, by the ids of its vertices.

The HTTP API, the Python API and `inspect` all ask a `ForecastView`, and so give the same answers.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.resources import one_blas_thread
from streamdeen.arrays.text_index import ABSENT, TextIndex
from streamdeen.forecast import explain
from streamdeen.forecast.explain import Explainer, Reason
from streamdeen.forecast.lists import Forecast, Links
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.network import Network
from streamdeen.pipeline.memberships import GroupView
from streamdeen.pipeline.messages import header, links_messages
from streamdeen.pipeline.state import Publication, publication_of
from streamdeen.pipeline.updater import Update
from streamdeen.pipeline.window_processor import WindowStats
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings
from streamdeen.stream.pairs import folded_pairs, mark_sides, unmark_sides


class ForecastView:
    """The forecast of the network `name`, which has closed at least one window.

    A `Network` is never changed in place, so other threads may ask a view while it moves on.
    Making one is free. The first question of each kind builds what it needs, and later ones cost
    the same however large the network is. Pass the network's `working_set` if it has been built.

    Pairs are given as a table with the text columns src and dst.
    """

    def __init__(
        self, name: str, network: Network, settings: Settings, working_set: WorkingSet | None = None
    ) -> None:
        assert network.start is not None
        self.name, self.start, self.end = name, network.start, settings.grid.end_of(network.start)
        self._network, self._settings, self._built = network, settings, working_set

    def shows(self, network: Network) -> bool:
        """Tell whether the network still has the forecast of this view."""
        return network.forecast is self._network.forecast and network.ids is self._network.ids

    def knows(self, vertex: str) -> bool:
        """Tell whether the network has this vertex, on either side if it is bipartite."""
        return max(self._as_either_end(vertex)) != ABSENT

    def links_messages(self) -> list[dict[str, Any]]:
        """Return the `links` message that `publish="all"` gives each vertex."""
        return self._messages(self._whole())

    def links_message(
        self, vertex: str, k: int | None = None, exclude: Sequence[str] = ()
    ) -> dict[str, Any] | None:
        """Return the vertex's `links` message, or None if it is no known source.

        With `k` or `exclude`, its lists are chosen among more candidates.
        """
        if (number := self._as_either_end(vertex)[0]) == ABSENT:
            return None
        source = np.array([number], np.int32)
        if k or exclude:
            k = k or self._settings.top_k
            ranked = self._ranked(number, SENDER, k, exclude)
            is_new = self._network.memory.rows_of(ranked.src, ranked.dst) < 0
            own = [ranked.take(np.flatnonzero(x)[:k]) for x in (np.ones_like(is_new), is_new)]
        else:
            own = list(self._lists_of(source)[1:])
        publication = publication_of(self._network, Forecast(source, *own))
        # Encoding takes time for every id, so it is given only those that this message names.
        named = np.unique(np.concatenate([source, *(each.dst for each in own)]))
        place = named.searchsorted
        own = [Links(place(each.src), place(each.dst), each.p) for each in own]
        few = publication._replace(
            ids=publication.ids.take(named), forecast=Forecast(place(source), *own)
        )
        return self._messages(few)[0]

    def sources_message(
        self, vertex: str, k: int | None = None, exclude: Sequence[str] = ()
    ) -> dict[str, Any] | None:
        """Return who is likeliest to reach a target in the window, or None if it is unknown."""
        if (number := self._as_either_end(vertex)[1]) == ABSENT:
            return None
        k = k or self._settings.top_k
        src, _, p = (each[:k] for each in self._ranked(number, RECEIVER, k, exclude))
        ids = self._network.ids.take(src)
        ids = unmark_sides(ids) if self._settings.bipartite else ids
        sources = [{"src": x, "p": y} for x, y in zip(ids.to_pylist(), p.tolist(), strict=True)]
        head = header("sources", self.name, self.start, self._settings)
        return head | {"dst": vertex, "sources": sources}

    def why_no_links(self, vertex: str) -> str:
        """Say why a vertex has no `links` message."""
        if self.knows(vertex):
            return "it has only been a dst, and the network is bipartite"
        return "the network has no such vertex in any window that has closed"

    def links_table(self) -> pa.Table:
        """Return a row for each entry of each vertex's two lists, in the order of the messages."""
        publication = self._whole()
        sources, *lists = publication.forecast
        src, dst, p = map(np.concatenate, zip(*lists, strict=True))
        ranks = [1 + np.arange(len(each.src)) - each.src.searchsorted(each.src) for each in lists]
        kinds = np.repeat([0, 1], [len(each.src) for each in lists])
        ids = unmark_sides(publication.ids) if self._settings.bipartite else publication.ids
        columns = {
            "network": pa.repeat(pa.scalar(self.name, pa.large_string()), len(p)),
            "window_start": np.full(len(p), self.start),
            "window_end": np.full(len(p), self.end),
            "src": ids.take(src),
            "community": publication.communities[sources.searchsorted(src)],
            "list": pa.array(["links", "new_links"], pa.large_string()).take(kinds),
            "rank": np.concatenate(ranks),
            "dst": ids.take(dst),
            "p": p,
        }
        return pa.table(columns).take(np.argsort(src, kind="stable"))

    @one_blas_thread()
    def score(self, pairs: pa.Table) -> np.ndarray:
        """Return each pair's probability as it was published, or as it would have been rounded.

        An unknown id is a vertex that is yet to appear. A vertex with itself scores zero.
        """
        src, dst = self._numbers(pairs)
        p = self._working_set.score_as_published(src, dst)
        return np.where(self._self_pairs(pairs), 0.0, p)

    @one_blas_thread()
    def unrounded_score(self, pairs: pa.Table) -> np.ndarray:
        """Return probabilities that round to those of `score`, and so are better for ranking."""
        p = self._working_set.score_pairs(*self._numbers(pairs))
        return np.where(self._self_pairs(pairs), 0.0, p)

    @one_blas_thread()
    def explain(self, pairs: pa.Table) -> list[list[Reason]]:
        """Return for each pair the few reasons that moved its probability most, largest first."""
        ids = list(zip(pairs["src"].to_pylist(), pairs["dst"].to_pylist(), strict=True))
        numbers = self._numbers(pairs)
        reasons: list[list[Reason]] = [[] for _ in ids]
        if len(rows := np.flatnonzero((numbers != ABSENT).all(axis=0))):
            effects = self._explainer.effects(*numbers[:, rows])
            for row, of_pair in zip(rows, effects, strict=True):
                reasons[row] = explain.reasons(of_pair, ids[row][0], ids[row][1], self._settings)
        for row, end in np.argwhere(numbers.T == ABSENT):
            reasons[row].append(explain.unseen(("src", "dst")[end], ids[row][end], self._settings))
        for row in np.flatnonzero(self._self_pairs(pairs)):
            reasons[row] = [dict(explain.SELF_PAIR)]
        return reasons

    @cached_property
    def groups(self) -> GroupView:
        return GroupView(self.name, self._network, self._settings)

    @cached_property
    def _working_set(self) -> WorkingSet:
        return self._built or WorkingSet(self._network, self._settings)

    @cached_property
    def _index(self) -> TextIndex:
        return TextIndex(self._network.ids)

    @cached_property
    def _explainer(self) -> Explainer:
        return Explainer(self._working_set.scorer)

    def _whole(self) -> Publication:
        return publication_of(self._network, self._lists_of(self._working_set.covered()))

    def _lists_of(self, sources: np.ndarray) -> Forecast:
        if len((ready := self._network.forecast.of_sources(sources)).sources) == len(sources):
            return ready
        with one_blas_thread():
            return self._working_set.lists_of(sources)

    @one_blas_thread()
    def _ranked(self, vertex: int, role: int, k: int, exclude: Sequence[str]) -> Links:
        """Return the pairs that are worth scoring for a vertex in a role, the likeliest first."""
        working_set = self._working_set
        excluded = self._numbers(pair_table([*exclude], [*exclude]))[int(role == SENDER)]
        others = working_set.worth_scoring(vertex, role, k + len(exclude))
        others = others[~np.isin(others, excluded)]
        src, dst = (np.full_like(others, vertex), others)[:: 1 if role == SENDER else -1]
        p = working_set.score_as_published(src, dst)
        return Links(src, dst, p).take(np.argsort(-p, kind="stable"))

    def _numbers(self, pairs: pa.Table) -> np.ndarray:
        """Return the vertex numbers of the pairs, with `ABSENT` for an unknown id: [end, pair]."""
        pairs = self._as_read(pairs)
        stored = mark_sides(pairs) if self._settings.bipartite else pairs
        ends = (stored[end].combine_chunks() for end in ("src", "dst"))
        return np.array([self._index.positions(each) for each in ends])

    def _as_read(self, pairs: pa.Table) -> pa.Table:
        return folded_pairs(pairs) if self._settings.fold_case else pairs

    def _as_either_end(self, vertex: str) -> list[int]:
        """Return an id's number as a src and as a dst, which differ in a bipartite network."""
        return self._numbers(pair_table([vertex], [vertex]))[:, 0].tolist()

    def _self_pairs(self, pairs: pa.Table) -> np.ndarray:
        pairs = self._as_read(pairs)
        return pc.equal(pairs["src"], pairs["dst"]).to_numpy() & (not self._settings.bipartite)

    def _messages(self, publication: Publication) -> list[dict[str, Any]]:
        return links_messages(Update(self.name, publication, WindowStats()), self._settings)


def pair_table(src: list[str], dst: list[str]) -> pa.Table:
    """Return pairs as a `ForecastView` takes them."""
    return pa.table([pa.array(each, pa.large_string()) for each in (src, dst)], ["src", "dst"])
