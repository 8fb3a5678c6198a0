"""Table 1: the AUC of held-out edges."""

from pathlib import Path

import numpy as np

from benchmarks.paper import ours, snapshots
from benchmarks.paper.baselines import ammsb, counting, dm3sb
from benchmarks.paper.folds import Predictor, held_out_auc, split
from benchmarks.tables import mean_and_error, show

DATA = (snapshots.ENRON, snapshots.TRADING, snapshots.COLLEGE, snapshots.TRADING_COW)
MODELS: dict[str, tuple[Predictor, tuple[float, ...]]] = {
    "ATTAS": (ours.attas, (0.857, 0.965, 0.823)),
    "RW": (ours.random_walk, (0.829, 0.970, 0.811)),
    "dM³SB": (dm3sb.predict, (0.730, 0.968, 0.656)),
    "aMMSB": (ammsb.predict, (0.799, 0.731, 0.742)),
    "Dirichlet-multinomial": (counting.dirichlet_multinomial, (0.828, 0.946, 0.882)),
    "Equi-probable": (counting.equi_probable, (0.479, 0.553, 0.510)),
    "Counts and walks": (counting.counts_and_walks, ()),
}
"""Each model, with the paper's figures for the first three data sets."""


def run(folder: Path) -> None:
    folds = [split(snapshots.load(folder, data)[0], data.communities) for data in DATA]
    rows, aucs = [], {}
    for name, (predict, published) in MODELS.items():
        aucs[name] = [[held_out_auc(fold, predict(fold)) for fold in three] for three in folds]
        cells = [mean_and_error(each) for each in aucs[name]]
        for index, figure in enumerate(published):
            cells[index] += f" ({figure:.3f})"
        rows.append([name, *cells])
    lead = np.subtract(aucs["ATTAS"], aucs["RW"])
    rows.append(["ATTAS less RW", *map(mean_and_error, lead)])
    show(
        "Table 1: mean AUC and standard error over three folds, with the paper's in brackets",
        ["model", *(data.name for data in DATA)],
        rows,
    )
    for data in DATA:
        print(f"{data.name}: {data.closeness}")
