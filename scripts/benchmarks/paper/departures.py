"""Undo the batch fit's departures from the paper, one at a time, under the random walk."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measures import nmi
from benchmarks.paper import ours, snapshots
from benchmarks.paper.folds import Fold, held_out_auc, split
from benchmarks.tables import show
from streamdeen.api.batch import cut_into_slots
from streamdeen.ingest.files import read_events
from streamdeen.model.batch import fitting, initialise
from streamdeen.model.batch.optimise import ascend
from streamdeen.model.batch.types import BatchOptions
from streamdeen.stream.windows import WindowGrid

DATA = (snapshots.ENRON, snapshots.TRADING, snapshots.COLLEGE)
VARIANTS: dict[str, dict[str, Any]] = {
    "as shipped": {},
    "no prior on B": {"prior_steps": 0},
    "a prior of 3 steps": {"prior_steps": 3},
    "a prior of 30 steps": {"prior_steps": 30},
    "one start, 2,000 steps": {"restarts": 1},
    "one start, 50,000 steps": {"restarts": 1, "steps": 50_000},
}
WORKPLACE, COMMUNITIES, SEEDS, STEPS = "sp_workplace2015", 12, 3, 400


def run(folder: Path) -> None:
    _vary_options(folder)
    _vary_seeding(folder)


def _vary_options(folder: Path) -> None:
    rows = []
    for data in DATA:
        folds = split(snapshots.load(folder, data)[0], data.communities)
        for name, changes in VARIANTS.items():
            figures = [_measure(fold, BatchOptions(data.communities, **changes)) for fold in folds]
            cells = map(format, np.mean(figures, axis=0), (".3f", ",.0f", ".3f", ".1f"))
            rows.append([data.name, name, *cells])
    heads = ["data", "fit", "AUC", "ELBO", "step variance", "birth variance"]
    show("Means over Table 1's folds", heads, rows)


def _measure(fold: Fold, options: BatchOptions) -> tuple[float, ...]:
    fitted = fitting.fit(ours.training(fold), options)
    area, theta = held_out_auc(fold, ours.probabilities(fitted)), fitted.theta.parameters
    step = np.square(theta.processes.states.scale).sum(axis=1)
    return area, fitted.elbo, step.mean(), theta.birth_variance.mean()


def _vary_seeding(folder: Path) -> None:
    events = read_events(str(folder / f"{WORKPLACE}.csv.gz")).events
    ids, _, observed = cut_into_slots(events, WindowGrid(3600, origin=0), directed=False)
    departments = snapshots.read_labels(folder / f"{WORKPLACE}.labels.csv", ids.to_pylist())
    options, rows = BatchOptions(COMMUNITIES), []
    for kind in (initialise.pooled_responsibilities, initialise.random_responsibilities):
        figures = []
        for seed in range(SEEDS):
            first = kind(observed, options, np.random.default_rng(seed))
            start = fitting.warm_start(observed, options, first)
            fitted = fitting.to_fitted(observed, ascend(observed, start, options, STEPS, seed))
            ends = np.zeros((len(ids), COMMUNITIES))
            for vertices in (observed.edges.src, observed.edges.dst):
                np.add.at(ends, vertices, fitted.responsibilities)
            figures.append((fitted.elbo, nmi(departments, ends.argmax(axis=1))))
        rows.append([kind.__name__, *map(format, np.mean(figures, axis=0), (",.0f", ".2f"))])
    show(
        f"{WORKPLACE} in 1h windows with {COMMUNITIES} communities: means over {SEEDS} seeds",
        ["first π", "ELBO", "NMI with the departments"],
        rows,
    )
