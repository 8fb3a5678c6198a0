"""Upgrade the decoded tree of an older checkpoint, one format at a time.

Each migration changes a tree of plain dicts and arrays in place. It spells out the names and types
of the format that it writes, and imports none, since those in the code may change later.
"""

import math
from typing import Any

import numpy as np

from streamdeen.stream.pairs import pair_ends, pair_keys

Tree = dict[str, Any]

_FORMAT_2_LEADERS = 5
_FORMAT_2_COUNTERS = np.dtype(
    [("counts", "f4", (16,)), ("total", "f4"), ("window", "i4"), ("last_time", "f8")]
)


def _to_format_2(tree: Tree) -> None:
    """Upgrade format 1.

    It had no deferred updates, stored an unordered pair once for each end, and held the whole
    predictive distribution under the key "outlook".
    """
    settings = tree["snapshot"]["settings"]
    for network in tree["snapshot"]["networks"].values():
        directed = settings["directed"] or settings["bipartite"]
        network["memory"] = _memory_of_format_2(network["memory"], directed)
        shares = network["outlook"]["shares"].mean(axis=0)
        network["leaders"] = np.argsort(-shares, axis=0, kind="stable")[:_FORMAT_2_LEADERS].T
        _upgrade_model_to_format_2(network["model"], network.pop("outlook"))


def _memory_of_format_2(old: Tree, directed: bool) -> Tree:
    """Pack the columns of pair memory into records, with one row for each pair."""

    def counters(columns: Tree, rows: np.ndarray | slice) -> Tree:
        stored = np.zeros(len(columns["total"]), _FORMAT_2_COUNTERS)
        counts = (columns[name] for name in ("strength", "meetings", "novelty", "rhythm"))
        stored["counts"] = np.hstack([each.view(np.float32) for each in counts])
        stored["total"], stored["last_time"] = columns["total"], columns["last_time"]
        return _layered_table(stored[rows])

    keys = old["keys"]
    pairs = keys if directed else np.minimum(keys, pair_keys(*pair_ends(keys)[::-1]))
    _, first_keys, rows = np.unique(pairs, return_index=True, return_inverse=True)
    roles = [counters(old[role], slice(None)) for role in ("senders", "receivers")[: 1 + directed]]
    return {
        "windows": 0,
        "keys": keys,
        "rows": rows.astype(np.int32),
        "pairs": counters(old["pairs"], first_keys),
        "roles": roles,
    }


def _upgrade_model_to_format_2(model: Tree, predictive: Tree) -> None:
    """Pack each vertex's prior and memberships into a record, and keep the next slot's masses."""
    states, memberships = model["priors"].pop("states"), model.pop("memberships")
    vertices, entries = states["mean"].shape
    widths = {"mean": entries, "variance": entries, "memberships": memberships.shape[1]}
    fields = [(name, "f4", (width,)) for name, width in widths.items()]
    beliefs = np.zeros(vertices, np.dtype([*fields, ("slots_seen", "i4")]))
    beliefs["mean"], beliefs["variance"] = states["mean"], states["variance"]
    beliefs["memberships"], beliefs["slots_seen"] = memberships, model["slots_seen"]
    shares = predictive.pop("shares").swapaxes(0, 1).reshape(vertices, entries)
    model["beliefs"] = _layered_table(beliefs)
    model["arrears"] = {
        "exposure": np.zeros((0, entries), "f4"),
        "step_variance": np.zeros(0, "f4"),
    }
    model["prospect"] = {
        "vertices": np.arange(vertices, dtype=np.int32),
        "mass": shares,
        "unseen_mass": 1 - shares.sum(axis=0, dtype=np.float64),
        "stranger_mass": predictive.pop("stranger").ravel(),
        **predictive,
    }


def _layered_table(rows: np.ndarray) -> Tree:
    return {"base": rows, "changed": np.zeros(0, np.int32), "top": np.zeros(0, rows.dtype)}


def _to_format_3(tree: Tree) -> None:
    """Upgrade format 2, which had other names for a few fields and knew only one input topic."""
    tree["source_position"] = tree.pop("bookmark")
    for network in tree["snapshot"]["networks"].values():
        model = network["model"]
        model["deferred"], model["next_slot"] = model.pop("arrears"), model.pop("prospect")
        model["next_slot"]["unseen_vertex_mass"] = model["next_slot"].pop("stranger_mass")
    if old := tree["source_position"].get("serve"):
        tree["source_position"]["serve"] = _source_position_of_format_3(old)


def _source_position_of_format_3(old: Tree) -> Tree:
    """Name partitions by their topic too, and turn the last events' times into watermark votes.

    Format 2 did not keep the topic's id. It could not tell a declared watermark from one that a
    wrong clock had dragged, so neither is carried over; the windows that they closed stay closed.
    """
    topic, output = old["topics"]
    watermark = {}
    for number, progress in (old["watermark"] or {"partitions": {}})["partitions"].items():
        times = np.array(progress["recent"], float)
        # The times of arrival were not kept, so these events count as having only just come.
        arrivals = np.full(len(times), math.inf)
        watermark[f"{topic}:{number}"] = {
            "times": times,
            "arrivals": arrivals,
            "declared": -math.inf,
        }
    return {
        "inputs": {topic: None},
        "output": output,
        "offsets": {f"{topic}:{number}": offset for number, offset in old["offsets"].items()},
        "watermark": watermark,
    }


MIGRATIONS = [_to_format_2, _to_format_3]
