"""How edges grow with active vertices, in one slot with one community."""

import math

import numpy as np

from benchmarks.tables import mean_and_error, show
from streamdeen.model.simulation import Autoregression, TrueParameters, simulate
from streamdeen.stream.pairs import pair_keys

PUBLISHED = {4: 1.5, 5: 1.7, 10: 2.4}
POTENTIAL_VERTICES = 10**6
SIZES = np.geomspace(10**2, 10**6, 17).astype(int)
SEEDS = 10


def slopes(deviation: float, seed: int, sizes: np.ndarray = SIZES) -> tuple[float, float]:
    """Return the slope of log edges on log vertices, first with repeats and then without."""
    births = Autoregression(math.log(POTENTIAL_VERTICES), slope=0, intercept=0, variance=0)
    parameters = TrueParameters(communities=1, birth_variance=deviation**2, births=births)
    (slot,) = simulate(parameters, [sizes[-1]], seed)
    ends = np.sort(np.stack([slot.src, slot.dst], axis=1), axis=1)
    vertices = np.log(_distinct(ends.ravel(), 2 * sizes))
    pairs = _distinct(pair_keys(ends[:, 0], ends[:, 1]), sizes)
    drawn, distinct = (np.polyfit(vertices, np.log(edges), 1)[0] for edges in (sizes, pairs))
    return drawn, distinct


def _distinct(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """How many different values each prefix has."""
    return np.searchsorted(np.sort(np.unique(values, return_index=True)[1]), lengths)


def run() -> None:
    rows = []
    for deviation, published in PUBLISHED.items():
        drawn, distinct = zip(*(slopes(deviation, seed) for seed in range(SEEDS)), strict=True)
        figures = mean_and_error(drawn, 2), mean_and_error(distinct, 2)
        rows.append([str(deviation), str(published), *figures])
    show(
        f"Sparsity: the slope of log edges on log active vertices, over {SEEDS} seeds",
        ["deviation of h", "the paper", "edges drawn", "distinct edges"],
        rows,
    )
