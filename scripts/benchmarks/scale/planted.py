"""Made-up networks of groups, whose true probabilities are known."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.judging import Judge
from benchmarks.quality import Quality
from benchmarks.speed.turns import Window
from benchmarks.streams import HOUR
from streamdeen.errors import InputError
from streamdeen.settings import Settings
from streamdeen.stream.events import DEFAULT_NETWORK, make_events
from streamdeen.stream.pairs import mark_sides

KINDS = ("undirected", "directed", "bipartite")
WINDOWS = 10
_EVENTS_PER_VERTEX = 2


class Planted:
    """A network in which a source is drawn by its lognormal activity, and a target from its group.

    An undirected network draws the targets evenly. The others draw them by a lognormal popularity,
    since there would otherwise be nothing to rank within a group. A bipartite network has half of
    its vertices on each side, and `group` of each side in a group. Only whole groups are made.
    """

    def __init__(self, vertices: int, group: int, kind: str) -> None:
        sides, random = 1 + (kind == "bipartite"), np.random.default_rng(0)
        if not 2 <= group <= vertices // sides:
            raise InputError(f"--group must be from 2 to {vertices // sides:,} for this network")
        shape = vertices // sides // group, group
        activity = random.lognormal(size=shape)
        popularity = np.ones(shape) if kind == "undirected" else random.lognormal(size=shape)
        self.vertices, self._kind, self._group = sides * activity.size, kind, group
        self._sent = _EVENTS_PER_VERTEX * self.vertices * (activity / activity.sum()).ravel()
        """The events that each source is expected to send in a window."""
        self._share = (popularity / popularity.sum(axis=1, keepdims=True)).ravel()
        """Each target's share of the events of its group."""

    @property
    def settings(self) -> dict[str, Any]:
        """The default settings, with the caps raised where they would leave anything out."""
        defaults = Settings(window=HOUR)
        return {
            "window": HOUR,
            **({} if self._kind == "undirected" else {self._kind: True}),
            "max_sources": max(defaults.max_sources, self.vertices),
            "max_pairs": max(defaults.max_pairs, 2 * WINDOWS * _EVENTS_PER_VERTEX * self.vertices),
        }

    def windows(self) -> Iterator[Window]:
        """Yield the same windows at every call. Self-loops are left for the pipeline to drop."""
        random, bounds = np.random.default_rng(1), np.cumsum(self._share)
        for number in range(WINDOWS):
            src = np.arange(len(self._sent)).repeat(random.poisson(self._sent))
            # The shares of a group add up to one, so group g has the bounds from g to g + 1.
            dst = np.searchsorted(bounds[:-1], src // self._group + random.random(len(src)))
            times = HOUR * (number + random.random(len(src)))
            yield Window(make_events(_ids(src), _ids(dst), times), HOUR * (number + 1))

    def oracle(self, warm_up: int) -> Quality:
        """Score the lists that the true probabilities give, as those of a run are scored."""
        settings = Settings(**self.settings)
        judge, links = Judge(settings, warm_up), self._true_links(settings.top_k)
        for events, end in self.windows():
            judge.publish(DEFAULT_NETWORK, int(end) - HOUR, links)
            judge.close(events)
        return judge.quality

    def _true_links(self, count: int) -> pa.Table:
        """List each source's likeliest targets. All of a group rank its members in one order."""
        merit = self._sent if self._kind == "undirected" else self._share
        order = np.argsort(-merit.reshape(-1, self._group))[:, : count + 1]
        sources = np.arange(len(merit))[:, None]
        targets = order.repeat(self._group, axis=0) + sources - sources % self._group
        allowed = (targets != sources) | (self._kind == "bipartite")
        src, place = np.nonzero(allowed & (allowed.cumsum(axis=1) <= count))
        dst = targets[src, place]
        rate = self._sent[src] * self._share[dst]
        if self._kind == "undirected":
            rate += self._sent[dst] * self._share[src]
        links = pa.table({"src": _ids(src), "dst": _ids(dst), "p": -np.expm1(-rate)})
        return mark_sides(links) if self._kind == "bipartite" else links


def _ids(numbers: np.ndarray) -> pa.Array:
    return pa.array(numbers).cast(pa.large_string())
