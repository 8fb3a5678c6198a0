"""Score published lists against the events that followed them, beside plain decayed counts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.plain_counts import PlainCounts
from benchmarks.quality import BINS, Quality, pooled
from streamdeen.pipeline.state import numbered_pairs
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, networks_of, split_by
from streamdeen.stream.pairs import in_both_directions, mark_sides, pair_keys

_LINKS = pa.schema([("src", pa.large_string()), ("dst", pa.large_string()), ("p", pa.float64())])


def judge_messages(
    messages: Iterable[Mapping[str, Any]], events: Events, settings: Settings, warm_up: int = 0
) -> Quality:
    """Score the messages that a run published, given all its events, in any number of networks.

    The first `warm_up` windows with events are not scored. This takes time and memory, so call it
    after the clock has stopped, and not in the process that is measured.
    """
    columns: dict[tuple[str, int], tuple[list[str], list[str], list[float]]]
    columns, judge = defaultdict(lambda: ([], [], [])), Judge(settings, warm_up)
    for message in messages:
        if message["type"] == "links":
            src, dst, p = columns[message["network"], message["window_start"]]
            src += [message["src"]] * len(message["links"])
            dst += [link["dst"] for link in message["links"]]
            p += [link["p"] for link in message["links"]]
    for (network, start), each in columns.items():
        links = pa.table(list(each), schema=_LINKS)
        judge.publish(network, start, mark_sides(links) if settings.bipartite else links)
    for _, window in split_by(events, settings.grid.starts(events["time"].to_numpy())):
        judge.close(window)
    return judge.quality


class Judge:
    """Is told a run's lists, and then the events of their window, and pools how they fared.

    It counts as streamdeen's own score does. The first `warm_up` windows are not scored.
    """

    def __init__(self, settings: Settings, warm_up: int = 0) -> None:
        self.quality, self._settings, self._warm_up = pooled([]), settings, warm_up
        self._networks: dict[str, _Network] = defaultdict(lambda: _Network(settings))

    def publish(self, network: str, start: int, links: pa.Table) -> None:
        """Take a network's links for the window at `start`, with the columns src, dst and p.

        The ids of a bipartite network must have been through `mark_sides`.
        """
        self._networks[network].published[start] = links

    def close(self, events: Events) -> None:
        """Score the next window with events, and let the plain counts learn from it."""
        start = self._settings.grid.start_of(events["time"][0].as_py())
        if not self._settings.bipartite:
            events = events.filter(pc.not_equal(events["src"], events["dst"]))
        names, numbers = networks_of(events)
        found = [
            self._networks[names[number]].close(own, start, is_scored=self._warm_up <= 0)
            for number, own in split_by(events, numbers)
        ]
        self.quality, self._warm_up = pooled([self.quality, *found]), self._warm_up - 1


class _Network:
    def __init__(self, settings: Settings) -> None:
        self.published: dict[int, pa.Table] = {}
        self._settings, self._ids = settings, pa.array([], pa.large_string())
        self._counts = PlainCounts()

    def close(self, events: Events, start: int, *, is_scored: bool) -> Quality:
        ids, pairs = numbered_pairs(self._ids, events, self._settings)
        src, dst, *_ = in_both_directions(pairs, directed=self._settings.ordered)
        links, known = self.published.get(start, _LINKS.empty_table()), len(self._ids)
        self.published = {at: each for at, each in self.published.items() if at > start}
        counted = np.maximum(src, dst) < known
        quality = self._score(links, src[counted], dst[counted]) if is_scored else pooled([])
        self._ids = ids
        self._counts.add_window(src, dst, len(ids))
        return quality

    def _score(self, links: pa.Table, src: np.ndarray, dst: np.ndarray) -> Quality:
        """Compare the links with the pairs of known vertices that met."""
        settings, met, sources = self._settings, pair_keys(src, dst), np.unique(src)
        ends = [
            pc.index_in(links[end], self._ids).fill_null(-1).to_numpy() for end in ("src", "dst")
        ]
        if settings.quiet_after or len(self._ids) > settings.max_sources:
            # The run was told to leave out some sources, so the plain counts lose them too.
            sources = sources[np.isin(sources, ends[0])]
        hit, p = np.isin(pair_keys(*ends), met), links["p"].to_numpy()
        bins = np.minimum(p * BINS, BINS - 1).astype(int)
        return Quality(
            pairs=len(met),
            hits=int(hit.sum()),
            plain_hits=int(np.isin(self._counts.best(sources, settings.top_k), met).sum()),
            expected=np.bincount(bins, p, BINS),
            observed=np.bincount(bins, hit, BINS),
        )
