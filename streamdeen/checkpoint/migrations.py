"""Upgrade the decoded tree of an older checkpoint, one format at a time.

Each migration changes a tree of plain dicts and arrays in place. It spells out the names and types
of the format that it writes, and imports none, since those in the code may change later.
"""

import math
from typing import Any

import numpy as np
from ml_dtypes import bfloat16

from streamdeen.stream.pairs import pair_ends, pair_keys

Tree = dict[str, Any]

_FORMAT_2_LEADERS = 5
_FORMAT_2_COUNTERS = np.dtype(
    [("counts", "f4", (16,)), ("total", "f4"), ("window", "i4"), ("last_time", "f8")]
)
_FORMAT_4_COUNTERS = np.dtype([*_FORMAT_2_COUNTERS.descr, ("latest", "f4", (3,))])
_FORMAT_4_PROFILES = np.dtype(
    [
        ("first_time", "f8"),
        ("active", "u8"),
        ("sent", "f4"),
        ("received", "f4"),
        ("standing", "f4"),
        ("window", "i4"),
    ]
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


def _to_format_4(tree: Tree) -> None:
    """Upgrade format 3, which had only the paper's model, and fewer features in the blend.

    All that is new starts from its prior and has a weight of zero, so the state gives the same
    probabilities as before.
    """
    settings = tree["snapshot"]["settings"]
    for network in tree["snapshot"]["networks"].values():
        model, memory = network["model"], network["memory"]
        steps = model["moments"]["states"]
        slope = min(max(steps["xy"] / max(steps["xx"], 1e-9), 0), 1)
        variance = steps["yy"] - 2 * slope * steps["xy"] + slope**2 * steps["xx"]
        model["step_variance"] = _step_variance_of_format_4(min(max(variance, 0.02), 1.0))
        has_blend = settings["scorer"] == "blend"
        network["two_sided"] = _two_sided_model_of_format_4(model) if has_blend else None
        _upgrade_memory_to_format_4(memory, settings["window"])
        for head in network["blend"].values():
            _upgrade_head_to_format_4(head, directed=len(memory["roles"]) == 2)

        network["volume"] = {
            **dict.fromkeys(["windows", "end", "last", "closing_pace", "recent", "lasting"], 0),
            **dict.fromkeys(["season_sums", "season_counts"], np.zeros((2, 48))),
            "recent_seasons": np.zeros(2),
        }
        calibration = dict.fromkeys(["listed", "expected", "observed"], np.zeros(11))
        network["calibrations"] = {"ordinary": calibration, "of_surges": calibration}
        network["floods"] = {
            "peak_newcomers": 0.0,
            "targets": np.zeros(0, "i4"),
            "rates": np.zeros(0, "f4"),
        }


def _step_variance_of_format_4(value: float) -> Tree:
    return {"value": value, "steps": 0, "gradient_size": 0.0}


def _two_sided_model_of_format_4(plain: Tree) -> Tree:
    """Return a two-sided model that knows the plain model's vertices, and none of its edges."""
    mixtures, communities, states, entries = 4, 4, 32, 36
    slots_seen, slots = plain["slots_seen"], min(len(plain["sites"]["births"]["shift"]), 1)
    vertices, no_indices = len(plain["born"]), np.zeros(0, "i4")
    widths = {"mean": entries, "variance": entries, "memberships": 0}
    fields = [(name, "f4", (width,)) for name, width in widths.items()]
    beliefs = np.zeros(vertices, np.dtype([*fields, ("slots_seen", "i4")]))
    beliefs["variance"] = [6.0] * states + [0.3 / 0.19] * mixtures
    beliefs["slots_seen"] = slots_seen

    def sites(*shape: int, dtype: type = np.float32) -> Tree:
        return dict.fromkeys(["precision", "shift"], np.zeros((slots, *shape), dtype))

    def prior(shape: tuple[int, int], variance: float) -> Tree:
        return {"mean": np.zeros(shape, "f4"), "variance": np.full(shape, variance, "f4")}

    def regression(xx: float, xy: float, yy: float) -> Tree:
        return {"count": 100.0, "x": 0.0, "y": 0.0, "xx": xx, "xy": xy, "yy": yy}

    return {
        "slots_seen": slots_seen,
        "moments": {
            "states": regression(0.1, 0.0, 0.1),
            "weights": regression(1.0, 0.9, 0.91),
            "births": regression(1.0, 1.0, 1.2),
            "newborns": regression(0.0, 0.0, 6.0),
        },
        "step_variance": _step_variance_of_format_4(0.05),
        "born": np.full(vertices, slots_seen - slots - 1, "i4"),
        "beliefs": _layered_table(beliefs),
        "deferred": {"exposure": np.zeros((0, states), "f4"), "step_variance": np.zeros(0, "f4")},
        "priors": {"weights": prior((mixtures, communities), 1.0), "births": prior((1, 1), 9.0)},
        "edges": {**dict.fromkeys(["slot", "src", "dst"], no_indices), "weight": np.zeros(0, "f4")},
        "active": no_indices,
        "sites": {
            "states": sites(0, entries, dtype=bfloat16),
            "weights": sites(mixtures, communities),
            "births": sites(1, 1),
        },
        "next_slot": {
            "weights": np.full(mixtures * communities, 1 / (mixtures * communities), "f4"),
            "vertices": no_indices,
            "mass": np.zeros((0, states), "f4"),
            "unseen_mass": np.ones(states),
            "unseen_vertex_mass": np.zeros(states),
            "edges": 0.0,
            "newcomers": 0.0,
        },
    }


def _upgrade_memory_to_format_4(memory: Tree, width: int) -> None:
    """Add empty counts in event time to every row, and give each vertex a profile.

    A vertex's first time was not kept, so its last time stands in for it.
    """
    for table in (memory["pairs"], *memory["roles"]):
        for layer in ("base", "top"):
            old, table[layer] = table[layer], np.zeros(len(table[layer]), _FORMAT_4_COUNTERS)
            for name in old.dtype.names:
                table[layer][name] = old[name]

    senders = memory["roles"][0]
    vertices = max(len(senders["base"]), int(senders["changed"].max(initial=-1)) + 1)
    last_times = np.full(vertices, -np.inf)
    for role in memory["roles"]:
        for rows, layer in ((slice(len(role["base"])), "base"), (role["changed"], "top")):
            last_times[rows] = np.maximum(last_times[rows], role[layer]["last_time"])
    profiles = np.zeros(vertices, _FORMAT_4_PROFILES)
    profiles["first_time"], profiles["standing"] = last_times, 1
    memory["profiles"], memory["width"] = _layered_table(profiles), width


def _upgrade_head_to_format_4(head: Tree, *, directed: bool) -> None:
    """Move a regression's weights to their places among the new features."""
    histories = 6 if directed else 3
    # Where the bias, the model's features, the walks and each history begin now, and their sizes.
    blocks = [(0, 1), (7, 17), (41, 4), *((64 + 19 * each, 16) for each in range(histories))]
    places = np.concatenate([first + np.arange(size) for first, size in blocks])
    mean, precision = np.zeros(64 + 19 * histories), 20 * np.eye(64 + 19 * histories)
    mean[places], precision[np.ix_(places, places)] = head["mean"], head["precision"]
    head.update(mean=mean, precision=precision, positives=0.0)


def _to_format_5(tree: Tree) -> None:
    """Upgrade format 4, which knew no surprises. Its parts, which `codec` reads, were uncompressed.

    The settings and source positions of format 5 have further fields, which all have defaults.
    """
    for network in tree["snapshot"]["networks"].values():
        network["detector"] = None


def _to_format_6(tree: Tree) -> None:
    """Upgrade format 5, which did not forecast the level, or name the blend's weights."""
    settings = tree["snapshot"]["settings"]
    tree["features"] = _features_of_format_5(settings["directed"] or settings["bipartite"])
    for network in tree["snapshot"]["networks"].values():
        for head in network["blend"].values():
            _upgrade_head_to_format_6(head)
        network["volume"] |= {"growth": 0.0, "leap": 0.0}
        network["level"] = {
            "windows": 0,
            "blend_errors": np.zeros(3),
            "hits": np.full(2, -1.0),
            "hits_by_hour": np.full(168, -1.0),
            "errors": np.zeros(19),
            "shift": 0.0,
            "limits": np.zeros(0, int),
        }


def _features_of_format_5(directed: bool) -> list[str]:
    """Return the names of the blend's weights, in their order."""
    volume = "last_window recent_level closing_pace daily_change weekly_change gap"
    model = "rate source_activity target_activity lift "
    model += " ".join(f"overlap_{one}_{other}" for one in range(3) for other in range(3))
    model += " source_experience_x_lift source_experience_x_overlap"
    model += " target_experience_x_lift target_experience_x_overlap"
    walk = " ".join(f"{age}_{n}_steps" for age in ("recent", "lasting", "latest") for n in (2, 3))
    profile = (
        "source_age target_age source_youth target_youth source_sending target_sending "
        "sending_product target_active_windows shared_windows shared_windows_cosine "
        "meetings_per_shared_window"
    )
    counts, speeds = (
        ("strength", "meetings", "first_meetings"),
        ("fastest", "fast", "medium", "slow"),
    )
    history = " ".join(f"{count}_{speed}" for count in counts for speed in speeds)
    history += " total_meetings recency daily_cycle weekly_cycle"
    history += " latest_thirtieth latest_sixth latest_window"
    ends = ["source", "target"]
    if directed:
        ends = [f"{end}_as_{role}" for end in ends for role in ("sender", "receiver")]
        ends.append("reverse_pair")
    blocks = {"volume": volume, "model": model, "two_sided": model, "walk": walk, "walk_lift": walk}
    blocks |= {"profile": profile} | dict.fromkeys(["pair", *ends], history)
    return ["bias", *(f"{key}.{name}" for key, names in blocks.items() for name in names.split())]


def _upgrade_head_to_format_6(head: Tree) -> None:
    """Take back certainty that was never earned.

    Format 5 counted a sample as evidence for the whole of a large window, and held the bias near
    its prior, so that its weights could diverge. They stay as they are, but the bias is set free
    and the evidence is cut, so the next windows mend them. It is cut once to what this release
    would have counted, and once more since the larger the windows were, the likelier it is wrong.
    """
    most_positives, bias_variance = 1000.0, 10.0
    if head["positives"] > most_positives:
        precision = head["precision"] * (most_positives / head["positives"]) ** 2
        of_bias = precision[0]
        head["precision"] = precision - np.outer(of_bias, of_bias) / (
            1 / bias_variance + of_bias[0]
        )


def _to_format_7(tree: Tree) -> None:
    """Upgrade format 6, which had no live layer."""
    for network in tree["snapshot"]["networks"].values():
        network["live"] = None


def _to_format_8(tree: Tree) -> None:
    """Upgrade format 7, which ranked every source, had no groups, and judged only who met."""
    snapshot = tree["snapshot"]
    is_directed = snapshot["settings"]["directed"] or snapshot["settings"]["bipartite"]
    snapshot["accounts"] = {}
    for name, network in snapshot["networks"].items():
        network["background"] = network["panel"] = None
        network["groups"] = _groups_of_format_8(len(network["ids"]))
        if old := network["detector"]:
            vertex, pair = old["vertex"], old["pair"]
            credit = [max(each["credit"], 0.0) for each in (vertex, pair)]
            snapshot["accounts"][name] = {"rate": pair["rate"], "credit": credit, "raised": []}
            vertex["scores"] = np.log(np.maximum(vertex["scores"], 1e-4))
            network["detector"] = _detector_of_format_8([vertex, pair], is_directed)


def _groups_of_format_8(vertices: int) -> Tree:
    """Return one group of all the vertices, with the credit to review it in the next window."""
    of_numbers = [(name, "<i8") for name in ("group", "former", "rival")]
    member_type = [*of_numbers, ("evidence", "<f4"), ("since", "<i4"), ("former_since", "<i4")]
    group_type = [("number", "<i8"), ("size", "<i8"), ("rival", "<i8"), ("evidence", "<f4")]
    members, nothing = np.zeros(vertices, member_type), np.zeros(0, np.int64)
    members["former"] = -1
    flows = dict.fromkeys(("origin", "destination", "vertices"), nothing)
    return {
        "members": {"base": members, "changed": np.zeros(0, np.int32), "top": members[:0]},
        "table": np.array([(0, vertices, 0, 0)] if vertices else [], group_type),
        "issued": min(vertices, 1),
        "contrast": {"pairs": 2.0, "inside": 1.0, "by_chance": 1.0},
        "vertex_caution": 1.0,
        "group_caution": 1.0,
        "credit": math.inf,
        "changes": {"born": nothing, "ended": nothing, "flows": flows}
        | dict.fromkeys(("split", "merged"), nothing.reshape(0, 2)),
    }


def _detector_of_format_8(of_who: list[Tree], is_directed: bool) -> Tree:
    """Return a detector with these falling scores of who met, and no usual amounts yet."""

    def no_cases(columns: int) -> Tree:
        return {"keys": np.zeros(0, np.int64), "values": np.zeros((0, columns), np.float32)}

    def rising(old: Tree) -> Tree:
        return {x: old[x][::-1] for x in ("scores", "weights")} | {"windows": old["windows"]}

    blank = {"scores": np.zeros(0), "weights": np.zeros(0), "windows": 0}
    return {
        "references": [[rising(each), blank] for each in of_who],
        "usual": {"own": no_cases(5), "of_sources": no_cases(5), "busy": np.ones((2, 4))}
        | {"windows": 0, "is_directed": is_directed},
        "arrivals": np.zeros(2),
        "incidents": no_cases(2),
        "end": 0,
    }


MIGRATIONS = [
    *(_to_format_2, _to_format_3, _to_format_4, _to_format_5),
    *(_to_format_6, _to_format_7, _to_format_8),
]
