"""Run the product on a labelled stream, and score its groups beside other ways to find them."""

import math
from collections import Counter
from collections.abc import Mapping

import networkx as nx
import numpy as np

from benchmarks.measures import adjusted_rand, nmi
from streamdeen.pipeline.memberships import GroupView
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import Settings
from streamdeen.stream.events import Events

Scores = dict[str, np.ndarray]
"""The NMI and the adjusted Rand index of each method."""
_LOUVAIN_SEEDS = range(3)


def scores(
    events: Events, truth: Mapping[str, object], window: int, recent: tuple[int, ...] = ()
) -> tuple[Scores, float]:
    """Return the scores at the end, and the share that moved in a window of the second half.

    Louvain gets the summed graph, and that of each number of `recent` windows.
    """
    settings = Settings(window=window, publish="none")
    updater = Updater(settings)
    updater.add(events)
    moved = [
        each.stats.group_changes.moved / len(each.publication.ids)
        for each in updater.advance(math.inf)
        if each.stats.events
    ]
    view = GroupView("default", updater.network("default"), settings)
    vertices, starts = view.vertices(), settings.grid.starts(events["time"].to_numpy())
    ids = vertices["vertex"].to_pylist()
    shares = view.memberships()["membership"].to_numpy().reshape(len(ids), -1)
    found = {
        "groups": [vertices["group"].to_numpy()],
        "communities": [vertices["community"].to_numpy()],
        "merged communities": _merged(shares, vertices["meetings"].to_numpy()),
        "Louvain, summed": _louvain_of(events, ids),
    }
    for count in recent:
        is_recent = starts >= np.unique(starts)[-count]
        found[f"Louvain, last {count}"] = _louvain_of(events.filter(is_recent), ids)
    labels = np.array([truth[each] for each in ids])
    measured = {
        name: np.mean([(nmi(labels, each), adjusted_rand(labels, each)) for each in runs], axis=0)
        for name, runs in found.items()
    }
    return measured, float(np.mean(moved[len(moved) // 2 :]))


def _louvain_of(events: Events, ids: list[str]) -> list[np.ndarray]:
    """Return labels from the graph whose weights are the numbers of events."""
    ends = zip(events["src"].to_pylist(), events["dst"].to_pylist(), strict=True)
    number = {each: place for place, each in enumerate(ids)}
    counts = Counter(tuple(sorted((number[src], number[dst]))) for src, dst in ends)
    graph = nx.empty_graph(len(ids))
    graph.add_weighted_edges_from((*pair, count) for pair, count in counts.items())
    return _louvain(graph)


def _merged(shares: np.ndarray, meetings: np.ndarray) -> list[np.ndarray]:
    """Return labels from the model alone, by merging the communities that share their vertices."""
    overlap = nx.from_numpy_array(shares.T @ (meetings[:, None] * shares))
    return [(shares @ np.eye(len(each))[each]).argmax(axis=1) for each in _louvain(overlap)]


def _louvain(graph: nx.Graph) -> list[np.ndarray]:
    runs = np.zeros((len(_LOUVAIN_SEEDS), len(graph)), int)
    for seed in _LOUVAIN_SEEDS:
        for label, members in enumerate(nx.community.louvain_communities(graph, seed=seed)):
            runs[seed, list(members)] = label
    return list(runs)
