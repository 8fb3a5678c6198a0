"""Communities: real departments, and planted groups whose truth is known."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measures import nmi
from benchmarks.streams import HOUR, load, slots
from benchmarks.tables import mean_and_error, show
from streamdeen.model import online
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

SEEDS = range(5)
_GROUP, _EDGES, _SLOTS = 20, 60, 20


def departments(data: Path) -> None:
    with (data / "sp_workplace2015.labels.csv").open() as file:
        labels = {row["vertex"]: row["label"] for row in csv.DictReader(file)}
    windows = list(slots(load(data, "sp_workplace2015"), Settings(window=HOUR)))
    truth, found = np.array([labels[each] for each in windows[-1][0].to_pylist()]), []
    for seed in SEEDS:
        options = online.OnlineOptions(12, Settings(window=HOUR).lag, False, False, seed)
        model = online.new_model(options)
        for _, pairs in windows:
            model, _ = online.advance(model, options, pairs.src, pairs.dst, pairs.strength)
        predictive = online.predictive_distribution(model)
        published = model.beliefs.map(lambda beliefs: beliefs["memberships"])
        both = published, predictive.shares[:, 0] * predictive.weights
        found.append([nmi(truth, each.argmax(axis=1)) for each in both])
    kinds = ["as published", "of the last slot alone"]
    rows = [
        [kind, mean_and_error(each), f"{min(each):.3f}"]
        for kind, each in zip(kinds, zip(*found, strict=True), strict=True)
    ]
    show("NMI with the departments; the target is 0.65.", ["community", "mean", "least"], rows)


class Planted(NamedTuple):
    before: float  # NMI of edges' communities with their groups, just before one more is planted
    after: float  # the same at the end, with the new group
    kept: float  # the share of the old groups' edges in a community that was their group's before
    apart: float  # the share of the new group's edges in communities that hold mostly those


def planted(options: online.OnlineOptions, groups: int) -> Planted:
    """After a first slot of one edge, disjoint groups talk. Then some of each form a new one."""
    random, model = np.random.default_rng(options.seed), online.new_model(options)
    members = list(np.arange(groups * _GROUP).reshape(groups, _GROUP))
    members.append(np.arange(0, groups * _GROUP, groups))

    def edges(count: int) -> np.ndarray:
        ends = (
            random.permuted(np.tile(each, (_EDGES, 1)), axis=1)[:, :2] for each in members[:count]
        )
        return np.sort(np.concatenate(list(ends)), axis=1).T

    everyone = np.arange(groups * _GROUP).reshape(-1, 2).T
    stream = [
        everyone[:, :1],
        everyone,
        *(edges(groups + (t >= _SLOTS)) for t in range(2 * _SLOTS)),
    ]
    (src, dst), truth, labels = edges(groups + 1), np.arange(groups + 1).repeat(_EDGES), []
    owners = []
    for slot in stream:
        pairs = pair_ends(np.unique(pair_keys(*slot)))
        model, _ = online.advance(model, options, *pairs, np.ones(len(pairs[0])))
        predictive = online.predictive_distribution(model)
        shares = np.pad(predictive.shares[:, 0], [(0, groups * _GROUP - len(model.born)), (0, 0)])
        owners.append(shares.reshape(groups, _GROUP, -1).sum(axis=1).argmax(axis=0))
        labels.append((shares[src] * shares[dst] * predictive.weights).argmax(axis=1))

    old, before, after = truth < groups, labels[-_SLOTS - 1], labels[-1]
    theirs = np.bincount(after, ~old) > np.bincount(after, old)
    return Planted(
        nmi(truth[old], before[old]),
        nmi(truth, after),
        np.mean(owners[-_SLOTS - 1][after[old]] == truth[old]),
        theirs[after[~old]].mean(),
    )


def report_planted() -> None:
    rows = []
    for communities in (8, 32):
        found = [
            planted(online.OnlineOptions(communities, 4, False, False, seed), 4) for seed in SEEDS
        ]
        rows.append(
            [f"{communities}", *(mean_and_error(each, 2) for each in zip(*found, strict=True))]
        )
    heads = ["communities", "NMI before", "NMI after", "old labels kept", "new group set apart"]
    show("Four groups, and a fifth planted mid-stream among their members.", heads, rows)
