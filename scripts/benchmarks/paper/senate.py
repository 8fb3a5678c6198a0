"""Two communities in the 109th Senate's votes, against the parties."""

from pathlib import Path

import numpy as np

from benchmarks.measures import nmi, recovered
from benchmarks.paper import ours
from benchmarks.paper.snapshots import SENATE, Snapshots, load, read_labels
from benchmarks.tables import show
from streamdeen.model.batch import fitting
from streamdeen.model.batch.types import BatchOptions

SEEDS = 3
_PARTIES = "DRI"


def run(folder: Path, picture: Path | None) -> None:
    network, ids = load(folder, SENATE)
    party = read_labels(folder / f"{SENATE.file}.labels.csv", ids)
    partisan, rows = party != "I", []
    for seed in range(SEEDS):
        options = BatchOptions(SENATE.communities, attention=True, seed=seed)
        community = fitting.fit(ours.observed(network), options).responsibilities.argmax(axis=1)
        found, truth = _leaning(network, community)[partisan] > 0.5, party[partisan]
        placed = round(recovered(truth, found) * len(truth))
        rows.append([str(seed), f"{nmi(truth, found):.3f}", f"{placed} of {len(truth)}"])
        if picture and seed == 0:
            _draw(network, community, party, picture)
    show(
        "The 109th Senate under ATTAS: each senator's commoner edge community, against the party",
        ["seed", "NMI", "with their party"],
        rows,
    )
    print(f"{SENATE.name}: {SENATE.closeness}. The paper gives a picture and no figure.")


def _leaning(network: Snapshots, community: np.ndarray) -> np.ndarray:
    """The share of each senator's edges that are in community 1."""
    ends = np.append(network.src, network.dst)
    return np.bincount(ends, np.tile(community, 2)) / np.bincount(ends)


def _draw(network: Snapshots, community: np.ndarray, party: np.ndarray, path: Path) -> None:
    """Senators are sorted by party, and within it by their leaning."""
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure

    if _leaning(network, community)[party == "R"].mean() < 0.5:
        community = 1 - community
    rank = np.array([_PARTIES.index(each) for each in party])
    order, borders = np.lexsort((_leaning(network, community), rank)), np.bincount(rank).cumsum()
    colours = network.adjacency(values=community + 1)

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for quarter, axes in enumerate(figure.subplots(1, network.length)):
        matrix = colours[quarter][np.ix_(order, order)]
        palette = ListedColormap(["white", "#2166ac", "#d6604d"])
        axes.imshow(matrix, cmap=palette, vmin=0, vmax=2, interpolation="nearest")
        for line in (axes.axhline, axes.axvline):
            line(borders[0] - 0.5, color="black", linewidth=1)
        middles = [borders[0] / 2, (borders[0] + borders[1]) / 2]
        axes.set_xticks(middles, ["Democrats", "Republicans"])
        axes.set_yticks(middles, ["Democrats", "Republicans"], rotation=90, va="center")
        axes.tick_params(length=0)
        axes.set_title(f"2005, quarter {quarter + 1}", fontsize=11)
    figure.savefig(path, dpi=110)
