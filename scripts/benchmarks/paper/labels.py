"""Recover the communities of simulated edges: three slots, two communities, the random walk."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from benchmarks.measures import nmi, recovered
from benchmarks.paper import ours
from benchmarks.paper.snapshots import Snapshots
from benchmarks.tables import mean_and_error, show
from streamdeen.model.batch import fitting
from streamdeen.model.batch.types import BatchOptions
from streamdeen.model.simulation import Slot, TrueParameters, settling_births, simulate

SLOTS, COMMUNITIES, SEEDS = 3, 2, 10
PAPER_EDGES = 1694
BIRTH_VARIANCES = (4.0, 9.0, 16.0)
"""The paper does not give its generator's settings, and this one decides how hard the task is."""
BIRTHS = settling_births(first=200, later=5)


class Labelled(NamedTuple):
    network: Snapshots
    truth: np.ndarray  # each edge's community
    oracle: np.ndarray  # its likeliest community under the true states and weights


def draw(birth_variance: float, seed: int) -> Labelled:
    """Draw more edges a slot, by 5% at a time, until there are as many distinct as the paper's."""
    parameters = TrueParameters(COMMUNITIES, birth_variance=birth_variance, births=BIRTHS)
    size, random = PAPER_EDGES // SLOTS, np.random.default_rng(seed)
    while True:
        slots = list(simulate(parameters, [size] * SLOTS, seed, loops=False))
        parts = [_collapse(index, slot, random) for index, slot in enumerate(slots)]
        slot, src, dst, truth, oracle = np.concatenate(parts, axis=1)
        if len(slot) >= PAPER_EDGES:
            return Labelled(Snapshots(slot, src, dst, len(slots[-1].states)), truth, oracle)
        size += size // 20


def _collapse(index: int, slot: Slot, random: np.random.Generator) -> np.ndarray:
    """Parallel edges become one, labelled by their majority, with ties broken at random."""
    ends = np.sort([slot.src, slot.dst], axis=0)
    (src, dst), pair = np.unique(ends, axis=1, return_inverse=True)
    votes = random.random((len(src), COMMUNITIES))
    np.add.at(votes, (pair, slot.community), 1)
    shares = log_softmax(slot.states, axis=0)
    oracle = (slot.weights + shares[src] + shares[dst]).argmax(axis=1)
    return np.stack([np.full(len(src), index), src, dst, votes.argmax(axis=1), oracle])


def run() -> None:
    cases = {each: [draw(each, seed) for seed in range(SEEDS)] for each in BIRTH_VARIANCES}
    networks = [case.network for draws in cases.values() for case in draws]
    vertices, edges = max(n.vertices for n in networks), max(len(n.slot) for n in networks)
    rows = [["the paper", f"{PAPER_EDGES}", "0.96", "0.75", ""]]
    for variance, draws in cases.items():
        figures = []
        for network, truth, oracle in draws:
            given = ours.padded(ours.observed(network), slots=SLOTS, vertices=vertices, edges=edges)
            fitted = fitting.fit(given, BatchOptions(COMMUNITIES))
            found = fitted.responsibilities[: len(truth)].argmax(axis=1)
            figures.append((recovered(truth, found), nmi(truth, found), recovered(truth, oracle)))
        size = np.mean([len(case.truth) for case in draws])
        columns = map(mean_and_error, zip(*figures, strict=True))
        rows.append([f"birth variance {variance:g}", f"{size:.0f}", *columns])
    show(
        f"Simulated edge labels, over {SEEDS} seeds",
        ["generator", "edges", "recovered", "NMI", "recovered with the true h and k"],
        rows,
    )
    print(f"The generator's other settings: {TrueParameters(COMMUNITIES, births=BIRTHS)}")
